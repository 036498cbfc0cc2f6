"""Where the prior lies, from its density alone.

PyMC's default start can be far out in a tail, and improper priors and Potentials cannot be
drawn from. So a rough slice sampler runs on the prior, which costs no likelihood call.
"""

import numpy as np

from pymc_ada.surrogates.prior import Prior

_OCTAVES = 36.0  # Widths from 2^-36 to 2^36 are told apart.
_BURN_IN, _SWEEPS = 15, 40


def _edge(prior: Prior, point: np.ndarray, axis: int, sign: float, floor: float) -> float:
    """How far along an axis the log prior stays above `floor`."""
    low, high, moved = -_OCTAVES, _OCTAVES, point.copy()
    for _ in range(8):
        middle = (low + high) / 2
        moved[axis] = point[axis] + sign * 2**middle
        low, high = (middle, high) if prior(moved) > floor else (low, middle)
    return np.inf if high == _OCTAVES else 2**low


class PriorSpread:
    def __init__(self, prior: Prior, start: np.ndarray, rng: np.random.Generator) -> None:
        self._start, self._rng = start, rng
        point, level, draws = start.copy(), prior(start), []
        for _ in range(_SWEEPS if level > -np.inf else 0):
            for axis in range(len(point)):
                floor = level - rng.standard_exponential()
                down, up = (_edge(prior, point, axis, sign, floor) for sign in (-1.0, 1.0))
                if down + up < np.inf:
                    moved = point.copy()
                    moved[axis] += rng.uniform(-down, up)
                    if (new_level := prior(moved)) > floor:
                        point, level = moved, new_level
            draws.append(point)
        kept = np.array(draws[_BURN_IN:] or [start])
        self.highest = max(map(prior, kept))
        self.centre = np.median(kept, axis=0)
        low, high = np.quantile(kept, [0.1, 0.9], axis=0)
        improper = np.maximum(1.0, np.abs(start))
        self.scales = np.where(high > low, (high - low) / 2.4, improper)

    def draws(self, count: int, widening: float) -> np.ndarray:
        """A quarter lie close to the start instead, in case the prior is only vague."""
        offsets = widening * self.scales * self._rng.standard_normal((count, len(self.centre)))
        points = self.centre + offsets
        near = count // 4
        points[:near] = self._start + offsets[:near] * 10 ** self._rng.uniform(-4, 0, (near, 1))
        return points
