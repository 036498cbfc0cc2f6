"""Reading a finished run, or a checkpoint, as training data."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group
from pymc_ada.evaluation import checkpoint_format
from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.evaluation.checkpoint_format import StoredEvaluation
from pymc_ada.evaluation.likelihood import has_as_many, most_particles
from pymc_ada.evaluation.recorded_run import RecordedRun, SolverCalls
from pymc_ada.mcmc.proposal import Route
from pymc_ada.model.target import Target
from pymc_ada.steps import solver_calls
from pymc_ada.steps import stats as stat_format
from pymc_ada.steps.causes import Row, doubts_search
from pymc_ada.steps.stored_calls import STRICT_CHECKS, Repeater, latest_finite
from pymc_ada.tuning.evaluations import term_table
from pymc_ada.tuning.start import OtherLikelihoodError
from pymc_ada.tuning.trained import Stage

_RECORD_AGAIN = "Record a run of this model, or leave training= out and the step trains itself."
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


@contextlib.contextmanager
def netcdf_result(name: Any, argument: str, otherwise: str = "") -> Iterator[Any]:
    path, given = Path(name).expanduser(), f"{argument}={str(name)!r}"
    if not path.is_file():
        raise FileNotFoundError(f"{given} is not a file: check the path.")
    is_netcdf = not Checkpoint(path).is_database()
    if is_netcdf:
        with path.open("rb") as file:
            is_netcdf = file.read(4) == b"\x89HDF"
    if not is_netcdf:
        raise ValueError(
            f"{given} is not {otherwise}a netCDF file: pass such a file, or the result of "
            "pm.sample."
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf") as result:
            yield result
    except OSError as error:
        raise ValueError(
            f"{given} is damaged or truncated ({error}): restore it from a copy."
        ) from error


def by_chain_and_draw(dataset: xr.Dataset) -> xr.Dataset:
    """Also if one of either was selected."""
    dataset = dataset.expand_dims([dim for dim in ("chain", "draw") if dim not in dataset.dims])
    return dataset.transpose("chain", "draw", ...)


def own_stats(result: Any, argument: str = "result") -> xr.Dataset:
    """The sample_stats of a run of one of this package's steps."""
    stats = stat_format.sample_stats(result)
    if stats is None or "ada_format" not in stats or not stats["ada_format"].size:
        raise ValueError(
            f"{argument}= got a {type(result).__name__} with no recorded proposals: pass what "
            "pm.sample returned for ada.PMCMC, MCWM, DA or ADA, with its sample_stats."
        )
    if (version := int(stats["ada_format"].max())) > stat_format.FORMAT_VERSION:
        raise ValueError(f"{argument}= is in format {version}: read it with a newer pymc_ada.")
    stats = by_chain_and_draw(stats)
    if stats["ada_format"].ndim > 2:
        raise ValueError(f"{argument}= was made by several steps of pymc_ada: pass a run of one.")
    return stats


def recorded_points(stats: xr.Dataset, prefix: str) -> tuple[list[str], np.ndarray]:
    names = sorted(str(name) for name in stats.data_vars if str(name).startswith(prefix))
    columns = [stats[name].values.ravel() for name in names]
    return [name.removeprefix(prefix) for name in names], np.column_stack(columns)


def chosen_particles(stats: xr.Dataset) -> int:
    """The number that tuning chose, or 0."""
    return max(int(stats["particles"].max()), 0) if "particles" in stats else 0


def _from_result(result: Any) -> RecordedRun:
    stats = own_stats(result, "training")
    labels, proposals = recorded_points(stats, stat_format.PROPOSAL)
    _, origins = recorded_points(stats, stat_format.ORIGIN)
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
    known = labels, proposals, loglik, origins, compared, origins, calls
    names, terms = _by_term(stats, stat_format.TERM_LOGLIK)
    counts = _by_term(stats, stat_format.TERM_PARTICLES)[1]
    particles = chosen_particles(stats) if counts is None else _whole(counts[-1])
    sketch = tuple(float(stats[name].max()) for name in stat_format.SKETCH if name in stats)
    run = RecordedRun(*known, walked, fingerprint, example, stand_ins, particles, terms, names)
    last = {name: x.values[:, -1] for name, x in stats.items() if x.ndim == 2}
    rows = [dict(zip(map(str, last), values)) for values in zip(*last.values())]
    kept = bool(np.any(stats.get("ada_solvers", 0) > 0))
    error = float(stats["surrogate_error"].max()) if (route == Route.SURROGATE).any() else 0.0
    return replace(
        run,
        _sketch=sketch,
        _is_search_doubted=doubts_search(rows),
        _kept_results=kept,
        _solver_calls=_with_search(solver_calls.of_result(result), rows),
        _stand_in_error=error,
        _is_settled=_is_settled(rows),
        _ends=_ends(stats),
    )


