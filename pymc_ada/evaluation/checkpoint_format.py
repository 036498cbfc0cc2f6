"""The tables of a checkpoint, and the only code that knows its older versions.

docs/formats.md describes the format. Each function takes an open connection.
"""

import ast
import json
import math
import sqlite3
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate, Particles, Seed, Solved, most_particles
from pymc_ada.evaluation.outputs import decoded, encoded
from pymc_ada.evaluation.restart import Restart
from pymc_ada.evaluation.seeds import PROPOSAL_SLOT

VERSION = 11
APPLICATION_ID = int.from_bytes(b"pADA", "big")

# Versions 1 and 2 have these tables, and differ only in the tuning that filled them.
_FIRST_TABLES = (
    "CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        chain INTEGER NOT NULL, iteration INTEGER NOT NULL, slot INTEGER NOT NULL,
        point BLOB NOT NULL, value REAL, detail TEXT NOT NULL,
        PRIMARY KEY (chain, iteration, slot, point)) WITHOUT ROWID""",
    """CREATE TABLE draws (
        chain INTEGER NOT NULL, iteration INTEGER NOT NULL, tuning INTEGER NOT NULL,
        point BLOB NOT NULL, PRIMARY KEY (chain, iteration)) WITHOUT ROWID""",
    f"PRAGMA application_id = {APPLICATION_ID}",
)
_TO_VERSION_3 = (
    "ALTER TABLE evaluations ADD COLUMN terms BLOB",
    "ALTER TABLE evaluations ADD COLUMN outputs BLOB",
    "ALTER TABLE draws ADD COLUMN loglik REAL",
    "ALTER TABLE draws ADD COLUMN others BLOB",
    "ALTER TABLE draws ADD COLUMN layout INTEGER",
    "ALTER TABLE draws ADD COLUMN stats BLOB",
    "CREATE TABLE layouts (id INTEGER PRIMARY KEY, names TEXT NOT NULL UNIQUE)",
    "CREATE TABLE chains (chain INTEGER PRIMARY KEY, start BLOB NOT NULL)",
    """CREATE TABLE continuations (
        chain INTEGER NOT NULL, number INTEGER NOT NULL, iteration INTEGER NOT NULL,
        PRIMARY KEY (chain, number))""",
)
_TO_VERSION_4 = ("ALTER TABLE evaluations ADD COLUMN particles INTEGER NOT NULL DEFAULT 0",)
_TO_VERSION_5 = ("ALTER TABLE evaluations ADD COLUMN term_particles BLOB",)
# Version 6 is the first to fill `outputs`.
_TO_VERSION_7 = ("ALTER TABLE evaluations ADD COLUMN inputs BLOB",)
_TO_VERSION_8 = (
    "ALTER TABLE evaluations ADD COLUMN solved BLOB",
    "ALTER TABLE draws ADD COLUMN solved BLOB",
)
_TO_VERSION_9 = ("ALTER TABLE evaluations ADD COLUMN parts BLOB",)
_TO_VERSION_10 = (
    """CREATE TABLE restarts (
        chain INTEGER NOT NULL, number INTEGER NOT NULL, point BLOB NOT NULL, log_posterior REAL,
        PRIMARY KEY (chain, number))""",
)
_TO_VERSION_11 = ("ALTER TABLE evaluations ADD COLUMN log_prior REAL",)
_UPGRADES = {3: _TO_VERSION_3, 4: _TO_VERSION_4, 5: _TO_VERSION_5, 7: _TO_VERSION_7}
_UPGRADES |= {8: _TO_VERSION_8, 9: _TO_VERSION_9, 10: _TO_VERSION_10, 11: _TO_VERSION_11}
_FIRST_FILTER_DEFAULTS = {
    "particles": 1000,
    "resampling": "systematic",
    "ess_threshold": 1.0,
    "replicates": 1,
}


class StoredEvaluation(NamedTuple):
    seed: Seed
    point: np.ndarray
    value: float
    particles: Particles = 0  # Like the next, as in an `Estimate`.
    terms: tuple[float, ...] = ()
    solved: Solved = ()


class StoredDraw(NamedTuple):
    point: np.ndarray
    tuning: bool
    loglik: float | None  # The estimate that the chain holds for it.
    stats: dict[str, float]  # Those that are known.
    others: np.ndarray | None = None  # The variables of other steps, flattened.
    proposal: StoredEvaluation | None = None  # Only where `stats` lacks it.
    solved: Solved = ()  # Only where they are needed, and differ from the draw's before.


def packed(values: Any) -> bytes:
    return np.asarray(values, "<f8").tobytes()


def unpacked(blob: bytes) -> np.ndarray:
    return np.frombuffer(blob, "<f8").astype(float)


def packed_results(solved: Solved) -> bytes | None:
    return encoded({str(k): array for k, array in enumerate(solved)}) if solved else None


def _results(blob: bytes | None) -> Solved:
    return tuple(np.array(array) for array in (decoded(blob) or {}).values())


def _solved_column(db: sqlite3.Connection) -> str:
    return "solved" if version(db) >= 8 else "NULL"


def number(stored: float | None) -> float:
    return math.nan if stored is None else stored  # SQLite turns NaN into NULL.


def version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _upgrades_from(old: int) -> list[str]:
    statements = [statement for new, some in _UPGRADES.items() if new > old for statement in some]
    return [*statements, f"PRAGMA user_version = {VERSION}"]


def create(db: sqlite3.Connection, description: dict[str, Any]) -> None:
    for statement in [*_FIRST_TABLES, *_upgrades_from(2)]:
        db.execute(statement)
    _write_description(db, description)


def _write_description(db: sqlite3.Connection, description: dict[str, Any]) -> None:
    rows = [(key, json.dumps(value)) for key, value in description.items()]
    db.executemany("INSERT OR REPLACE INTO run VALUES (?, ?)", rows)


def migrate(db: sqlite3.Connection) -> None:
    """Inside a transaction. It only adds, so nothing that is stored can be lost."""
    if (old := version(db)) < VERSION:
        _write_description(db, description(db))
        for statement in _upgrades_from(old):
            db.execute(statement)


def description(db: sqlite3.Connection) -> dict[str, Any]:
    stored = {key: json.loads(value) for key, value in db.execute("SELECT * FROM run")}
    if "terms" in stored:
        return stored
    terms = []
    for effort in stored["effort"]:  # Empty, or such as "(1000, 'systematic', 1.0) x 1".
        values = ast.literal_eval(effort.replace(") x ", ", ") + ")") if effort else ()
        terms.append(dict(zip(_FIRST_FILTER_DEFAULTS, values)))
    defaults = _FIRST_FILTER_DEFAULTS | {"refresh": False, "selector": "tree"}
    unknown = dict.fromkeys(("definitions", "environment", "place"))
    return stored | {"terms": terms, "streams": [1] * len(terms), "defaults": defaults} | unknown


def _later_columns(db: sqlite3.Connection) -> str:
    by_version = {4: "particles, NULL, NULL", 5: "particles, term_particles, terms"}
    return by_version.get(min(version(db), 5), "0, NULL, NULL")


def _particles_and_terms(
    most: int, by_term: bytes | None, terms: bytes | None
) -> tuple[Particles, tuple[float, ...]]:
    particles = tuple(map(int, unpacked(by_term))) if by_term else most
    return particles, tuple(unpacked(terms).tolist()) if terms else ()


def evaluations(db: sqlite3.Connection, chain: int | None = None) -> list[StoredEvaluation]:
    later = f"{_later_columns(db)}, {_solved_column(db)}"
    query = f"SELECT chain, iteration, slot, point, value, {later} FROM evaluations"
    rows = db.execute(query) if chain is None else db.execute(f"{query} WHERE chain = ?", [chain])
    return [
        StoredEvaluation(
            row[:3],
            unpacked(row[3]),
            number(row[4]),
            *_particles_and_terms(*row[5:8]),
            _results(row[8]),
        )
        for row in rows
    ]


def shared_keys(db: sqlite3.Connection) -> list[int]:
    """Return the keys of the trainings that chains share, which have calls and no draws."""
    query = "SELECT DISTINCT chain FROM evaluations EXCEPT SELECT DISTINCT chain FROM draws"
    return [key for [key] in db.execute(query)]


def shared_count(db: sqlite3.Connection) -> int:
    query = "SELECT count(*) FROM evaluations WHERE chain NOT IN (SELECT chain FROM draws)"
    return int(db.execute(query).fetchone()[0])


def shared_evaluations(db: sqlite3.Connection) -> list[StoredEvaluation]:
    return [call for key in shared_keys(db) for call in evaluations(db, key)]


def is_same_point(stored: np.ndarray, point: np.ndarray) -> bool:
    """Compare two points up to rounding, which differs between machines."""
    return bool(np.all(np.abs(stored - point) <= 1e-10 * np.abs(point) + 1e-13))


def find(db: sqlite3.Connection, seed: Seed, point: np.ndarray) -> Estimate | None:
    outputs = "outputs" if version(db) >= 6 else "NULL"
    in_parts = "parts" if version(db) >= 9 else "NULL"
    later = f"{outputs}, {_solved_column(db)}, {in_parts}, {_later_columns(db)}"
    query = f"SELECT point, value, detail, {later} FROM evaluations "
    query += "WHERE chain = ? AND iteration = ? AND slot = ?"
    for stored, value, detail, blob, solved, parts, *rest in db.execute(query, seed).fetchall():
        if is_same_point(unpacked(stored), point):
            estimate = Estimate(number(value), detail, 0, *_particles_and_terms(*rest))
            parts = unpacked(parts) if parts else None
            return estimate._replace(outputs=decoded(blob), solved=_results(solved), parts=parts)
    return None


def calls_with_outputs(db: sqlite3.Connection) -> list[StoredEvaluation]:
    query = "SELECT chain, iteration, slot, point, value FROM evaluations WHERE outputs IS NOT NULL"
    rows = db.execute(query) if version(db) >= 6 else ()
    return [StoredEvaluation(row[:3], unpacked(row[3]), row[4]) for row in rows]


def solver_calls(db: sqlite3.Connection) -> list[tuple[np.ndarray, float, Solved]]:
    """Read each call's natural values, flattened, with its log posterior and its results.

    Before version 11 no log prior was stored, so the log-likelihood stands for the log posterior.
    """
    has_priors = "SELECT count(log_prior) = count(inputs) FROM evaluations"
    is_whole = version(db) >= 11 and db.execute(has_priors).fetchone()[0]
    value = "value + log_prior" if is_whole else "value"
    query = f"SELECT inputs, {value}, solved FROM evaluations WHERE inputs IS NOT NULL"
    rows = db.execute(query) if version(db) >= 9 else ()
    return [(unpacked(inputs), number(value), _results(solved)) for inputs, value, solved in rows]


def _columns(estimate: Estimate) -> tuple[Any, ...]:
    particles, terms = estimate.particles, packed(estimate.terms) if estimate.terms else None
    by_term = None if isinstance(particles, int) else packed(particles)
    outputs = encoded(estimate.outputs) if estimate.outputs else None
    parts = None if estimate.parts is None else packed(estimate.parts)
    natural = None if estimate.natural is None else packed(estimate.natural)
    returned = terms, outputs, packed_results(estimate.solved), parts, natural, estimate.log_prior
    return estimate.value, estimate.detail, most_particles(particles), by_term, *returned


def add_evaluations(db: sqlite3.Connection, calls: list[tuple[Seed, np.ndarray, Estimate]]) -> None:
    db.executemany(
        "INSERT OR IGNORE INTO evaluations "
        "(chain, iteration, slot, point, value, detail, particles, term_particles, terms, outputs, "
        "solved, parts, inputs, log_prior) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [(*seed, packed(point), *_columns(estimate)) for seed, point, estimate in calls],
    )


def points(db: sqlite3.Connection) -> list[tuple[int, bool, np.ndarray]]:
    """The draws of all chains: each one's iteration, whether it was tuning, and its point."""
    rows = db.execute("SELECT iteration, tuning, point FROM draws")
    return [(iteration, bool(tuning), unpacked(point)) for iteration, tuning, point in rows]


