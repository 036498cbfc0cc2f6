"""One chain's part of a checkpoint."""

import json
import sqlite3
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_ada.evaluation import checkpoint_format as tables
from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.evaluation.checkpoint_format import StoredDraw, StoredEvaluation, packed
from pymc_ada.evaluation.likelihood import Estimate, Seed
from pymc_ada.evaluation.outputs import Outputs
from pymc_ada.evaluation.restart import Restart
from pymc_ada.evaluation.seeds import CONTINUATION_SLOTS, FIRST_SPARE_SLOT

_DRAW = "INSERT OR IGNORE INTO draws VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"


class NotStoredError(Exception):
    """A run that replays a stored one asked for an estimate that the stored one never made."""


def _row(seed: Seed, point: np.ndarray, estimate: Estimate) -> tuple[Seed, np.ndarray, Estimate]:
    """Prepare a call for storing. Only a search reads its parts, so those of a move are dropped."""
    is_move = seed[2] % CONTINUATION_SLOTS < FIRST_SPARE_SLOT
    return seed, point, estimate._replace(parts=None) if is_move else estimate


class ChainStore:
    """Reads one chain's calls and draws from a checkpoint, and adds new ones.

    Nothing is written until there is something new, so a refused run leaves the file alone.
    `known` holds values of a likelihood with no noise, by point, whichever chain computed them.
    """

    def __init__(
        self, checkpoint: Checkpoint, key: int, start: np.ndarray, known: Mapping[bytes, Estimate]
    ) -> None:
        self.checkpoint, self._key, self._known = checkpoint, key, known
        with checkpoint.reading() as db:
            self.start, self.draws = tables.start(db, key), tables.draws(db, key)
            self.restarts = tables.restarts(db, key, self.draws)
            self.continuations = tables.continuations(db, key)
            self._with_outputs: dict[bytes, list[StoredEvaluation]] = {}
            for call in tables.calls_with_outputs(db):
                self._with_outputs.setdefault(call.point.tobytes(), []).append(call)
            query = "SELECT max(iteration), count(*) FROM evaluations WHERE chain = ?"
            self._last_evaluated, self.earlier_calls = db.execute(query, [key]).fetchone()
        self.is_replaying = False  # Whether every estimate that is asked for must be stored.
        self._start_row = None if self.draws else (key, packed(start))
        self._held: list[tuple[Seed, np.ndarray, Estimate]] = []
        self._layouts: dict[tuple[str, ...], int] = {}

    def find(self, seed: Seed, point: np.ndarray) -> Estimate | None:
        if self._last_evaluated is not None and seed[1] <= self._last_evaluated:
            with self.checkpoint.reading() as db:
                if (estimate := tables.find(db, seed, point)) is not None:
                    return estimate
        return self.find_known(point)

    def find_known(self, point: np.ndarray) -> Estimate | None:
        return self._known.get(point.tobytes())

    def find_outputs(self, point: np.ndarray, value: float | None) -> Outputs | None:
        """Find the outputs of a stored call at this point, preferring one with this value."""
        if not (calls := self._with_outputs.get(point.tobytes())):
            return None
        with self.checkpoint.reading() as db:
            found = tables.find(db, max(calls, key=lambda call: call.value == value).seed, point)
        return found.outputs if found else None

    def evaluations_before_continuation(self) -> list[StoredEvaluation]:
        """The shared ones, and its own before the latest continuation, with unshifted slots."""
        with self.checkpoint.reading() as db:
            found = tables.shared_evaluations(db) + tables.evaluations(db, self._key)
        return [
            call._replace(seed=(*call.seed[:2], call.seed[2] % CONTINUATION_SLOTS))
            for call in found
            if call.seed[2] < len(self.continuations) * CONTINUATION_SLOTS
        ]

    def add(self, seed: Seed, point: np.ndarray, estimate: Estimate) -> None:
        """Store one call at once. Any thread may do so."""
        with self.checkpoint.writing() as db:
            tables.add_evaluations(db, [_row(seed, point, estimate)])

    def hold(self, seed: Seed, point: np.ndarray, estimate: Estimate) -> None:
        """Keep an evaluation until `flush` or the draw, which saves a transaction a draw."""
        self._held.append(_row(seed, point, estimate))

    def flush(self) -> None:
        if self._held:
            with self.checkpoint.writing() as db:
                self._write_held(db)

    def _write_held(self, db: sqlite3.Connection) -> None:
        held, self._held = self._held, []
        tables.add_evaluations(db, held)

    def add_draw(self, iteration: int, draw: StoredDraw, restarts: Sequence[Restart]) -> None:
        """Store a draw, the calls held for it and any restarts, in one transaction."""
        others = None if draw.others is None else packed(draw.others)
        row = self._key, iteration, draw.tuning, packed(draw.point), draw.loglik, others
        with self.checkpoint.writing() as db:
            self._write_held(db)
            if iteration == 0 and self._start_row:
                db.execute("INSERT OR IGNORE INTO chains VALUES (?, ?)", self._start_row)
            for k, (point, value) in enumerate(restarts):
                restart = self._key, k, packed(point), value
                db.execute("INSERT OR IGNORE INTO restarts VALUES (?, ?, ?, ?)", restart)
            layout = self._layout(db, tuple(draw.stats))
            stats, solved = packed(list(draw.stats.values())), tables.packed_results(draw.solved)
            db.execute(_DRAW, (*row, layout, stats, solved))

    def _layout(self, db: sqlite3.Connection, names: tuple[str, ...]) -> int:
        if names not in self._layouts:
            text = [json.dumps(names)]
            db.execute("INSERT OR IGNORE INTO layouts (names) VALUES (?)", text)
            [self._layouts[names]] = db.execute(
                "SELECT id FROM layouts WHERE names = ?", text
            ).fetchone()
        return self._layouts[names]

    def add_continuation(self, iteration: int) -> None:
        with self.checkpoint.writing() as db:
            row = self._key, len(self.continuations) + 1, iteration
            db.execute("INSERT OR IGNORE INTO continuations VALUES (?, ?, ?)", row)
        self.continuations.append(iteration)
