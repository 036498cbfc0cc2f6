"""The Lotka-Volterra equations of lynx and hares: plain SciPy, with no PyMC in it."""

import math
import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint


def log_populations(years, alpha, beta, gamma, delta, u0, v0, tolerance=1e-7):
    def growth(logs, _):
        return alpha - beta * math.exp(logs[1]), delta * math.exp(logs[0]) - gamma

    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        return odeint(growth, np.log([u0, v0]), years, rtol=tolerance, atol=tolerance)


def log_pelts(years, *parameters, tolerance=1e-7):
    """A row for each year, with the hare first. NaN marks a failure."""
    try:
        return log_populations(years, *parameters, tolerance)
    except (OverflowError, ODEintWarning):  # The populations explode.
        return np.full((len(years), 2), np.nan)


def log_likelihood(years, pelts, *parameters, tolerance=1e-7):
    """The same with its observation model, for a sampler that takes one number."""
    *rates, s1, s2 = parameters
    if np.isnan(logs := log_pelts(years, *rates, tolerance=tolerance)).any():
        return -np.inf
    sd = np.array([s1, s2])
    terms = -0.5 * ((np.log(pelts) - logs) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))
    return terms[~np.isnan(pelts)].sum()
