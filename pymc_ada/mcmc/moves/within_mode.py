"""Each mode's own move, kept to that mode's part of the space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Move, Proposal, Route, Variates
from pymc_ada.surrogates.partition import Partition


@dataclass(frozen=True)
class WithinMode:
    partition: Partition
    moves: Sequence[Move]

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        mode = int(self.partition(point))
        proposal = self.moves[mode](point, variates)
        # The way back would be another mode's move, so the proposal could not be corrected.
        is_inside = self.partition(proposal.point) == mode
        return proposal if is_inside else Proposal(point, Route.STAGE_ONE_REJECTION)
