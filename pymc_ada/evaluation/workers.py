"""Running the parts of a likelihood on a `concurrent.futures` executor or on Dask."""

import functools
import math
import os
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle

from pymc_ada.evaluation.likelihood import (
    Arguments,
    Estimate,
    Likelihood,
    Particles,
    Seed,
    free_cores,
)
from pymc_ada.evaluation.pickling import pickled

_MOST_KEPT = 16  # Likelihoods in a worker, which is never told that a run is over.
_received: dict[str, Likelihood] = {}  # In a worker: the likelihoods that it has been sent.
_receiving = threading.Lock()


class Job(NamedTuple):
    """One evaluation. `finished` runs before its future is set."""

    arguments: Arguments
    seed: Seed
    finished: Callable[[Estimate], None]


def _run_in_worker(token: str, payload: bytes | None, *task: Any) -> list[Estimate] | None:
    """Run a task on a worker. None asks for it to be sent again, this time with the likelihood."""
    with _receiving:
        if token not in _received:
            if payload is None:
                return None
            if len(_received) >= _MOST_KEPT:
                del _received[next(iter(_received))]
            _received[token] = cloudpickle.loads(payload)
        likelihood = _received[token]
    return likelihood.run_parts(*task)


def _is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info") and hasattr(executor, "submit")


class ExecutorHandle:
    """The `executor=` of a step. A live one works only in the process that made it."""

    def __init__(self, executor: Any) -> None:
        if not (isinstance(executor, str | Executor) or _is_dask_client(executor)):
            raise TypeError(
                f"executor={executor!r} is not allowed: pass a concurrent.futures.Executor, "
                "a Dask client, or the address of a Dask scheduler."
            )
        self._executor = executor
        self._process = os.getpid()
        self.in_process = isinstance(executor, ThreadPoolExecutor)

    def __getstate__(self) -> dict[str, Any]:
        portable = self._executor if isinstance(self._executor, str) else None
        return {**self.__dict__, "_executor": portable, "_process": None}

    def connect(self, likelihood: Likelihood) -> "Workers":
        # A forked copy of a pool, or of Dask's event loop, hangs; an address survives a spawn.
        moved = self._process != os.getpid()
        if moved and (self._executor is None or self._process is not None):
            raise ValueError(
                "executor= cannot be used by chains that run in processes of their own. Pass "
                "cores=1 to pm.sample, and the chains take turns on all the workers. To run them "
                "at once on Dask, pass the scheduler's address as executor= and "
                "mp_ctx='spawn' to pm.sample."
            )
        if not isinstance(self._executor, str):
            return Workers(self._executor, likelihood)
        try:
            from distributed import Client
        except ImportError as error:
            raise ImportError(
                f"executor={self._executor!r} needs Dask: install pymc-ada with its extra `dask`."
            ) from error
        return Workers(Client(self._executor, set_as_default=False), likelihood, owned=True)


class Workers:
    def __init__(self, executor: Any, likelihood: Likelihood, owned: bool = False) -> None:
        self._executor, self._likelihood, self._owned = executor, likelihood, owned
        self._token = uuid.uuid4().hex
        self._dask = _is_dask_client(executor)
        self._in_flight: set[Any] = set()  # Dask drops a task whose future nobody holds.
        self._payload: Any = None
        if self._dask:
            # As the result of a task it reaches each worker once, and is remade if all die.
            self._payload = executor.submit(bytes, pickled(likelihood), pure=False)
        elif not isinstance(executor, ThreadPoolExecutor):
            self._payload = pickled(likelihood)

    def capacity(self) -> int:
        """How many whole evaluations can run at once."""
        if self._dask:
            workers = sum(self._executor.nthreads().values())
        else:
            workers = getattr(self._executor, "_max_workers", None) or free_cores()
        return max(1, workers // len(self._likelihood.parts))

    def _send(self, task: Sequence[Any], done: Callable[[Any], None], resend: bool = False) -> None:
        if self._payload is None:
            future = self._executor.submit(self._likelihood.run_parts, *task)
        elif self._dask:
            send = self._executor.submit
            future = send(_run_in_worker, self._token, self._payload, *task, pure=False)
        else:
            payload = self._payload if resend else None
            future = self._executor.submit(_run_in_worker, self._token, payload, *task)
        self._in_flight.add(future)

        def collect(_: Any) -> None:
            try:
                outcome = future.result()
                if outcome is None:
                    return self._send(task, done, resend=True)
            except BaseException as error:
                outcome = error
            finally:
                self._in_flight.discard(future)
            done(outcome)

        future.add_done_callback(collect)

    def submit(self, jobs: Sequence[Job], particles: Particles) -> "list[Future[Estimate]]":
        """Start them all. A vectorized likelihood gets one equal share for each worker."""
        is_shared = self._likelihood.is_vectorized and len(jobs) > 1
        size = math.ceil(len(jobs) / self.capacity()) if is_shared else 1
        shares = (jobs[first : first + size] for first in range(0, len(jobs), size))
        return [future for share in shares for future in self._submit_share(share, particles)]

    def _submit_share(self, jobs: Sequence[Job], particles: Particles) -> "list[Future[Estimate]]":
        wholes: list[Future[Estimate]] = [Future() for _ in jobs]
        parts = self._likelihood.parts
        outcomes: dict[tuple[int, int], Any] = {}
        lock = threading.Lock()

        def done(part: tuple[int, int], outcome: Any) -> None:
            with lock:
                outcomes[part] = outcome
                if len(outcomes) < len(parts):
                    return
            errors = [outcomes[p] for p in parts if isinstance(outcomes[p], BaseException)]
            for k, (job, whole) in enumerate(zip(jobs, wholes)):
                try:
                    for error in errors:
                        raise error
                    estimate = self._likelihood.combine([outcomes[p][k] for p in parts], particles)
                    job.finished(estimate)
                except BaseException as error:
                    whole.set_exception(error)
                else:
                    whole.set_result(estimate)

        for part in parts:
            task = part, [job.arguments[part[0]] for job in jobs], [job.seed for job in jobs]
            self._send((*task, particles), functools.partial(done, part))
        return wholes

    def close(self) -> None:
        if self._owned:
            self._executor.close()
