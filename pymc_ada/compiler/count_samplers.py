"""Poisson and binomial draws for a whole block. Invalid parameters give NaN, and never hang.

Counts are held as floats. Each draw is the exact quantile of the caller's uniform, so a lattice
spreads it too. A small mean walks up from zero. A large one uses the expansion around the normal
quantile of Giles (2016) and Giles and Beentjes (2024), and sums the masses only where the
expansion's error could change the count. That is twice as fast as transformed rejection.

A Poisson is treated as the binomial with p = 0 and the same mean. Each sampler takes its `operands`
one block after another, and leaves its draws in the first block.
"""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import inlined, jit, select, stack_array
from pymc_ada.compiler.streams import BLOCK, padded
from pymc_ada.compiler.vector_math import (
    ROUGH_DEPTH,
    ROUGH_ERROR,
    exp_or_zero,
    log_of_normal,
    normal_quantile,
    rough_depth,
    rough_quantile,
)

WALK_BELOW = 10.0  # The mean below which walking up from zero is the faster method.
_WALK_STEPS = 128  # Beyond any draw that a 52-bit uniform can give at such a mean.
_RECIPROCALS = 1.0 / np.arange(1, _WALK_STEPS + 1)
_EXACT_ABOVE = 1e12  # The variance at which the expansion's error is below that of rounding.
_UNSURE = -1.0  # In place of a count that the quick pass leaves open.
_NEGLIGIBLE = 2.0**-56  # Of a sum of masses.


@inlined
def _walk(u: Any, mass: Any, numerator: Any, odds: Any, counts: Any, lanes: int) -> None:
    """Invert by summing masses, where mass(k + 1) / mass(k) = (numerator - k odds) / (k + 1).

    All lanes walk until the last is done. One that is done has a `u` of at most 0.
    """
    for k in range(0, _WALK_STEPS, 4):
        walking = 0
        for i in range(lanes):
            left, here, count = u[i], mass[i], counts[i]
            for step in range(4):
                left -= here
                count += select(left > 0.0, 1.0, 0.0)
                here *= abs(numerator[i] - (k + step) * odds[i]) * _RECIPROCALS[k + step]
            u[i], mass[i], counts[i] = left, here, count
            walking += left > here
        if not walking:
            return


@inlined
def expansion(mean: float, p: float, z: float, z_error: float) -> tuple[float, float]:
    """How far above the mean the quantile lies before it is rounded down, and a bound on the error.

    `z` is the normal quantile. A test checks the bound at every count.
    """
    sd, square, spread = math.sqrt(mean * (1.0 - p)), z * z, p * (1.0 - p)
    inverse = 1.0 / sd
    skew = (2.0 + 2.0 * p + (1.0 - 2.0 * p) * square) * (1 / 6)
    rest = (14.0 * spread - 2.0 - (1.0 + 2.0 * spread) * square) * (1 / 72)
    error = (0.04 + square * (0.02 + 0.01 * square)) * inverse * inverse + z_error * sd
    return z * (sd + rest * inverse) + skew, error


@jit
def _exact_quantile(mean: float, p: float, u: float, guess: float) -> float:
    """Masses are relative to that of the guess, so no factorial is needed."""
    numerator, odds = mean / (1.0 - p), p / (1.0 - p)
    k = max(guess, 0.0)
    while numerator - (k - 1.0) * odds < 0.5 * odds:  # Beyond n.
        k -= 1.0
    below, above, mass, j = 0.0, 0.0, 1.0, k
    while mass > _NEGLIGIBLE * below:
        j -= 1.0
        mass *= (j + 1.0) / (numerator - j * odds)
        below += mass
    mass, j = 1.0, k
    while mass > _NEGLIGIBLE * above:
        mass *= max(numerator - j * odds, 0.0) / (j + 1.0)
        above, j = above + mass, j + 1.0
    mass = 1.0
    while u * above > (1.0 - u) * (below + mass) and mass > 0.0:
        below, mass = below + mass, mass * (numerator - k * odds) / (k + 1.0)
        above, k = above - mass, k + 1.0
    while k > 0.0 and u * (above + mass) <= (1.0 - u) * below:
        above, mass = above + mass, mass * k / (numerator - (k - 1.0) * odds)
        below, k = below - mass, k - 1.0
    return k


