"""Exact draws in batches: a path of the subchain through the current point, resampled.

The subchain is reversible for the surrogate posterior, and the current point has a uniform place in
the path. Given the path, that place is then distributed as the posterior over the surrogate's, and
so is each draw. No call waits for another.

A chain can be several lanes, each an exact chain of its own, that give their batches in turn. The
calls of one lane's batch then run while the slowest call of another's is awaited.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ada.evaluation.seeds import CURRENT_SLOT, PROPOSAL_SLOT, Stream
from pymc_ada.mcmc.kernel import Kernel, State, Transition
from pymc_ada.mcmc.proposal import Move, Proposal, Route, Variates
from pymc_ada.surrogates.selectors import CaseSelector

_DRAWS_PER_PLAIN_MOVE = 100  # Each is a round of its own, in which all other workers wait.
# In batch sizes. The first is short, since its checks decide how many the others need.
_FIRST_STAND_IN_BATCH, STAND_IN_BATCH = 2, 5
LANES = 8  # They keep 32 workers busy when the times of calls vary tenfold.

Request = tuple[np.ndarray, int, int]  # A point, an iteration and a slot.


class Shortcuts(NamedTuple):
    """ADA's stand-ins. The draws are exact for a likelihood that is `stand_in` where not NaN."""

    stand_in: Callable[[np.ndarray], np.ndarray]  # At each of several points.
    checked_share: float  # Of those points, which are evaluated all the same.
    selector: CaseSelector  # Its cases are recorded, and decide nothing.


@dataclass(frozen=True)
class InBatches:
    """A move that draws in batches. A plain move now and then reaches what the surrogate misses."""

    subchain: Move
    plain: Move
    size: int
    shortcuts: Shortcuts | None = None
    lanes: int = 1

    def plan(self, done: int) -> tuple[int, bool]:
        """Return the length of the batch after `done` draws, and if a plain move follows it."""
        length = self.size
        if self.shortcuts:
            whole = STAND_IN_BATCH * self.size
            length = whole - done % whole if done else _FIRST_STAND_IN_BATCH * self.size
        has_plain = (done + length) // _DRAWS_PER_PLAIN_MOVE > done // _DRAWS_PER_PLAIN_MOVE
        return length - has_plain, has_plain


@dataclass
class _Vertex:
    """A point of the path."""

    proposal: Proposal
    correction: float  # The log of the surrogate posterior at the current point, over that here.
    iteration: int  # It seeds the call.
    visits: int = 1
    log_prior: float = math.nan
    stand_in: float = math.nan
    loglik: float = math.nan
    is_called: bool = False

    @property
    def log_weight(self) -> float:
        value = self.loglik if math.isnan(self.stand_in) else self.stand_in
        total = self.log_prior + value + self.correction + math.log(self.visits)
        return total if math.isfinite(total) else -math.inf


def resampled(weights: np.ndarray, count: int, offset: float) -> np.ndarray:
    """Resample `count` indices systematically, in turn from the `offset`, so each is a draw."""
    marks = (offset + np.arange(count) / count) % 1
    return np.cumsum(weights).searchsorted(marks, "right").clip(max=np.flatnonzero(weights)[-1])


