"""Every likelihood call of a default run, counted outside the package, and the errors that result.

Each run has 4 chains of 1,000 draws, one after another, and no initvals.
"""

import argparse
import json
import logging
import time

import numpy as np
import pandas as pd
import posteriordb_problems
import problems
import pymc as pm
import shapes
from measures import draws_of, errors, least_ess, sample
from scipy import stats
from timing import table

import pymc_ada as ada

ON_LOGS = {"K_m": (-0.073, 1.430), "V_m": (-0.075, 0.290)}  # Too heavy-tailed to score otherwise.
SCORED = [name for name in posteriordb_problems.PROBLEMS if name[:4] not in ("eigh", "gp_p")]
SCORED += ["lynx_hare"]


class Counter:
    """Stands in for `ada.BlackBox` while a model is built, to count and time its function."""

    calls, seconds = 0, 0.0

    def build(self, make):
        def declare(name, fn, *params):
            return plain(name, self.counted(fn), *params)

        plain, ada.BlackBox = ada.BlackBox, declare
        try:
            return make()
        finally:
            ada.BlackBox = plain

    def counted(self, fn):
        def call(*values, **keywords):
            began = time.perf_counter()
            try:
                return fn(*values, **keywords)
            finally:
                self.calls, self.seconds = (
                    self.calls + 1,
                    self.seconds + time.perf_counter() - began,
                )

        return call


def ricker(counter):
    """The filter as a noisy black box, so that its calls can be counted."""
    inner = problems.ricker_model(problems.column("ricker.csv", "y"), particles=1000)
    names, loglik = [variable.name for variable in inner.free_RVs], ada.compile_loglik(inner)
    count = counter.counted(lambda *x, rng: loglik(dict(zip(names, x)), rng))
    with pm.Model() as model:
        priors = [pm.Uniform(name, *box) for name, box in zip(names, [(0, 10), (0, 4), (-10, 1)])]
        ada.BlackBox("y", lambda *x, rng: count(*x, rng=rng), *priors)
    return model


def problem(name):
    """The model, its counter, and a function from a result to draws and their reference."""
    counter = Counter()
    if name in ("ricker", "lynx_hare"):
        model = (
            ricker(counter)
            if name == "ricker"
            else counter.build(lambda: problems.lynx_hare_black_box(*problems.lynx_hare_data()))
        )
        reference = problems.RICKER if name == "ricker" else problems.LYNX_HARE
        return model, counter, lambda result: (draws_of(result, model), reference)
    model = counter.build(posteriordb_problems.PROBLEMS[name])
    known = json.loads((problems.DATA / "posteriordb" / "reference.json").read_text())[name]

    def scored(result):
        columns, moments = [], []
        for key, reference in known.items():
            values = result["posterior"][key].values
            values = values.reshape(*values.shape[:2], -1)
            columns.append(np.log(values) if key in ON_LOGS else values)
            moments.append(
                np.reshape(ON_LOGS.get(key, (reference["mean"], reference["sd"])), (2, -1))
            )
        return np.concatenate(columns, axis=-1), np.hstack(moments)

    return model, counter, scored


def one_run(model, counter, scored, step, seed, **options):
    counter.calls, counter.seconds, began = 0, 0.0, time.process_time()
    result = sample(model, step, seed, **{"chains": 4} | options)
    own, (draws, reference) = time.process_time() - began - counter.seconds, scored(result)
    own_stats = result["sample_stats"]
    return {
        "calls": counter.calls,
        "training": counter.calls - int(own_stats["likelihood_calls"].sum()),
        **errors(draws, reference),
        "least ESS": least_ess(draws),
        "own seconds": own,
        "restarts": int(own_stats["restarts"].max()) if "restarts" in own_stats else np.nan,
    }


def costs(names, steps, seeds):
    for name in names:
        parts = problem(name)
        for kind in steps:
            step = getattr(ada, kind)(model=parts[0])
            runs = pd.DataFrame([one_run(*parts, step, seed) for seed in seeds])
            worst = runs.max().to_dict() | {"least ESS": runs["least ESS"].min()}
            table(f"{name}, {kind}", {"median": runs.median().to_dict(), "worst": worst})


