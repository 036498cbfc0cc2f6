"""Calling a function in a process of its own, which may hang or crash without harm.

Except on macOS the process is a fork, so the function need not be picklable. It serves call after
call, and each thread that calls at the same time gets another. `supervisor.py` is its side.
"""

import contextlib
import functools
import os
import pickle
import platform
import socket
import threading
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from typing import Any

import cloudpickle

from pymc_ada.evaluation.deadlocks import DeadlockError, ForkError
from pymc_ada.evaluation.solver_process import Raised, not_portable
from pymc_ada.evaluation.supervisor import Function, forked, supervise

# A worker of an executor is never told that a run is over, so an idle process ends by itself.
_LEAST_IDLE_SECONDS = 5.0
_IDLE_CALLS = 10  # Or so many of its longest call, which bounds the cost of starting again.
# Seconds before each fork for one call. Another thread may have held a lock at the one before.
_PAUSES = (0.0, 0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.0, 2.0)
_FORKS_ONCE_ANSWERED = 4  # After an answer, the function is the likelier cause of a deadlock.
_FEWEST_TO_BLAME_THE_FORK = 2  # Calls that deadlock, and none that returns.
_DEADLOCKED = "waited for a lock that no thread could release"

# PyMC forks its chains from the same state, and `deadlocks.py` watches for what that risks.
warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning, "pymc_ada.evaluation")


def _hang_up(process: int, connection: Connection) -> None:
    """A shutdown reaches the other end even if some fork has a copy of this one."""
    with contextlib.suppress(OSError):
        with socket.fromfd(connection.fileno(), socket.AF_UNIX, socket.SOCK_STREAM) as end:
            end.shutdown(socket.SHUT_RDWR)
    connection.close()
    with contextlib.suppress(ChildProcessError):
        os.waitpid(process, 0)


def _as_sent(function: Callable[..., Any]) -> Function:
    """Apple's Accelerate can crash in a fork, which would look like a failure of the function."""
    if platform.system() != "Darwin":
        return function
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise not_portable(error) from error


class _Process:
    def __init__(self, owner: "Isolated") -> None:
        self.owner, self.longest, self.expiry = owner, 0.0, 0.0
        job = functools.partial(supervise, _as_sent(owner.function), owner.timeout)
        with _idle.forking:
            number, self._connection = forked(job)
        # Unlike atexit, this also runs at the end of a process that multiprocessing started.
        self.end = Finalize(self, _hang_up, (number, self._connection), exitpriority=0)

    def call(self, request: bytes) -> Any:
        began = time.monotonic()
        try:
            self._connection.send_bytes(request)
            reply = self._connection.recv_bytes()
        except (EOFError, OSError) as error:
            raise ChildProcessError(
                "The process that watches over the function has ended, most likely for lack of "
                "memory. Free some, and run again."
            ) from error
        self.longest = max(self.longest, time.monotonic() - began)
        self.expiry = time.monotonic() + max(_LEAST_IDLE_SECONDS, _IDLE_CALLS * self.longest)
        return pickle.loads(reply)


class _IdleProcesses:
    def __init__(self) -> None:
        self._processes: list[_Process] = []
        self._changed = threading.Condition()
        self.forking = threading.Lock()  # Some libraries refuse two forks at once.
        self._timer: threading.Thread | None = None

    def take(self, owner: "Isolated") -> _Process | None:
        with self._changed:
            for process in reversed(self._processes):
                if process.owner is owner:
                    self._processes.remove(process)
                    return process
        return None

    def put(self, process: _Process) -> None:
        with self._changed:
            self._processes.append(process)
            if self._timer is None:
                self._timer = threading.Thread(target=self._expire, daemon=True)
                self._timer.start()

    def _expire(self) -> None:
        with self._changed:
            while self._processes:
                self._changed.wait(_LEAST_IDLE_SECONDS / 4)
                self._end_those_due(time.monotonic())
            self._timer = None

    def _end_those_due(self, now: float) -> None:
        for process in [process for process in self._processes if process.expiry <= now]:
            self._processes.remove(process)
            process.end()

    def end_all(self) -> None:
        with self._changed:
            self._end_those_due(float("inf"))
            self._changed.notify()


_idle = _IdleProcesses()


def end_idle_processes() -> None:
    """Around a run. A process sees the program as it was at the fork, which may be out of date."""
    _idle.end_all()


def _forget_parents_processes() -> None:
    global _idle
    _idle = _IdleProcesses()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_processes)


class Isolated:
    """Calling it gives what `function` returns, or a `Raised`."""

    def __init__(self, function: Callable[..., Any], timeout: float | None) -> None:
        self.function, self.timeout = function, timeout
        self._has_answered, self._deadlocks = False, 0

    def _call(self, request: bytes) -> Any:
        process = _idle.take(self) or _Process(self)
        try:
            reply = process.call(request)
            if isinstance(reply, Raised) and isinstance(reply.error, DeadlockError | ForkError):
                raise reply.error
        except BaseException:
            process.end()
            raise
        _idle.put(process)
        self._has_answered |= not isinstance(reply, Raised)
        return reply

    def __call__(self, *arguments: Any) -> Any | Raised:
        request = pickle.dumps(arguments)
        for pause in _PAUSES[: _FORKS_ONCE_ANSWERED if self._has_answered else None]:
            if pause:
                time.sleep(pause)
            with contextlib.suppress(DeadlockError):
                return self._call(request)
        self._deadlocks += 1
        message = (
            f"The function {_DEADLOCKED}. It runs in a forked process, which copies the locks that "
            "other threads hold, but not those threads. Make its locks and start OpenMP or JAX "
            "only inside the function, or leave out timeout= and on_error=."
        )
        if not self._has_answered and self._deadlocks >= _FEWEST_TO_BLAME_THE_FORK:
            raise ForkError(message)
        return Raised(TimeoutError(message), _DEADLOCKED)
