"""The order of a chain's batches and plain moves, and the calls that start before their turn."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from pymc_ada.evaluation.seeds import PROPOSAL_SLOT, Stream
from pymc_ada.mcmc.batch import Batch, InBatches, Request
from pymc_ada.mcmc.kernel import Kernel, State, Transition
from pymc_ada.mcmc.proposal import NEEDS_CALL, Move, Variates

_QUEUED_CALLS = 12  # For each worker. The slowest call of a batch takes about six times the mean.
_FIRST_SHARE = 0.8  # Of a chain's part of a cap. Its start may have taken some.


class _Plain:
    """One move, as a batch of its own."""

    def __init__(self, kernel: Kernel, move: Move, state: State) -> None:
        self._kernel, self._state = kernel, state
        variates = Variates.of(kernel.evaluator.rng(state.iteration, Stream.MOVE))
        self._proposal = proposal = move(state.point, variates)
        is_called = proposal.route in NEEDS_CALL and kernel.prior(proposal.point) > -math.inf
        self.calls: list[Request] = [(proposal.point, state.iteration, PROPOSAL_SLOT)] * is_called

    def __iter__(self) -> Iterator[tuple[State, Transition]]:
        yield self._kernel(self._state, self._proposal)


class Lanes:
    """Several exact chains that give batches in turn. All begin at `state`, after `done` draws.

    Their order is fixed beforehand, so the draws depend neither on workers nor on timing.
    """

    def __init__(self, kernel: Kernel, count: int, state: State, done: int) -> None:
        self._kernel, self._idle = kernel, deque([state] * count)
        self._planned: deque[Batch | _Plain] = deque()
        self._iteration, self._done = state.iteration, done  # After all that is planned.
        self._is_plain_due = False

    def _plan(self, move: InBatches) -> None:
        state, is_first = self._idle.popleft()._replace(iteration=self._iteration), not self._done
        if self._is_plain_due:
            self._planned.append(_Plain(self._kernel, move.plain, state))
            length, self._is_plain_due = 1, False
        else:
            length, self._is_plain_due = move.plan(self._done)
            if is_first:  # A low cap must leave the chain some draws.
                length = int(np.clip(_FIRST_SHARE * self._kernel.evaluator.cap.part, 1, length))
            self._planned.append(Batch(self._kernel, move, state, length))
        self._iteration, self._done = self._iteration + length, self._done + length

    def _start_ahead(self, move: InBatches, last_iteration: float) -> None:
        evaluator = self._kernel.evaluator
        most = 1 + _QUEUED_CALLS * evaluator.capacity // move.size
        while self._idle and len(self._planned) < most and self._iteration < last_iteration:
            self._plan(move)
        for batch in self._planned:
            for call in batch.calls:
                evaluator.start(*call)

    def next_batch(
        self, move: InBatches, last_iteration: float
    ) -> Iterator[tuple[State, Transition]]:
        """No call starts early for an iteration from the `last_iteration` on."""
        evaluator = self._kernel.evaluator
        if not self._planned:
            self._plan(move)
        if move.lanes > 1 and evaluator.may_speculate and not evaluator.is_vectorized:
            self._start_ahead(move, last_iteration)
        for step in self._planned.popleft():
            yield step
        self._idle.append(step[0])
