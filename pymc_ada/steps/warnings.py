"""Watching a chain, and warning through PyMC's `warning` stat."""

import logging
import math
import sys
from collections import deque
from collections.abc import Callable

from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ada.evaluation.likelihood import most_particles
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.steps.failures import failure_in_bulk
from pymc_ada.tuning.phase import Findings, Problems
from pymc_ada.tuning.tuner import Sampler

_PASSED_STAGE_ONE = (
    Route.STAGE_TWO,
    Route.EARLY_ACCEPTANCE,
    Route.EARLY_REJECTION,
    Route.SURROGATE,
)
_CHECK_EVERY = 25  # Draws; a check costs about as much as a draw on a cheap likelihood.
_NOISE_LIMITS = {True: 1.8, False: 1.3}  # For an exact sampler, and for an approximate one.
_STUCK = 200  # Rejections in a row, which tolerable noise practically never causes.
_FEWEST_FOR_A_RATE = 100  # Fewer draws would raise false alarms.
_LEAST_STAGE_TWO = 0.1  # Of acceptance. A plain random walk does better.
_MOST_OUTSIDE = 0.25  # Of the draws. Fewer may be only a tail.
_FEWEST_FAULTS, _MOST_FAULTS = 10, 0.05  # A count and a share of calls; fewer cut off little.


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


# A result that an earlier release pickled with its warnings looks for their class there.
sys.modules["pymc_ada.steps.health"] = sys.modules[__name__]

once_per_run = _OncePerRun()
logging.getLogger("pymc.stats.convergence").addFilter(once_per_run)


