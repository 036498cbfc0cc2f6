"""Reading a finished run, or a checkpoint, as training data."""

import os
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group
from pymc_ada.evaluation import checkpoint_format
from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.evaluation.likelihood import has_as_many
from pymc_ada.evaluation.recorded_run import RecordedRun, SolverCalls
from pymc_ada.judging.causes import is_search_flagged
from pymc_ada.mcmc.proposal import Route
from pymc_ada.results.format import (
    ORIGIN,
    PROPOSAL,
    RESTART,
    SKETCH,
    TERM_LOGLIK,
    TERM_PARTICLES,
    Flag,
    Row,
    flags_of,
)
from pymc_ada.results.reading import (
    chosen_particles,
    kept_solvers,
    netcdf_result,
    own_stats,
    recorded_points,
)
from pymc_ada.results.solver_calls import best_first, solver_calls_in, stacked_calls
from pymc_ada.reuse.stored_calls import STRICT_CHECKS, latest_finite
from pymc_ada.tuning.evaluations import term_table
from pymc_ada.tuning.search.multistart import Agreement
from pymc_ada.tuning.trained import Searched, Stage

_ENOUGH_DRAWS = 200  # To show a posterior. Tuning mostly repeats one point, so it is a last resort.


def read_run(run: Any) -> RecordedRun:
    """Read the evaluations of a finished or interrupted run as arrays.

    Parameters
    ----------
    run : result, str or path
        A result of any step of this package, its netCDF file, or a checkpoint.

    Returns
    -------
    RecordedRun
        One row for each proposal, on PyMC's unconstrained scale.
    """
    if isinstance(run, RecordedRun):
        return run
    if not isinstance(run, str | os.PathLike):
        return _from_result(run)
    # Only SQLite may open a checkpoint: closing any other handle drops this process's locks.
    if (checkpoint := Checkpoint(run)).path.is_file() and checkpoint.is_database():
        return _from_checkpoint(checkpoint)
    with netcdf_result(run, "training", "a pymc_ada checkpoint, nor ") as result:
        return _from_result(result)


def _from_result(result: Any) -> RecordedRun:
    stats = own_stats(result, "training")
    labels, proposals = recorded_points(stats, PROPOSAL)
    _, origins = recorded_points(stats, ORIGIN)
    loglik, compared, route = (
        stats[name].values.ravel() for name in ("proposal_loglik", "compared_loglik", "route")
    )
    example, posterior = None, group(result, "posterior")
    if posterior is not None:
        # The origin of one iteration is the draw of the one before.
        place = {dim: stats[dim].values[0] for dim in ("chain", "draw")}
        consecutive = np.diff(stats["draw"].values[:2]).tolist() == [1]
        if consecutive and all(
            value in posterior.indexes.get(dim, ()) for dim, value in place.items()
        ):
            example = origins[1], {str(k): v.values for k, v in posterior.sel(place).items()}
    fingerprint = float(stats["data_fingerprint"].max())
    calls = int(stats["calls_so_far"].max("draw").sum())
    walked = route == Route.METROPOLIS
    stand_ins = np.where(route == Route.SURROGATE, stats["surrogate_loglik"].values.ravel(), np.nan)
    names, terms = _by_term(stats, TERM_LOGLIK)
    counts = _by_term(stats, TERM_PARTICLES)[1]
    particles = chosen_particles(stats) if counts is None else _whole(counts[-1])
    sketch = tuple(float(stats[name].max()) for name in SKETCH if name in stats)
    last = {name: x.values[:, -1] for name, x in stats.items() if x.ndim == 2}
    rows = [dict(zip(map(str, last), values)) for values in zip(*last.values())]
    error = float(stats["surrogate_error"].max()) if (route == Route.SURROGATE).any() else 0.0
    return RecordedRun(
        labels=labels,
        proposals=proposals,
        loglik=loglik,
        origins=origins,
        compared_loglik=compared,
        draws=origins,
        calls=calls,
        _walked=walked,
        _fingerprint=fingerprint,
        _example=example,
        _stand_ins=stand_ins,
        _particles=particles,
        _terms=terms,
        _term_names=names,
        _sketch=sketch,
        _is_search_doubted=is_search_flagged(rows),
        _kept_results=kept_solvers(result),
        _solver_calls=_with_search(solver_calls_in(result), rows),
        _stand_in_error=error,
        _is_settled=_is_settled(rows),
        _ends=_ends(stats),
    )


def _ends(stats: xr.Dataset) -> np.ndarray | None:
    """Read the local optima at which the search's ascents ended."""
    ends = _by_term(stats.isel(chain=[0]), RESTART)[1]
    return None if ends is None else ends[np.isfinite(ends).all(1)]


