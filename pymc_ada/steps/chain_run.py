"""One chain from its first iteration to its last, in PyMC's terms."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_ada.evaluation.cap import CallCap, CapReachedError
from pymc_ada.evaluation.chain_seed import ChainSeed
from pymc_ada.evaluation.checkpoint_format import StoredDraw
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.evaluation.seeds import Stream, generator
from pymc_ada.evaluation.sharing import Meeting
from pymc_ada.evaluation.workers import ExecutorHandle
from pymc_ada.judging.condition import Condition
from pymc_ada.mcmc.batch import LANES, STAND_IN_BATCH
from pymc_ada.mcmc.chain import Chain
from pymc_ada.model.target import Target
from pymc_ada.recording.outputs import DrawOutputs
from pymc_ada.recording.payload import PAYLOAD, Payload
from pymc_ada.recording.solver_results import DrawResults, Recording
from pymc_ada.recording.stats import ChainStats
from pymc_ada.results.solver_calls import training_calls_of
from pymc_ada.reuse.checkpoint_match import CheckpointMatch
from pymc_ada.reuse.recorded import searched_of
from pymc_ada.steps.progress import Board, Reporter
from pymc_ada.steps.warnings import Warnings
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.resuming import ResumingTuner
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.tuner import Sampler, Tuner


@dataclass
class Setup:
    """What all chains of a step share."""

    name: str  # Tells this step from any other.
    sampler: Sampler
    target: Target
    training: RecordedRun | None
    checkpoint: CheckpointMatch | None
    executor: ExecutorHandle | None
    meeting: Meeting = field(default_factory=Meeting)
    recording: Recording | None = None  # Of this run, if it needs the solvers' results.
    length: int = 0  # Of its chains, if that is known.
    cap: CallCap = field(default_factory=CallCap)

    def __post_init__(self) -> None:
        self.board = Board(self.meeting.folder)


class ChainRun:
    """Joins a `Chain` and its `Tuner` to a checkpoint, and makes PyMC's stats of each iteration."""

    def __init__(
        self, setup: Setup, rng: np.random.Generator, seed: ChainSeed, start: Mapping[str, Any]
    ) -> None:
        began, target, sampler = time.perf_counter(), setup.target, setup.sampler
        self._target, self._match = target, setup.checkpoint
        target.reset()
        key, point = int(rng.integers(2**63)), target.flatten(start)
        likelihood, self._key = target.split.likelihood(), key
        workers = setup.executor.connect(likelihood) if setup.executor else None
        self._store = self._match.open(seed, key, point) if self._match else None
        checkpoint = self._store.checkpoint if self._store else None
        shared = setup.meeting.join(seed.run.key, key, checkpoint)
        evaluator = Evaluator(
            likelihood,
            target.arguments,
            target.describe,
            key,
            self._store,
            workers,
            shared,
            sampler.most_at_once,
        )
        evaluator.cap = replace(setup.cap, own=self._store.earlier_calls if self._store else 0)
        self._is_capped = False

        if self._store and target.has_only_solvers:
            evaluator.stored_with = lambda x: (target.flat_natural(x), float(target.prior(x)))
        if self._match and self._match.outputs:
            evaluator.expect_outputs(self._match.outputs)
        may_emulate = sampler.checks is not None
        longest = sampler.batch_size * max(STAND_IN_BATCH, LANES)
        self._outputs = DrawOutputs(evaluator, target, longest)
        recording = setup.recording or Recording()
        self._results = DrawResults(evaluator, recording, may_emulate, longest)
        self._needs_results = setup.recording is not None
        self._sent: Solved | None = None
        evaluator.calls += recording.calls * (seed.chain == 0)

        target.set_context(start)
        self._foreign = [np.array(start[name]) for name in target.foreign_inputs]
        self._returned: list[bytes] = []
        self._chain = chain = Chain(target.prior, evaluator, point, sampler.refresh)
        chain.length = setup.length
        beginning = Start(point, Evaluations(), not np.array_equal(point, target.centre))
        tuner = Tuner(sampler, chain, beginning, seed.chain)
        self.tuner = ResumingTuner(tuner, self._store, searched_of) if self._store else tuner
        self._warnings = Warnings(sampler, chain, f"{setup.name} {seed.run}", seed.chain == 0)
        self._condition = Condition(sampler, chain, target, seed.chain == 0, setup.training)
        training_calls = setup.training.calls if setup.training else 0
        self._stats = ChainStats(sampler, target, evaluator, training_calls)
        self._stats.add_overhead(time.perf_counter() - began)
        self._is_tuning, self._is_first_chain = True, seed.chain == 0
        self._reporter = Reporter(sampler.name, seed.chain, evaluator, setup.board, target)
        evaluator.on_call = lambda: self._reporter.update(self.tuner.trained.status)
        self._reporter.update(tuner.trained.status)

    def _follow_context(self, point: Mapping[str, Any]) -> None:
        """Take over the values to which other steps have moved their variables."""
        target, chain = self._target, self._chain
        incoming = [point[variable.name].tobytes() for variable in target.variables]
        if chain.iteration and incoming != self._returned:
            raise ValueError(
                f"Another step method moves some of {target.labels} too, which would give a "
                "wrong posterior. Give each variable to one step only, with vars=."
            )
        if target.others:
            target.set_context(point)
            foreign = [np.array(point[name]) for name in target.foreign_inputs]
            has_changed = not all(map(np.array_equal, foreign, self._foreign))
            chain.forget(estimate_too=has_changed)
            if has_changed:
                self._outputs.forget()
            self._foreign = foreign

    def advance(
        self, point: Mapping[str, Any], tuning: bool
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Make one iteration, and return the variables that it sets and its stats."""
        if not self._is_capped:
            try:
                return self._advance(point, tuning)
            except CapReachedError:
                self._is_capped = True
        stats = self._stats.with_totals(self._stats.beyond_cap()) | self._stats.constants
        return {}, stats | {"has_outputs": False, "warning": None, PAYLOAD: None}

    def _advance(
        self, point: Mapping[str, Any], tuning: bool
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        chain, target = self._chain, self._target
        iteration, origin = chain.iteration, chain.point
        self._follow_context(point)
        stored = self._stored_draw(iteration, tuning)
        is_first_kept = self._is_tuning and not tuning
        try:
            if is_first_kept:
                self._end_tuning()
            began = time.perf_counter()
            transition = self.tuner.advance()
            draw = stored or chain.state
            outputs = self._outputs.at(draw.point, draw.loglik, iteration, not tuning)
            solved = self._changed_results(stored, iteration, tuning)
        except BaseException:
            end_idle_processes()
            if self._store:  # Leave one whole file, which can be copied as it is.
                self._store.flush()
                self._store.checkpoint.close()
            raise
        seconds = time.perf_counter() - began

        trained, stats, others = self.tuner.trained, {}, {}
        if transition:
            condition = self._condition.of(transition, trained, tuning, is_new=stored is None)
            stats = self._stats.of(transition, trained, seconds) | condition
            stats["is_emulated"] = float(self._results.is_emulated)
            self._warnings.watch(tuning)
            self._warnings.report_forced_calls(self._results.forced_calls, self._results.hardest)
        if stored is not None:
            stats = self._stats.of_stored(stored, origin, stats)
            if stored.others is not None:
                others = target.unflatten_others(stored.others, point)
            if self._match and getattr(self.tuner, "has_departed", False):
                self._warnings.report_departure(self._match.difference)
        stats = self._stats.with_totals(stats)
        self._reporter.end_iteration(stats, trained.status, tuning)
        payload = Payload(outputs, solved, None if tuning else self._condition.new_notes())
        if is_first_kept:
            payload = self._with_training(payload, was_run=transition is not None)
        if stored is None and self._store:
            context = target.flatten_others(point)
            new = StoredDraw(chain.point, tuning, chain.state.loglik, stats, context)
            self._store.add_draw(
                iteration, new._replace(solved=solved or ()), payload.restarts or ()
            )

        values = target.values(chain.point if stored is None else stored.point)
        self._returned = [value.tobytes() for value in values]
        changed = others | {variable.name: v for variable, v in zip(target.variables, values)}
        if target.imputed:
            rng = generator(self._key, iteration, Stream.IMPUTATION)
            changed |= target.impute(draw.point, self._results.held, rng)
        stats |= self._stats.constants
        if payload.notes:
            self._warnings.report_causes(stats, payload.notes)
        stats |= {"has_outputs": bool(outputs), "warning": self._warnings.next()}
        return changed, stats | {PAYLOAD: payload.unless_empty()}

    def _with_training(self, payload: Payload, was_run: bool) -> Payload:
        """Add the search's restarts and the solvers' calls, which the first kept draw carries."""
        trained = self.tuner.trained
        restarts = self._store.restarts if self._store and not was_run else trained.restarts
        calls = (
            training_calls_of(trained.evaluations, self._target) if self._is_first_chain else None
        )
        return replace(payload, calls=calls, restarts=restarts)

    def _changed_results(
        self, stored: StoredDraw | None, iteration: int, tuning: bool
    ) -> Solved | None:
        """Return the solvers' results at this draw, if they are needed and have changed."""
        if not self._needs_results:
            return None
        if stored and stored.solved:
            self._results.hold(stored.point, stored.solved, stored.stats.get("is_emulated") == 1)
        point = stored.point if stored else self._chain.point
        self._results.follow(point, self.tuner.trained, iteration)
        if tuning and not self._results.held:  # A start at which the solver fails.
            return None
        has_changed, self._sent = self._results.held is not self._sent, self._results.held
        return self._sent if has_changed else None

    def _stored_draw(self, iteration: int, tuning: bool) -> StoredDraw | None:
        if not (self._match and self._store):
            return None
        self._match.check_phase(iteration, tuning)
        return self._store.draws[iteration] if iteration < len(self._store.draws) else None

    def _end_tuning(self) -> None:
        began, self._is_tuning = time.perf_counter(), False
        self.tuner.finish()
        self._stats.add_overhead(time.perf_counter() - began)  # The last fit belongs to tuning.
        self._stats.restart_acceptance()

    def close(self) -> None:
        self._chain.evaluator.close()
