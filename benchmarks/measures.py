"""What the benchmarks measure in a result."""

import functools
import logging
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_ada as ada

RIGHT_MEAN, RIGHT_SD, RIGHT_ESS = 0.15, 0.15, 400  # Those errors are 3 and 4 standard errors there.
CHANCE = 4  # Monte Carlo standard errors, which allow for the reference's own error too.


class Meter:
    """Counts and times the calls of a user's function, outside the package."""

    def __init__(self):
        self.calls, self.seconds = 0, 0.0

    def __call__(self, function, *arguments, **options):
        began, self.calls = time.process_time(), self.calls + 1
        try:
            return function(*arguments, **options)
        finally:
            self.seconds += time.process_time() - began

    def of(self, function):
        return functools.partial(self, function)


def sample(model, step, seed, **options):
    logging.getLogger("pymc.sampling.mcmc").setLevel(logging.ERROR)
    quiet = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(step=step, model=model, random_seed=seed, **quiet | options)


def draws_of(result, model):
    """(chain, draw, parameter)"""
    arrays = [result["posterior"][variable.name].values for variable in model.free_RVs]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)


def calls_of(result):
    """By the result's own count, over all chains."""
    return int(result["sample_stats"]["calls_so_far"].max("draw").sum())


def least_ess(draws):
    return min(float(az.ess(draws[..., k])) for k in range(draws.shape[-1]))


def errors(draws, reference):
    """The largest error of a mean, in sds, and the largest relative error of an sd."""
    mean, sd = reference
    return {
        "Mean error": np.abs((draws.mean((0, 1)) - mean) / sd).max(),
        "Sd error": np.abs(draws.std((0, 1)) / sd - 1).max(),
    }


def default_run(model, step, seed, scored, meter=None, terms=1, **options):
    """One row. `scored` gives a result's draws and their reference.

    Without a `meter` the calls are the result's own count. With one, a call runs so many `terms`.
    """
    counted, began = meter or Meter(), time.process_time()
    counted.calls, counted.seconds = 0, 0.0
    result = sample(model, getattr(ada, step)(model=model), seed, chains=4, **options)
    seconds, (draws, reference) = time.process_time() - began - counted.seconds, scored(result)
    row = {"Parameters": sum(x.size for x in model.initial_point().values()), "Step": f"`{step}`"}
    row |= {"Calls": meter.calls / terms if meter else calls_of(result), "ESS": least_ess(draws)}
    row |= errors(draws, reference) | {"Own seconds": seconds}
    is_close = row["Mean error"] < RIGHT_MEAN and row["Sd error"] < RIGHT_SD
    row["Right"] = is_close and row["ESS"] >= RIGHT_ESS
    row["error_bound"] = ada.compare({"run": result})["error_bound"].item()
    row["is_past_bound"] = row["Mean error"] > row["error_bound"] + CHANCE / np.sqrt(row["ESS"])
    return row | {"Trusted": ada.diagnose(result).is_trusted, "is_close": is_close}


def summarised(runs):
    """A row for each problem and step: its medians, and how many of its runs were sound."""
    rows, keys = [], ["Problem", "Parameters", "Step"]
    for values, own in pd.DataFrame(runs).groupby(keys, sort=False):
        row = dict(zip(keys, values)) | {"Right": f"{own['Right'].sum()} of {len(own)}"}
        row["Trusted"] = own["Trusted"].sum()
        row["Trusted but off"] = (own["Trusted"] & ~own["is_close"]).sum()
        row["Past its bound"] = (own["Trusted"] & own["is_past_bound"]).sum()
        medians = own[["Calls", "ESS", "Mean error", "Sd error", "Own seconds"]].median()
        rows.append(row | medians.to_dict())
    return rows


def shown(runs):
    """Prints each as it comes."""
    for k, run in enumerate(runs):
        print(pd.DataFrame([run]).round(3).to_string(header=k == 0, index=False), flush=True)
        yield run