def _ends(stats: xr.Dataset) -> np.ndarray | None:
    """Of the search's ascents."""
    ends = _by_term(stats.isel(chain=[0]), stat_format.RESTART)[1]
    return None if ends is None else ends[np.isfinite(ends).all(1)]


def _is_settled(rows: Sequence[Row]) -> bool:
    """Whether the search ended with one mode. `rows` are the stats of each chain's last draw."""
    has_one_mode = all(row.get("modes") == 1 and row["stage"] > Stage.SEARCH for row in rows)
    return bool(rows) and has_one_mode and not doubts_search(rows)


def _with_search(calls: SolverCalls | None, rows: Sequence[Row]) -> SolverCalls | None:
    return calls and calls._replace(is_search_settled=_is_settled(rows))


def _solver_calls_of(db: sqlite3.Connection, example: Mapping[str, Any]) -> SolverCalls | None:
    """`example` holds natural values of the variables."""
    stored = checkpoint_format.solver_calls(db)
    values, solved = np.array([call[1] for call in stored]), [call[2] for call in stored]
    rows, ends = (
        solver_calls.best_first(values, solved),
        np.cumsum(list(map(np.size, example.values()))),
    )
    natural = [
        {
            name: part.reshape(np.shape(like))
            for (name, like), part in zip(example.items(), np.split(stored[k][0], ends))
        }
        for k in rows
    ]
    return solver_calls.stacked(natural, [solved[k] for k in rows])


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
        _is_search_doubted=doubts_search(rows),
        _kept_results=bool(described.get("solvers")),
        _solver_calls=_with_search(of_solvers, rows),
        _is_settled=_is_settled(rows)
        and all(row.get("best_ends") == row["restarts"] for row in rows),
    )


def _with_terms_in_order(run: RecordedRun, target: Target) -> RecordedRun:
    """Without the terms' own values if the model's terms are other ones."""
    terms = target.split.likelihood().terms
    names = stat_format.point_stats("", [term.name for term in terms])
    recorded = stat_format.point_stats("", run._term_names)
    if run._terms is None or sorted(recorded) != sorted(names):
        return replace(run, _particles=most_particles(run._particles), _terms=None)
    order, particles = [recorded.index(name) for name in names], run._particles
    if not isinstance(particles, int):
        particles = tuple(particles[k] for k in order)
    return replace(run, _particles=particles, _terms=run._terms[:, order], _term_names=tuple(names))


def _calls_show_same_data(run: RecordedRun, target: Target, order: list[int]) -> bool:
    """A result holds no seeds, so its calls can be repeated only if they have no noise."""
    calls = list(run._seeded_calls)
    if not calls and not target.split.likelihood().noisy:
        calls = [StoredEvaluation((0, 0, 0), *call) for call in zip(run.proposals, run.loglik)]
    calls = [call._replace(point=call.point[order]) for call in calls]
    return Repeater(target, run._term_options).shows_same_data(calls)


def matched(run: RecordedRun, target: Target, argument: str = "training") -> RecordedRun:
    """`run` with its columns in the target's order, if it is a run of the same problem."""
    remedy = _RECORD_AGAIN if argument == "training" else "Pass its own model as model=."
    labels = stat_format.point_stats("", target.labels)
    recorded = stat_format.point_stats("", run.labels)
    if sorted(labels) != sorted(recorded):
        raise OtherLikelihoodError(
            f"{argument}= sampled the variables {run.labels}, and this step samples "
            f"{target.labels}. {remedy}"
        )
    order, data = [recorded.index(label) for label in labels], target.split.data_identity()
    is_same = data.matches(run._data)
    if not (_calls_show_same_data(run, target, order) if is_same is None else is_same):
        raise OtherLikelihoodError(f"{argument}= was recorded on other data. {remedy}")
    run = replace(run, _fingerprint=data.digest, _sketch=data.sketch)
    if run._example is not None and not target.others:
        point, values = run._example
        for name, value in target.natural(point[order]).items():
            if name in values and not np.allclose(value, values[name], rtol=1e-6, atol=0):
                raise OtherLikelihoodError(
                    f"{argument}= was recorded with other bounds or another transform for the "
                    f"variable {name!r}. {remedy}"
                )
    reordered = {name: getattr(run, name)[:, order] for name in ("proposals", "origins", "draws")}
    run = replace(run, labels=target.labels, _example=None, _solver_calls=None, **reordered)
    return _with_terms_in_order(run, target)
