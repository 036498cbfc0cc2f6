"""The likelihood of lynx and hare pelts: plain SciPy, with no PyMC in it."""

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


def log_likelihood(years, pelts, *parameters, tolerance=1e-7):
    *rates, s1, s2 = parameters
    try:
        logs = log_populations(years, *rates, tolerance)
    except (OverflowError, ODEintWarning):
        return -np.inf  # The populations explode.
    sd = np.array([s1, s2])
    terms = -0.5 * ((np.log(pelts) - logs) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))
    return terms[~np.isnan(pelts)].sum()
