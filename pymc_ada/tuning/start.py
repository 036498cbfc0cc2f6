"""What a training begins with: nothing, or what a checkpoint, another run or the chain knows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.sameness import SAME_SOLVER, difference, sds_of
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.trained import Searched

OTHER_SOLVER = (
    "Its calls serve only the same solver, with the same data among its parameters, and with the "
    "same names and meanings for the variables that it depends on. Otherwise leave training= out, "
    "and the step trains itself."
)
_BEST_CALLS = 30  # They lie within the posterior, and show an sd to an eighth.
_MOVED = 1e-6  # The posterior's mass beyond a point that is no part of it.
_RESHUFFLED = 2.0  # In log posterior, for each parameter. A small shift reorders calls so far.


class OtherLikelihoodError(ValueError):
    """A call has shown that the run in `training=` is not of this likelihood."""


class Start(NamedTuple):
    point: np.ndarray
    evaluations: Evaluations  # With the present log posterior.
    is_local: bool = False  # Whether the point is trusted to lie in the right mode.
    searched: Searched = Searched()  # By the run that made the calls.
    is_inherited: bool = False  # Whether they come from a training, and may suffice for a fit.
    mode: Mode | None = None  # With one, there is no search.
    known: Sequence[Mode] = ()  # An ascent ends as soon as it is seen to lead to one of these.
    is_resumed: bool = False  # From a checkpoint.
    keeps_point: bool = False  # Whether the chain must go on from where it is.
    # Where the calls were made for another posterior, which then ranks them: its highest.
    earlier_best: np.ndarray | None = None

    def verify(self, objective: Objective) -> Batches[None]:
        """Only a call can show that a solver is the one that it was."""
        ranked = self.evaluations.ranked()
        points = ranked[len(ranked) // 4 :: len(ranked) // 2 + 1]
        sds = sds_of(list(map(self.evaluations.solved_at, ranked[:_BEST_CALLS])))
        for point, now in zip(points, (yield from objective.results(points))):
            before = Estimate(0.0, solved=self.evaluations.solved_at(point))
            if not (found := difference(before, Estimate(0.0, solved=now), SAME_SOLVER, sds)):
                continue
            how = f"differs by {found.gap:.2g}" if found.gap > 0 else "has other shapes"
            raise OtherLikelihoodError(
                f"training= was recorded with another solver: a stored call was made again, and "
                f"its result {how if now else 'fails'}. {OTHER_SOLVER}"
            )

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
