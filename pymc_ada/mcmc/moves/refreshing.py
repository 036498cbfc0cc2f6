"""Dropping an overestimate of the likelihood, which would otherwise hold a chain in place."""

from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Move, Proposal, Variates


@dataclass(frozen=True)
class Refreshing:
    """A move that estimates the current point anew after `patience` rejections. It is not exact."""

    move: Move
    patience: int

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        return self.move(point, variates)._replace(patience=self.patience)
