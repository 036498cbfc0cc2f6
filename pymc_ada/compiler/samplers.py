"""Gamma, Poisson and binomial draws for a whole block. Invalid parameters give NaN, and never hang.

Counts are held as floats. The methods are Marsaglia and Tsang (2000) for the gamma,
and inversion or Hoermann's transformed rejection (1993) for the Poisson and binomial.
The caller supplies the first try's draw. The result nearly always rises with it, as by inversion,
so a lattice spreads these draws too.

Each takes its `operands` one block after another, and leaves its draws in the first block. The
loops have no branches, so that they vectorise. Rejected lanes are packed together and tried again.
"""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import inlined, jit, select, stack_array
from pymc_ada.compiler.streams import BLOCK, next_normal, next_uniform, some_uniforms
from pymc_ada.compiler.vector_math import expm1, log, log1p

_INVERSION_BELOW = 35.0  # The mean below which walking up from zero is the faster method.
_INVERSION_STEPS = 256  # Beyond any draw that a 52-bit uniform can give at such a mean.
_RECIPROCALS = 1.0 / np.arange(1, _INVERSION_STEPS + 1)
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_VECTOR = 8  # Lanes. A loop over a multiple of them has no slow remainder.
_SURE = -1.0  # In place of a try's height: it is accepted without the full test.


@inlined
def _padded(count: int) -> int:
    return -(-count // _VECTOR) * _VECTOR


@inlined
def _gamma_try(shape: float, x: float, u: float) -> float:
    """For a shape of 1 or more: the log of a draw, or NaN if it is rejected."""
    d = shape - 1.0 / 3.0
    log_v = 3.0 * log1p(x / math.sqrt(9.0 * d))
    return select(log(u) < 0.5 * x * x + d * (log_v - expm1(log_v)), log(d) + log_v, np.nan)


@jit
def draw_log_gammas(streams: Any, operands: Any, live: int) -> None:
    """The logs of unit-scale draws, which stay finite for tiny shapes. From shapes and normals."""
    u, logs, lanes, has_small = stack_array(BLOCK), stack_array(BLOCK), _padded(live), False
    some_uniforms(streams, u, lanes)
    for i in range(lanes):
        shape = operands[i]
        logs[i] = _gamma_try(select(shape < 1.0, shape + 1.0, shape), operands[BLOCK + i], u[i])
    for i in range(live):
        shape = operands[i]
        has_small |= shape < 1.0
        while math.isnan(logs[i]) and 0.0 < shape < np.inf:
            logs[i] = _gamma_try(shape + (shape < 1.0), next_normal(streams), next_uniform(streams))
    if has_small:
        some_uniforms(streams, u, lanes)
        for i in range(lanes):
            logs[i] += select(operands[i] < 1.0, log(u[i]) / operands[i], 0.0)
    for i in range(lanes):
        shape = operands[i]
        otherwise = select(shape == 0.0, -np.inf, np.nan)
        operands[i] = select((shape > 0.0) & (shape < np.inf), logs[i], otherwise)


@inlined
def _invert(u: Any, mass: Any, numerator: Any, decrement: Any, counts: Any, lanes: int) -> None:
    """Walk up distributions with mass(k + 1) / mass(k) = (numerator - k decrement) / (k + 1).

    All lanes walk until the last is done. One that is done has a `u` of at most 0.
    """
    for k in range(0, _INVERSION_STEPS, 4):
        walking = 0
        for i in range(lanes):
            left, here, count = u[i], mass[i], counts[i]
            for step in range(4):
                left -= here
                count += select(left > 0.0, 1.0, 0.0)
                here *= abs(numerator[i] - (k + step) * decrement[i]) * _RECIPROCALS[k + step]
            u[i], mass[i], counts[i] = left, here, count
            walking += left > here
        if not walking:
            return


@inlined
def _stirling_rest(x: float) -> float:
    """Of log(x!) and of log((x - 1)!). Its error, weighted by the mass at x, is under 1e-13."""
    r = 1.0 / x
    return r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))


@inlined
def _poisson_try(mean: float, _: float, u: float, v: float) -> tuple[float, float]:
    b, edge = 0.931 + 2.53 * math.sqrt(mean), 0.5 - abs(u - 0.5)
    a, inverse = -0.059 + 0.02483 * b, 1.0 / edge
    k = np.floor((2.0 * a * inverse + b) * (u - 0.5) + mean + 0.43)
    height = v * (1.1239 * (b - 3.4) + 1.1328) / ((a * inverse * inverse + b) * (b - 3.4))
    is_sure = (edge >= 0.07) & ((0.9277 - v) * (b - 2.0) >= 3.6224)
    return k, select(is_sure, _SURE, height)


@inlined
def _poisson_holds(mean: float, _: float, k: float, height: float) -> bool:
    """Written around the mean, so that nothing cancels when the mean is huge."""
    deviance = k * log1p((k - mean) / mean) - (k - mean)
    return log(height * math.sqrt(k)) <= -deviance - _HALF_LOG_TWO_PI - _stirling_rest(k)


@inlined
def _binomial_try(n: float, p: float, u: float, v: float) -> tuple[float, float]:
    spread, edge = math.sqrt(n * p * (1.0 - p)), 0.5 - abs(u - 0.5)
    b, inverse = 1.15 + 2.53 * spread, 1.0 / edge
    a = -0.0873 + 0.0248 * b + 0.01 * p
    k = np.floor((2.0 * a * inverse + b) * (u - 0.5) + n * p + 0.5)
    height = v * (2.83 * b + 5.1) * spread / ((a * inverse * inverse + b) * b)
    return k, select((edge >= 0.07) & (v * b <= 0.92 * b - 4.2), _SURE, height)


