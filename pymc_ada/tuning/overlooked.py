"""Mass that the training's own calls show, and that its surrogates underrate.

A chain goes only where its surrogate proposes, so a plateau beside a peak would be lost without a
sign. Every call is evidence here, those of the prior's draws and of lost ascents too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.learner import Surrogates
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode

_PROBE_SDS = 6.0  # A plateau that begins further out lies 18 below the peak, and holds no mass.
_DEEPEST = 15.0  # Below the draws. Such a plateau would have to be 30,000 sds wide to matter.
_FOLLOWED, _STRIDE, _MOST_STRIDES = 4, 3.0, 8  # So many calls, each time so much further out.
_LEAST_MASS = 0.01  # Of the mode's.
_UNDERRATED = 2.0  # In log. A chain makes up for less by staying longer.


class _Seen(NamedTuple):
    """Calls, as they look from a mode."""

    points: np.ndarray
    values: np.ndarray
    depths: np.ndarray  # Below its typical log posterior.
    radii: np.ndarray  # Squared, by its draws.

    @property
    def log_masses(self) -> np.ndarray:
        """Over the mode's, if the posterior were as high as each call all the way there."""
        return 0.5 * np.log1p(self.radii) - self.depths

    def where(self, rows: np.ndarray) -> "_Seen":
        return _Seen(*(column[rows] for column in self))


class Surroundings:
    """Of one `mode`, whose surrogate has been trained."""

    def __init__(self, objective: Objective, mode: Mode, surrogates: Surrogates) -> None:
        self._objective, self._mode, self._surrogates = objective, mode, surrogates
        self._whitening = Whitening.around(surrogates.draws)
        self._furthest = float(self._whitening.squared_radii(surrogates.draws).max())
        self._allowance = constants.NOISE_ALLOWANCE * objective.noise_sd(mode.noise_sd)

    def _seen(self, points: np.ndarray, values: np.ndarray) -> _Seen:
        depths = self._mode.log_posterior - values + self._allowance
        return _Seen(points, values, depths, self._whitening.squared_radii(points))

    def _outer_calls(self, region: tuple[Partition, int], light: Sequence[Mode]) -> _Seen:
        """Those beyond its draws, in its part of the space, and in no mode that is `light`."""
        points, log_priors, logliks = self._objective.evaluations.arrays()
        seen = self._seen(points, np.minimum(log_priors, self._objective.prior_cap) + logliks)
        seen = seen.where((seen.depths < _DEEPEST) & (seen.radii > self._furthest))
        is_elsewhere = [any(mode.holds(point) for mode in light) for point in seen.points]
        return seen.where(~np.array(is_elsewhere, bool) & (region[0](seen.points) == region[1]))

    def probe(self, axes: np.ndarray) -> Batches[None]:
        """Out along the profile of each of those parameters, unless the prior ends before."""
        centre, covariance = self._whitening.centre, self._whitening.covariance
        steps = _PROBE_SDS * covariance[axes] / np.sqrt(np.diag(covariance))[axes, None]
        points, prior = centre + np.vstack([steps, -steps]), self._objective.prior
        yield from self._objective(points[[prior(x) > prior(centre) - _DEEPEST for x in points]])

    def _follow(self, seen: _Seen) -> Batches[None]:
        """Further out from the calls that fall half as fast as a normal, while the mass grows."""
        seen, centre = seen.where(seen.depths < seen.radii / 4), self._whitening.centre
        seen = seen.where(np.argsort(-seen.log_masses, kind="stable")[:_FOLLOWED])
        for _ in range(_MOST_STRIDES):
            if not len(seen.points):
                return
            points = centre + _STRIDE * (seen.points - centre)
            further = self._seen(points, (yield from self._objective(points)))
            seen = further.where(further.log_masses > seen.log_masses)

    def overlooked(
        self, region: tuple[Partition, int], light: Sequence[Mode]
    ) -> Batches[Mode | None]:
        """A mode around the call that shows most such mass, and as wide as the way there."""
        yield from self._follow(self._outer_calls(region, light))
        seen = self._outer_calls(region, light)
        if not len((seen := seen.where(seen.log_masses > math.log(_LEAST_MASS))).points):
            return None
        sampled = self._surrogates.posterior.at_each(seen.points)[:, 0]
        is_underrated = seen.values - sampled > _UNDERRATED + self._allowance
        if not is_underrated.any():
            return None
        best = int(np.argmax(np.where(is_underrated, seen.log_masses, -math.inf)))
        way = seen.points[best] - self._whitening.centre
        covariance = self._whitening.covariance + np.outer(way, way)
        return Mode(seen.points[best], covariance, float(seen.values[best]), self._mode.noise_sd)
