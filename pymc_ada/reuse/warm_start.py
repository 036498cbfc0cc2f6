"""A run of other data or other variables, in the coordinates of the present model."""

import functools
import re

import numpy as np

from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.model.target import Target
from pymc_ada.results.format import point_stats
from pymc_ada.reuse.rescoring import rescored
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.warm_start import Values, WarmStart

_MOST_DRAWS = 1000  # They show where a posterior lies.


def _columns(run: RecordedRun, target: Target) -> dict[int, int]:
    """Map each parameter that the run has on the same scale to its column there."""
    recorded = {label: k for k, label in enumerate(point_stats("", run.labels))}
    labels = point_stats("", target.labels)
    columns = {k: recorded[label] for k, label in enumerate(labels) if label in recorded}
    if run._example is None or target.others:
        return columns
    point, (example, values) = target.centre.copy(), run._example
    point[list(columns)] = example[list(columns.values())]
    natural = target.natural(point)
    is_same = [
        np.isclose(x, values[name], rtol=1e-6, atol=0).all()
        if name in values and np.shape(values[name]) == np.shape(x)
        else True
        for name, x in natural.items()
    ]
    is_kept = np.repeat(is_same, [own.size for own in target.values(point)])
    return {k: place for k, place in columns.items() if is_kept[k]}


def shares_variables(run: RecordedRun, target: Target) -> bool:
    """Say whether the run and the model share a variable by name, whatever its transform."""
    stems = {label.partition("[")[0] for label in point_stats("", run.labels)}
    names = point_stats("", target.natural_names)
    return any(re.fullmatch(rf"{re.escape(name)}(_.+__)?", x) for name in names for x in stems)


def warm_start(run: RecordedRun, target: Target) -> WarmStart:
    columns, calls = _columns(run, target), run._solver_calls

    def own(points: np.ndarray) -> np.ndarray:
        placed = np.tile(target.centre, (len(points), 1))
        placed[:, list(columns)] = points[:, list(columns.values())]
        return placed

    draws, values = run.draws[spaced_rows(len(run.draws), _MOST_DRAWS)], None
    old = Mode(draws.mean(0), np.atleast_2d(np.cov(draws.T)), 0.0, 0.0)
    rivals = (
        run._ends[[not old.holds(end) for end in run._ends]] if run._ends is not None else draws[:0]
    )
    if len(columns) == len(target.labels) == len(run.labels) and run._terms is None:
        stand_ins = np.full(len(run.loglik), np.nan) if run._stand_ins is None else run._stand_ins
        logliks = np.where(np.isnan(run.loglik), stand_ins, run.loglik)
        rows, error = ~np.isnan(logliks), min(run._stand_in_error, constants.STAND_IN_ERROR)
        values = Values(
            own(run.proposals[rows]),
            logliks[rows],
            np.isnan(run.loglik[rows]),
            error,
            run._particles,
        )
    shapes = [x.shape[1:] for x in calls.results] if calls else []
    starts = functools.partial(rescored, calls, target)
    return WarmStart(own(draws), run._is_settled, own(rivals), values, shapes, starts)
