"""What a sampler declares, and running that declaration on a chain.

PyMC 5 does not tell a step how long tuning will last, so the schedule is open-ended.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from pymc_ada.mcmc.batch import InBatches
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Move, Route
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.surrogate_checks import SurrogateChecks
from pymc_ada.tuning.trained import Stage, Status, Trained

# It yields one iteration of the chain at a time, and none once the tuner `is_tuning` no more.
# No decision may read a clock.
Phase = Callable[["Tuner"], Iterable[Transition]]


@dataclass(frozen=True, kw_only=True)
class Sampler:
    name: str
    phases: tuple[Phase, ...]
    move: Callable[[Chain, Trained], Move | InBatches]  # For the draws after the phases.
    has_exact_move: bool
    prepare: Callable[[Chain, Trained], Trained] = lambda _, trained: trained  # For that move.
    refresh: bool = False  # As for the kernel.
    checks: Callable[[Chain], SurrogateChecks] | None = None  # They have `move` made anew.
    is_published: bool = False  # The paper's algorithm, which checks nothing.
    batch_size: int = 0  # 0 if it takes no such argument.
    most_at_once: float = math.inf  # Calls in flight.

    @property
    def exact(self) -> bool:
        return self.has_exact_move and not self.refresh


class Tuner:
    """Runs a sampler's phases on chain number `index`, and keeps what they learn in `trained`.

    The last phase may set another `start`, and then they all run again.
    """

    def __init__(self, sampler: Sampler, chain: Chain, start: Start, index: int) -> None:
        self.sampler, self.chain, self.start, self.index = sampler, chain, start, index
        self.trained = Trained(start.evaluations, Status(searched=start.searched))
        self.is_tuning, self._iterations = True, self._tune()
        self.move: Move | InBatches | None = None  # Once it is set, only the checks change it.
        self._checks: SurrogateChecks | None = None

    def _tune(self) -> Iterator[Transition]:
        start = None
        while start is not self.start:
            start = self.start
            for phase in self.sampler.phases:
                yield from phase(self)
        while self.is_tuning:  # Nothing is left to learn, so these make no calls.
            yield self.chain.end_iteration(self.chain.point, Route.SEARCH)

    def _next_iteration(self) -> Transition | None:
        try:
            return next(self._iterations, None)
        except BaseException:  # It has ended the phases, and a caller may go on regardless.
            self._iterations = self._tune()
            raise

    def advance(self) -> Transition:
        """Make one iteration: of a phase, or else of the final move."""
        if self.is_tuning and (transition := self._next_iteration()):
            return transition
        transition = self.chain.advance(self.finish())
        if (
            self._checks
            and (now := self._checks.after(transition, self.trained)) is not self.trained
        ):
            if now.caveats.failed_check:
                self._checks = None
                self.chain.end_batch()
            self.trained, self.move = now, self.sampler.move(self.chain, now)
        return transition

    def finish(self) -> Move | InBatches:
        """End tuning, and every phase with it."""
        if self.move is None:
            self.is_tuning = False
            self._next_iteration()
            self.trained = self.sampler.prepare(self.chain, self.trained)
            self.move = self.sampler.move(self.chain, self.trained)
            self._checks = self.sampler.checks(self.chain) if self.sampler.checks else None
            self.trained = self.trained.at(Stage.READY)
        return self.move
