"""Beginning a training with the calls that another run made of the same solvers."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode

OTHER_SOLVER = (
    "Its calls serve only the same solver, with the same data among its parameters, and with the "
    "same names and meanings for the variables that it depends on. Otherwise leave training= out, "
    "and the step trains itself."
)
_SAME_RESULT = 1e-4  # Of the largest output. An adaptive solver magnifies a point's last digit.
_MOVED = 1e-6  # The posterior's mass beyond a point that is no part of it.


@dataclass(frozen=True)
class EarlierCalls:
    evaluations: Evaluations  # Those inside the present prior, with the present log posterior.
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
        for point, now in zip(points, (yield from objective.results(points))):
            before = self.evaluations.solved_at(point)
            if [x.shape for x in now] != [x.shape for x in before]:
                how = "has other shapes" if now else "fails"
            elif gap := max(map(_gap, before, now)):
                how = f"differs by {gap:.2g}"
            else:
                continue
            raise ValueError(
                f"training= was recorded with another solver: a stored call was made again, and "
                f"its result {how}. {OTHER_SOLVER}"
            )

    def vouches_for(self, mode: Mode) -> bool:
        """Whether the earlier search stands for one of this posterior, which lies where it did."""
        gap = (self.best - mode.mean)[self.is_input]
        covariance = mode.covariance[np.ix_(self.is_input, self.is_input)]
        is_near = gap @ np.linalg.solve(covariance, gap) < chdtri(len(gap), _MOVED)
        return bool(self.is_search_settled and is_near)


def _gap(before: np.ndarray, now: np.ndarray) -> float:
    """0 if it is within rounding."""
    is_finite = np.isfinite(before)
    gap = float(np.nan_to_num(np.abs(before - now)[is_finite], nan=np.inf).max(initial=0))
    return gap * (gap > _SAME_RESULT * np.abs(before[is_finite]).max(initial=0))
