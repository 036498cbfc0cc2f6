"""Mass that the training's own calls show, and that its surrogates underrate.

A chain goes only where its surrogate proposes, so a plateau beside a peak would be lost without a
sign. Every call is evidence here, those of the prior's draws and of lost ascents too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.input_scales import declared
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.surrogates import Surrogates

_PROBE_SDS = 6.0  # A plateau that begins further out lies 18 below the peak, and holds no mass.
_DEEPEST = 15.0  # Below the draws. Such a plateau would have to be 30,000 sds wide to matter.
_FOLLOWED, _STRIDE, _MOST_STRIDES = 4, 3.0, 8  # So many calls, each time so much further out.
# Of the heaviest mode's mass, by an estimate that is about four times too high. Mass that lies
# further out than a tail moves an sd more.
_LEAST_MASS, _LEAST_TAIL_MASS = 0.01, 0.04
_TAIL_RANGE = 2.0  # Times the range of the draws, on the declared scale.
_UNDERRATED = 2.0  # In log. A chain makes up for less by staying longer.


class _Seen(NamedTuple):
    """Calls, as they look from a mode."""

    points: np.ndarray
    values: np.ndarray
    depths: np.ndarray  # Below its typical log posterior.
    radii: np.ndarray  # Squared, by its draws.

    @property
    def log_masses(self) -> np.ndarray:
        """Estimate log(mass / the mode's), were the posterior as high as each call up to it."""
        return 0.5 * np.log1p(self.radii) - self.depths

    def where(self, rows: np.ndarray) -> "_Seen":
        return _Seen(*(column[rows] for column in self))


class Surroundings:
    """Looks for overlooked mass around one `mode`, whose `learner` has been trained."""

    def __init__(self, objective: Objective, mode: Mode, learner: Learner) -> None:
        draws = learner.surrogates.draws
        # For a surrogate that has stalled, a wider region would be harder still.
        self._least_tail_mass = _LEAST_TAIL_MASS if learner.is_good else math.inf
        self._objective, self._mode, self._whitening = objective, mode, Whitening.around(draws)
        self._range = np.quantile(declared(draws, objective.prior.is_logit), [0, 0.5, 1], axis=0)
        self._allowance = constants.NOISE_ALLOWANCE * objective.noise_sd(mode.noise_sd)

    def _seen(self, points: np.ndarray, values: np.ndarray) -> _Seen:
        depths = self._mode.log_posterior - values + self._allowance
        return _Seen(points, values, depths, self._whitening.squared_radii(points))

    def _outer_calls(
        self, region: tuple[Partition, int], light: Sequence[Mode], surrogates: Sequence[Surrogates]
    ) -> _Seen:
        """Select the calls in this region that lie beyond all draws, and in no `light` mode."""
        seen = self._seen(*self._objective.so_far())
        seen = seen.where((seen.depths < _DEEPEST) & (region[0](seen.points) == region[1]))
        for draws in (own.draws for own in surrogates):
            radii = Whitening.around(draws).squared_radii
            seen = seen.where(radii(seen.points) > radii(draws).max())
        return seen.where(np.array([not any(m.holds(x) for m in light) for x in seen.points], bool))

    def is_in_a_tail(self, points: np.ndarray) -> np.ndarray:
        """Mark the points in a tail, which the mode's own surrogate can be trained to cover."""
        low, middle, high = self._range
        shrunk = middle + (declared(points, self._objective.prior.is_logit) - middle) / _TAIL_RANGE
        return ((low <= shrunk) & (shrunk <= high)).all(-1)

    def probe(self, axes: np.ndarray) -> Batches[None]:
        """Out along the profile of each of those parameters, unless the prior ends before."""
        centre, covariance = self._whitening.centre, self._whitening.covariance
        steps = _PROBE_SDS * covariance[axes] / np.sqrt(np.diag(covariance))[axes, None]
        points, prior = centre + np.vstack([steps, -steps]), self._objective.prior
        floor = prior(centre) - _DEEPEST
        yield from self._objective(points[[prior(x) > floor for x in points]])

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
        self,
        region: tuple[Partition, int],
        light: Sequence[Mode],
        surrogates: Sequence[Surrogates],
        weight: float,
    ) -> Batches[Mode | None]:
        """A mode around the call that shows most mass which all the `surrogates` underrate.

        It is as wide as the way there. `weight` is this mode's mass over the heaviest's.
        """
        yield from self._follow(self._outer_calls(region, light, surrogates))
        seen = self._outer_calls(region, light, surrogates)
        least = np.where(self.is_in_a_tail(seen.points), self._least_tail_mass, _LEAST_MASS)
        if not len((seen := seen.where(seen.log_masses > np.log(least / weight))).points):
            return None
        sampled = np.max([own.posterior.at_each(seen.points)[:, 0] for own in surrogates], axis=0)
        is_underrated = seen.values - sampled > _UNDERRATED + self._allowance
        if not is_underrated.any():
            return None
        best = int(np.argmax(np.where(is_underrated, seen.log_masses, -math.inf)))
        way = seen.points[best] - self._whitening.centre
        covariance = self._whitening.covariance + np.outer(way, way)
        return Mode(seen.points[best], covariance, float(seen.values[best]), self._mode.noise_sd)
