"""This package and its peers on five published problems, all from the same priors and no more.

It also draws the README's figure.
"""

import functools
import multiprocessing

import _examples  # noqa: F401
import joblib
import lynx_hare
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pymc as pm
import solvers
import tables
from lotka_volterra import log_pelts
from matplotlib.ticker import FuncFormatter, NullLocator
from measures import RIGHT_MEAN, RIGHT_SD, Meter, draws_of, errors, sample
from peer_process import Peer
from peers.optimum import optimum

import pymc_ada as ada
from pymc_ada.model.target import Target
from pymc_ada.plots.layout import COLOURS

PROBLEMS = ["sir", "pantheon", "desi", "pinene", "lynx_hare"]
CHAIN_CALLS, MOST_SECONDS, PRIOR_DRAWS = 40_000, 240, 4000
REPEATED = "`ada.ADA`", "`ada.DA`", "`ada.ADA`, as a `BlackBox`", "PyVBMC"  # The others run once.
COARSE_TOLERANCE = 1e-3  # Of the ODE solver, for tinyDA. The fine one's is 1e-7.
CHECKPOINTS = 12  # Along a chain, for the figure.
FIGURE = tables.DOCS / "figures" / "error_against_calls.png"
started = functools.cache(Peer)


class Posterior:
    """A problem as the peers get it: a function of the unconstrained vector."""

    def __init__(self, model):
        self._model, self.target = model, Target(model)
        self._likelihood = self.target.split.likelihood()

    def __call__(self, point):
        if not (log_prior := self.target.prior(point)) > -np.inf:
            return -np.inf
        value = self._likelihood(self.target.arguments(point), (0,)).value
        return log_prior + value if np.isfinite(value) else -np.inf

    def prior(self):
        names = [variable.name for variable in self._model.free_RVs]
        draws = zip(*pm.draw(self._model.free_RVs, PRIOR_DRAWS, random_seed=0))
        points = np.array([self.target.unconstrained(dict(zip(names, x))) for x in draws])
        return {"centre": np.median(points, axis=0), "scales": points.std(0)}

    def natural(self, points):
        def flat(point):
            return np.hstack(list(self.target.natural(point).values()))

        return np.apply_along_axis(flat, -1, np.array(points))


def in_pymc(model, step, seed):
    return draws_of(sample(model, step(model=model), seed, chains=4), model)


def by_de_metropolis(model, posterior, given):
    """One long chain, with its tuning. A `Solver` remembers the call that it would make twice."""
    tune, names = CHAIN_CALLS // 4, [variable.name for variable in model.free_RVs]
    options = {"tune": tune, "draws": CHAIN_CALLS - tune, "discard_tuned_samples": False}
    seed, centre, scales = given["seed"], given["centre"], given["scales"]
    mode, _ = optimum(posterior, centre, scales, np.random.default_rng(seed))
    options |= {"initvals": posterior.target.natural(mode), "var_names": names}
    result = sample(model, pm.DEMetropolisZ(model=model), seed, **options)
    both = [draws_of({"posterior": result[k]}, model) for k in ("warmup_posterior", "posterior")]
    return np.concatenate(both, axis=1)


def by_tinyda(posterior, given):
    """Only the calls of the fine solver count."""
    solver = functools.partial(log_pelts, tolerance=COARSE_TOLERANCE)
    levels = posterior, Posterior(lynx_hare.lynx_hare_model(*problems.lynx_hare_data(), solver))

    def level(request):
        return levels[int(request[-1])](request[:-1])

    return posterior.natural(started("tinyda")("with_tinyda", level, calls=CHAIN_CALLS, **given)[1])


def samplers(name, model, meter, seed):
    """For each: a function that gives its draws or why it has none, and whether it has burn-in."""
    posterior, black_box = Posterior(model), solvers.problem(f"{name}:scalar", meter)[0]
    given = posterior.prior() | {"seed": seed}

    def by_peer(task, peer="samplers", **options):
        _, outcome = started(peer)(task, posterior, seconds=MOST_SECONDS, **given, **options)
        return outcome if isinstance(outcome, str) else posterior.natural(outcome)

    found = {
        "`ada.ADA`": (lambda: in_pymc(model, ada.ADA, seed), False),
        "`ada.DA`": (lambda: in_pymc(model, ada.DA, seed), False),
        "`ada.ADA`, as a `BlackBox`": (lambda: in_pymc(black_box, ada.ADA, seed), False),
        "`pm.DEMetropolisZ`": (lambda: by_de_metropolis(model, posterior, given), True),
        "emcee": (lambda: by_peer("with_emcee", calls=CHAIN_CALLS), True),
        "nautilus": (lambda: by_peer("with_nautilus"), False),
        "PyVBMC": (lambda: by_peer("with_pyvbmc", optimises=False), False),
        "PyVBMC after BFGS": (lambda: by_peer("with_pyvbmc", optimises=True), False),
    }
    if name in ("sir", "pantheon"):  # It takes minutes of its own even on three parameters.
        found["GPry after BFGS"] = lambda: by_peer("with_gpry", "gpry"), False
    if name == "lynx_hare":
        found["tinyDA"] = functools.partial(by_tinyda, posterior, given), True
    return found


