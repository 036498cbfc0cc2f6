"""From one start up to a mode, by the method that makes the most of what a call returns."""

from collections.abc import Sequence

import numpy as np

from pymc_ada.tuning.search.curvature import curvature_at
from pymc_ada.tuning.search.gauss_newton import GaussNewton
from pymc_ada.tuning.search.local_search import local_search
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import HOPELESS, Mode
from pymc_ada.tuning.search.quasi_newton import QuasiNewton
from pymc_ada.tuning.search.scores import ScoreAscent

_MOST_HESSIANS = 4  # In one ascent. Each costs up to d^2 calls.
_FEWEST_STALLS = 2  # Of ascents on scores, before ranks are tried, at ten times the calls.
_SCORE_WIDTH = 0.2  # Of the width at which ranks begin, since slopes hold less far.


class Ascents:
    """Each returns one of the `known` modes as soon as it is seen to lead there."""

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective, self._rng = objective, rng
        inputs = objective.prior.solver_inputs()
        self.solvers = inputs if inputs and len(inputs.choices) == 1 else None
        self.latest: QuasiNewton | GaussNewton | ScoreAscent | None = None
        self._has_settled = False  # Whether the scores have led any ascent to its end.

    def from_start(
        self,
        start: tuple[float, np.ndarray],
        scales: np.ndarray,
        width: float,
        known: Sequence[Mode],
        tempers: bool,
    ) -> Batches[Mode]:
        """`width` is that of the first steps in `scales`, and only Gauss-Newton `tempers`."""
        objective, rng, (value, point) = self._objective, self._rng, start
        if self.solvers and (solved := objective.evaluations.solved_at(point)):
            self.latest = GaussNewton(objective, self.solvers, (point, value, solved), scales, rng)
            return (yield from self.latest.run(known, tempers))
        if not objective.noisy:
            ascent = QuasiNewton(objective, point, value, scales)
            return (yield from self._by_differences(ascent, known))
        if objective.shows_scores(len(point)):
            scores = ScoreAscent(objective, (point, value), scales, _SCORE_WIDTH * width, rng)
            self.latest = scores
            mode = yield from scores.run(known)
            self._has_settled |= mode is not None
            if self._has_settled or len(known) < _FEWEST_STALLS:
                return mode or scores.mode.or_known(known)
        covariance = np.diag((width * scales) ** 2)
        return (yield from local_search(objective, point, covariance, known, rng))

    def from_mode(self, mode: Mode, scales: np.ndarray, known: Sequence[Mode]) -> Batches[Mode]:
        """Again, now that the estimates are less noisy."""
        objective = self._objective
        if objective.shows_scores(len(mode.mean)):
            ascent = ScoreAscent(objective, (mode.mean, mode.peak), scales, 1.0, self._rng)
            ascent.covariance = mode.covariance
            if found := (yield from ascent.run(known)):
                return found
        return (yield from local_search(objective, *mode[:2], known, self._rng))

    def _by_differences(self, ascent: QuasiNewton, known: Sequence[Mode]) -> Batches[Mode]:
        objective, self.latest = self._objective, ascent
        yield from ascent.start()
        for tries_left in reversed(range(_MOST_HESSIANS)):
            if same := (yield from ascent.run(known)):
                return same
            if any(ascent.mode.log_posterior < m.log_posterior - HOPELESS for m in known):
                return ascent.mode
            found = yield from curvature_at(
                objective, ascent.point, ascent.value, ascent.covariance
            )
            ascent.restart_from(found.covariance, found.gradient)
            if found.is_settled or (found.is_regular and not tries_left and not ascent.is_rough):
                return ascent.mode.or_known(known)
            if not found.is_regular:
                break
        # Against a wall of zero likelihood, or on a rough surface, ranks serve better than slopes.
        return (yield from local_search(objective, *ascent.mode[:2], known, self._rng))
