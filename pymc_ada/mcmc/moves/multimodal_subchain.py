"""A subchain that can change modes."""

from collections.abc import Sequence

import numpy as np

from pymc_ada.mcmc.moves.mode_jump import ModeJump
from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.mcmc.proposal import Proposal, Route, Variates
from pymc_ada.mcmc.stage_two import End, stage_two
from pymc_ada.surrogates.partition import Partition


class MultimodalSubchain:
    """A jump, the subchain of the mode that it reaches, and a jump again.

    Each is reversible for the density that is each mode's surrogate posterior in its own part of
    the space, and a sequence of such steps that reads the same backwards is so too.
    """

    def __init__(self, partition: Partition, subchains: Sequence[Subchain]) -> None:
        self._partition, self._subchains = partition, subchains
        self._mode_jump = ModeJump(partition, may_stay=True)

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

    def _walk(self, point: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, End]:
        mode = int(self._partition(point))
        path, here, there = self._subchains[mode].run(point, self._subchains[mode].length, rng)
        return (path[-1].copy(), there) if self._partition(path[-1]) == mode else (point, here)

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        here = self._values(point)
        middle, _ = self._jump(point, here, variates)
        end, there = self._jump(*self._walk(middle, variates.rng), variates)
        return stage_two(point, end, here, there, variates.log_uniform)