def latest_stats(db: sqlite3.Connection) -> list[dict[str, float]]:
    """Read the stats of each chain's last draw."""
    query = (
        "SELECT names, stats FROM draws JOIN layouts ON layout = id "
        "WHERE iteration = (SELECT max(iteration) FROM draws AS own WHERE own.chain = draws.chain)"
    )
    rows = db.execute(query) if version(db) >= 3 else ()
    return [dict(zip(json.loads(names), unpacked(stats).tolist())) for names, stats in rows]


def end_of_tuning(db: sqlite3.Connection) -> tuple[float, float]:
    """The last iteration in which any chain was tuning, and the first in which any was not."""
    [last] = db.execute("SELECT max(iteration) FROM draws WHERE tuning").fetchone()
    [first] = db.execute("SELECT min(iteration) FROM draws WHERE NOT tuning").fetchone()
    return -1 if last is None else last, math.inf if first is None else first


def start(db: sqlite3.Connection, chain: int) -> np.ndarray | None:
    query = "SELECT start FROM chains WHERE chain = ?"
    row = db.execute(query, [chain]).fetchone() if version(db) >= 3 else None
    return unpacked(row[0]) if row else None


def starts(db: sqlite3.Connection) -> list[np.ndarray]:
    rows = db.execute("SELECT start FROM chains") if version(db) >= 3 else ()
    return [unpacked(blob) for [blob] in rows]