def hard_shapes(steps, seeds):
    """The shapes' functions are not counted from outside, so their calls are the result's own."""
    rows, logger = {}, logging.getLogger("pymc.stats.convergence")
    logger.addFilter(lambda record: warnings.append(record) or False)
    for make in shapes.SHAPES:
        model, *reference = make()
        for kind in steps:
            step, runs = getattr(ada, kind)(model=model), []
            for seed in seeds:
                warnings = []
                result = sample(model, step, seed, chains=4)
                draws, calls = draws_of(result, model), result["sample_stats"]["calls_so_far"]
                row = {"calls": int(calls[:, -1].sum()), "least ESS": least_ess(draws)}
                runs.append(row | errors(draws, reference) | {"warned": bool(warnings)})
            runs = pd.DataFrame(runs)
            worst = runs[["mean error", "sd error"]].max().add_prefix("worst ")
            rows[make.__name__, kind] = {**runs.median(), **worst, "warned": runs["warned"].sum()}
    table("Hard shapes: medians, the worst errors, and the runs that warned", rows)


def two_modes(steps, seeds):
    rows = {}
    for dim in (3, 8):
        model = shapes.two_modes(dim).model
        for kind in steps:
            results = [sample(model, getattr(ada, kind)(model=model), k, chains=4) for k in seeds]
            shares = np.array([(draws_of(result, model)[..., 0] > 0).mean(1) for result in results])
            calls = [int(result["sample_stats"]["calls_so_far"][:, -1].sum()) for result in results]
            rows[dim, kind] = {
                "lowest": shares.min(),
                "highest": shares.max(),
                "calls": np.median(calls),
            }
    table("Each chain's share of a mode of weight 0.75", rows)


def missed_ridge(seeds, mass=0.1):
    """A standard normal, and a ridge that holds `mass` as much again, for several widths."""
    logger, rows = logging.getLogger("pymc.stats.convergence"), {}
    logger.addFilter(lambda record: warnings.append(record.getMessage()) or False)
    for width in (0.03, 0.01, 0.003):

        def loglik(x, width=width):
            ridge = mass * stats.norm.pdf(x[0], 1.5, width) / stats.norm.pdf(1.5)
            return -0.5 * x @ x + np.log1p(ridge)

        with pm.Model() as model:
            ada.BlackBox("fit", loglik, pm.Flat("x", shape=3))
            step, outcomes = ada.ADA(), []
        for seed in seeds:
            warnings = []
            result = sample(model, step, seed, chains=4)
            error, warned = (
                result["sample_stats"]["surrogate_error"].max(),
                "check" in str(warnings),
            )
            is_free = (result["sample_stats"]["route"] == 6).any() and error < 1
            outcomes.append("by a check" if warned else "never" if is_free else "in training")
        rows[width] = {k: outcomes.count(k) for k in ("in training", "by a check", "never")}
    table("When ADA notices a narrow ridge of extra mass, by the ridge's sd", rows)


def cold_starts(names, seeds):
    for name in names:
        parts = problem(name)
        step = ada.PMCMC(model=parts[0])  # It has the same search, and costs least here.
        runs = [one_run(*parts, step, seed, chains=1, tune=200, draws=100) for seed in seeds]
        print(f"{name}: {sum(run['mean error'] < 3 for run in runs)} of {len(runs)} find the mode")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*SCORED, "ricker"])
    parser.add_argument("--steps", nargs="+", default=["DA", "ADA"])
    parser.add_argument("--seeds", type=int, default=5)
    parts = ["costs", "cold_starts", "hard_shapes", "two_modes", "missed_ridge"]
    parser.add_argument("--part", choices=parts, default="costs")
    args = parser.parse_args()
    seeds = range(args.seeds)
    if args.part == "costs":
        costs(args.problems, args.steps, seeds)
    elif args.part == "cold_starts":
        cold_starts(args.problems, seeds)
    elif args.part == "missed_ridge":
        missed_ridge(seeds)
    else:
        (hard_shapes if args.part == "hard_shapes" else two_modes)(args.steps, seeds)
