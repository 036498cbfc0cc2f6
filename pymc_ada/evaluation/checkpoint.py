"""Evaluations kept in an SQLite file as they finish. docs/long-runs.md gives the format."""

import contextlib
import json
import math
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate, Seed

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"pADA", "big")
_SCHEMA = (
    "CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        chain INTEGER NOT NULL, iteration INTEGER NOT NULL, slot INTEGER NOT NULL,
        point BLOB NOT NULL, value REAL, detail TEXT NOT NULL,
        PRIMARY KEY (chain, iteration, slot, point)) WITHOUT ROWID""",
    """CREATE TABLE draws (
        chain INTEGER NOT NULL, iteration INTEGER NOT NULL, tuning INTEGER NOT NULL,
        point BLOB NOT NULL, PRIMARY KEY (chain, iteration)) WITHOUT ROWID""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_REMEDIES = {
    "FULL": "the disk is full. Free some space and run again; what is stored is intact",
    "IOERR": "the disk failed or is full. Mend that and run again; what is stored is intact",
    "READONLY": "it is read-only. Copy it to a place where you may write",
    "CANTOPEN": "it cannot be opened. Choose a file in a folder where you may write",
    "NOTADB": "it is not a pymc_ada checkpoint. Choose another path",
    "CORRUPT": "it is damaged or truncated. Restore it from a copy, or choose another path",
}


class CheckpointError(ValueError):
    """A checkpoint cannot be used; the message says why."""


class StoredEvaluation(NamedTuple):
    seed: Seed
    point: np.ndarray
    value: float


def _packed(point: np.ndarray) -> bytes:
    return point.astype("<f8").tobytes()


def _unpacked(blob: bytes) -> np.ndarray:
    return np.frombuffer(blob, "<f8").astype(float)


def _number(stored: float | None) -> float:
    return math.nan if stored is None else stored  # SQLite turns NaN into NULL.


class Checkpoint:
    """Connects when it is used, so it may be closed at any time, as it is before a fork."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._lock = threading.RLock()  # An executor's threads store results too.
        self._draws: list[tuple[Any, ...]] = []
        self._connection: sqlite3.Connection | None = None
        self.path = Path(path).expanduser().absolute()
        _alive.add(self)

    def __del__(self) -> None:
        self.close()  # A connection is part of a cycle, and would linger until it is collected.

    def __reduce__(self) -> tuple[Any, ...]:
        return Checkpoint, (self.path,)

    @property
    def _db(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection = sqlite3.connect(
                self.path, timeout=600, isolation_level=None, check_same_thread=False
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
        with self._explained():
            tables, application, version = self._db.execute(
                "SELECT (SELECT count(*) FROM sqlite_master), application_id, user_version "
                "FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if not tables and self.path.stat().st_size != 1:  # SQLite takes one byte for empty.
                return {}
            if application != _APPLICATION_ID:
                raise self.refuse(_REMEDIES["NOTADB"])
            if version > FORMAT_VERSION:
                raise self.refuse(f"its format, version {version}, needs a newer pymc_ada")
            return {key: json.loads(value) for key, value in self._db.execute("SELECT * FROM run")}

    def version(self) -> int:
        with self._explained():
            return int(self._db.execute("PRAGMA user_version").fetchone()[0])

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
                for statement in _SCHEMA:
                    self._db.execute(statement)
                rows = [(key, json.dumps(value)) for key, value in description.items()]
                self._db.executemany("INSERT INTO run VALUES (?, ?)", rows)
        return self.description()

    def open_for_writing(self) -> None:
        # With a write-ahead log, a commit survives a killed process without waiting for the disk.
        with self._explained():
            for attempts_left in range(1000, -1, -1):
                try:
                    self._db.execute("PRAGMA journal_mode = WAL")
                    break
                except sqlite3.OperationalError as error:
                    # Unlike other statements, this one does not wait for another chain's lock.
                    if error.sqlite_errorname != "SQLITE_BUSY" or not attempts_left:
                        raise
                    threading.Event().wait(0.01)

    def find(self, seed: Seed, point: np.ndarray) -> Estimate | None:
        """The point may differ by rounding, as it does on another machine."""
        query = "SELECT point, value, detail FROM evaluations "
        query += "WHERE chain = ? AND iteration = ? AND slot = ?"
        with self._explained():
            rows = self._db.execute(query, seed).fetchall()
        for stored, value, detail in rows:
            if np.all(np.abs(_unpacked(stored) - point) <= 1e-10 * np.abs(point) + 1e-13):
                return Estimate(_number(value), detail)
        return None

    def store(self, seed: Seed, point: np.ndarray, estimate: Estimate) -> None:
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            row = (*seed, _packed(point), estimate.value, estimate.detail)
            self._db.execute("INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?, ?, ?, ?)", row)
            draws, self._draws = self._draws, []
            self._db.executemany("INSERT OR REPLACE INTO draws VALUES (?, ?, ?, ?)", draws)

    def note_draw(self, chain: int, iteration: int, tuning: bool, point: np.ndarray) -> None:
        """A draw can be replayed from evaluations, so it can wait to go with the next one."""
        with self._lock:
            self._draws.append((chain, iteration, tuning, _packed(point)))

    def was_tuning(self, chain: int, iteration: int) -> bool | None:
        """None if that iteration is not known to have ended."""
        with self._explained():
            query = "SELECT tuning FROM draws WHERE chain = ? AND iteration = ?"
            row = self._db.execute(query, (chain, iteration)).fetchone()
        return None if row is None else bool(row[0])

    def evaluations(self, finite_limit: int | None = None) -> list[StoredEvaluation]:
        """All evaluations in order or, with a limit, the latest finite ones."""
        query = "SELECT chain, iteration, slot, point, value FROM evaluations"
        if finite_limit is not None:
            query += f" WHERE abs(value) < 1e300 ORDER BY iteration DESC LIMIT {finite_limit:d}"
        with self._explained():
            rows = self._db.execute(query).fetchall()
        return [StoredEvaluation(row[:3], _unpacked(row[3]), _number(row[4])) for row in rows]

    def draws(self) -> list[tuple[int, int, bool, np.ndarray]]:
        with self._explained():
            rows = self._db.execute("SELECT * FROM draws").fetchall()
        return [(chain, k, bool(tuning), _unpacked(point)) for chain, k, tuning, point in rows]

    def close(self) -> None:
        with self._lock:
            if self._connection is not None:
                self._connection.close()
            self._connection = None


_alive: weakref.WeakSet[Checkpoint] = weakref.WeakSet()
_held: list[Checkpoint] = []


def fold_logs() -> None:
    """Leave each checkpoint as one file: chains that ended in other processes leave a log."""
    for checkpoint in list(_alive):
        if Path(f"{checkpoint.path}-wal").exists():
            with contextlib.suppress(CheckpointError):
                checkpoint.description()
        checkpoint.close()


def _before_fork() -> None:
    # An SQLite connection carried over a fork can damage the file.
    _held[:] = _alive
    for checkpoint in _held:
        checkpoint._lock.acquire()
        checkpoint.close()


def _after_fork(in_child: bool) -> None:
    while _held:
        checkpoint = _held.pop()
        if in_child:
            checkpoint._lock = threading.RLock()
        else:
            checkpoint._lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
