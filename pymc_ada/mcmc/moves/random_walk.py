"""The plain Metropolis move."""

from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Proposal, Route, Variates


@dataclass(frozen=True)
class RandomWalk:
    step_root: np.ndarray  # Times a standard normal vector, one step.

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        step = self.step_root @ variates.rng.standard_normal(len(point))
        return Proposal(point + step, Route.METROPOLIS, variates.log_uniform)
