"""A subchain that can change modes."""

from collections.abc import Sequence

import numpy as np

from pymc_ada.mcmc.moves.hamiltonian import Hamiltonian
from pymc_ada.mcmc.moves.independence import Independence, StudentMixture
from pymc_ada.mcmc.moves.mode_jump import ModeJump
from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.mcmc.proposal import Proposal, Route, Variates
from pymc_ada.mcmc.stage_two import End, stage_two
from pymc_ada.surrogates.partition import Partition


class MultimodalSubchain:
    """Jumps, the subchain of the mode that they reach, and jumps again.

    Each is reversible for the density that is each mode's surrogate posterior in its own part of
    the space, and a sequence of such steps that reads the same backwards is so too.
    """

    def __init__(self, partition: Partition, subchains: Sequence[Subchain | Hamiltonian]) -> None:
        self._partition, self._subchains = partition, subchains
        self._mode_jump = ModeJump(partition, may_stay=True)
        self._independence: Independence | None = None
        if mixtures := [move.jump.mixture for move in subchains if move.jump]:
            self._independence = Independence(StudentMixture.of_all(mixtures), self._at_each)

    def _at_each(self, points: np.ndarray) -> np.ndarray:
        places, out = self._partition(points), np.empty((len(points), 3))
        for mode in np.unique(places):
            out[places == mode] = self._subchains[mode].posterior.at_each(points[places == mode])
        return out

    def _anywhere(self, point: np.ndarray, here: End, variates: Variates) -> tuple[np.ndarray, End]:
        """Modes that run into each other are no like places for a jump between them."""
        if self._independence is None:
            return point, here
        end = self._independence(point, variates.rng)
        return end, self._values(end)

    def _values(self, point: np.ndarray) -> End:
        posterior = self._subchains[int(self._partition(point))].posterior
        return End(*posterior.at_each(point[None])[0])

    def _jump(self, point: np.ndarray, here: End, variates: Variates) -> tuple[np.ndarray, End]:
        jump = self._mode_jump(point, variates)
        if jump.route is Route.STAGE_ONE_REJECTION:
            return point, here
        there = self._values(jump.point)
        log_ratio = there.log_density - here.log_density + jump.correction
        return (
            (jump.point, there)
            if -variates.rng.standard_exponential() < log_ratio
            else (point, here)
        )

    def _walk(self, point: np.ndarray, here: End, variates: Variates) -> tuple[np.ndarray, End]:
        mode = int(self._partition(point))
        end = self._subchains[mode](point, variates).point
        return (end, self._values(end)) if self._partition(end) == mode else (point, here)

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        end, there = point, (here := self._values(point))
        for move in self._anywhere, self._jump, self._walk, self._jump, self._anywhere:
            end, there = move(end, there, variates)
        return stage_two(point, end, here, there, variates.log_uniform)
