"""Beginning a training with the calls that another run made of the same solvers."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.sameness import SAME_SOLVER, difference, sds_of
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode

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


@dataclass(frozen=True)
class EarlierCalls:
    # Those inside the present prior, with the present log posterior, ranked by the earlier one.
    evaluations: Evaluations
    best: np.ndarray  # By the earlier posterior.
    is_input: np.ndarray  # Of each parameter: whether a solver depends on it.
    is_search_settled: bool  # It ended, with one mode that was not doubted.

    def ranked(self) -> np.ndarray:
        """The points with a finite log posterior, the highest first."""
        if not len(self.evaluations):
            return np.empty((0, len(self.best)))
        points, log_priors, logliks = self.evaluations.arrays()
        [finite] = np.nonzero(np.isfinite(values := log_priors + logliks))
        return points[finite[np.argsort(-values[finite], kind="stable")]]

    def verify(self, objective: Objective) -> Batches[None]:
        """Only a call can show that a function is the one that it was."""
        ranked = self.ranked()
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

    def vouches_for(self, mode: Mode) -> bool:
        """Whether the earlier search stands for one of this posterior, which has kept its shape."""
        gap = (self.best - mode.mean)[self.is_input]
        covariance = mode.covariance[np.ix_(self.is_input, self.is_input)]
        is_near = gap @ np.linalg.solve(covariance, gap) < chdtri(len(gap), _MOVED)
        return bool(self.is_search_settled and is_near and not self._has_risen_elsewhere())

    def _has_risen_elsewhere(self) -> bool:
        """Whether a call lies half as deep as its earlier rank would make it.

        So it is near a mode that only data which are now left out had ruled out.
        """
        _, log_priors, logliks = self.evaluations.arrays()
        values = (log_priors + logliks)[np.isfinite(logliks)]
        depths = values.max() - values
        return bool((depths < np.sort(depths) / 2 - _RESHUFFLED * len(self.best)).any())
