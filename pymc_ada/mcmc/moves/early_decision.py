"""ADA's four cases, which decide some proposals without a call. Not exact."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Move, Proposal, Route, Variates
from pymc_ada.surrogates.selectors import CaseSelector


@dataclass(frozen=True)
class EarlyDecision:
    """Stage two accepts with probability (likelihood ratio) / (surrogate ratio).

    A case says on which side of 1 the likelihood ratio lies, and so bounds that probability
    by 1 / (surrogate ratio): from below in cases 1 and 4, and from above in cases 2 and 3.
    """

    stage_one: Move
    selector: CaseSelector
    may_accept: bool
    checked_share: float = 0.0  # Of the early decisions, which a call then makes after all.
    may_reject: bool = True

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        proposal = self.stage_one(point, variates)
        ratio = proposal.surrogate_ratio
        if proposal.route is not Route.STAGE_TWO or not math.isfinite(ratio):
            return proposal
        case = self.selector._choose(proposal.point, ratio, variates.case_uniform)
        below_bound = proposal.log_uniform < -ratio
        if case in (1, 4) and below_bound and self.may_accept:
            proposal = proposal._replace(route=Route.EARLY_ACCEPTANCE, likely=True)
        elif case == 3 and not below_bound and self.may_reject:
            proposal = proposal._replace(route=Route.EARLY_REJECTION, likely=False)
        is_early = proposal.route is not Route.STAGE_TWO and self.checked_share > 0
        is_checked = is_early and variates.rng.random() < self.checked_share
        return proposal._replace(case=case, is_checked=is_checked)
