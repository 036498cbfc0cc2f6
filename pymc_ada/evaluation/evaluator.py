"""One chain's access to the likelihood."""

import contextlib
import functools
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.cap import CallCap, CapReachedError
from pymc_ada.evaluation.chain_store import ChainStore, NotStoredError
from pymc_ada.evaluation.checkpoint import CheckpointError
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.likelihood import (
    UNTUNED_PARTICLES,
    Arguments,
    Estimate,
    Likelihood,
    Particles,
    Seed,
    Solved,
)
from pymc_ada.evaluation.outputs import OutputCache, Outputs, check_alike, check_names
from pymc_ada.evaluation.seeds import CONTINUATION_SLOTS, Stream, generator
from pymc_ada.evaluation.sharing import Shared
from pymc_ada.evaluation.workers import Job, Workers

_log = logging.getLogger("pymc.ada")
_RECOUNT_SECONDS = 5.0  # Counting Dask's workers is a round trip to its scheduler.
_RECENT_CALLS = 4  # Those of one iteration.
Call = tuple[Seed, np.ndarray]
Keep = Callable[[Seed, np.ndarray, Estimate], None]


def _ignore(*_: object) -> None:
    pass


class Failure(NamedTuple):
    """A call that gave no finite value."""

    estimate: Estimate
    point: np.ndarray
    seed: Seed


