"""Pseudo-marginal Metropolis-Hastings: from a state and a proposal to the next state."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.seeds import CURRENT_SLOT, PROPOSAL_SLOT
from pymc_ada.mcmc.proposal import Proposal, Route
from pymc_ada.surrogates.prior import Prior


class State(NamedTuple):
    """A chain's point, with its log densities. One that is None is computed when first needed."""

    point: np.ndarray
    iteration: int = 0  # The number that have ended.
    loglik: float | None = None
    log_prior: float | None = None
    rejections: int = 0  # In a row, of proposals that reached stage two.


class Transition(NamedTuple):
    iteration: int
    origin: np.ndarray
    proposal: Proposal
    accepted: bool = False
    acceptance: float = 0.0  # Its probability.
    log_prior: float = math.nan  # Of the proposal, like `loglik`.
    loglik: float = math.nan  # NaN if it was not computed, or was a fault.
    compared: float = math.nan  # The estimate at the origin.
    called: bool = False
    terms: tuple[float, ...] = ()  # Those of `loglik`, if it has several.


@dataclass(frozen=True)
class Kernel:
    prior: Prior
    evaluator: Evaluator
    refresh: bool  # Estimate the current point anew at each comparison, which is not exact.

    def __call__(self, state: State, proposal: Proposal) -> tuple[State, Transition]:
        state, info = self._decide(state, proposal)
        if info.accepted:
            loglik = info.loglik if math.isfinite(info.loglik) else None
            return State(proposal.point, state.iteration + 1, loglik, info.log_prior), info
        was_compared = info.called or proposal.route is Route.SURROGATE
        loglik, rejections = state.loglik, state.rejections + was_compared
        if rejections >= proposal.patience and self.evaluator.noisy:
            loglik, rejections = None, 0
        return State(state.point, state.iteration + 1, loglik, state.log_prior, rejections), info

    def _decide(self, state: State, proposal: Proposal) -> tuple[State, Transition]:
        """Accept or reject a proposal.

        It also returns `state` with the values that were computed.
        """
        known = state.iteration, state.point, proposal
        is_rejected = proposal.route in (Route.STAGE_ONE_REJECTION, Route.EARLY_REJECTION)
        if is_rejected and not proposal.is_checked:
            return state, Transition(*known)
        log_prior = self.prior(proposal.point)
        if log_prior == -math.inf:
            return state, Transition(*known, log_prior=log_prior)
        if proposal.route is Route.EARLY_ACCEPTANCE and not proposal.is_checked:
            return state, Transition(*known, True, 1.0, log_prior)

        kept, compared = state.loglik, proposal.origin_stand_in
        if math.isnan(compared):
            kept = compared = self._estimate_at(state)
        prior_here = self.prior(state.point) if state.log_prior is None else state.log_prior
        is_free = proposal.route is Route.SURROGATE
        new = Estimate(proposal.surrogate) if is_free else self._evaluate(state, proposal)
        log_ratio = log_prior + new.value - prior_here - compared + proposal.correction
        acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        accepted = bool(proposal.log_uniform < log_ratio)
        called = not is_free or (accepted and proposal.is_checked)
        if is_free:
            new = self._evaluate(state, proposal) if called else Estimate(math.nan)
        old = compared if math.isnan(proposal.origin_stand_in) else math.nan
        info = Transition(
            *known, accepted, acceptance, log_prior, new.value, old, called, new.terms
        )
        return State(state.point, state.iteration, kept, prior_here, state.rejections), info

    def _evaluate(self, state: State, proposal: Proposal) -> Estimate:
        return self.evaluator(proposal.point, state.iteration, PROPOSAL_SLOT)

    def _estimate_at(self, state: State) -> float:
        if state.loglik is not None and not self.refresh:
            return state.loglik
        fresh = self.evaluator(state.point, state.iteration, CURRENT_SLOT).value
        # A failed refresh would otherwise let any proposal in, however poor.
        kept = -math.inf if state.loglik is None else state.loglik
        return fresh if math.isfinite(fresh) else kept