def _is_settled(rows: Sequence[Row]) -> bool:
    """Whether the search ended with one mode. `rows` are the stats of each chain's last draw."""
    has_one_mode = all(row.get("modes") == 1 and row["stage"] > Stage.SEARCH for row in rows)
    return bool(rows) and has_one_mode and not is_search_flagged(rows)


def _with_search(calls: SolverCalls | None, rows: Sequence[Row]) -> SolverCalls | None:
    return calls and calls._replace(is_search_settled=_is_settled(rows))


def _solver_calls_of(db: sqlite3.Connection, example: Mapping[str, Any]) -> SolverCalls | None:
    """`example` holds natural values of the variables."""
    stored = checkpoint_format.solver_calls(db)
    values, solved = np.array([call[1] for call in stored]), [call[2] for call in stored]
    rows, ends = best_first(values, solved), np.cumsum(list(map(np.size, example.values())))
    natural = [
        {
            name: part.reshape(np.shape(like))
            for (name, like), part in zip(example.items(), np.split(stored[k][0], ends))
        }
        for k in rows
    ]
    return stacked_calls(natural, [solved[k] for k in rows])


def _by_term(stats: xr.Dataset, prefix: str) -> tuple[tuple[str, ...], np.ndarray | None]:
    if not any(str(name).startswith(prefix) for name in stats.data_vars):
        return (), None
    names, columns = recorded_points(stats, prefix)
    return tuple(names), columns


def _whole(counts: np.ndarray) -> tuple[int, ...]:
    return tuple(max(int(count), 0) for count in counts)


def _from_checkpoint(checkpoint: Checkpoint) -> RecordedRun:
    try:
        described = checkpoint.description()
        checkpoint.check_integrity()
        with checkpoint.reading() as db:
            draws = checkpoint_format.points(db) if described else []
            if not draws:
                raise checkpoint.refuse("it holds no draws to train on yet")
            evaluations = checkpoint_format.evaluations(db)
            shared, rows = checkpoint_format.shared_keys(db), checkpoint_format.latest_stats(db)
            of_solvers = _solver_calls_of(db, described["probe_values"])
    finally:
        checkpoint.close()
    # A run that was still tuning has only its latest states to show where the posterior is.
    is_short = sum(not tuning for _, tuning, _ in draws) < _ENOUGH_DRAWS
    late = max(iteration for iteration, _, _ in draws) / 2 if is_short else np.inf
    kept = np.array([point for k, tuning, point in draws if not tuning or k >= late])
    # The search may have had fewer particles, and the trials of a count more.
    latest = [call for call in evaluations if call.seed[0] not in shared] or evaluations
    particles = max(latest, key=lambda call: call.seed[1]).particles if latest else 0
    calls = len(evaluations)
    evaluations = [e for e in evaluations if has_as_many(e.particles, particles)]
    count = len(described["terms"])
    proposals = np.array([evaluation.point for evaluation in evaluations])
    loglik = np.array([evaluation.value for evaluation in evaluations])
    loglik[loglik == np.inf] = np.nan
    example = np.array(described["probe"]), described["probe_values"]
    unknown = np.full(proposals.shape, np.nan)
    return RecordedRun(
        described["variables"],
        proposals,
        loglik,
        unknown,
        unknown[:, 0],
        kept,
        calls,
        np.zeros(len(loglik), bool),
        described["data"],
        example,
        _particles=particles,
        _terms=term_table([e.terms for e in evaluations], count) if count > 1 else None,
        _term_names=tuple(described.get("term_names", ())),
        _sketch=tuple(described.get("data_sketch", ())),
        _seeded_calls=tuple(latest_finite(evaluations, STRICT_CHECKS)),
        _term_options=tuple(described["terms"]),
        _is_search_doubted=is_search_flagged(rows),
        _kept_results=bool(described.get("solvers")),
        _solver_calls=_with_search(of_solvers, rows),
        _is_settled=_is_settled(rows)
        and all(row.get("best_ends") == row["restarts"] for row in rows),
    )


def searched_of(stats: Mapping[str, float]) -> Searched:
    """What the stats of a stored draw record of the search. An older format lacks some."""
    flags = flags_of(stats)
    ascents, modes = (max(int(stats.get(name, 0)), 0) for name in ("restarts", "modes"))
    best, lone = (int(stats.get(name, -1)) for name in ("best_ends", "lone_ends"))
    agreement = Agreement(best, lone, Flag.UNCONFIRMED not in flags)
    caveats = Flag.MORE_MODES in flags, Flag.SEARCH_CUT in flags
    return Searched(ascents, modes, agreement, *caveats, int(stats.get("search_calls", -1)))
