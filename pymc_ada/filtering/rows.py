"""Loops over one row of the cloud. Kernels have no runtime, so they cannot use NumPy's."""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import jit

_ROUNDING = 1e-6  # Of a log-weight that two routes compute.
_NEGLIGIBLE = 0.01  # Of a mean weight: an unguided step would meet such a NaN once in 100.


@jit
def has_live_nan(cloud: np.ndarray, state_rows: int, count: int) -> bool:
    """A particle of weight zero may hold anything."""
    found = 0
    log_weights = cloud[-1]
    for row in range(state_rows):
        values = cloud[row]
        for i in range(count):
            found += (values[i] != values[i]) & (log_weights[i] != -np.inf)
    return found > 0


@jit
def drop_negligible_nan(cloud: np.ndarray, rows: int, before: np.ndarray, count: int) -> bool:
    """Give weight zero to the particles with NaN, unless their log-weights `before` matter.

    A widened proposal reaches tails that the model's own draws practically never would.
    """
    top = -np.inf
    for i in range(count):
        top = before[i] if before[i] > top else top
    total = lost = 0.0
    for i in range(count):
        weight = math.exp(before[i] - top)
        total += weight
        for row in range(rows):
            if math.isnan(cloud[row, i]):
                lost, cloud[-1, i] = lost + weight, -np.inf
                break
    return lost < _NEGLIGIBLE * total / count


@jit
def fill(values: np.ndarray, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@jit
def copy(source: np.ndarray, target: np.ndarray, offset: int, count: int) -> None:
    for i in range(count):
        target[offset + i] = source[i]


@jit
def gather(source: np.ndarray, places: np.ndarray, target: np.ndarray, count: int) -> None:
    for i in range(count):
        target[i] = source[places[i]]


@jit
def gather_negated(source: np.ndarray, ancestors: np.ndarray, target: Any, count: int) -> None:
    for i in range(count):
        target[i] = -source[ancestors[i]]


@jit
def agree(a: np.ndarray, b: np.ndarray, count: int) -> bool:
    """Whether both are finite, and equal but for rounding."""
    misses = 0
    for i in range(count):
        misses += not abs(a[i] - b[i]) < _ROUNDING
    return misses == 0


@jit
def weighted_mean(values: np.ndarray, weights: np.ndarray, total: float, count: int) -> float:
    mean = 0.0
    for i in range(count):
        if weights[i] > 0.0:
            mean += weights[i] * values[i]
    return mean / total
