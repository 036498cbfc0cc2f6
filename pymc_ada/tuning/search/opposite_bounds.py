"""Modes that a bound cuts, and that go on at the other end of the range.

So it is for a phase or a season with a uniform prior, where all ascents may find the same part.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import NEGLIGIBLE_DEPTH, Mode, has_valley
from pymc_ada.tuning.search.starts import Candidate

_NEAR_BOUND_SDS = 4.0  # A bound that is further from a mode cuts off no mass.
_NEAR_BOUND_SHARE = 0.25  # Of the range. From further in, the mode's own tails cross the range.
# Of the range, from a probe to its bound. The prior's draws come as near as the first two.
_PROBE_SHARES = 0.08 / 4.0 ** np.arange(8)
_PRIOR_FALL = 5.0  # Where the log prior is so much lower than at the near bound, little mass lies.


def _at_bound(mode: Mode, axis: int) -> np.ndarray:
    """The mode's middle where that parameter reaches its nearer bound, to first order."""
    step = np.sign(mode.mean[axis]) / expit(abs(mode.mean[axis]))
    return mode.mean + step * mode.covariance[axis] / mode.covariance[axis, axis]


class OppositeBounds:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._probed: list[tuple[Mode, int]] = []

    def _cut_axes(self, mode: Mode) -> list[int]:
        shares = expit(-np.abs(mode.mean))
        is_near = _NEAR_BOUND_SDS * np.sqrt(np.diag(mode.covariance)) * (1 - shares) > 1
        is_near &= self._objective.prior.is_logit & (shares < _NEAR_BOUND_SHARE)
        return np.flatnonzero(is_near).tolist()

    def _goes_on(self, mode: Mode, axis: int, modes: Sequence[Mode]) -> bool:
        for other in modes:
            if other.mean[axis] * mode.mean[axis] < 0 and axis in self._cut_axes(other):
                point = _at_bound(mode, axis)
                point[axis] = _at_bound(other, axis)[axis]
                if other.holds(point):
                    return True
        return False

    def is_a_part(self, mode: Mode, modes: Sequence[Mode]) -> bool:
        """Whether it goes on in one of the `modes`."""
        return any(self._goes_on(mode, axis, modes) for axis in self._cut_axes(mode))

    def start(self, weighty: Sequence[Mode], known: Sequence[Mode]) -> Batches[Candidate | None]:
        """Find a start in a part of a `weighty` mode that is not `known`.

        No bound is tried twice.
        """
        for mode in weighty:
            for axis in self._cut_axes(mode):
                is_probed = any(mode is other and axis == k for other, k in self._probed)
                if not is_probed and not self._goes_on(mode, axis, known):
                    self._probed.append((mode, axis))
                    if start := (yield from self._approach(mode, axis)):
                        return start
        return None

    def _approach(self, mode: Mode, axis: int) -> Batches[Candidate | None]:
        """Step towards a bound while the posterior rises, since a function may fail right at it."""
        objective, last = self._objective, -math.inf
        middle = _at_bound(mode, axis)
        for depth in np.sign(mode.mean[axis]) * logit(_PROBE_SHARES):
            point, mirrored = middle.copy(), middle.copy()
            point[axis], mirrored[axis] = depth, -depth
            if objective.prior(point) < objective.prior(mirrored) - _PRIOR_FALL:
                break
            if (value := (yield from objective.at(point))) > mode.peak - NEGLIGIBLE_DEPTH:
                is_apart = yield from has_valley(objective, point, value, mode)
                return (value, point) if is_apart else None
            if value <= last:
                break
            last = value
        return None
