"""From one start up to a mode, by the method that makes the most of what a call returns."""

from collections.abc import Sequence

import numpy as np

from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.scores import ScoreAscent
from pymc_ada.tuning.search.starts import Candidate
from pymc_ada.tuning.search.trust_region import TrustRegion

_FEWEST_STALLS = 2  # Of ascents on scores, before the more expensive trust region is tried.
_SCORE_WIDTH = 0.2  # Of the width at which a trust region begins, since slopes hold less far.


class Ascents:
    """Starts ascents. Each returns one of the `known` modes as soon as it is seen to lead there."""

    def __init__(self, objective: Objective, spread: PriorSpread, rng: np.random.Generator) -> None:
        self._objective, self._spread, self._rng = objective, spread, rng
        self.latest: TrustRegion | ScoreAscent | None = None
        self._has_settled = False  # Whether the scores have led any ascent to its end.

    def from_start(self, start: Candidate, width: float, known: Sequence[Mode]) -> Batches[Mode]:
        """`width` is that of the first steps, in prior sds."""
        objective, rng, (value, point) = self._objective, self._rng, start
        scales = self._spread.scales
        if objective.noisy and objective.shows_scores(len(point)):
            scores = ScoreAscent(objective, (point, value), scales, _SCORE_WIDTH * width, rng)
            self.latest = scores
            mode = yield from scores.run(known)
            self._has_settled |= mode is not None
            if self._has_settled or len(known) < _FEWEST_STALLS:
                return mode or scores.mode.or_known(known)
        first = Mode.at_peak(point, np.diag((width * scales) ** 2), value)
        self.latest = TrustRegion(objective, first, self._spread, rng, known)
        return (yield from self.latest.run())

    def from_mode(self, mode: Mode, known: Sequence[Mode]) -> Batches[Mode]:
        """Ascend from a mode that was found with other data, or with noisier estimates."""
        objective, scales = self._objective, self._spread.scales
        if objective.noisy and objective.shows_scores(len(mode.mean)):
            ascent = ScoreAscent(objective, (mode.mean, mode.peak), scales, 1.0, self._rng)
            ascent.covariance = mode.covariance
            if found := (yield from ascent.run(known)):
                return found
        if (yield from objective.at(mode.mean)) == -np.inf:
            return mode
        return (yield from TrustRegion(objective, mode, self._spread, self._rng, known).run())
