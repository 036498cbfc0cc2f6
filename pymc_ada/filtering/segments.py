"""A large cloud is cut into segments with random numbers of their own, which threads share out.

The cuts depend on the number of particles alone, so the result is the same for any number of
threads. The threads wait on Python's own locks, which compiled code can take without the GIL.
"""

import contextlib
import ctypes
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import invoke, jit, jit_or_python
from pymc_ada.filtering.arrays import Team, Workspace
from pymc_ada.filtering.rows import copy

SEGMENT = 1024  # Particles. What they share is computed again for each segment.
SEGMENTED_FROM = 4096  # With fewer particles, a step ends before another thread has woken.
_STAGE, _CLOUD, _ACQUIRE, _RELEASE, _CHANGING = range(5)  # The places in `Team.job`.
_START, _DONE = range(2)  # A helper's locks.
_WAIT = 1

_allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_release, _free = (
    ctypes.PYFUNCTYPE(None, ctypes.c_void_p)((name, ctypes.pythonapi))
    for name in ("PyThread_release_lock", "PyThread_free_lock")
)
ALONE = Team(np.zeros(5, np.int64), np.empty((0, 2), np.int64), np.empty((0, 0)))


def segment_starts(particles: int) -> range:
    return range(0, particles if particles >= SEGMENTED_FROM else 0, SEGMENT)


@jit_or_python
def _run_share(stage: Any, cloud: Any, inputs: Any, work: Workspace, share: int) -> None:
    """Run one thread's share of a stage. It keeps the same particles, which stay in its cache."""
    count, threads = len(work.segments), len(work.team.locks) + 1
    for k in range(count * share // threads, count * (share + 1) // threads):
        size = min(SEGMENT, work.size - k * SEGMENT)
        invoke(stage, (cloud[:, k * SEGMENT :], cloud.shape[1], size, inputs, work.segments[k]))


@jit
def _start_helpers(stage: int, cloud: np.ndarray, work: Workspace) -> None:
    job = work.team.job
    job[_STAGE] = stage
    job[_CLOUD] = (cloud.ctypes.data - work.clouds.ctypes.data) // work.clouds.strides[0]
    for locks in work.team.locks:
        invoke(job[_RELEASE], (locks[_START],))


@jit_or_python
def run_segments(stage: Any, cloud: np.ndarray, work: Workspace) -> None:
    """`cloud` is one of `work.clouds`."""
    team = work.team
    if len(team.locks):
        for inputs in team.inputs:
            copy(work.inputs, inputs, 0, team.job[_CHANGING])
        _start_helpers(stage, cloud, work)
    _run_share(stage, cloud, work.inputs, work, 0)
    for locks in team.locks:
        invoke(team.job[_ACQUIRE], (locks[_DONE], _WAIT))


@cached_kernel
def _help(work: Workspace, helper: int) -> None:
    """Run a share of each stage, until the stage is 0."""
    job, locks, inputs = work.team.job, work.team.locks[helper], work.team.inputs[helper]
    while work.size:
        invoke(job[_ACQUIRE], (locks[_START], _WAIT))
        if not job[_STAGE]:
            return
        _run_share(job[_STAGE], work.clouds[job[_CLOUD]], inputs, work, helper + 1)
        invoke(job[_RELEASE], (locks[_DONE],))


@contextlib.contextmanager
def with_helpers(work: Workspace, threads: int, changing: int) -> Iterator[Workspace]:
    """Start threads for a compiled loop. Only the first `changing` inputs differ between steps."""
    helpers = min(threads, len(work.segments)) - 1
    locks = [_allocate() for _ in range(2 * helpers)]
    for lock in locks:
        _acquire(lock, _WAIT)
    addresses = [ctypes.cast(f, ctypes.c_void_p).value for f in (_acquire, _release)]
    team = Team(
        np.array([0, 0, *addresses, changing], np.int64),
        np.array(locks, np.int64).reshape(helpers, 2),
        np.tile(work.inputs, (helpers, 1)),  # A large stage keeps its working values there.
    )
    work, started = work._replace(team=team), []
    try:
        _help(work._replace(size=0), 0)  # Compiles here, where an error would be seen.
        for helper in range(helpers):
            thread = threading.Thread(target=_help, args=(work, helper), daemon=True)
            thread.start()
            started.append(thread)
        yield work
    finally:
        team.job[_STAGE] = 0
        for lock in locks[_START::2]:
            _release(lock)
        for thread in started:
            thread.join()
    for lock in locks:  # After an interruption, a thread that is not in `started` may hold one.
        _free(lock)
