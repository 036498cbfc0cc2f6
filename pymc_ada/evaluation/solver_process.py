"""The process that calls an isolated function: a fork, or else a new interpreter."""

import contextlib
import faulthandler
import io
import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle

from pymc_ada.evaluation.deadlocks import ForkError, watch

_WITHOUT_ISOLATION = (
    "leave out timeout= and on_error=, return -inf from the function where it fails, and pass "
    "cores=1 to pm.sample"
)
_replaced: list[Any] = []  # Collecting a stream would flush it, which takes its lock.


class Raised(NamedTuple):
    """A call gave no value."""

    error: BaseException
    cause: str  # A clause, such as "ran for more than 5 s".


def flush_streams() -> None:
    """Flush stdout and stderr, or a fork would print their buffers twice, and a kill lose them."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()


def reopen_streams() -> None:
    """Replace stdout and stderr after a fork, as a progress bar's thread may hold their locks."""
    for name in ("stdout", "stderr"):
        _replaced.append(stream := getattr(sys, name))
        while hasattr(stream, "rich_proxied_file"):
            stream = stream.rich_proxied_file
        if isinstance(stream, io.TextIOWrapper):
            with contextlib.suppress(OSError, ValueError):
                raw = io.FileIO(stream.fileno(), "w", closefd=False)
                text = stream.encoding, stream.errors
                stream = io.TextIOWrapper(io.BufferedWriter(raw), *text, line_buffering=True)
        setattr(sys, name, stream)


def _portable(error: BaseException) -> Raised:
    cause = f"raised {type(error).__name__}" + f" ({error})" * bool(str(error))
    where = "It was raised in the function's own process:\n" + traceback.format_exc().rstrip()
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"The function {cause}.")
    if not isinstance(error, Exception):  # Such as sys.exit, which must not end the caller.
        error = RuntimeError(f"The function {cause}.")
    error.add_note(where)
    return Raised(error, cause)


def solve(function: Callable[..., Any], requests: Connection) -> None:
    def give_up(error: Exception) -> None:
        requests.send_bytes(pickle.dumps(Raised(error, "")))

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    faulthandler.disable()
    with contextlib.suppress(AssertionError):
        multiprocessing.current_process().daemon = False  # Its supervisor ends any children.
    watch(give_up, f"Make the pool inside the function, or {_WITHOUT_ISOLATION}.")
    while True:
        arguments = pickle.loads(requests.recv_bytes())
        try:
            reply = pickle.dumps(function(*arguments))
        except BaseException as error:
            reply = cloudpickle.dumps(_portable(error))
        flush_streams()
        requests.send_bytes(reply)


def not_portable(cause: Any) -> ForkError:
    return ForkError(
        "On macOS a forked process can crash in Apple's libraries, so the function is pickled and "
        f"sent to a new one, and that failed ({cause}). Open files, locks and connections inside "
        f"the function, or {_WITHOUT_ISOLATION}."
    )


def solve_in_new_interpreter(requests: Connection) -> None:
    """Replace this process. The first request is the pickled function, and gets an empty reply."""
    os.set_inheritable(requests.fileno(), True)
    code = f"from {__name__} import _load_and_solve as run; run({requests.fileno()})"
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    os.execve(sys.executable, [sys.executable, "-c", code], os.environ | {"PYTHONPATH": path})


def _load_and_solve(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)
    requests = Connection(descriptor)
    try:
        function = pickle.loads(requests.recv_bytes())
    except Exception as error:
        requests.send_bytes(repr(error).encode())
        return
    requests.send_bytes(b"")
    solve(function, requests)
