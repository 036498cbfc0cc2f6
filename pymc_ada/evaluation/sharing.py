"""Evaluations that all chains of a run need, made once by whichever process comes first.

A process claims an evaluation with a file lock, which the system releases if the process dies.
"""

import contextlib
import hashlib
import os
import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from pymc_ada.evaluation import checkpoint_format as tables
from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.evaluation.likelihood import Estimate, Seed

_LOCKS = 64  # Evaluations share these in turn; no batch has as many in flight.
_POLL = 0.002  # Seconds between tries of a lock: short against any call that is worth sharing.
_LONGEST_WAIT = 60.0  # Seconds for the first chain's process to start.


def key_of(*parts: Any) -> int:
    """A number that stands for `parts` in any process, and fits a column of SQLite."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8], "big") >> 1


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:
        shutil.rmtree(folder, ignore_errors=True)


class Meeting:
    """Made with a step, so that the chains of each of its runs can find each other."""

    def __init__(self) -> None:
        self._process, self._thread = os.getpid(), threading.get_ident()
        self.folder = Path(tempfile.gettempdir()) / f"pymc_ada-{uuid.uuid4().hex}"
        self._seed: Any = None
        self._joined: set[int] = set()
        self._memory: dict[Any, Any] = {}
        weakref.finalize(self, _remove, self.folder, self._process)
        _alive.add(self)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_memory": {}, "_joined": set()}

    def clear(self) -> None:
        self._joined, self._memory = set(), {}
        _remove(self.folder, self._process)

    def join(self, seed: Any, chain: int, checkpoint: Checkpoint | None) -> "Shared":
        """A chain that has joined before marks a new run, to which nothing earlier applies."""
        if os.getpid() == self._process:
            if chain in self._joined or seed != self._seed:
                self.clear()
            self._seed = seed
            self._joined.add(chain)
            return Shared(seed, self._memory, checkpoint, None)
        self.folder.mkdir(0o700, exist_ok=True)
        with filelock.FileLock(self.folder / "lock"):
            runs = len(list(self.folder.glob(f"{key_of(seed)}-*")))
            is_new = not runs or (self.folder / f"{key_of(seed)}-{runs}" / f"{chain}").exists()
            folder = self.folder / f"{key_of(seed)}-{runs + is_new}"
            folder.mkdir(exist_ok=True)
            (folder / f"{chain}").touch()
            if checkpoint is None:
                checkpoint = Checkpoint(folder / "evaluations.sqlite")
                checkpoint.begin({"terms": []})
        return Shared(seed, {}, checkpoint, folder)


_alive: weakref.WeakSet[Meeting] = weakref.WeakSet()


def end_meetings() -> None:
    """Forget what the chains of this thread's run shared. Another thread may be in its own run."""
    for meeting in list(_alive):
        if meeting._thread == threading.get_ident():
            meeting.clear()


class Shared:
    """One chain's view of what its run shares. `memory` reaches the chains of this process only."""

    def __init__(
        self, seed: Any, memory: dict[Any, Any], file: Checkpoint | None, folder: Path | None
    ) -> None:
        self.seed, self.memory, self._file, self._folder = seed, memory, file, folder

    def first_start(self, own: np.ndarray, is_first: bool, waits: bool) -> np.ndarray:
        """The start of the first chain, or `own` unless this one `waits` for that."""
        if self._folder is None:
            first = self.memory.setdefault("start", own)
            return first if waits else own
        path = self._folder / "start"
        if is_first:
            unfinished = path.with_suffix(f".{os.getpid()}")
            unfinished.write_bytes(tables.packed(own))
            unfinished.replace(path)
        deadline = time.monotonic() + _LONGEST_WAIT
        while waits and not path.exists() and time.monotonic() < deadline:
            time.sleep(_POLL)
        return tables.unpacked(path.read_bytes()) if waits and path.exists() else own

    def key_from(self, start: np.ndarray) -> int:
        """Return the key of the training that begins at `start`, allowing for rounding."""
        if self._file is not None:
            with self._file.reading() as db:
                start = next(
                    (s for s in tables.starts(db) if tables.is_same_point(s, start)), start
                )
        return key_of(self.seed, start.tolist())

    def find(self, seed: Seed, point: np.ndarray) -> Estimate | None:
        if self._file is None:
            return None
        with self._file.reading() as db:
            return tables.find(db, seed, point)

    def add(self, seed: Seed, point: np.ndarray, estimate: Estimate) -> None:
        if self._file is not None:
            with self._file.writing() as db:
                tables.add_evaluations(db, [(seed, point, estimate)])

    @contextlib.contextmanager
    def _claim(self, number: int, waits: bool) -> Iterator[bool]:
        if self._folder is None:
            yield True
            return
        lock = filelock.FileLock(self._folder / f"lock-{number % _LOCKS}")
        try:
            lock.acquire(blocking=waits, poll_interval=_POLL)
        except filelock.Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def estimates(
        self,
        calls: Sequence[tuple[Seed, np.ndarray]],
        compute: Callable[[list[tuple[Seed, np.ndarray]]], list[Estimate]],
        together: bool,
    ) -> list[Estimate]:
        """`compute` gets those that nobody has, one by one or `together`, and must `add` them."""
        found = [self.find(*call) for call in calls]
        groups = [list(range(len(calls)))] if together else [[k] for k in range(len(calls))]
        for waits in (False, True):  # First what is free, and then what others had claimed.
            for group in groups:
                if all(found[k] is not None for k in group):
                    continue
                with self._claim(group[0], waits) as is_ours:
                    for k in group if is_ours and self._folder else ():
                        found[k] = self.find(*calls[k])
                    if missing := [k for k in group if is_ours and found[k] is None]:
                        for k, estimate in zip(missing, compute([calls[k] for k in missing])):
                            found[k] = estimate
        return [estimate for estimate in found if estimate is not None]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