class Batch:
    """Makes its `calls` at once, and then gives `length` iterations."""

    def __init__(self, kernel: Kernel, move: InBatches, state: State, length: int) -> None:
        self._kernel, self._move, self._state, self._length = kernel, move, state, length
        self._rng = kernel.evaluator.rng(state.iteration, Stream.BATCH)
        self._current = _Vertex(Proposal(state.point, Route.BATCH), 0.0, state.iteration)
        before = int(self._rng.integers(length + 1))
        left, right = self._walk(range(before)), self._walk(range(before, length))
        self._path, self._new = [*left[::-1], self._current, *right], left + right
        self.calls = self._choose_calls()

    def _walk(self, steps: range) -> list[_Vertex]:
        path = [self._current]
        for iteration in (self._state.iteration + k for k in steps):
            variates = Variates.of(self._kernel.evaluator.rng(iteration, Stream.MOVE))
            proposal = self._move.subchain(path[-1].proposal.point, variates)
            if proposal.route is Route.STAGE_ONE_REJECTION:
                path[-1].visits += 1
            else:
                path.append(_Vertex(proposal, path[-1].correction + proposal.correction, iteration))
        return path[1:]

    def _choose_calls(self) -> list[Request]:
        shortcuts, current = self._move.shortcuts, self._current
        for vertex in self._path:
            vertex.log_prior = self._kernel.prior(vertex.proposal.point)
        if shortcuts:
            points = np.array([vertex.proposal.point for vertex in self._path])
            for vertex, value in zip(self._path, shortcuts.stand_in(points).tolist()):
                vertex.stand_in = value
        share = shortcuts.checked_share if shortcuts else 0.0
        checks = np.diff(np.floor(self._rng.random() + share * np.arange(len(self._new) + 1)))
        for vertex, is_checked in zip(self._new, checks > 0):
            is_possible = math.isfinite(vertex.log_prior + vertex.correction)
            vertex.is_called = is_possible and bool(is_checked or math.isnan(vertex.stand_in))
        called = [vertex for vertex in self._new if vertex.is_called]
        calls = [(vertex.proposal.point, vertex.iteration, PROPOSAL_SLOT) for vertex in called]
        if self._state.loglik is not None:
            current.loglik = self._state.loglik
        elif math.isnan(current.stand_in):
            calls.append((self._state.point, current.iteration, CURRENT_SLOT))
        return calls

    def _evaluate(self) -> None:
        evaluator, called = self._kernel.evaluator, [v for v in self._new if v.is_called]
        for vertex, value in zip(called, evaluator.ahead(self.calls)):
            vertex.loglik = value
        if len(self.calls) > len(called):
            self._current.loglik = evaluator(*self.calls[-1]).value

    def _draws(self) -> list[_Vertex]:
        log_weights = np.array([vertex.log_weight for vertex in self._path])
        if log_weights.max() == -math.inf:
            return [self._current] * self._length
        places = resampled(softmax(log_weights), self._length, self._rng.random())
        return [self._path[k] for k in places]

    def _transition(self, iteration: int, origin: _Vertex, vertex: _Vertex | None) -> Transition:
        here, shortcuts = origin.proposal.point, self._move.shortcuts
        if vertex is None:
            return Transition(iteration, here, Proposal(here, Route.STAGE_ONE_REJECTION))
        proposal = vertex.proposal._replace(route=Route.BATCH)
        if shortcuts and not math.isnan(vertex.stand_in):
            proposal = proposal._replace(route=Route.SURROGATE, surrogate=vertex.stand_in)
            if math.isfinite(ratio := vertex.stand_in - origin.stand_in):
                case = shortcuts.selector._choose(proposal.point, ratio, self._rng.random())
                proposal = proposal._replace(case=case)
        compared = origin.loglik if math.isnan(origin.stand_in) else math.nan
        made = Transition(iteration, here, proposal, log_prior=vertex.log_prior, compared=compared)
        if not vertex.is_called:
            return made
        estimate = self._kernel.evaluator(proposal.point, vertex.iteration, PROPOSAL_SLOT)
        return made._replace(loglik=estimate.value, called=True, terms=estimate.terms)

    def __iter__(self) -> Iterator[tuple[State, Transition]]:
        """Make the calls, resample the path, and yield a state and a transition for each draw.

        Each new point is the proposal of one iteration: the first to draw it, if any does.
        """
        self._evaluate()
        draws, origin = self._draws(), self._current
        drawn = set(map(id, draws))
        left_out = iter([vertex for vertex in self._new if id(vertex) not in drawn])
        for iteration, draw in enumerate(draws, self._state.iteration):
            is_new = draw is not self._current and id(draw) in drawn
            drawn.discard(id(draw))
            made = self._transition(iteration, origin, draw if is_new else next(left_out, None))
            loglik = draw.loglik if math.isfinite(draw.loglik) else None
            state = State(draw.proposal.point, iteration + 1, loglik, draw.log_prior)
            yield state, made._replace(accepted=is_new, acceptance=float(is_new))
            origin = draw
