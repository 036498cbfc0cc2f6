"""The interface of a tuning phase."""

from collections.abc import Callable

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.tuning.findings import Findings


class Phase:
    """Made when its turn comes. One that needs no iterations is finished from the start."""

    finished = False

    def advance(self) -> Transition:
        """Exactly one iteration of the chain. No decision may read a clock."""
        raise NotImplementedError

    def finish(self) -> None:
        """Tuning ends before this phase has: leave in the findings what the kept draws need."""


class Waiting(Phase):
    """Nothing is left to learn, so the remaining iterations make no calls."""

    def __init__(self, chain: Chain, _findings: Findings) -> None:
        self._chain = chain

    def advance(self) -> Transition:
        return self._chain.end_iteration(self._chain.point, Route.SEARCH)


PhaseFactory = Callable[[Chain, Findings], Phase]
