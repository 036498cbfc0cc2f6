"""A random choice between two moves."""

from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Move, Proposal, Variates


@dataclass(frozen=True)
class Mixture:
    first: Move
    second: Move
    first_share: float

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        uniform, share = variates.move_uniform, self.first_share
        # What is left of the uniform is uniform again, for a mixture inside this one.
        if uniform < share:
            return self.first(point, Variates(uniform / share, *variates[1:]))
        return self.second(point, Variates((uniform - share) / (1 - share), *variates[1:]))
