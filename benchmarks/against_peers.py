"""This package beside its peers, on the same work, in turns, on one core.

Each peer is installed from PyPI into an environment of its own. The peers' samplers start at
the posterior and are given its covariance, so they spend nothing on tuning; ours starts cold.
"""

import argparse
import os
import time

import numpy as np
import plain_loops
import problems
import pymc as pm
from lotka_volterra import log_likelihood
from measures import draws_of, errors, least_ess, sample
from peer_process import Peer
from timing import table

import pymc_ada as ada

MOST_ROWS = {100: 500, 1000: 500, 10_000: 100, 100_000: 20}


def timed(function):
    began = time.perf_counter()
    value = function()
    return time.perf_counter() - began, value


def one_filter(peers, name, count):
    _, theta, source, substeps = problems.FILTERS[name]
    data, rng = problems.column(*source)[: MOST_ROWS[count]], np.random.default_rng(0)
    ours, plain = problems.our_filter(name, data, count), getattr(plain_loops, name)
    repeats = max(1, 500_000 // (count * len(data) * substeps))
    runs = {
        "ours": lambda: timed(lambda: [ours(rng) for _ in range(repeats)]),
        "plain loop": lambda: timed(
            lambda: [plain(np.array(theta), data, count, rng) for _ in range(repeats)]
        ),
    }
    for peer in ("particles", "pypomp"):
        runs[peer] = lambda peer=peer: peers[peer](
            "estimate", name=name, theta=theta, data=data, count=count
        )
    rounds = [{who: run() for who, run in runs.items()} for _ in range(12 if count == 1000 else 4)][
        1:
    ]
    seconds = {who: np.median([r[who][0] / len(r[who][1]) for r in rounds]) for who in runs}
    values = {who: np.concatenate([r[who][1] for r in rounds]) for who in runs}

    # Medians, because a small filter is now and then lost altogether.
    reference = np.array([ours(rng) for _ in range(8 if count > 1000 else 40)])
    spread = np.diff(np.quantile(reference, [0.1, 0.9]))[0] + 0.1
    agree = all(abs(np.median(v) - np.median(reference)) < 2 * spread for v in values.values())
    row = {"ours, ns": seconds["ours"] * 1e9 / (count * len(data) * substeps)}
    return row | {who: seconds[who] / seconds["ours"] for who in list(runs)[1:]} | {"agree": agree}


def summary(draws, seconds, calls, reference):
    draws = np.array(draws)
    ess, error = least_ess(draws), errors(draws, reference)["mean error"]
    row = {
        "seconds": seconds,
        "least ESS": ess,
        "ESS/s": ess / seconds,
        "ESS/1000 calls": 1000 * ess / calls,
    }
    return row | {"mean error": error, "agree": bool(error < 0.05 + 4 / np.sqrt(ess))}


def ours_on(model, step, reference, **options):
    sample(model, step(model=model), 0, tune=400, draws=10)  # Warms the caches.
    seconds, result = timed(lambda: sample(model, step(model=model), 1, **options))
    draws = draws_of(result, model)
    return draws[0], summary(
        draws, seconds, int(result["sample_stats"]["calls_so_far"].max()), reference
    )


def with_ratios(rows, ours):
    return {
        name: row | {"times slower": rows[ours]["ESS/s"] / row["ESS/s"]}
        for name, row in rows.items()
    }


def ricker(peers):
    counts, rows = problems.column("ricker.csv", "y"), {}
    model = problems.ricker_model(counts, particles=None)
    for step, draws in ((ada.DA, 15_000), (ada.ADA, 12_000)):
        kept, rows[step.__name__] = ours_on(model, step, problems.RICKER, tune=1000, draws=draws)
    given = {"data": counts, "mean": kept.mean(0), "step_covariance": 1.5 * np.cov(kept.T)}
    for peer, iterations in (("particles", 4000), ("pypomp", 6000)):
        seconds, draws = peers[peer]("infer", iterations=iterations, **given)
        rows[peer] = summary(draws, seconds, iterations, problems.RICKER)
    table("Ricker inference, tuning counted", with_ratios(rows, ada.DA.__name__))
    return rows


def lynx_hare(peers):
    years, pelts = problems.lynx_hare_data()
    reference, rows, calls = problems.LYNX_HARE, {}, []
    kept, rows["DA"] = ours_on(
        problems.lynx_hare_black_box(years, pelts), ada.DA, reference, tune=3000, draws=3000
    )

    model = problems.lynx_hare_black_box(
        years, pelts, lambda *x: calls.append(None) or log_likelihood(*x)
    )
    start = {variable.name: mean for variable, mean in zip(model.free_RVs, reference[0])}
    options = {"tune": 3000, "draws": 10_000, "initvals": start}
    seconds, result = timed(lambda: sample(model, pm.DEMetropolisZ(model=model), 1, **options))
    rows["DEMetropolisZ"] = summary(draws_of(result, model), seconds, len(calls), reference)

    given = {
        "years": years,
        "pelts": pelts,
        "mean": np.log(kept).mean(0),
        "covariance": np.cov(np.log(kept).T),
    }
    for name in ("emcee", "tinyda"):
        seconds, (draws, count) = peers["ode"](f"with_{name}", calls=20_000, **given)
        rows[name] = summary(draws, seconds, count, reference)
    table("Lynx-hare inference, tuning counted", with_ratios(rows, "DA"))
    return rows


def filters(peers):
    rows = {(name, n): one_filter(peers, name, n) for name in problems.FILTERS for n in MOST_ROWS}
    table("Our nanoseconds per particle-step, and how many times slower the others are", rows)
    return rows


def main():
    parts = {part.__name__: part for part in (filters, ricker, lynx_hare)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    peers = {name: Peer(name) for name in ("particles", "pypomp", "ode")}
    rows = [
        row for name, part in parts.items() if only in (None, name) for row in part(peers).values()
    ]
    if not all(row["agree"] for row in rows):
        raise SystemExit("Some answers disagree: see the column `agree`.")


if __name__ == "__main__":
    main()
