"""One Markov chain: pseudo-marginal Metropolis-Hastings on the moves of a proposer."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.seeds import generator
from pymc_ada.mcmc.moves import Move, Proposer, Route
from pymc_ada.mcmc.posterior import Prior

PROPOSAL_SLOT, CURRENT_SLOT, FIRST_SPARE_SLOT = range(3)
_NEEDS_CALL = (Route.METROPOLIS, Route.STAGE_TWO)
_MOVE_STREAM = 2**32 - 1  # No slot has this number, so no likelihood shares the stream.


class Transition(NamedTuple):
    origin: np.ndarray
    move: Move
    accepted: bool = False
    acceptance: float = 0.0  # Its probability.
    log_prior: float = math.nan  # Of the proposal, like `loglik`.
    loglik: float = math.nan  # NaN if it was not computed, or was a fault.
    compared: float = math.nan  # The estimate at the origin.
    called: bool = False


class Chain:
    """Every random number is a function of `key` and the iteration.

    Moves can thus be planned ahead, and evaluated by workers, without changing a draw.
    """

    def __init__(self, prior: Prior, evaluator: Evaluator, key: int, refresh: bool) -> None:
        self.prior, self.evaluator, self._key = prior, evaluator, key
        self.refresh = refresh and evaluator.noisy
        self.iteration = 0
        self._most_ahead = math.inf
        self.restart(prior.centre)

    def restart(self, point: np.ndarray, loglik: float | None = None) -> None:
        """With no estimate, one is computed when it is first needed."""
        self.point, self.loglik, self._rejections = point, loglik, 0
        self._log_prior: float | None = None
        self._planned: deque[tuple[Proposer, np.ndarray, Move]] = deque()

    def forget(self, estimate_too: bool) -> None:
        """Another step has moved variables that the prior, and maybe the likelihood, depend on."""
        self._log_prior = None
        self.loglik = None if estimate_too else self.loglik
        self._planned.clear()
        self._most_ahead = 1  # A plan would be out of date before its turn.

    def rng(self, purpose: int = 0, ahead: int = 0) -> np.random.Generator:
        return generator(self._key, self.iteration + ahead, _MOVE_STREAM - purpose)

    def advance(self, proposer: Proposer, horizon: float = math.inf) -> Transition:
        """One iteration. `proposer` will stay the same for `horizon` iterations at least."""
        move = self._next_move(proposer, horizon)
        transition = self._judge(move)
        if transition.accepted:
            self.point, self._log_prior = move.point, transition.log_prior
            self.loglik = transition.loglik if transition.called else None
        self._rejections = 0 if transition.accepted else self._rejections + transition.called
        return transition

    def drop_lucky_estimate(self, patience: int) -> None:
        """Estimate the current point anew after so many rejections in a row. This is not exact."""
        if self._rejections >= patience and self.evaluator.noisy:
            self.loglik, self._rejections = None, 0

    def _judge(self, move: Move) -> Transition:
        if move.route in (Route.STAGE_ONE_REJECTION, Route.EARLY_REJECTION):
            return Transition(self.point, move)
        log_prior = self.prior(move.point)
        if log_prior == -math.inf:
            return Transition(self.point, move, log_prior=log_prior)
        if move.route is Route.EARLY_ACCEPTANCE:
            return Transition(self.point, move, True, 1.0, log_prior)

        if self.loglik is None or self.refresh:
            fresh = self.evaluator(self.point, self.iteration, CURRENT_SLOT)
            # A failed refresh would otherwise let any proposal in, however poor.
            if math.isfinite(fresh) or self.loglik is None:
                self.loglik = fresh if math.isfinite(fresh) else -math.inf
        if self._log_prior is None:
            self._log_prior = self.prior(self.point)
        loglik = self.evaluator(move.point, self.iteration, PROPOSAL_SLOT)
        log_ratio = log_prior + loglik - self._log_prior - self.loglik + move.correction
        acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        accepted = bool(move.log_uniform < log_ratio)
        return Transition(
            self.point, move, accepted, acceptance, log_prior, loglik, self.loglik, True
        )

    def _next_move(self, proposer: Proposer, horizon: float) -> Move:
        if not self.evaluator.capacity:
            return proposer(self.point, self.rng())
        planned = self._planned
        if not planned or planned[0][0] is not proposer or planned[0][1] is not self.point:
            planned.clear()
            self.evaluator.discard_ahead()
        # The first move is always planned, so that its two estimates run side by side.
        while not planned or (
            len(planned) < min(horizon, self._most_ahead, 4 * self.evaluator.capacity)
            and self.evaluator.started < self.evaluator.capacity
        ):
            self._plan_one(proposer)
        return planned.popleft()[2]

    def _plan_one(self, proposer: Proposer) -> None:
        """Plan one more move, supposing that those before it end as they likely will."""
        origin, estimated = self.point, self.loglik is not None
        for _, _, earlier in self._planned:
            origin = earlier.point if earlier.likely else origin
            if earlier.route in (*_NEEDS_CALL, Route.EARLY_ACCEPTANCE):
                estimated = earlier.route in _NEEDS_CALL
        ahead = len(self._planned)
        move = proposer(origin, self.rng(ahead=ahead))
        self._planned.append((proposer, origin, move))
        if move.route in _NEEDS_CALL and self.prior(move.point) > -math.inf:
            if self.refresh or not estimated:
                self.evaluator.start(origin, self.iteration + ahead, CURRENT_SLOT)
            self.evaluator.start(move.point, self.iteration + ahead, PROPOSAL_SLOT)
