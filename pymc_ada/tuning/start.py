"""What a training begins with: nothing, or what a checkpoint, another run or the chain knows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_ada.evaluation.likelihood import Estimate, Solved
from pymc_ada.evaluation.sameness import SAME_SOLVER, difference, sds_of
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.trained import Searched

_BEST_CALLS = 30  # They lie within the posterior, and show an sd to an eighth.
_MOVED = 1e-6  # The posterior's mass beyond a point that is no part of it.
_RESHUFFLED = 2.0  # In log posterior, for each parameter. A small shift reorders calls so far.


class OtherLikelihoodError(ValueError):
    """The run in `training=` is not of this problem, and can at most be a warm start."""


class Start(NamedTuple):
    point: np.ndarray
    evaluations: Evaluations  # With the present log posterior.
    is_local: bool = False  # Whether the point is trusted to lie in the right mode.
    searched: Searched = Searched()  # By the run that made the calls.
    mode: Mode | None = None  # With one, there is no search.
    known: Sequence[Mode] = ()  # An ascent ends as soon as it is seen to lead to one of these.
    is_resumed: bool = False  # From a checkpoint.
    keeps_point: bool = False  # Whether the chain must go on from where it is.
    # Where the calls were made for another posterior, which then ranks them: its highest.
    earlier_best: np.ndarray | None = None

    def has_same_solver(self, objective: Objective, shapes: Sequence[Any] = ()) -> Batches[bool]:
        """Repeat some calls to see if the solver is the same.

        With `shapes`, only those parts count.
        """

        def part(solved: Solved) -> Solved:
            return tuple(x[tuple(map(slice, shape))] for x, shape in zip(solved, shapes)) or solved

        ranked, stored = self.evaluations.ranked(), self.evaluations.solved_at
        points = ranked[len(ranked) // 4 :: len(ranked) // 2 + 1]
        sds = sds_of([part(stored(point)) for point in ranked[:_BEST_CALLS]])
        pairs = zip(map(stored, points), (yield from objective.results(points)))
        calls = [[Estimate(0.0, solved=part(solved)) for solved in pair] for pair in pairs]
        return not any(difference(before, now, SAME_SOLVER, sds) for before, now in calls)

    def vouches_for(self, mode: Mode, is_input: np.ndarray) -> bool:
        """Whether the earlier search stands for one of this posterior, which has kept its shape.

        `is_input` marks the parameters that a solver depends on.
        """
        gap = (self.earlier_best - mode.mean)[is_input]
        covariance = mode.covariance[np.ix_(is_input, is_input)]
        is_near = gap @ np.linalg.solve(covariance, gap) < chdtri(len(gap), _MOVED)
        return bool(self.searched.modes == 1 and is_near and not self._has_risen_elsewhere())

    def _has_risen_elsewhere(self) -> bool:
        """Whether a call lies half as deep as its earlier rank would make it.

        So it is near a mode that only data which are now left out had ruled out.
        """
        _, log_priors, logliks = self.evaluations.arrays()
        values = (log_priors + logliks)[np.isfinite(logliks)]
        depths = values.max() - values
        return bool((depths < np.sort(depths) / 2 - _RESHUFFLED * len(self.point)).any())
