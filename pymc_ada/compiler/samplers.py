"""Draws that need a loop of their own. Invalid parameters give NaN, and never hang.

Counts are held as floats. The methods are Marsaglia and Tsang (2000) for the gamma,
and inversion or Hoermann's transformed rejection (1993) for the Poisson and binomial.
The caller supplies the first try's draw. The result nearly always rises with it, as by inversion,
so a lattice spreads these draws too.
"""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import inlined, jit
from pymc_ada.compiler.streams import next_normal, next_uniform

_INVERSION_BELOW = 30.0  # The mean below which walking up from zero is the faster method.
_INVERSION_STEPS = 256  # Beyond any draw that a 52-bit uniform can give at such a mean.
_RECIPROCALS = 1.0 / np.arange(1, _INVERSION_STEPS + 1)
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@jit
def draw_log_gamma(streams: Any, shape: float, x: float) -> float:
    """The log of a unit-scale gamma draw, which stays finite for tiny shapes."""
    if not 0.0 < shape < np.inf:
        return -np.inf if shape == 0.0 else np.nan
    boost = 0.0
    if shape < 1.0:
        boost = math.log(next_uniform(streams)) / shape
        shape += 1.0
    d = shape - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        if c * x > -1.0:
            log_v, u = 3.0 * math.log1p(c * x), next_uniform(streams)
            is_squeezed = u < 1.0 - 0.0331 * x**4
            if is_squeezed or math.log(u) < 0.5 * x * x + d * (log_v - math.expm1(log_v)):
                return math.log(d) + log_v + boost
        x = next_normal(streams)


@jit
def _log_poisson_mass(k: float, mean: float) -> float:
    """Written around the mean, so that nothing cancels when the mean is huge."""
    if k < 16.0:
        return k * math.log(mean) - mean - math.lgamma(k + 1.0)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    deviance = k * math.log1p((k - mean) / mean) - (k - mean)
    return -deviance - 0.5 * math.log(k) - _HALF_LOG_TWO_PI - stirling


@jit
def _large_poisson(streams: Any, mean: float, u: float) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        v, edge = next_uniform(streams), 0.5 - abs(u - 0.5)
        k = np.floor((2.0 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return k
        if k >= 0.0 and (edge >= 0.013 or v <= edge):
            hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(v * hat) <= _log_poisson_mass(k, mean):
                return k
        u = next_uniform(streams)


@inlined
def _invert(u: float, mass: float, numerator: float, decrement: float) -> float:
    """Walk up a distribution with mass(k + 1) / mass(k) = (numerator - k decrement) / (k + 1)."""
    k = 0
    while u > mass and k < _INVERSION_STEPS:
        u -= mass
        mass *= (numerator - k * decrement) * _RECIPROCALS[k]
        k += 1
    return float(k)


@inlined
def draw_poisson(streams: Any, mean: float, u: float, mass_at_zero: float) -> float:
    if not 0.0 <= mean < np.inf:
        return np.nan
    if mean < _INVERSION_BELOW:
        return _invert(u, mass_at_zero, mean, 0.0)
    return _large_poisson(streams, mean, u)


@jit
def _is_below_binomial_mass(height: float, k: float, n: float, p: float) -> bool:
    """Whether `height` <= mass(k) / mass(mode), by the cheapest means that can tell."""
    mode, hits, misses = np.floor((n + 1.0) * p), n * p, n * (1.0 - p)
    distance, variance = abs(k - mode), hits * (1.0 - p)
    if distance <= 20.0:
        low, above, below = min(k, mode), 1.0, 1.0
        for step in range(int(distance)):
            above *= (n - low - step) * p
            below *= (low + step + 1.0) * (1.0 - p)
        return height * below <= above if k > mode else height * above <= below
    log_height = math.log(height)
    if distance < variance / 2 - 1:  # Kachitvichyanukul and Schmeiser's bounds around a normal.
        error = distance / variance * ((distance * (distance / 3 + 0.625) + 1 / 6) / variance + 0.5)
        gap = log_height + distance * distance / (2 * variance)
        if abs(gap) > error:
            return gap < 0.0
    # A binomial mass is a product of two Poisson masses, up to a constant.
    log_ratio = _log_poisson_mass(k, hits) + _log_poisson_mass(n - k, misses)
    return log_height <= log_ratio - _log_poisson_mass(mode, hits) - _log_poisson_mass(
        n - mode, misses
    )


@inlined
def _large_binomial(streams: Any, n: float, p: float, u: float) -> float:
    spread = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        v, edge = next_uniform(streams), 0.5 - abs(u - 0.5)
        k = np.floor((2.0 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        if (edge >= 0.07) & (v * b <= 0.92 * b - 4.2):
            return k
        height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        if 0.0 <= k <= n and _is_below_binomial_mass(height, k, n, p):
            return k
        u = next_uniform(streams)


@inlined
def draw_binomial(streams: Any, n: float, p: float, u: float, mass_at_zero: float) -> float:
    """For p <= 1/2; the caller reflects larger ones."""
    if not (0.0 <= n < np.inf and p >= 0.0 and n == np.floor(n)):
        return np.nan
    if n * p >= _INVERSION_BELOW:
        return _large_binomial(streams, n, p, u)
    odds = p / (1.0 - p)
    return min(n, _invert(u, mass_at_zero, n * odds, odds))
