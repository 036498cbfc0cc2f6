"""The inputs of each solver, and the head that turns their outputs into a log-likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.coordinates import Differentiable
from pymc_ada.surrogates.input_scales import InputScales

MOST_SOLVER_INPUTS = 200  # A fit then costs a few thousand calls.
_RESCALING = 1e-3  # A hundred times what PyMC allows a sum of shares to be off.
_HUGE = 1e30  # Any output that the head reads changes it at this size.

# A function of `Solvers.joined`, for results of these shapes. One that is relaxed clips what it
# takes from them to the ranges of the observation model, and the other is -inf outside those.
Heads = Callable[[Solved, bool], Differentiable]


@dataclass(frozen=True)
class Solvers:
    inputs: list[InputScales]  # Of each solver, on the declared scale.
    touches: np.ndarray  # (solvers, parameters)
    counts: list[int]  # Of each solver's results.
    head: Heads

    @property
    def largest(self) -> int:
        return max(len(own.rows) for own in self.inputs)

    def outputs_of(self, solver: int, solved: Solved) -> np.ndarray:
        first = sum(self.counts[:solver])
        return np.concatenate(solved[first : first + self.counts[solver]], axis=None, dtype=float)

    def by_solver(self, solved: Solved) -> list[np.ndarray]:
        return [self.outputs_of(k, solved) for k in range(len(self.counts))]

    @staticmethod
    def joined(point: np.ndarray, solved: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([point, *solved], axis=None)

    @staticmethod
    def are_usable(calls: Sequence[Solved], example: Solved, logliks: np.ndarray) -> np.ndarray:
        """Whether each call has results like the `example`. Ignored outputs may be NaN."""
        shapes = [x.shape for x in example]
        return np.array(
            [
                [x.shape for x in solved] == shapes
                and (np.isfinite(loglik) or all(np.isfinite(x).all() for x in solved))
                for solved, loglik in zip(calls, logliks)
            ]
        )

    def _head_with(self, point: np.ndarray, solved: Solved, solver: int, y: np.ndarray) -> float:
        outputs = self.by_solver(solved)
        outputs[solver] = y
        return self.head(solved, False)(self.joined(point, outputs))[0]

    def need_logs(self, point: np.ndarray, solved: Solved) -> list[bool | None]:
        """Give True for a solver whose outputs must stay positive, and False if they keep a sum.

        An emulator keeps any sum of the outputs, but not if it learns their logs.
        """
        found: list[bool | None] = []
        for k, y in enumerate(self.by_solver(solved)):
            negated, less, more = (
                np.isfinite(self._head_with(point, solved, k, factor * y))
                for factor in (-1, 1 - _RESCALING, 1 + _RESCALING)
            )
            found.append(bool(less or more) and (bool((y >= 0).all() and not negated) or None))
        return found

    def ignores(self, point: np.ndarray, solved: Solved, solver: int, some: np.ndarray) -> bool:
        """Whether the head reads none of the outputs that `some` marks."""
        y = self.outputs_of(solver, solved)
        huge, value = _HUGE * np.arange(1, len(y) + 1), self._head_with(point, solved, solver, y)
        moved = (np.where(some, sign * huge, y) for sign in (1, -1))
        return all(self._head_with(point, solved, solver, other) == value for other in moved)

    def rejected_but_likely(
        self, points: np.ndarray, log_priors: np.ndarray, calls: Sequence[Solved], depth: float
    ) -> list[int]:
        """The calls with results out of range that, if clipped, are within `depth` of the first."""
        strict, relaxed = (self.head(calls[0], is_relaxed) for is_relaxed in (False, True))
        joined = list(map(self.joined, points, calls))
        floors = log_priors[0] + relaxed(joined[0])[0] - depth - log_priors
        return [
            k
            for k, (x, floor) in enumerate(zip(joined, floors))
            if not strict(x)[0] > -np.inf and relaxed(x)[0] > floor
        ]
