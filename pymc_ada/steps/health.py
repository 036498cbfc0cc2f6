"""Watching a chain, and warning through PyMC's `warning` stat."""

import logging
from collections import deque

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ada.mcmc.chain import Chain, Transition
from pymc_ada.mcmc.moves import Proposer, Route
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.steps.settings import Settings

_NOISE_LIMITS = {True: 1.8, False: 1.3}  # For an exact sampler, and for an approximate one.


class _Message(str):
    """Carries the run and the topic, so that the same warning of another chain is not logged."""

    key: tuple[str, str]


class _OncePerRun(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.seen: set[tuple[str, str]] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if not isinstance(record.msg, _Message):
            return True
        is_new = record.msg.key not in self.seen
        self.seen.add(record.msg.key)
        return is_new


once_per_run = _OncePerRun()
logging.getLogger("pymc.stats.convergence").addFilter(once_per_run)


class Health:
    def __init__(self, settings: Settings, chain: Chain, run: str) -> None:
        self._settings, self._chain, self._run = settings, chain, run
        self.noise = NoiseMeter()
        self._waiting: deque[SamplerWarning] = deque()
        self._raised: set[str] = set()
        self._previous: Transition | None = None
        self._draws = self._calls = self._faults = self._stuck = self._outside = 0
        self._stage_two = self._stage_two_accepted = 0

    def next_warning(self) -> SamplerWarning | None:
        return self._waiting.popleft() if self._waiting else None

    def _warn(self, topic: str, text: str, kind: WarningType = WarningType.BAD_PARAMS) -> None:
        if topic not in self._raised:
            self._raised.add(topic)
            message = _Message(f"{self._settings.sampler}: {text}")
            message.key = self._run, topic
            self._waiting.append(SamplerWarning(kind, message, "warn"))

    def several_modes(self, best: np.ndarray, rival: np.ndarray) -> None:
        describe = self._chain.evaluator.describe
        self._warn(
            "modes",
            f"the search found separate modes of like height, near {describe(best)} and near "
            f"{describe(rival)}. A chain explores only one. Tell them apart with the priors, or "
            "start chains in each with initvals=.",
            WarningType.CONVERGENCE,
        )

    def search_cut_short(self, iterations: int, delayed: bool) -> None:
        fallback = " There is no surrogate, so all moves are plain Metropolis." if delayed else ""
        self._warn(
            "tuning",
            f"tuning was too short: after {iterations} iterations the search for the posterior "
            f"had not ended, so the draws may not have reached it.{fallback} Raise tune=.",
            WarningType.CONVERGENCE,
        )

    def no_surrogate(self, shortage: str) -> None:
        self._warn(
            "tuning",
            f"tuning was too short to fit a surrogate: {shortage}. The sampler falls back to "
            "plain Metropolis moves, which are correct but slower. Raise tune=, or pass training=.",
        )

    def watch(self, transition: Transition, frozen: Proposer | None) -> None:
        """`frozen` is None during tuning."""
        previous, evaluator = self._previous, self._chain.evaluator
        if transition.called:
            self._previous = transition
            if self._chain.refresh and previous and previous.origin is transition.origin:
                self.noise.add(previous.compared, transition.compared)
        if transition.move.route is Route.SEARCH:
            evaluator.first_fault = None  # The search tries absurd values on purpose.
        elif evaluator.first_fault and "fault" not in self._raised:
            self._warn(
                "fault",
                f"the likelihood was NaN or +inf: {evaluator.explain(evaluator.first_fault)}. "
                "Such proposals are rejected, and counted in sample_stats['faults']. If those "
                "values are impossible, return -inf there or narrow the priors.",
            )
        if frozen is not None:
            self._count(transition, frozen)
            if self._draws % 25 == 1:
                self._check()

    def _count(self, transition: Transition, frozen: Proposer) -> None:
        self._draws += 1
        self._calls += transition.called
        self._faults += transition.called and bool(np.isnan(transition.loglik))
        self._stuck = 0 if transition.accepted else self._stuck + transition.called
        if transition.move.route in (
            Route.STAGE_TWO,
            Route.EARLY_ACCEPTANCE,
            Route.EARLY_REJECTION,
        ):
            self._stage_two += 1
            self._stage_two_accepted += transition.accepted
        if frozen.stage_one is not None:
            screen = frozen.stage_one.screen
            self._outside += screen.is_outside(self._chain.point)

    def _check(self) -> None:
        exact, remedy = self._settings.exact, self._chain.evaluator.noise_remedy
        if self.noise.is_surely_above(_NOISE_LIMITS[exact]):
            harm = "The chain will get stuck" if exact else "This distorts the posterior"
            harm = "This inflates the intervals" if self._settings.refresh else harm
            self._warn(
                "noise",
                f"the log-likelihood estimate has too much noise: its sd is {self.noise.sd:.1f}, "
                f"and about 1 is best. {harm}. {remedy}",
            )
        if self._stuck >= 200 and self._chain.evaluator.noisy:
            self._warn(
                "noise",
                f"the chain is stuck: it rejected {self._stuck} proposals in a row, most likely "
                f"because noise made one estimate of the likelihood too high. {remedy}",
            )
        if self._stage_two >= 100 and (rate := self._stage_two_accepted / self._stage_two) < 0.1:
            if "noise" not in self._raised:
                self._warn(
                    "stage two",
                    f"stage-two acceptance is low, {rate:.0%}, so the surrogate is poor. Raise "
                    "tune=, pass a longer training run or a better surrogate, or reparametrise.",
                    WarningType.BAD_ACCEPTANCE,
                )
        if self._draws >= 100 and self._outside > 0.25 * self._draws:
            self._warn(
                "outside",
                f"{self._outside / self._draws:.0%} of the draws lie far outside the surrogate's "
                "training data. Raise tune=, or train on a run that has reached the posterior.",
                WarningType.CONVERGENCE,
            )
        if self._faults >= 10 and self._faults > 0.05 * self._calls:
            self._warn(
                "many faults",
                f"many proposals, {self._faults / self._calls:.0%}, gave NaN or +inf, so the "
                "posterior is cut off where the likelihood fails. Mend the likelihood there, or "
                "return -inf if those values are impossible.",
            )
