"""Subchains on a flattened surrogate posterior, which show the next fit the tails."""

from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.mcmc.proposal import Proposal, Variates


@dataclass(frozen=True)
class Tempered:
    subchain: Subchain
    share: float  # Of the subchains, which run at `temperature`.
    temperature: float

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        is_tempered = variates.rng.random() < self.share
        return self.subchain(point, variates, 1 / self.temperature if is_tempered else 1.0)
