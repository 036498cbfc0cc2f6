"""The process that watches over an isolated function's own, which is in `solver_process.py`.

The supervisor runs none of the user's code, so it can always act. It enforces the time limit, forks
a new solver after a failure, and ends all its descendants when its owner goes, however that went.
"""

import contextlib
import ctypes
import math
import os
import pickle
import select
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

import psutil

from pymc_ada.evaluation.solver_process import (
    Raised,
    flush_streams,
    not_portable,
    reopen_streams,
    solve,
    solve_in_new_interpreter,
)

Function = Callable[..., Any] | bytes  # Pickled, if it must run in a new interpreter.
_LOOK_EVERY = 0.1  # Seconds between checks for a death that left its pipe open in some child.
_PR_SET_CHILD_SUBREAPER = 36
_IF_NONE_ENDS = " (if all calls do, start OpenMP, JAX or any thread pool only inside the function)"


def forked(job: Callable[[Connection], None]) -> tuple[int, Connection]:
    """Run `job` in a copy of this process. A daemon, as a chain is, cannot use multiprocessing."""
    ours, theirs = Pipe()
    flush_streams()
    if process := os.fork():
        theirs.close()
        return process, ours
    try:
        ours.close()
        job(theirs)
    finally:
        os._exit(0)


def ending(code: int) -> str:
    if code >= 0:
        return f"exit code {code}"
    return f"signal {-code} ({signal.strsignal(-code)})"


class _Supervisor:
    def __init__(self, function: Function, timeout: float, owner: Connection) -> None:
        self._function, self._timeout, self._owner = function, timeout, owner
        self._owners_id = os.getppid()
        self._has_answered = False
        self._solver: tuple[int, Connection] | None = None

    def run(self) -> None:
        try:
            while True:
                if self._readable([self._owner], _LOOK_EVERY):
                    self._owner.send_bytes(self._reply_to(self._owner.recv_bytes()))
        finally:
            self._end_descendants()

    def _readable(self, connections: list[Connection], seconds: float) -> set[int]:
        poll = select.poll()
        for connection in connections:
            poll.register(connection, select.POLLIN)
        ready = {descriptor for descriptor, _ in poll.poll(1000 * max(seconds, 0.0))}
        if os.getppid() != self._owners_id:
            raise EOFError
        return ready

    def _start_solver(self, requests: Connection) -> None:
        self._owner.close()
        os.setpgid(0, 0)
        if isinstance(self._function, bytes):
            solve_in_new_interpreter(requests)
        else:
            solve(self._function, requests)

    def _load(self, pickled: bytes, solver: Connection) -> str:
        """Why a new interpreter could not load the function. No time limit applies to that."""
        try:
            solver.send_bytes(pickled)
            while not (ready := self._readable([self._owner, solver], _LOOK_EVERY)):
                continue
            return solver.recv_bytes().decode() if ready == {solver.fileno()} else "interrupted"
        except (EOFError, OSError):
            return "the process ended"

    def _reply_to(self, request: bytes) -> bytes:
        if self._solver and self._status() is not None:  # It died between calls.
            self._end_descendants()
        if self._solver is None:
            self._solver = forked(self._start_solver)
            if isinstance(self._function, bytes):
                if cause := self._load(self._function, self._solver[1]):
                    self._end_descendants()
                    return pickle.dumps(Raised(not_portable(cause), ""))
        solver, deadline = self._solver[1], time.monotonic() + self._timeout
        with contextlib.suppress(OSError):
            solver.send_bytes(request)
        watched = [self._owner, solver]
        while (left := deadline - time.monotonic()) > 0:
            ready = self._readable(watched, min(left, _LOOK_EVERY if solver in watched else 1e-3))
            if self._owner.fileno() in ready:  # During a call, it only ever hangs up.
                raise EOFError
            if ready:
                with contextlib.suppress(EOFError, OSError):
                    reply, self._has_answered = solver.recv_bytes(), True
                    return reply
                watched.remove(solver)
            if (status := self._status()) is not None:
                how = ending(os.waitstatus_to_exitcode(status))
                return self._failed(ChildProcessError, f"ended its process, with {how}")
        return self._failed(TimeoutError, f"ran for more than {self._timeout:g} s")

    def _status(self) -> int | None:
        """Return the solver's exit status, if it has ended, and reap any ended orphans."""
        assert self._solver is not None
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == self._solver[0]:
                return ended[1]
        return None

    def _failed(self, kind: type[Exception], cause: str) -> bytes:
        self._end_descendants()
        cause += _IF_NONE_ENDS * (not self._has_answered)
        remedy = 'To count such a call as a rejection, declare it with on_error="reject".'
        return pickle.dumps(Raised(kind(f"The function {cause}. {remedy}"), cause))

    def _end_descendants(self) -> None:
        if self._solver is None:
            return
        (group, connection), self._solver = self._solver, None
        descendants = psutil.Process().children(recursive=True)
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)
        connection.close()
        while descendants:  # One may have started another meanwhile.
            for process in descendants:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            with contextlib.suppress(ChildProcessError):
                os.wait()
            descendants = psutil.Process().children(recursive=True)


def supervise(function: Function, timeout: float | None, owner: Connection) -> None:
    """Answer pickled tuples of arguments with a pickled value or `Raised`, until `owner` closes."""
    import resource  # Not on Windows.

    reopen_streams()
    os.setsid()  # Ctrl-C is for the owner, who then hangs up.
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A search can crash a solver hundreds of times, and each core file holds all its memory.
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
    if sys.platform == "linux":  # Orphans then come to this process, and so cannot be missed.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    _Supervisor(function, timeout or math.inf, owner).run()