class Warnings:
    """It only reads the chain and the findings, so it can change no draw."""

    def __init__(self, sampler: Sampler, chain: Chain, run: str) -> None:
        self._sampler, self._chain, self._run = sampler, chain, run
        self._waiting: deque[SamplerWarning] = deque()
        self._raised: set[str] = set()
        self._draws = self._calls = self._faults = self._stuck = self._outside = 0
        self._stage_two = self._stage_two_accepted = self._judged = 0

    def next(self) -> SamplerWarning | None:
        return self._waiting.popleft() if self._waiting else None

    def _warn(self, topic: str, text: str, kind: WarningType = WarningType.BAD_PARAMS) -> None:
        if topic not in self._raised:
            self._raised.add(topic)
            message = _Message(f"{self._sampler.name}: {text}")
            message.key = self._run, topic
            self._waiting.append(SamplerWarning(kind, message, "warn"))

    def report_departure(self, difference: Callable[[], str]) -> None:
        if "departure" not in self._raised:
            self._warn(
                "departure",
                f"the checkpoint was written {difference()}, so this run cannot replay it. It "
                "returns the stored draws, trains on the stored evaluations, and goes on.",
            )

    def watch(self, transition: Transition | None, findings: Findings, tuning: bool) -> None:
        """`transition` is None for a draw that was only read from a checkpoint."""
        if transition is None:
            return
        evaluator = self._chain.evaluator
        if evaluator.first_fault and "fault" not in self._raised:
            self._warn(
                "fault",
                f"the likelihood was NaN or +inf: {evaluator.explain(evaluator.first_fault)}. "
                "Such proposals are rejected, and counted in sample_stats['faults']. If those "
                "values are impossible, return -inf there or narrow the priors.",
            )
        if evaluator.failed_calls and "failed" not in self._raised:
            self._warn(
                "failed",
                f"{evaluator.explain(evaluator.failed_calls[0])}. Such calls are rejected, and "
                "counted in sample_stats['faults_so_far']. Later ones are not reported.",
            )
        if not tuning:
            self._count(transition, findings)
            if self._draws % _CHECK_EVERY == 1 or (
                findings.problems.failed_check and "check" not in self._raised
            ):
                self._report(findings)
                self._report_calls(findings)
                self._check()

    def _report(self, findings: Findings) -> None:
        problems = findings.problems
        if (stop := problems.stop) or problems.shortage:
            cause, remedy = "tuning was too short", "Raise tune=."
            if stop and stop.by_budget:
                cause, remedy = "training_budget= was spent", "Raise it."
            outcome = "before the surrogate was good, so more proposals are rejected or need a call"
            if stop and stop.in_search:
                outcome = "before the search had found the posterior, so the draws may not reach it"
            elif problems.shortage:
                outcome = f"before a surrogate could be fitted: {problems.shortage}"
            elif findings.fit is None:
                outcome = "early"
            plain = " All moves are plain Metropolis." * (findings.fit is None)
            self._warn(
                "tuning",
                f"{cause}: training ended {outcome}.{plain} {remedy}",
                WarningType.CONVERGENCE,
            )
        self._report_modes(problems)
        if problems.failed_check:
            self._warn(
                "check",
                f"a check of the surrogate failed: {problems.failed_check}. From here on the chain "
                "calls the likelihood for every proposal, but its earlier draws may be wrong. Use "
                "ada.DA(), which is exact.",
                WarningType.CONVERGENCE,
            )
        if sd := problems.noise_at_most_particles:
            most = most_particles(self._chain.evaluator.particles)
            self._warn(
                "noise",
                f"no number of particles up to {most:,}, the most that tuning tries for this "
                "series, is enough: the log-likelihood still has sd "
                f"{sd:.1f}, and about 1 is best. Look for observations that the model cannot "
                "explain with ada.filter_diagnostics, or pass a larger particles=.",
            )
        if share := problems.divergences:
            self._warn(
                "divergences",
                f"{share:.0%} of the Hamiltonian trajectories on the surrogate diverge, so the "
                "draws may miss a narrow part of the posterior, such as the neck of a funnel. "
                "Reparametrise as for NUTS: write a random effect as mu + tau * z if the data say "
                "little about each subject, and as pm.Normal(mu, tau) if they say much.",
                WarningType.CONVERGENCE,
            )
        if problems.irreproducibility:
            self._warn(
                "random",
                "the likelihood is random, but is not declared so: two calls at one point differed "
                f"by {problems.irreproducibility:.2g}. Its noise goes unmeasured, and no seed "
                "fixes the draws. Make it an ada.BlackBox whose function has a parameter named "
                "`rng`, draws only from that, and returns the log of an unbiased estimate.",
            )

    def _report_calls(self, findings: Findings) -> None:
        evaluator = self._chain.evaluator
        if evaluator.has_outputs and self._sampler.checks:
            self._warn(
                "outputs",
                "the likelihood returns outputs, so it is called for each draw that is kept. That "
                "costs about as many calls as ada.DA() makes, which is exact. To save the calls, "
                "return only the summed log-likelihood.",
            )
        if len(evaluator.failed_calls) > self._judged and "cut off" not in self._raised:
            self._judged = len(evaluator.failed_calls)
            if found := failure_in_bulk(evaluator.failed_calls, findings):
                self._warn(
                    "cut off",
                    f"calls fail within the posterior's bulk, {found[1]:.1f} sds from its centre, "
                    "so their rejection cuts the posterior off there. The nearest was "
                    f"{evaluator.explain(found[0])}. Unless those parameters are impossible, mend "
                    "the solver there, or raise timeout=.",
                    WarningType.CONVERGENCE,
                )

    def _report_modes(self, problems: Problems) -> None:
        if problems.is_start_unexplored:
            text = (
                "a chain was moved from its initvals to the first chain's mode, so a mode near "
                "them may be missing. Leave out training_budget=, and give tune= its default."
            )
        elif problems.is_search_cut and not (problems.stop and problems.stop.in_search):
            text = (
                "the search ended before it had tried enough starts, so it may have missed a mode. "
                "Raise tune=, or any training_budget=."
            )
        elif problems.has_more_modes:
            text = (
                "the search kept finding new modes, so the draws probably miss some. Compare runs "
                "with other seeds, or tell the modes apart with the priors."
            )
        else:
            return
        self._warn("modes", text, WarningType.CONVERGENCE)

    def _count(self, transition: Transition, findings: Findings) -> None:
        self._draws += 1
        self._calls += transition.called
        self._faults += transition.called and math.isnan(transition.loglik)
        self._stuck = 0 if transition.accepted else self._stuck + transition.called
        if transition.proposal.route in _PASSED_STAGE_ONE:
            self._stage_two += 1
            self._stage_two_accepted += transition.accepted
        if findings.fit is not None:
            point = self._chain.point
            self._outside += all(
                f.posterior.is_outside(point) for f in findings.fits or [findings.fit]
            )

    def _check(self) -> None:
        exact, remedy = self._sampler.exact, self._chain.evaluator.noise_remedy
        if self._chain.noise.is_surely_above(_NOISE_LIMITS[exact]):
            harm = "The chain will get stuck" if exact else "This distorts the posterior"
            harm = "This inflates the intervals" if self._sampler.refresh else harm
            self._warn(
                "noise",
                f"the log-likelihood estimate has too much noise: its sd is "
                f"{self._chain.noise.sd:.1f}, and about 1 is best. {harm}. {remedy}",
            )
        if self._stuck >= _STUCK and self._chain.evaluator.noisy:
            self._warn(
                "noise",
                f"the chain is stuck: it rejected {self._stuck} proposals in a row, most likely "
                f"because noise made one estimate of the likelihood too high. {remedy}",
            )
        rate = self._stage_two_accepted / max(self._stage_two, 1)
        if self._stage_two >= _FEWEST_FOR_A_RATE and rate < _LEAST_STAGE_TWO:
            if "noise" not in self._raised:
                self._warn(
                    "stage two",
                    f"stage-two acceptance is low, {rate:.0%}, so the surrogate is poor. Raise "
                    "tune=, pass a longer training run or a better surrogate, or reparametrise.",
                    WarningType.BAD_ACCEPTANCE,
                )
        if self._draws >= _FEWEST_FOR_A_RATE and self._outside > _MOST_OUTSIDE * self._draws:
            self._warn(
                "outside",
                f"{self._outside / self._draws:.0%} of the draws lie far outside the surrogate's "
                "training data. Raise tune=, or train on a run that has reached the posterior.",
                WarningType.CONVERGENCE,
            )
        if (
            "fault" in self._raised
            and self._faults >= _FEWEST_FAULTS
            and self._faults > _MOST_FAULTS * self._calls
        ):
            self._warn(
                "many faults",
                f"many proposals, {self._faults / self._calls:.0%}, gave NaN or +inf, so the "
                "posterior is cut off where the likelihood fails. Mend the likelihood there, or "
                "return -inf if those values are impossible.",
            )