def continuations(db: sqlite3.Connection, chain: int) -> list[int]:
    query = "SELECT iteration FROM continuations WHERE chain = ? ORDER BY number"
    return [row[0] for row in db.execute(query, [chain])] if version(db) >= 3 else []


def restarts(db: sqlite3.Connection, chain: int, stored: list[StoredDraw]) -> list[Restart]:
    """Read a chain's restarts. Before version 10, the stats of kept draw k held restart k."""
    query = "SELECT point, log_posterior FROM restarts WHERE chain = ? ORDER BY number"
    rows = db.execute(query, [chain]) if version(db) >= 10 else ()
    found = [Restart(unpacked(point), number(value)) for point, value in rows]
    for stats in () if found else (draw.stats for draw in stored):
        if not math.isnan(value := stats.get("restart_log_posterior", math.nan)):
            point = [x for name, x in stats.items() if name.startswith("restart:")]
            found.append(Restart(np.array(point), value))
    return found


def draws(db: sqlite3.Connection, chain: int) -> list[StoredDraw]:
    """Read a chain's draws in order, from its first iteration."""
    has_stats = version(db) >= 3
    added = "loglik, others, layout, stats" if has_stats else "NULL, NULL, NULL, NULL"
    columns = f"point, tuning, {_solved_column(db)}, {added}"
    query = f"SELECT {columns} FROM draws WHERE chain = ? ORDER BY iteration"
    rows = db.execute(query, [chain]).fetchall()
    layouts = db.execute("SELECT * FROM layouts").fetchall() if has_stats else []
    names = {layout: json.loads(text) for layout, text in layouts}
    bare = [(unpacked(row[0]), bool(row[1])) for row in rows if row[-1] is None]
    return _completed(bare, evaluations(db, chain) if bare else []) + [
        StoredDraw(
            unpacked(point),
            bool(tuning),
            loglik,
            dict(zip(names[layout], unpacked(stats).tolist())),
            None if others is None else unpacked(others),
            solved=_results(solved),
        )
        for point, tuning, solved, loglik, others, layout, stats in rows[len(bare) :]
    ]


def _completed(
    bare: list[tuple[np.ndarray, bool]], calls: list[StoredEvaluation]
) -> list[StoredDraw]:
    """Draws of versions 1 and 2, with what the evaluations of their iterations tell of them."""
    by_iteration = defaultdict(list)
    for call in calls:
        by_iteration[call.seed[1]].append(call)
    completed: list[StoredDraw] = []
    for iteration, (point, tuning) in enumerate(bare):
        own = by_iteration[iteration]
        here = [call.value for call in own if np.array_equal(call.point, point)]
        loglik = here[0] if here and math.isfinite(here[0]) else None
        if completed and np.array_equal(completed[-1].point, point):
            loglik = completed[-1].loglik
        # Workers leave several evaluations in a slot, of which the chain used one.
        proposals = [call for call in own if call.seed[2] == PROPOSAL_SLOT]
        stats = {"likelihood_calls": float(len({call.seed[2] for call in own}))}
        proposal = proposals[0] if len(proposals) == 1 else None
        completed.append(StoredDraw(point, tuning, loglik, stats, proposal=proposal))
    return completed
