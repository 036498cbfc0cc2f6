"""Planning proposals ahead of a chain, so that workers can evaluate them at once."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_ada.evaluation.seeds import CURRENT_SLOT, PROPOSAL_SLOT
from pymc_ada.mcmc.kernel import Kernel, State
from pymc_ada.mcmc.proposal import NEEDS_CALL, Move, Proposal, Route, Variates

_PLANS_PER_WORKER = 4  # Some proposals need no call, so there are more plans than workers.


class Prefetcher:
    """Gives the same proposals as asking the move directly would."""

    def __init__(self, kernel: Kernel, variates: Callable[[int], Variates]) -> None:
        self._kernel, self._variates = kernel, variates
        self._planned: deque[tuple[Move, np.ndarray, Proposal]] = deque()

    def clear(self) -> None:
        self._planned.clear()

    def __call__(self, state: State, move: Move, horizon: float) -> Proposal:
        planned, evaluator = self._planned, self._kernel.evaluator
        if not planned or planned[0][0] is not move or planned[0][1] is not state.point:
            planned.clear()
            evaluator.discard_ahead()
        # The first proposal is always planned, so that its two estimates run side by side.
        while not planned or (
            len(planned) < min(horizon, _PLANS_PER_WORKER * evaluator.capacity)
            and evaluator.started < evaluator.capacity
        ):
            self._plan_one(state, move)
        return planned.popleft()[2]

    def _plan_one(self, state: State, move: Move) -> None:
        """Plan one more, supposing that those before it end as they likely will."""
        origin, estimated = state.point, state.loglik is not None
        for _, _, earlier in self._planned:
            origin = earlier.point if earlier.likely else origin
            if earlier.route in (*NEEDS_CALL, Route.EARLY_ACCEPTANCE, Route.SURROGATE):
                estimated = earlier.route in NEEDS_CALL
        iteration, kernel = state.iteration + len(self._planned), self._kernel
        proposal = move(origin, self._variates(iteration))
        self._planned.append((move, origin, proposal))
        if proposal.route in NEEDS_CALL and kernel.prior(proposal.point) > -math.inf:
            if (kernel.refresh or not estimated) and math.isnan(proposal.origin_stand_in):
                kernel.evaluator.start(origin, iteration, CURRENT_SLOT)
            kernel.evaluator.start(proposal.point, iteration, PROPOSAL_SLOT)