@inlined
def _binomial_holds(n: float, p: float, k: float, height: float) -> bool:
    """Whether `height` <= mass(k) / mass(mode), in a form in which nothing cancels."""
    mode = np.floor((n + 1.0) * p)
    hits, misses = k + 1.0, n - k + 1.0
    log_ratio = (k - mode) * log(p * misses / ((1.0 - p) * hits))
    log_ratio += (mode + 0.5) * log1p((mode - k) / hits)
    log_ratio += (n - mode + 0.5) * log1p((k - mode) / misses)
    log_ratio += _stirling_rest(mode + 1.0) + _stirling_rest(n - mode + 1.0)
    log_ratio -= _stirling_rest(hits) + _stirling_rest(misses)
    return (k >= 0.0) & (k <= n) & (log(height) <= log_ratio)


def _by_rejection(attempt: Any, holds: Any) -> Any:
    @jit
    def draw(streams: Any, operands: Any, means: Any, out: Any, live: int) -> None:
        """For the lanes with large `means`. The third operand is the first try's uniform."""
        first, second, places = stack_array(BLOCK), stack_array(BLOCK), stack_array(BLOCK)
        u, v, tries, heights = (
            stack_array(BLOCK),
            stack_array(BLOCK),
            stack_array(BLOCK),
            stack_array(BLOCK),
        )
        count = 0
        for i in range(live):
            first[count], second[count] = operands[i], operands[BLOCK + i]
            u[count], places[count] = operands[2 * BLOCK + i], i
            count += means[i] >= _INVERSION_BELOW
        for i in range(
            count, _padded(count)
        ):  # What is on the stack could be slow to compute with.
            first[i], second[i], u[i] = first[0], second[0], 0.5
        while count:
            some_uniforms(streams, v, _padded(count))
            for i in range(_padded(count)):
                tries[i], heights[i] = attempt(first[i], second[i], u[i], v[i])
            unsure = 0
            for i in range(count):
                out[int(places[i])] = tries[i]
                first[unsure], second[unsure], places[unsure] = first[i], second[i], places[i]
                tries[unsure], heights[unsure] = tries[i], heights[i]
                unsure += heights[i] != _SURE
            for i in range(_padded(unsure)):
                v[i] = select(holds(first[i], second[i], tries[i], heights[i]), 0.0, 1.0)
            count = 0
            for i in range(unsure):
                first[count], second[count], places[count] = first[i], second[i], places[i]
                count += v[i] != 0.0
            some_uniforms(streams, u, _padded(count))

    return draw


_large_poissons = _by_rejection(_poisson_try, _poisson_holds)
_large_binomials = _by_rejection(_binomial_try, _binomial_holds)


@jit
def draw_poissons(streams: Any, operands: Any, live: int) -> None:
    """From means, masses at zero and uniforms."""
    u, mass, means = stack_array(BLOCK), stack_array(BLOCK), stack_array(BLOCK)
    zeros, counts, lanes, large = stack_array(BLOCK), stack_array(BLOCK), _padded(live), 0
    for i in range(lanes):
        is_valid = (i < live) & (operands[i] >= 0.0) & (operands[i] < np.inf)
        means[i], zeros[i] = select(is_valid, operands[i], 0.0), 0.0
        is_small = is_valid & (operands[i] < _INVERSION_BELOW)
        u[i] = select(is_small, operands[2 * BLOCK + i], 0.0)
        mass[i] = select(is_small, operands[BLOCK + i], 0.0)
        counts[i] = select(is_valid, 0.0, np.nan)
        large += means[i] >= _INVERSION_BELOW
    if large < live:
        _invert(u, mass, means, zeros, counts, lanes)
    if large:
        _large_poissons(streams, operands, means, counts, live)
    for i in range(lanes):
        operands[i] = counts[i]


@jit
def draw_binomials(streams: Any, operands: Any, live: int) -> None:
    """From n, p, uniforms and masses at zero. For p <= 1/2; the caller reflects larger ones."""
    u, mass, means = stack_array(BLOCK), stack_array(BLOCK), stack_array(BLOCK)
    numerators, odds, counts = stack_array(BLOCK), stack_array(BLOCK), stack_array(BLOCK)
    lanes, large = _padded(live), 0
    for i in range(lanes):
        n, p = operands[i], operands[BLOCK + i]
        is_valid = (i < live) & (n >= 0.0) & (n < np.inf) & (p >= 0.0) & (n == np.floor(n))
        is_small = is_valid & (n * p < _INVERSION_BELOW)
        means[i], counts[i] = select(is_valid, n * p, 0.0), select(is_valid, 0.0, np.nan)
        odds[i] = select(is_small, p / (1.0 - p), 0.0)
        numerators[i] = select(is_small, n * odds[i], 0.0)
        u[i] = select(is_small, operands[2 * BLOCK + i], 0.0)
        mass[i] = select(is_small, operands[3 * BLOCK + i], 0.0)
        large += means[i] >= _INVERSION_BELOW
    if large < live:
        _invert(u, mass, numerators, odds, counts, lanes)
    if large:
        _large_binomials(streams, operands, means, counts, live)
    for i in range(lanes):
        operands[i] = select(counts[i] > operands[i], operands[i], counts[i])
