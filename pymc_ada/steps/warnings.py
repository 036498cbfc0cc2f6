"""The warnings of a run: a chain's own, through PyMC's `warning` stat, and those at the end."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ada.compat import is_quiet
from pymc_ada.judging.causes import known_causes
from pymc_ada.judging.findings import findings_of
from pymc_ada.mcmc.chain import Chain
from pymc_ada.results.reading import is_our_trace, is_ours
from pymc_ada.tuning.tuner import Sampler

_IDLE_WORKERS = 2  # Batches' worth of workers. Fewer would save under half the time.
_MANY_FORCED_CALLS = 50  # Of one chain. Four of them then double the cost of a small solver.
_OF_PYMC, _OWN = logging.getLogger("pymc.stats.convergence"), logging.getLogger("pymc.ada")
# PyMC's own log has R-hat and the ESS already, and no remarks.
_APART = ("mixing", "saving", "simulator")


class _Message(str):
    """Carries the run and the topic, so that the same warning of another chain is not logged."""

    key: tuple[str, str]


class _OncePerRun(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[tuple[str, str], str] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not isinstance(record.msg, _Message):
            return True
        is_new = record.msg.key not in self.seen
        self.seen.setdefault(record.msg.key, record.msg)
        return is_new


# A result that an earlier release pickled with its warnings looks for their class there.
sys.modules["pymc_ada.steps.health"] = sys.modules[__name__]

once_per_run = _OncePerRun()
logging.getLogger("pymc.stats.convergence").addFilter(once_per_run)


class Warnings:
    """The queue of one chain's warnings. It only reads the chain, so it can change no draw."""

    def __init__(self, sampler: Sampler, chain: Chain, run: str, is_first: bool) -> None:
        self._sampler, self._chain, self._run, self._is_first = sampler, chain, run, is_first
        self._waiting: deque[SamplerWarning] = deque()
        self._raised: set[str] = set()

    def next(self) -> SamplerWarning | None:
        return self._waiting.popleft() if self._waiting else None

    def _warn(self, topic: str, text: str) -> None:
        if topic not in self._raised:
            self._raised.add(topic)
            message = _Message(f"{self._sampler.name}: {text}")
            message.key = self._run, topic
            self._waiting.append(SamplerWarning(WarningType.BAD_PARAMS, message, "warn"))

    def report_departure(self, difference: Callable[[], str]) -> None:
        if "departure" not in self._raised:
            self._warn(
                "departure",
                f"the checkpoint was written {difference()}, so this run cannot replay it. It "
                "returns the stored draws, trains on the stored evaluations, and goes on.",
            )

    def report_forced_calls(self, count: int, hardest: str) -> None:
        if count >= _MANY_FORCED_CALLS and "rough" not in self._raised:
            self._warn(
                "rough",
                f"{hardest} is recorded, but at some draws its emulator is not sure to a tenth of "
                "its sd, so the solver is called for those. That is so far out in a tail, and for "
                "an output that jumps, bends sharply or is NaN at times. To save the calls, return "
                "only what the model uses, or "
                "keep only the other outputs, as a Deterministic in var_names= of pm.sample. If "
                "the jumps are the solver's own error, tighten its tolerances.",
            )

    def report_causes(self, stats: Mapping[str, Any], notes: Mapping[str, str]) -> None:
        """Warn of the causes that are known already, since a run can take days to end."""
        for finding in known_causes([stats], notes) if self._is_first else ():
            self._warn(finding.topic, finding.text)

    def watch(self, tuning: bool) -> None:
        evaluator = self._chain.evaluator
        if evaluator.first_fault and "fault" not in self._raised:
            self._warn(
                "fault",
                f"the likelihood was NaN or +inf: {evaluator.explain(evaluator.first_fault)}. "
                "Such proposals are rejected, and counted in sample_stats['faults']. If those "
                "values are impossible, return -inf there or narrow the priors.",
            )
        if evaluator.first_failed_call and "failed" not in self._raised:
            self._warn(
                "failed",
                f"{evaluator.explain(evaluator.first_failed_call)}. Such calls are rejected, and "
                "counted in sample_stats['faults_so_far']. Later ones are not reported.",
            )
        if 0 < _IDLE_WORKERS * (size := self._sampler.batch_size) < evaluator.workers:
            self._warn(
                "idle",
                f"the executor can make {evaluator.workers} calls at once, but a batch holds "
                f"{size}, so most workers are idle. Pass batch_size={evaluator.workers} to the "
                "step, and take a multiple of that many draws.",
            )
        if not tuning and evaluator.has_outputs and self._sampler.checks:
            self._warn(
                "outputs",
                "the likelihood returns outputs, so it is called for each draw that is kept. That "
                "costs about as many calls as ada.DA() makes, which is exact. To save the calls, "
                "return only the summed log-likelihood.",
            )


def report(result: Any, model: pm.Model) -> None:
    """Log the findings on a finished run that its chains have not logged already."""
    said = set(once_per_run.seen.values())
    once_per_run.seen.clear()
    if is_quiet():
        return
    if is_our_trace(result) and len(result):
        result = pm.to_inference_data(result, model=model)
    for finding in findings_of(result) if is_ours(result) else ():
        if finding.text not in said:
            (_OWN if finding.topic in _APART else _OF_PYMC).warning(finding.text)
