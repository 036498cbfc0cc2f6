"""Moves that trade a scale against its standardised effects, on the surrogate posterior.

Where data pin down the effects scale * z, the posterior of (log scale, z) is a thin, bent sheet,
which Hamiltonian moves cross slowly. These follow it exactly: they add e to the log of the scale
and multiply z by exp(-e), as a centred parametrisation would (Yu and Meng's interweaving).
Where the scale is too small for the data to see the effects, a step that leaves z alone gets out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE

_TRIES = 2  # Of each kind, for each scale. About half are accepted.
_PLAIN_STEP = 1.0  # That is the sd of the log of a scale that only its prior holds.


class Rescaling(NamedTuple):
    """A step e adds e to one of the `scales`, and multiplies the point by exp(e * its `rates`)."""

    scales: np.ndarray  # (count,): the places of their logs.
    rates: np.ndarray  # (count, d)
    at_each: Callable[[np.ndarray], np.ndarray]  # The log-density is its first column.

    def __call__(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        here = self.at_each(point[None])[0, 0]
        for k in rng.integers(len(self.scales), size=2 * _TRIES * len(self.scales)):
            is_plain = rng.random() < 0.5
            rates = self.rates[k] * (not is_plain)
            # Given n normal effects, the log of their scale has the variance 1 / 2n.
            width = _PLAIN_STEP if is_plain else 1 / math.sqrt(2 * rates @ rates)
            step = OPTIMAL_SCALE * rng.standard_normal() * width
            end = point * np.exp(step * rates)
            end[self.scales[k]] += step
            there = self.at_each(end[None])[0, 0]
            if there + step * rates.sum() + rng.standard_exponential() > here:
                point, here = end, there
        return point