def error_curve(draws, calls, reference):
    """The error of the later half of a chain, had it been stopped sooner."""
    ends = np.geomspace(draws.shape[1] / 16, draws.shape[1], CHECKPOINTS).round().astype(int)
    # Any calls beyond one for each draw came first, from the optimiser.
    spent = calls - (1 - ends / draws.shape[1]) * min(calls, draws[..., 0].size)
    return spent, [errors(draws[:, end // 2 : end], reference)["Mean error"] for end in ends]


def measured(run, has_burn_in, meter, reference):
    """Run one sampler, and return its figures and its curve of errors."""
    meter.calls = 0
    if isinstance(draws := run(), str):
        return {"Calls": meter.calls, "Failure": draws}, None
    row = {"Calls": meter.calls} | errors(draws[:, draws.shape[1] // 2 * has_burn_in :], reference)
    whole = [meter.calls], [row["Mean error"]]
    return row, error_curve(draws, meter.calls, reference) if has_burn_in else whole


def compared(name, seed, is_first, options):
    model, reference = solvers.problem(name, meter := Meter())
    reference, runs = np.transpose(list(reference.values())), []
    for sampler, how in samplers(name, model, meter, seed).items():
        if options.only in sampler and (is_first or sampler in REPEATED):
            remembered = joblib.Memory(options.cache, verbose=0).cache(_keyed, ignore=["run"])
            run = functools.partial(measured, *how, meter, reference)
            row, curve = remembered(name, sampler, seed, run)
            runs.append(({"Problem": name, "Sampler": sampler} | row, curve))
            print(runs[-1][0], flush=True)
    return runs


def _keyed(problem, sampler, seed, run):
    return run()


def table(rows):
    """Make a row for each sampler, with its median calls and its right runs on each problem."""

    def cell(own):
        right = ((own["Mean error"] < RIGHT_MEAN) & (own["Sd error"] < RIGHT_SD)).sum()
        if own["Failure"].notna().all():
            return own["Failure"].iloc[0]
        return f"{own['Calls'].median():,.0f} ({right}/{len(own)})"

    columns = ["Problem", "Sampler", "Calls", "Mean error", "Sd error", "Failure"]
    for sampler, own in pd.DataFrame(rows, columns=columns).groupby("Sampler", sort=False):
        yield {"Sampler": sampler} | {k: cell(x) for k, x in own.groupby("Problem", sort=False)}


def draw(runs):
    names = list(dict.fromkeys(row["Problem"] for row, _ in runs))
    styles = dict(
        zip(
            dict.fromkeys(row["Sampler"] for row, _ in runs),
            zip([*COLOURS, "black", "grey", "brown"], "*oXvsD^>dP"),
        )
    )
    figure, panels = plt.subplots(2, 3, figsize=(9, 5.2), sharey=True, layout="constrained")
    lines = {}
    for row, curve in (run for run in runs if run[1]):
        axes, (colour, marker) = panels.flat[names.index(row["Problem"])], styles[row["Sampler"]]
        style = {"color": colour, "marker": marker, "markersize": 11 if marker == "*" else 6}
        [lines[row["Sampler"].replace("`", "")]] = axes.loglog(*curve, markevery=[-1], **style)
        axes.set(title=row["Problem"], xlim=(50, 150_000), xlabel="calls of the solver")
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
            axis.set_minor_locator(NullLocator())
    figure.supylabel("largest error of a mean, in posterior sds", fontsize="medium")
    panels[-1, -1].axis("off")
    panels[-1, -1].legend(lines.values(), lines, frameon=False, loc="center")
    figure.savefig(FIGURE, dpi=100)


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=5, help="for our steps and PyVBMC")
    parser.add_argument("--processes", type=int, default=1, help="install the peers with one")
    parser.add_argument("--cache", help="a folder of finished runs, which are not made again")
    parser.add_argument("--only", default="", help="the samplers whose names hold this text")
    options = parser.parse_args()
    if options.only and options.write:
        parser.error("--write would replace the whole table: leave out --only")
    cases = [
        (name, options.first_seed + k, k == 0, options)
        for name in options.problems
        for k in range(options.seeds)
    ]
    with multiprocessing.Pool(options.processes) as pool:
        runs = [run for some in pool.starmap(compared, cases, chunksize=1) for run in some]
    tables.report("peers", list(table([row for row, _ in runs])), options.write)
    if options.write:
        draw(runs)


if __name__ == "__main__":
    main()
