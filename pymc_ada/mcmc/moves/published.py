"""The paper's stage one."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Proposal, Route, Variates
from pymc_ada.surrogates.adapters import Surrogate
from pymc_ada.surrogates.prior import Prior


@dataclass(frozen=True)
class PublishedStageOne:
    """One random-walk proposal, judged by a predictive draw of the surrogate at each point."""

    surrogate: Surrogate
    prior: Prior
    step_root: np.ndarray

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        rng = variates.rng
        end = point + self.step_root @ rng.standard_normal(len(point))
        prior_ratio = self.prior(end) - self.prior(point)
        if prior_ratio == -math.inf:
            return Proposal(end, Route.STAGE_ONE_REJECTION)
        both = np.array([point, end])
        means = values = self.surrogate.at_each(both)
        if self.surrogate.sd_at_each is not None:
            values = means + self.surrogate.sd_at_each(both) * rng.standard_normal(2)
        ratio = float(values[1] - values[0])
        passed = -rng.standard_exponential() < prior_ratio + ratio
        route = Route.STAGE_TWO if passed else Route.STAGE_ONE_REJECTION
        correction = -prior_ratio - ratio
        return Proposal(end, route, variates.log_uniform, correction, passed, means[1], ratio)
