"""The length of a default run on many workers, in units of one call of a solver that sleeps."""

import functools
import itertools
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import _examples  # noqa: F401
import numpy as np
import pandas as pd
import solvers
import tables
from distributed import Client
from measures import errors, least_ess, sample, shown

import pymc_ada as ada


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


def executor_of(kind, workers):
    if kind == "threads":
        return ThreadPoolExecutor(workers)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=2, threads_per_worker=workers // 2, **options)


def measured(name, step, seed, executor, options):
    with tempfile.TemporaryDirectory() as folder:
        sleeper = Sleeper(Path(folder) / "calls", options.sleep)
        model, reference = solvers.problem(name, sleeper)
        own = {"model": model, "executor": executor, "batch_size": options.batch_size}
        result = sample(model, getattr(ada, step)(**own), seed, chains=4)
        calls, rounds = sleeper.calls_and_rounds()
    draws, moments = solvers.scored(reference, result)
    row = {"Problem": name, "Step": f"`{step}`", "Calls": calls, "Rounds": rounds}
    return row | {"ESS": least_ess(draws)} | errors(draws, moments)


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=["pinene", "lynx_hare"])
    parser.add_argument("--steps", nargs="+", default=["ADA", "DA"])
    parser.add_argument("--executor", choices=["threads", "dask"], default="threads")
    parser.add_argument("--workers", type=int, default=64)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--sleep", type=float, default=0.5, help="seconds; far above a dispatch")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    cases = itertools.product(options.problems, options.steps, seeds)
    with executor_of(options.executor, options.workers) as executor:
        runs = pd.DataFrame(shown(measured(*case, executor, options) for case in cases))
    groups = runs.groupby(["Problem", "Step"], sort=False)
    rows = groups.median()
    rows.insert(2, "Most rounds", groups["Rounds"].max())
    tables.report("rounds", rows.reset_index(), options.write)


if __name__ == "__main__":
    main()
