"""The error of the posterior means as calls are spent, on the lynx-hare ODE. It draws a figure.

Our steps start cold, and their search and training count. The peers start at the posterior, and
emcee also has its covariance. There is one curve for each seed.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import problems
import pymc as pm
from lotka_volterra import log_likelihood
from matplotlib.ticker import FuncFormatter, NullFormatter
from measures import draws_of, sample
from peer_process import Peer
from timing import table

import pymc_ada as ada
from pymc_ada.plots.layout import COLOURS

MOST_CALLS, SEEDS = 24_000, 3
FIRST_DRAWS, PEER_DRAWS = 100, MOST_CALLS // 2 - 1000  # DEMetropolisZ makes two calls for each.
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "error_against_calls.png"


def error_curve(draws, calls):
    """From (draw, parameter) values and the calls made by each: calls, and the error by then."""
    mean, sd = problems.LYNX_HARE
    ends = np.geomspace(FIRST_DRAWS, len(draws), 25).astype(int)
    errors = [np.sqrt(np.mean(((draws[:end].mean(0) - mean) / sd) ** 2)) for end in ends]
    return calls[ends - 1], np.array(errors)


def in_pymc(step, seed, **options):
    made, calls = [], []
    model = problems.lynx_hare_black_box(
        *problems.lynx_hare_data(), lambda *x: made.append(0) or log_likelihood(*x)
    )
    if step is pm.DEMetropolisZ:
        options["initvals"] = {v.name: x for v, x in zip(model.free_RVs, problems.LYNX_HARE[0])}
    result = sample(
        model, step(model=model), seed, callback=lambda **_: calls.append(len(made)), **options
    )
    [draws] = draws_of(result, model)
    return draws, np.array(calls[-len(draws) :])


def in_emcee(peer, posterior, seed):
    years, pelts = problems.lynx_hare_data()
    given = {"mean": np.log(posterior).mean(0), "covariance": np.cov(np.log(posterior).T)}
    _, (walkers, _) = peer(
        "with_emcee", years=years, pelts=pelts, calls=MOST_CALLS, seed=seed, **given
    )
    draws = np.swapaxes(walkers, 0, 1).reshape(-1, posterior.shape[1])
    return draws, len(walkers) + np.arange(1, len(draws) + 1)


def draw(curves, path):
    figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for (name, each), colour in zip(curves.items(), COLOURS):
        style = "-" if name.startswith("ada") else "--"
        for k, curve in enumerate(each):
            axes.loglog(*curve, style, color=colour, linewidth=1.2, label=None if k else name)
    axes.set(xlabel="calls of the ODE solver", ylabel="error of the means, in posterior sds")
    axes.set(xticks=[1000, 2000, 5000, 10_000, 20_000], yticks=[0.01, 0.03, 0.1, 0.3])
    axes.set_xlim(1000, MOST_CALLS)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=FIGURE)
    path, peer, runs = parser.parse_args().figure, Peer("ode"), []
    for seed in range(SEEDS):
        exact = in_pymc(ada.DA, seed, draws=4000)
        runs.append({
            "ada.DA": exact,
            "ada.ADA": in_pymc(ada.ADA, seed, draws=4000),
            "emcee, started at the answer": in_emcee(peer, exact[0], seed),
            "pm.DEMetropolisZ, likewise": in_pymc(pm.DEMetropolisZ, seed, draws=PEER_DRAWS),
        })  # fmt: skip
    curves = {name: [error_curve(*run[name]) for run in runs] for name in runs[0]}
    ends = {name: np.median(np.array(each)[..., -1], axis=0) for name, each in curves.items()}
    table(
        "Medians at the end",
        {name: dict(zip(("calls", "error"), end)) for name, end in ends.items()},
    )
    draw(curves, path)


if __name__ == "__main__":
    main()
