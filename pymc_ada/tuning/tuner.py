"""What a sampler declares, and running that declaration on a chain.

PyMC 5 does not tell a step how long tuning will last, so the schedule is open-ended.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pymc_ada.mcmc.batch import InBatches
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Move
from pymc_ada.tuning.findings import Findings
from pymc_ada.tuning.phase import Phase, PhaseFactory
from pymc_ada.tuning.surrogate_checks import SurrogateChecks
from pymc_ada.tuning.training import Stage


@dataclass(frozen=True, kw_only=True)
class Sampler:
    name: str
    phases: tuple[PhaseFactory, ...]
    move: Callable[[Chain, Findings], Move | InBatches]  # For the draws after the phases.
    has_exact_move: bool
    refresh: bool = False  # As for the kernel.
    checks: Callable[[Chain], SurrogateChecks] | None = None  # On a failure, `move` is made anew.
    is_published: bool = False  # The paper's algorithm, which checks nothing.
    batch_size: int = 0  # 0 if it takes no such argument.
    most_at_once: float = math.inf  # Calls in flight.

    @property
    def exact(self) -> bool:
        return self.has_exact_move and not self.refresh


class Tuner:
    def __init__(self, sampler: Sampler, chain: Chain, findings: Findings) -> None:
        self._sampler, self._chain, self.findings = sampler, chain, findings
        self._waiting = deque(sampler.phases)
        self._phase: Phase | None = None
        self.move: Move | InBatches | None = None  # Once it is set, only the checks change it.
        self._checks: SurrogateChecks | None = None

    def _unfinished_phase(self) -> Phase | None:
        if self.findings.starts_over:
            self._waiting, self._phase = deque(self._sampler.phases), None
            self.findings.starts_over = False
        while self._phase is None or self._phase.finished:
            if not self._waiting:
                return None
            self._phase = self._waiting.popleft()(self._chain, self.findings)
        return self._phase

    def advance(self) -> Transition:
        """One iteration: of the first unfinished phase, or else of the final move."""
        if self.move is None and (phase := self._unfinished_phase()):
            return phase.advance()
        transition = self._chain.advance(self.move or self.finish())
        if self._checks and (failure := self._checks.failure(transition)):
            self.findings.problems.failed_check, self._checks = failure, None
            self._chain.end_batch()
            self.move = self._sampler.move(self._chain, self.findings)
        elif self._checks and self._checks.share != self.findings.checked_share:
            self.findings.checked_share = self._checks.share
            self.move = self._sampler.move(self._chain, self.findings)
        return transition

    def finish(self) -> Move | InBatches:
        """End tuning, and every phase with it."""
        if self.move is None:
            while phase := self._unfinished_phase():
                phase.finish()
                self._phase = None
            self.move = self._sampler.move(self._chain, self.findings)
            self._checks = self._sampler.checks(self._chain) if self._sampler.checks else None
            self.findings.enter(Stage.READY)
        return self.move
