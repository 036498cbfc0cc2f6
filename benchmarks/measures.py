"""What the benchmarks measure in a result."""

import logging

import arviz as az
import numpy as np
import pymc as pm


def sample(model, step, seed, **options):
    logging.getLogger("pymc.sampling.mcmc").setLevel(logging.ERROR)
    quiet = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(step=step, model=model, random_seed=seed, **quiet | options)


def draws_of(result, model):
    """(chain, draw, parameter)"""
    arrays = [result["posterior"][variable.name].values for variable in model.free_RVs]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)


def least_ess(draws):
    return min(float(az.ess(draws[..., k])) for k in range(draws.shape[-1]))


def errors(draws, reference):
    """The largest error of a mean, in sds, and the largest relative error of an sd."""
    mean, sd = reference
    return {
        "mean error": np.abs((draws.mean((0, 1)) - mean) / sd).max(),
        "sd error": np.abs(draws.std((0, 1)) / sd - 1).max(),
    }
