"""One Markov chain: the only owner of its state and of its count of iterations."""

import copy
import math
from collections.abc import Iterator

import numpy as np

from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.seeds import FIRST_SPARE_SLOT, Stream
from pymc_ada.mcmc.batch import InBatches
from pymc_ada.mcmc.kernel import Kernel, State, Transition
from pymc_ada.mcmc.lanes import Lanes
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.mcmc.prefetching import Prefetcher
from pymc_ada.mcmc.proposal import Move, Proposal, Route, Variates
from pymc_ada.surrogates.angles import Window
from pymc_ada.surrogates.prior import Prior


class Chain:
    """One chain, whose random numbers are a function of the evaluator's key and the iteration.

    Proposals can thus be planned ahead, and evaluated by workers, without changing a draw.
    """

    def __init__(
        self, prior: Prior, evaluator: Evaluator, start: np.ndarray, refresh: bool
    ) -> None:
        self.prior, self.evaluator = prior, evaluator
        self.kernel = Kernel(prior, evaluator, refresh and evaluator.noisy)
        self.noise = NoiseMeter()
        self._state = State(start)
        self._prefetcher = Prefetcher(self.kernel, self._variates)
        self._most_ahead = math.inf
        self._last_call: Transition | None = None
        self._spare_slot = (0, FIRST_SPARE_SLOT)  # An iteration, and its first unused slot.
        self._batch: Iterator[tuple[State, Transition]] = iter(())  # What is left of it.
        self._batched = 0  # The draws of all batches so far, with their plain moves.
        self._lanes: Lanes | None = None
        self.length = 0  # The iterations that it will make, if that is known.

    @property
    def state(self) -> State:
        return self._state

    @property
    def point(self) -> np.ndarray:
        return self._state.point

    @property
    def iteration(self) -> int:
        return self._state.iteration

    def rng(self, stream: Stream) -> np.random.Generator:
        return self.evaluator.rng(self.iteration, stream)

    def _variates(self, iteration: int) -> Variates:
        return Variates.of(self.evaluator.rng(iteration, Stream.MOVE))

    def advance(self, move: Move | InBatches, horizon: float = math.inf) -> Transition:
        """Make one iteration. `move` will stay the same for `horizon` iterations at least."""
        if not isinstance(move, InBatches):
            return self._move(move, horizon)
        if (step := next(self._batch, None)) is None:
            self._lanes = self._lanes or Lanes(self.kernel, move.lanes, self._state, self._batched)
            self._batch = self._lanes.next_batch(move, self.length)
            step = next(self._batch)
        before, (self._state, transition) = self._state, step
        self._batched += 1
        if transition.origin is before.point:
            return transition
        # A record goes from each draw to the next, also where another lane takes its turn.
        compared = (
            math.nan if before.loglik is None or math.isnan(transition.compared) else before.loglik
        )
        return transition._replace(origin=before.point, compared=compared)

    def end_batch(self) -> None:
        """Drop the rest of the batch, whose draws do not apply once the move has changed."""
        self._batch, self._lanes = iter(()), None

    def _move(self, move: Move, horizon: float) -> Transition:
        state = self._state
        if self.evaluator.may_speculate:
            proposal = self._prefetcher(state, move, min(horizon, self._most_ahead))
        else:
            proposal = move(state.point, self._variates(state.iteration))
        self._state, transition = self.kernel(state, proposal)
        if self.kernel.refresh and transition.called:
            if self._last_call and self._last_call.origin is transition.origin:
                self.noise.add(self._last_call.compared, transition.compared)
            self._last_call = transition
        return transition

    def end_iteration(self, origin: np.ndarray, route: Route) -> Transition:
        """End one iteration that made no Markov move: the chain is wherever `jump` has put it."""
        state = self._state
        self._state = state._replace(iteration=state.iteration + 1)
        proposal = Proposal(state.point, route)
        return Transition(state.iteration, origin, proposal, state.point is not origin)

    def jump(self, point: np.ndarray, loglik: float | None = None) -> None:
        self.restore(State(point, self.iteration, loglik))

    def restore(self, state: State) -> None:
        self._state = state
        self.end_batch()
        self._prefetcher.clear()

    def keep_within(self, window: Window) -> None:
        """Keep each angle to the turn that `window` gives, from now on."""
        self.prior.window = window
        if len(window.starts):
            self.restore(self._state._replace(point=window.wrapped(self.point)))

    def adopt_noise(self, meter: NoiseMeter) -> None:
        self.noise = copy.deepcopy(meter)

    def begin_continuation(self, number: int) -> None:
        """Go on from the present state alone, as a chain that knew nothing else would."""
        self.noise, self._last_call, self._spare_slot = NoiseMeter(), None, (0, FIRST_SPARE_SLOT)
        self._batched = 0
        self.evaluator.begin_continuation(number)

    def forget(self, estimate_too: bool) -> None:
        """Another step has moved variables that the prior, and maybe the likelihood, depend on."""
        loglik = None if estimate_too else self._state.loglik
        self.restore(self._state._replace(log_prior=None, loglik=loglik))
        self._most_ahead = 1  # A plan would be out of date before its turn.

    def evaluate(self, points: list[np.ndarray], iteration: int | None = None) -> list[float]:
        return [estimate.value for estimate in self.estimates(points, iteration)]

    def estimates(self, points: list[np.ndarray], iteration: int | None = None) -> list[Estimate]:
        """Calls that are no part of a move, each with a seed of its own."""
        iteration = self.iteration if iteration is None else iteration
        slot = self._spare_slot[1] if self._spare_slot[0] == iteration else FIRST_SPARE_SLOT
        self._spare_slot = iteration, slot + len(points)
        return self.evaluator.many(points, iteration, slot)