@jit
def _careful_quantile(mean: float, p: float, u: float) -> float:
    z = normal_quantile(u, math.sqrt(3.0 - log_of_normal(4.0 * u * (1.0 - u), 0.0)))
    offset, error = expansion(mean, p, z, 0.0)
    offset += mean - np.floor(mean)  # The rest would cost the offset its digits.
    count = np.floor(mean) + np.floor(offset)
    is_sure = abs(offset - np.rint(offset)) >= error or mean > _EXACT_ABOVE
    return count if is_sure else _exact_quantile(mean, p, u, count)


@inlined
def _large_counts(means: Any, p: Any, u: Any, counts: Any, lanes: int) -> None:
    depths, z, unsure = stack_array(BLOCK), stack_array(BLOCK), 0
    for i in range(lanes):
        depths[i] = rough_depth(u[i])
    for i in range(lanes):
        z[i] = select(depths[i] < ROUGH_DEPTH, rough_quantile(u[i], depths[i]), np.nan)
    for i in range(lanes):
        offset, error = expansion(means[i], p[i], z[i], ROUGH_ERROR)
        quantile, is_large = means[i] + offset, means[i] >= WALK_BELOW
        is_sure = abs(quantile - np.rint(quantile)) >= error
        counts[i] = select(is_large, select(is_sure, np.floor(quantile), _UNSURE), counts[i])
        unsure += counts[i] == _UNSURE
    i = 0
    while unsure:
        if counts[i] == _UNSURE:
            counts[i], unsure = _careful_quantile(means[i], p[i], u[i]), unsure - 1
        i += 1


@inlined
def _small_counts(means: Any, p: Any, u: Any, log_zero: Any, counts: Any, lanes: int) -> None:
    left, mass = stack_array(BLOCK), stack_array(BLOCK)
    numerators, odds = stack_array(BLOCK), stack_array(BLOCK)
    for i in range(lanes):
        is_small, scale = means[i] < WALK_BELOW, 1.0 / (1.0 - p[i])
        numerators[i] = select(is_small, means[i] * scale, 0.0)
        odds[i] = select(is_small, p[i] * scale, 0.0)
        left[i] = select(is_small, u[i], 0.0)
    for i in range(lanes):
        mass[i] = exp_or_zero(select(means[i] < WALK_BELOW, log_zero[i], 0.0))
    _walk(left, mass, numerators, odds, counts, lanes)


@inlined
def _counts(means: Any, p: Any, u: Any, log_zero: Any, counts: Any, lanes: int) -> None:
    """An invalid lane comes with a mean of NaN, and keeps the count that it has."""
    small = large = 0
    for i in range(lanes):
        small += (means[i] > 0.0) & (means[i] < WALK_BELOW)
        large += means[i] >= WALK_BELOW
    if small:
        _small_counts(means, p, u, log_zero, counts, lanes)
    if large:
        _large_counts(means, p, u, counts, lanes)


@jit
def draw_poissons(streams: Any, operands: Any, live: int) -> None:
    """Draw a block of Poisson counts in place, from means and uniforms."""
    means, p, u = stack_array(BLOCK), stack_array(BLOCK), stack_array(BLOCK)
    log_zero, counts, lanes = stack_array(BLOCK), stack_array(BLOCK), padded(live)
    for i in range(lanes):
        is_valid = (i < live) & (operands[i] >= 0.0) & (operands[i] < np.inf)
        means[i], counts[i] = select(is_valid, operands[i], np.nan), select(is_valid, 0.0, np.nan)
        p[i], u[i], log_zero[i] = 0.0, operands[BLOCK + i], -operands[i]
    _counts(means, p, u, log_zero, counts, lanes)
    for i in range(lanes):
        operands[i] = counts[i]


@jit
def draw_binomials(streams: Any, operands: Any, live: int) -> None:
    """Draw a block of binomial counts in place, from n, p, uniforms and log(1 - p).

    It needs p <= 1/2, so the caller reflects larger ones.
    """
    means, p, u = stack_array(BLOCK), stack_array(BLOCK), stack_array(BLOCK)
    log_zero, counts, lanes = stack_array(BLOCK), stack_array(BLOCK), padded(live)
    for i in range(lanes):
        n, p[i], u[i] = operands[i], operands[BLOCK + i], operands[2 * BLOCK + i]
        is_valid = (i < live) & (n >= 0.0) & (n < np.inf) & (p[i] >= 0.0) & (n == np.floor(n))
        means[i], counts[i] = select(is_valid, n * p[i], np.nan), select(is_valid, 0.0, np.nan)
        log_zero[i] = n * operands[3 * BLOCK + i]
    _counts(means, p, u, log_zero, counts, lanes)
    for i in range(lanes):
        operands[i] = select(counts[i] > operands[i], operands[i], counts[i])
