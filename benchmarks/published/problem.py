"""The form of a published problem, and what their solvers share."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

jit = numba.njit(error_model="numpy")


class Problem(NamedTuple):
    forward: Callable  # From a vector of the solver's parameters to predictions; NaN if it fails.
    build: Callable  # From a tensor function that stands for `forward` to the PyMC model.


def positions(values, among):
    return np.array([list(among).index(value) for value in values])


@jit
def fed_decay(source_rate, rate, t):
    """Return x(t) for x' = exp(-source_rate t) - rate x, from x(0) = 0."""
    gap = abs(rate - source_rate)
    return np.exp(-min(rate, source_rate) * t) * (-np.expm1(-gap * t) / gap if gap > 0 else t)
