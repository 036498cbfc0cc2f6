"""Where the prior lies, from its density alone.

PyMC's default start can be far out in a tail, and improper priors and Potentials cannot be
drawn from. So a rough slice sampler runs on the prior, which costs no likelihood call.
"""

import numpy as np

from pymc_ada.surrogates.angles import Window
from pymc_ada.surrogates.prior import Prior

_START_TEMPERATURE = 1.5  # Of the prior, for starts: data often lie in its tail.
_OCTAVES = 36.0  # Widths from 2^-36 to 2^36 are told apart.
_BISECTIONS = 8  # To a fifth of a width, which is enough for a start.
_BURN_IN, _SWEEPS = 15, 25  # They need only show each prior's rough width.


def _edge(prior: Prior, point: np.ndarray, axis: int, sign: float, floor: float) -> float:
    """How far along an axis the log prior stays above `floor`."""
    low, high, moved = -_OCTAVES, _OCTAVES, point.copy()
    if prior.is_angle[axis]:  # The slice's test then rejects what is too low.
        return np.pi
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        moved[axis] = point[axis] + sign * 2**middle
        low, high = (middle, high) if prior(moved) > floor else (low, middle)
    return np.inf if high == _OCTAVES else 2**low


class PriorSpread:
    def __init__(self, prior: Prior, start: np.ndarray, rng: np.random.Generator) -> None:
        self._prior, self._start, self._point, self._rng = prior, start, start, rng
        self._window = Window.around(start[None], prior.is_angle)
        kept = self._sweeps(_BURN_IN + _SWEEPS, temperature=1.0)[_BURN_IN:]
        self.highest = max(map(prior, kept))
        low, high = np.quantile(kept, [0.1, 0.9], axis=0)
        self.is_improper = high == low
        self.scales = np.where(self.is_improper, np.maximum(1.0, np.abs(start)), (high - low) / 2.4)

    def _sweeps(self, count: int, temperature: float) -> np.ndarray:
        """An axis along which the prior is improper stays where it is."""
        prior, point, rng = self._prior, self._point, self._rng
        level, draws = prior(point), []
        for _ in range(count):
            for axis in range(len(point) if level > -np.inf else 0):
                floor = level - temperature * rng.standard_exponential()
                down, up = (_edge(prior, point, axis, sign, floor) for sign in (-1.0, 1.0))
                if down + up < np.inf:
                    moved = point.copy()
                    moved[axis] += rng.uniform(-down, up)
                    moved = self._window.wrapped(moved)
                    if (new_level := prior(moved)) > floor:
                        point, level = moved, new_level
            draws.append(point)
        self._point = point
        return np.array(draws)

    def draws(self, count: int, widening: float) -> np.ndarray:
        """Draw with the prior's own tails.

        A quarter lie near the start, in case it is only vague.
        """
        points = self._sweeps(2 * count, _START_TEMPERATURE * widening**2)[1::2]
        offsets = widening * self.scales * self._rng.standard_normal(points.shape)
        points += offsets * self.is_improper
        near = count // 4
        points[:near] = self._start + offsets[:near] * 10 ** self._rng.uniform(-4, 0, (near, 1))
        return points
