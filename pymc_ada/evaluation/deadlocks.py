"""Noticing that a forked process waits for a thread that only its parent has.

A fork copies every lock and every pool, but no thread besides the one that forked.
"""

import contextlib
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_LOOK_EVERY = 0.03  # Seconds, so that two looks fit into any sensible time limit.
_POOL_LOOKS = 10  # A busy machine can be slow to wake a thread whose helpers have just ended.
_FUTEX = {"x86_64": 202, "aarch64": 98, "ppc64le": 221}  # Linux's system call behind a lock.
_PRIVATE = 128  # Its flag for a lock that no other process can release.
_POOL_MODULES = ("multiprocessing.pool", "concurrent.futures", "distributed", "dask", "queue")
_JOBLIB_WAITS = ("joblib.parallel", "_retrieve")  # It sleeps in a loop, and holds no lock.


class ForkError(RuntimeError):
    """The function cannot run in the process that it was given. That is never a rejection."""


class DeadlockError(Exception):
    """Every thread waits for a lock, with no time limit."""


def _pool_awaited(thread: int) -> tuple[str, Any] | None:
    """The module and the frame in which `thread` waits for others, if there is only the watcher."""
    frames = sys._current_frames()
    # Its own frame would make a cycle, and Python 3.12.1 can crash on collecting the others.
    del frames[threading.get_ident()]
    frame = waiting = frames.get(thread)
    if len(frames) > 1 or frame is None:
        return None
    place = frame.f_globals.get("__name__"), frame.f_code.co_name
    if place != ("threading", "wait"):
        return ("joblib", waiting) if place == _JOBLIB_WAITS else None
    while (module := frame.f_globals.get("__name__", "")) == "threading" and frame.f_back:
        if frame.f_code.co_name == "start":  # Of a thread that has no frame yet.
            return None
        frame = frame.f_back
    return next(((m, waiting) for m in _POOL_MODULES if f"{module}.".startswith(f"{m}.")), None)


def _endless_waits() -> list[str] | None:
    """What changes when any other thread wakes, if all wait as a deadlock does. Only on Linux."""
    states = []
    with contextlib.suppress(OSError, ValueError, KeyError):
        for task in Path("/proc/self/task").iterdir():
            if int(task.name) != threading.get_native_id():
                call, _, flags, _, limit = (task / "syscall").read_text().split()[:5]
                is_lock = int(call) == _FUTEX[platform.machine()] and int(flags, 16) & _PRIVATE
                if not is_lock or int(limit, 16):
                    return None
                states.append((task / "status").read_text().partition("voluntary")[2])
        return states
    return None


def watch(report: Callable[[Exception], None], remedy: str, locks_too: bool = True) -> None:
    """Have a thread `report` once, if the calling one comes to wait for good."""

    def look() -> None:
        before: Any = None
        looks = 0
        while looks < (_POOL_LOOKS if isinstance(before, tuple) else 1):
            time.sleep(_LOOK_EVERY)
            now = _pool_awaited(thread) or (locks_too and _endless_waits())
            before, looks = now, (looks + 1) * bool(now and now == before)
        if isinstance(before, tuple):
            report(
                ForkError(
                    f"The function waits for a pool or a client ({before[0]}) that was made "
                    "before it was forked into a process of its own, where those have no "
                    "threads. " + remedy
                )
            )
        else:
            report(DeadlockError())

    thread = threading.get_ident()
    threading.Thread(target=look, daemon=True).start()


def raise_if_a_pool_is_awaited(remedy: str) -> None:
    """Make a forked process's main thread raise, from now on, if it waits for its parent's pool."""
    errors: list[Exception] = []

    def interrupt(*_: Any) -> None:
        if errors:
            raise errors.pop()

    def report(error: Exception) -> None:
        errors.append(error)
        signal.pthread_kill(thread, signal.SIGURG)

    thread = threading.get_ident()
    if hasattr(os, "fork") and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGURG, interrupt)
        watch(report, remedy, locks_too=False)
