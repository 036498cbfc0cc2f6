"""A jump from one mode to the corresponding point of another."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_ada.mcmc.proposal import Proposal, Route, Variates
from pymc_ada.surrogates.partition import Partition


@dataclass(frozen=True)
class ModeJump:
    """The target is drawn by weight, and the point keeps its whitened coordinates."""

    partition: Partition
    may_stay: bool = False  # Whether the target can be the point's own mode.

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        modes, here = self.partition, int(self.partition(point))
        forward = self._chances(here)
        there = int(variates.rng.choice(len(forward), p=forward))
        source, target = modes.whitenings[here], modes.whitenings[there]
        end = target.centre + target.root @ (source.whitener @ (point - source.centre))
        if there == here or modes(end) != there:
            return Proposal(point, Route.STAGE_ONE_REJECTION)
        correction = modes.log_volumes[there] - modes.log_volumes[here]
        correction += math.log(self._chances(there)[here] / forward[there])
        return Proposal(end, Route.METROPOLIS, variates.log_uniform, correction)

    def _chances(self, source: int) -> np.ndarray:
        weights = self.partition.weights.copy()
        weights[source] *= self.may_stay
        return weights / weights.sum()
