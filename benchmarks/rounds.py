"""The length of a default run on many workers, in units of one call of a solver that sleeps."""

import argparse
import contextlib
import functools
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import solvers
from distributed import Client
from measures import sample

import pymc_ada as ada
from pymc_ada.diagnostics.results import components, posterior_of


class Sleeper:
    """Notes when each call began and ended in a file, which workers in other processes reach."""

    def __init__(self, path, seconds):
        self.path, self.seconds = path, seconds

    def __call__(self, solver, *arguments, **options):
        began = time.time()
        time.sleep(self.seconds)
        try:
            return solver(*arguments, **options)
        finally:
            with self.path.open("a") as file:
                file.write(f"{time.time()} {began}\n")

    def of(self, solver):
        return functools.partial(self, solver)

    def calls_and_rounds(self):
        """The rounds are the longest series of calls in which each began after the last ended."""
        times, rounds, last = sorted(map(tuple, np.loadtxt(self.path))), 0, 0.0
        for ended, began in times:
            if began >= last:
                rounds, last = rounds + 1, ended
        return len(times), rounds


def noisy(sleeper):
    """Five parameters, and an unbiased estimate whose log has an sd of 1."""

    def estimate(x, rng):
        return sleeper(lambda: -0.5 * np.sum((x - 1) ** 2) / 0.09 + rng.normal(-0.5, 1))

    with pm.Model() as model:
        ada.BlackBox("panel", estimate, pm.Normal("x", 0, 2, shape=5))
    mean, sd = 4 / 4.09, (1 / 0.09 + 1 / 4) ** -0.5
    return model, {f"x[{k}]": (mean, sd) for k in range(5)}


def executor_of(kind, workers):
    if workers == 1:
        return contextlib.nullcontext()
    if kind == "threads":
        return ThreadPoolExecutor(workers)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=2, threads_per_worker=workers // 2, **options)


def measured(name, sampler, seed, executor, options):
    with tempfile.TemporaryDirectory() as folder:
        sleeper = Sleeper(Path(folder) / "calls", options.sleep * (options.workers > 1))
        model, reference = noisy(sleeper) if name == "noisy" else solvers.problem(name, sleeper)
        step = getattr(ada, sampler)(model=model, executor=executor, batch_size=options.batch_size)
        result = sample(model, step, seed, chains=4)
        calls, rounds = sleeper.calls_and_rounds()
    scalars = components(posterior_of(result), list({k.partition("[")[0] for k in reference}))
    ess = min(float(az.ess(scalars[label])) for label in reference)
    error = max(abs(scalars[k].mean() - mean) / sd for k, (mean, sd) in reference.items())
    row = {"problem": name, "sampler": sampler, "rounds": rounds, "calls": calls, "ESS": ess}
    row["thrown away"] = int(result["sample_stats"]["discarded_calls"].sum()) / calls
    return row | {"ESS a round": ess / rounds, "mean error": error}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["pinene", "lynx_hare"], help="or noisy")
    parser.add_argument("--samplers", nargs="+", default=["ADA", "DA"])
    parser.add_argument("--executor", choices=["threads", "dask"], default="threads")
    parser.add_argument("--workers", type=int, default=64)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--sleep", type=float, default=0.5, help="seconds; far above a dispatch")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    with executor_of(options.executor, options.workers) as executor:
        for name in options.problems:
            for sampler in options.samplers:
                for seed in range(options.first_seed, options.first_seed + options.seeds):
                    rows.append(measured(name, sampler, seed, executor, options))
                    print(pd.DataFrame(rows[-1:]).round(3).to_string(header=False), flush=True)
    groups = pd.DataFrame(rows).groupby(["problem", "sampler"], sort=False)
    print(groups.median().round(3).to_string())


if __name__ == "__main__":
    main()
