"""The SQLite file that keeps a run as it goes: connections, locks and errors."""

import contextlib
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pymc_ada.evaluation import checkpoint_format

_REMEDIES = {
    "FULL": "the disk is full. Free some space and run again; what is stored is intact",
    "IOERR": "the disk failed or is full. Mend that and run again; what is stored is intact",
    "READONLY": "it is read-only. Copy it to a place where you may write",
    "CANTOPEN": "it cannot be opened. Choose a file in a folder where you may write",
    "NOTADB": "it is not a pymc_ada checkpoint. Choose another path",
    "CORRUPT": "it is damaged or truncated. Restore it from a copy, or choose another path",
}
_LOCK_SECONDS = 600  # For another chain's transaction. Giving up would end a long run.
_BUSY_TRIES, _BUSY_SECONDS = 1000, 0.01  # For the one statement that ignores that limit.


class CheckpointError(ValueError):
    """A checkpoint cannot be used; the message says why."""


class Checkpoint:
    """Connects when it is used, so it may be closed at any time, as it is before a fork."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._lock = threading.RLock()  # An executor's threads store results too.
        self._is_writable = False
        self._connection: sqlite3.Connection | None = None
        self.path = Path(path).expanduser().absolute()
        with _forking:
            _alive.add(self)

    def __del__(self) -> None:
        self.close()  # A connection is part of a cycle, and would linger until it is collected.

    def __reduce__(self) -> tuple[Any, ...]:
        return Checkpoint, (self.path,)

    @property
    def _db(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection = sqlite3.connect(
                self.path, timeout=_LOCK_SECONDS, isolation_level=None, check_same_thread=False
            )
            self._connection.execute("PRAGMA synchronous = NORMAL")
        return self._connection

    def refuse(self, reason: str) -> CheckpointError:
        return CheckpointError(f"checkpoint={str(self.path)!r} cannot be used: {reason}.")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.Error as error:
            kind = (getattr(error, "sqlite_errorname", "") + "__").split("_")[1]
            raise self.refuse(_REMEDIES.get(kind, str(error))) from error

    def is_database(self) -> bool:
        """Whether SQLite takes the file for one of its own, sound or not."""
        try:
            self.description()
        except CheckpointError as error:
            return getattr(error.__cause__, "sqlite_errorname", "") != "SQLITE_NOTADB"
        finally:
            self.close()
        return True

    def description(self) -> dict[str, Any]:
        """What the stored run was; empty for a new file. Writes nothing."""
        with self.reading() as db:
            queries = "SELECT count(*) FROM sqlite_master", "PRAGMA application_id"
            tables, application = (db.execute(query).fetchone()[0] for query in queries)
            version = checkpoint_format.version(db)
            if not tables and self.path.stat().st_size != 1:  # SQLite takes one byte for empty.
                return {}
            if application != checkpoint_format.APPLICATION_ID:
                raise self.refuse(_REMEDIES["NOTADB"])
            if version > checkpoint_format.VERSION:
                raise self.refuse(f"its format, version {version}, needs a newer pymc_ada")
            return checkpoint_format.description(self._db)

    def check_integrity(self) -> None:
        with self._explained():
            [page] = self._db.execute("PRAGMA page_size").fetchone()
            intact = self._db.execute("PRAGMA quick_check").fetchone() == ("ok",)
            if not intact or self.path.stat().st_size % page:
                raise self.refuse(_REMEDIES["CORRUPT"])

    def begin(self, description: dict[str, Any]) -> dict[str, Any]:
        """Make a new file describe this run. Returns the description that the file holds."""
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if not self.description():
                checkpoint_format.create(self._db, description)
        return self.description()

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Open one consistent view, though another process may migrate the file meanwhile."""
        with self._explained():
            if self._db.in_transaction:
                yield self._db
                return
            with self._db:
                self._db.execute("BEGIN")
                yield self._db

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Open one transaction. The first brings a file of an older version up to date."""
        with self._explained():
            if not self._is_writable:
                self._use_write_ahead_log()
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                if not self._is_writable:
                    checkpoint_format.migrate(self._db)
                yield self._db
            self._is_writable = True

    def _use_write_ahead_log(self) -> None:
        # With a write-ahead log, a commit survives a killed process without waiting for the disk.
        with self._explained():
            for attempts_left in range(_BUSY_TRIES, -1, -1):
                try:
                    self._db.execute("PRAGMA journal_mode = WAL")
                    break
                except sqlite3.OperationalError as error:
                    # Unlike other statements, this one does not wait for another chain's lock.
                    if error.sqlite_errorname != "SQLITE_BUSY" or not attempts_left:
                        raise
                    threading.Event().wait(_BUSY_SECONDS)

    def close(self) -> None:
        with self._lock:
            if self._connection is not None:
                self._connection.close()
            self._connection, self._is_writable = None, False


_alive: weakref.WeakSet[Checkpoint] = weakref.WeakSet()
_held: list[Checkpoint] = []
_forking = threading.RLock()  # Guards both, since several threads can fork at once.


def fold_logs() -> None:
    """Leave each checkpoint as one file: chains that ended in other processes leave a log."""
    with _forking:
        checkpoints = list(_alive)
    for checkpoint in checkpoints:
        if Path(f"{checkpoint.path}-wal").exists():
            with contextlib.suppress(CheckpointError):
                checkpoint.description()
        checkpoint.close()


def _before_fork() -> None:
    # An SQLite connection carried over a fork can damage the file.
    _forking.acquire()
    _held[:] = _alive
    for checkpoint in _held:
        checkpoint._lock.acquire()
        checkpoint.close()


def _after_fork(in_child: bool) -> None:
    global _forking
    while _held:
        checkpoint = _held.pop()
        if in_child:
            checkpoint._lock = threading.RLock()
        else:
            checkpoint._lock.release()
    if in_child:
        _forking = threading.RLock()
    else:
        _forking.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