class Evaluator:
    """Evaluates at a point, counting calls and faults.

    An estimate depends only on the point and on (chain, iteration, slot), which seeds it.
    So it makes no difference whether it is computed here, computed ahead of time by a
    worker, or read from a checkpoint.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        arguments_at: Callable[[np.ndarray], Arguments],
        describe: Callable[[np.ndarray], str],
        chain_key: int,
        store: ChainStore | None = None,
        workers: Workers | None = None,
        shared: Shared | None = None,
        most_at_once: float = math.inf,
    ) -> None:
        self._most_at_once = most_at_once
        self.cap = CallCap()  # On its own calls. Those for all chains are capped by their training.
        # A point's natural values and log prior, for the checkpoint.
        self.stored_with: Callable[[np.ndarray], tuple[np.ndarray, float]] | None = None
        self.on_call: Callable[[], None] = _ignore  # After each one of a batch.
        self._likelihood, self._arguments_at, self.describe = likelihood, arguments_at, describe
        self._chain_key, self._store, self._workers = chain_key, store, workers
        self.shared = shared or Shared(chain_key, {}, None, None)
        self._first_slot = 0
        self._ahead: dict[tuple[Seed, bytes], Future[Estimate]] = {}
        self._made: dict[tuple[Seed, bytes], Estimate] = {}  # Of a batch, until they are asked for.
        self.noisy = likelihood.noisy
        self.particle_work = likelihood.particle_work
        self.particles: Particles = UNTUNED_PARTICLES if self.particle_work else 0  # Until chosen.
        self.workers = workers.capacity() if workers else 0
        self._recount_at = 0.0
        self.calls = self.faults = self.discarded = 0
        self.first_fault: Failure | None = None
        self.furthest_failure: Failure | None = None
        self.first_failed_call: Failure | None = None  # One that hung, raised or crashed.
        self.cut_off: list[Failure] = []  # Failed calls, and NaNs unless chance may be why.
        self.noise_remedy = likelihood.noise_remedy
        # A chain starts at a point of the shared training, which an earlier chain may have run.
        self._shared_outputs: OutputCache = self.shared.memory.setdefault("outputs", OutputCache())
        self._outputs = OutputCache(most_bytes=0)
        self._solved: deque[tuple[bytes, Solved]] = deque(maxlen=_RECENT_CALLS)
        end_idle_processes()

    @property
    def capacity(self) -> int:
        """How many calls may run at once on workers."""
        return int(min(self.workers, self._most_at_once))

    @property
    def may_speculate(self) -> bool:
        """Whether workers may begin calls that the chain has not asked for yet.

        Under a cap they would take calls from the draws, and the run would depend on the workers.
        """
        return bool(self.capacity) and not self.cap.is_set

    @property
    def is_vectorized(self) -> bool:
        return self._likelihood.is_vectorized

    @property
    def has_outputs(self) -> bool:
        return bool(self._shared_outputs.first)

    def expect_outputs(self, outputs: Outputs) -> None:
        """Check that outputs have the names and shapes of the first that were shown here."""
        if self._shared_outputs.first is None:
            check_names(outputs, self._likelihood.taken_names)
            self._shared_outputs.first = outputs
        check_alike(self._shared_outputs.first, outputs)

    def recent_outputs(self, point: np.ndarray, value: float | None) -> Outputs | None:
        return self._outputs.find(point, value) or self._shared_outputs.find(point, value)

    def outputs_at(self, point: np.ndarray, value: float | None, iteration: int) -> Outputs | None:
        """Return a point's outputs from the checkpoint, or else from a call. None if that fails."""
        if self._store and (stored := self._store.find_outputs(point, value)):
            return stored
        return self.call_at(point, iteration).outputs

    def recently_solved(self, point: np.ndarray) -> Solved:
        return dict(self._solved).get(point.tobytes(), ())

    def call_at(self, point: np.ndarray, iteration: int) -> Estimate:
        """A call that is made only for what it returns besides its value."""
        seed = self._seed(iteration, Stream.OUTPUTS)
        self.cap.spend(1)
        [estimate] = self._evaluate([(seed, point)], self.particles, _ignore)
        with self._naming(point, self._ahead.values()):
            if np.isfinite(estimate.value):
                self.expect_outputs(estimate.outputs or {})
        if self._store:
            self._store.hold(seed, point, estimate)
        self._count(estimate)
        return self._noted(estimate, point, seed, self._outputs)

    @property
    def started(self) -> int:
        return len(self._ahead)

    def _seed(self, iteration: int, slot: int) -> Seed:
        return self._chain_key, iteration, self._first_slot + slot

    def rng(self, iteration: int, stream: Stream) -> np.random.Generator:
        return generator(*self._seed(iteration, stream))

    def begin_continuation(self, number: int) -> None:
        """Use random numbers that are independent of all that earlier continuations stored."""
        self._first_slot = number * CONTINUATION_SLOTS
        self._ahead.clear()
        self._made.clear()
        self.forget_faults()

    def forget_faults(self) -> None:
        self.first_fault = None

    def __call__(self, point: np.ndarray, iteration: int, slot: int) -> Estimate:
        """Return the estimate at a point, from a batch, the checkpoint or a call.

        A fault is NaN.
        """
        seed = self._seed(iteration, slot)
        if (estimate := self._made.pop((seed, point.tobytes()), None)) is not None:
            self.faults += estimate.is_fault
            return self._noted(estimate, point, seed, self._outputs)
        try:  # As `_naming` does, without the microseconds of a context manager.
            estimate = self._estimate(point, seed)
        except BaseException as error:
            self._give_up(error, point, self._ahead.values())
            raise
        self._count(estimate)
        return self._noted(estimate, point, seed, self._outputs)

    @contextlib.contextmanager
    def _naming(
        self, point: np.ndarray, in_flight: Iterable[Future] = (), others: int = 0
    ) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._give_up(error, point, in_flight, others)
            raise

    def _give_up(
        self, error: BaseException, point: np.ndarray, in_flight: Iterable[Future], others: int = 0
    ) -> None:
        place = self.describe(point) + f", in one batch with {others} more points" * bool(others)
        if isinstance(error, KeyboardInterrupt):  # PyMC would swallow a note with the exception.
            _log.warning(f"Interrupted while the likelihood was evaluated at {place}.")
            return
        if not isinstance(error, CheckpointError | NotStoredError | CapReachedError):
            error.add_note(f"The likelihood was being evaluated at {place}.")
        if self._store:
            wait(in_flight)  # Let them be stored.

    def _count(self, estimate: Estimate) -> None:
        self.calls += 1
        self.faults += estimate.is_fault

    def _noted(
        self, estimate: Estimate, point: np.ndarray, seed: Seed, cache: OutputCache
    ) -> Estimate:
        if estimate.outputs:
            with self._naming(point):
                self.expect_outputs(estimate.outputs)
            cache.add(point, estimate.value, estimate.outputs)
        if estimate.solved:
            self._solved.append((point.tobytes(), estimate.solved))
        if estimate.detail:
            furthest = self.furthest_failure
            if furthest is None or estimate.progress > furthest.estimate.progress:
                self.furthest_failure = Failure(estimate, point, seed)
        if estimate.is_failed_call or (estimate.is_fault and not self.noisy):
            self.cut_off.append(Failure(estimate._replace(solved=()), point, seed))
        if estimate.is_failed_call:
            self.first_failed_call = self.first_failed_call or Failure(estimate, point, seed)
        elif estimate.is_fault:
            self.first_fault = self.first_fault or Failure(estimate, point, seed)
        return estimate._replace(value=np.nan) if estimate.is_fault else estimate

    def for_all_chains(
        self, points: list[np.ndarray], key: int, batch: int, particles: Particles
    ) -> list[Estimate]:
        """Evaluate a batch of the shared training. A call counts for the chain that makes it."""
        calls = [((key, batch, slot), point) for slot, point in enumerate(points)]
        compute = functools.partial(self._compute, particles=particles)
        together = bool(self._workers) or self._likelihood.is_vectorized
        estimates = self.shared.estimates(calls, compute, together)
        return [
            self._noted(e, point, seed, self._shared_outputs)
            for e, (seed, point) in zip(estimates, calls)
        ]

    def _compute(self, calls: list[Call], particles: Particles) -> list[Estimate]:
        known = [self._store.find_known(point) if self._store else None for _, point in calls]
        missing = [k for k, estimate in enumerate(known) if estimate is None]
        if self._store and self._store.is_replaying and missing:
            raise NotStoredError
        made = self._evaluate([calls[k] for k in missing], particles, self.shared.add)
        for estimate, k in zip(made, missing):
            known[k] = estimate
            self._count(estimate)
        return [estimate for estimate in known if estimate is not None]

    def _job(self, call: Call, keep: Keep) -> Job:
        seed, point = call
        natural, log_prior = self.stored_with(point) if self.stored_with else (None, None)

        def kept(estimate: Estimate) -> None:
            keep(*call, estimate._replace(natural=natural, log_prior=log_prior))

        return Job(self._arguments_at(point), seed, kept)

    def _evaluate(self, calls: list[Call], particles: Particles, keep: Keep) -> Iterator[Estimate]:
        """Make calls, as many at once as can be, and yield them in order.

        Each goes to `keep` as soon as it is made.
        """
        is_wide = self._workers or self._likelihood.is_vectorized
        size = int(min(self._most_at_once, len(calls) or 1)) if is_wide else 1
        for first in range(0, len(calls), size):
            some = calls[first : first + size]
            for estimate in self._at_once(some, particles, keep):
                yield estimate
                self.on_call()

    def _at_once(self, calls: list[Call], particles: Particles, keep: Keep) -> Iterator[Estimate]:
        jobs = [self._job(call, keep) for call in calls]
        if self._workers:
            futures = self._workers.submit(jobs, particles)
            for (_, point), future in zip(calls, futures):
                with self._naming(point, [*futures, *self._ahead.values()]):
                    estimate = future.result()
                yield estimate
            return
        with self._naming(calls[0][1], others=len(calls) - 1):
            arguments, seeds = [job.arguments for job in jobs], [job.seed for job in jobs]
            estimates = self._likelihood.each(arguments, seeds, particles)
        for job, estimate in zip(jobs, estimates):
            job.finished(estimate)
        yield from estimates

    def ahead(self, calls: Sequence[tuple[np.ndarray, int, int]]) -> list[float]:
        """Make and count a batch of calls now, and return their values. They are asked for later.

        Each is a point, an iteration and a slot. A fault has the value NaN, and counts only then.
        """
        wanted, store = [(self._seed(k, slot), point) for point, k, slot in calls], self._store
        keys = [(seed, point.tobytes()) for seed, point in wanted]
        started = [k for k, key in enumerate(keys) if key in self._ahead]
        found = [
            store.find(*call) if store and k not in started else None
            for k, call in enumerate(wanted)
        ]
        missing = [k for k, estimate in enumerate(found) if estimate is None and k not in started]
        if store and store.is_replaying and missing:
            raise NotStoredError
        self.cap.spend(len(missing))
        if store:
            store.flush()
        keep: Keep = store.add if store else _ignore
        made = self._evaluate([wanted[k] for k in missing], self.particles, keep)
        self.calls += len(wanted) - len(missing) - len(started)
        for estimate, k in zip(made, missing):
            found[k], self.calls = estimate, self.calls + 1
        for k in started:
            with self._naming(wanted[k][1], self._ahead.values()):
                found[k], self.calls = self._ahead.pop(keys[k]).result(), self.calls + 1
            self.on_call()
        estimates = [estimate for estimate in found if estimate is not None]
        self._made = dict(zip(keys, estimates))
        return [np.nan if estimate.is_fault else estimate.value for estimate in estimates]

    def explain(self, failure: Failure) -> str:
        """What went wrong and where, as a clause. For a fault, a filter is run once more."""
        estimate, point, seed = failure
        place = f", at {self.describe(point)}"
        if not estimate.is_fault:
            return estimate.detail + place
        return self._likelihood.explained(estimate, self._arguments_at(point), seed, place)

    def _estimate(self, point: np.ndarray, seed: Seed) -> Estimate:
        self._start(point, seed)
        if (future := self._ahead.pop((seed, point.tobytes()), None)) is not None:
            return future.result()
        if self._store is None:
            self.cap.spend(1)
            return self._likelihood(self._arguments_at(point), seed, self.particles)
        if (estimate := self._store.find(seed, point)) is None:
            if self._store.is_replaying:
                raise NotStoredError
            self.cap.spend(1)
            self._store.flush()
            job = self._job((seed, point), self._store.hold)
            job.finished(estimate := self._likelihood(job.arguments, seed, self.particles))
        return estimate

    def _start(self, point: np.ndarray, seed: Seed) -> None:
        if self._workers is None or (seed, point.tobytes()) in self._ahead:
            return
        store = self._store
        if store and (store.is_replaying or store.find(seed, point) is not None):
            return
        self.cap.spend(1)
        job = self._job((seed, point), store.add if store else _ignore)
        [self._ahead[seed, point.tobytes()]] = self._workers.submit([job], self.particles)

    def start(self, point: np.ndarray, iteration: int, slot: int) -> None:
        """Begin an evaluation that may be asked for later."""
        self._start(point, self._seed(iteration, slot))

    def discard_ahead(self) -> None:
        """Give up on what was started and not asked for. It is still stored when it ends."""
        self.discarded += len(self._ahead)
        self._ahead.clear()
        if self._workers and time.monotonic() > self._recount_at:  # A cluster can grow.
            self.workers = self._workers.capacity()
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS

    def many(self, points: list[np.ndarray], iteration: int, first_slot: int) -> list[Estimate]:
        calls = [(point, iteration, slot) for slot, point in enumerate(points, first_slot)]
        self.ahead(calls)
        return [self(*call) for call in calls]

    def close(self) -> None:
        if self._store:
            wait(self._ahead.values())
            self._store.checkpoint.close()
        self.shared.close()
        end_idle_processes()
        if self._workers:
            self._workers.close()
