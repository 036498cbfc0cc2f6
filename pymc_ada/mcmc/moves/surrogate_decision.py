"""Letting an accurate surrogate stand in for the likelihood. Not exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Move, Proposal, Route, Variates


@dataclass(frozen=True)
class SurrogateDecision:
    """The chain is exact for a likelihood that is `stand_in` wherever that is not NaN.

    If the logs of the two differ with sd e over the posterior, no mean is off by over about e sds.
    """

    move: Move
    stand_in: Callable[[np.ndarray], np.ndarray]  # At each of several points.
    checked_share: float  # Of the accepted proposals, which are evaluated all the same.

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        proposal = self.move(point, variates)
        if proposal.route is Route.STAGE_ONE_REJECTION:
            return proposal
        here, there = self.stand_in(np.array([point, proposal.point])).tolist()
        route = Route.METROPOLIS if proposal.route is Route.METROPOLIS else Route.STAGE_TWO
        if math.isnan(there):
            return proposal._replace(route=route, origin_stand_in=here, likely=False)
        return proposal._replace(
            route=Route.SURROGATE,
            surrogate=there,
            origin_stand_in=here,
            is_checked=variates.rng.random() < self.checked_share,
        )
