"""The exact likelihood of the double-well model with one Euler step per observation.

The state is a scalar, so filtering is a recursion of integrals. They are done by Gauss-Legendre
panels that break where the drift is singular, over the states within 7 gamma of the observation.
"""

import functools
import itertools
import math

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from double_well_model import priors, slope
from scipy.optimize import brentq

import pymc_ada as ada

_WINDOW = 7.0
_MOST_NODES = 1500
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _singular_points(low, high, c, d, p1, g):
    def inner(x):
        return 0.5 * abs(x - c) ** p1 - d + g * x

    centre = min(max(c, low), high)
    sides = [(low, centre), (centre, high)]
    return [centre, *(brentq(inner, a, b) for a, b in sides if inner(a) * inner(b) < 0)]


def _grid(low, high, singular, width):
    """Nodes and weights. In a panel at a singular point, the nodes crowd towards that point."""
    nodes, weights = [], []
    unit, unit_weights = (_NODES + 1) / 2, _WEIGHTS / 2
    for a, b in itertools.pairwise(sorted({low, high, *singular})):
        margin = min(0.3 * width, (b - a) / 2)
        nodes += [a + margin * unit**2, b - margin * unit**2]
        weights += 2 * [2 * margin * unit * unit_weights]
        edges = np.linspace(a + margin, b - margin, math.ceil((b - a - 2 * margin) / width) + 1)
        for left, right in itertools.pairwise(edges):
            nodes.append(left + (right - left) * unit)
            weights.append((right - left) * unit_weights)
    order = np.argsort(np.concatenate(nodes))
    return np.concatenate(nodes)[order], np.concatenate(weights)[order]


@numba.njit(fastmath={"reassoc", "contract"}, nogil=True, error_model="numpy")
def _recursion(mass, kernel, x, tilts, firsts, lasts):
    """The log of the total mass after each step has tilted it by exp(tilt x) and moved it."""
    total, tilted = 0.0, np.empty(len(x))
    for t in range(len(tilts)):
        a, b = firsts[t], lasts[t]
        middle, scale = x[(a + b) // 2], 0.0
        for i in range(a, b):
            tilted[i] = mass[i] * math.exp(tilts[t] * (x[i] - middle))
            scale += tilted[i]
        total += math.log(scale) + tilts[t] * middle
        if t + 1 < len(tilts):
            source = tilted[a:b]
            for j in range(firsts[t + 1], lasts[t + 1]):
                row, moved = kernel[j, a:b], 0.0
                for i in range(b - a):
                    moved += row[i] * source[i]
                mass[j] = moved / scale
    return total


def log_likelihood(z, setting, kappa, gamma, c, d, p1, p2, sigma):
    rho, step_sd = math.exp(-kappa), sigma * math.sqrt(setting.h)
    variance = gamma**2 * (1 - rho**2)
    low, high = z.min() - _WINDOW * gamma, z.max() + _WINDOW * gamma
    width = 4.0 * min(step_sd, 1.3 * math.sqrt(variance))
    if not width * _MOST_NODES > len(_NODES) * (high - low):
        return -np.inf  # Noise this small, beside the data's range, has no posterior mass.
    x, weights = _grid(low, high, _singular_points(low, high, c, d, p1, setting.g), width)

    # With u = x' - rho x and a = z' - rho z, the error's density is exp(-(a - u)^2 / 2 variance).
    # Its part in u alone joins the kernel, and exp(a u / variance) tilts x and x' separately.
    drifted = x - setting.h * slope(x, c, d, p1, p2, setting)
    x, drifted, z = x - z.mean(), drifted - z.mean(), z - z.mean()
    a, u = z[1:] - rho * z[:-1], x[:, None] - rho * x
    exponent = -0.5 * ((x[:, None] - drifted) / step_sd) ** 2 - 0.5 * u**2 / variance
    kernel = weights[:, None] * np.where(exponent > -500, np.exp(exponent), 0.0)
    tilts = (np.append(0.0, a) - rho * np.append(a, 0.0)) / variance
    mass = weights * np.exp(-0.5 * ((x - z[0]) / gamma) ** 2) / (gamma * math.sqrt(2 * math.pi))
    windows = np.searchsorted(x, z - _WINDOW * gamma), np.searchsorted(x, z + _WINDOW * gamma)
    total = _recursion(mass, kernel, x, tilts, *windows)
    total -= 0.5 * (a @ a) / variance + len(a) * math.log(2 * math.pi * step_sd * variance**0.5)
    return total if math.isfinite(total) else -np.inf  # All mass underflowed.


def quadrature_model(z, setting):
    with pm.Model() as model:
        likelihood = functools.partial(log_likelihood, np.asarray(z, float), setting)
        ada.BlackBox("z", likelihood, *map(pt.exp, priors(setting)))
    return model
