"""What a forecast simulates: its times and covariates, and the variables that it changes."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_ada.arguments import whole_number
from pymc_ada.diagnostics.state_space_view import StateSpaceView
from pymc_ada.filtering.arrays import Series
from pymc_ada.model.target import Target
from pymc_ada.results.draws import as_declared
from pymc_ada.reuse.recorded import read_run
from pymc_ada.state_space.columns import named_columns, read_table, shared_index
from pymc_ada.state_space.covariate_grid import continued, read_times
from pymc_ada.state_space.dates import frequency_of

_SAME_TIME = 1e-3  # Of a row's length, which allows for a time that was rounded.


def _continued(index: pd.Index, steps: int) -> pd.Index:
    """The labels that follow those of evenly spaced rows."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1], periods=steps + 1)[1:]
    if isinstance(index, pd.DatetimeIndex) and len(index) > 2 and (unit := frequency_of(index)):
        return pd.date_range(index[-1], periods=steps + 1, freq=unit)[1:]
    if index.dtype.kind in "iufmM" and len(index) > 1:
        return pd.Index([index[-1] + k * (index[-1] - index[-2]) for k in range(1, steps + 1)])
    return pd.RangeIndex(len(index) + 1, len(index) + steps + 1)


class Horizon:
    """The times after `start`, which is by default the last. `row` is its place in the data."""

    def __init__(self, view: StateSpaceView, start: Any, steps: Any, times: Any) -> None:
        self._view, self._form = view, view.declaration.format
        self.row = len(view.labels) - 1 if start is None else self._row_of(start)
        edges = view.series.edges
        self._edges, later = edges[: self.row + 2], edges[self.row + 2 :]
        if start is not None and steps is None and times is None and len(later):
            steps = len(later)
        if (steps is None) == (times is None):
            raise ValueError(f"steps={steps!r} and times={times!r}: pass exactly one of them.")
        if times is None:
            beyond = max(whole_number("steps", steps, 1) - len(later), 0)
            new = edges[-1] + ((edges[-1] - edges[-2]) or 1.0) * np.arange(1, beyond + 1)
            self._future = np.append(later, new)[:steps]
        else:
            self._future, now = self._form.clock.read("times", times).values, self._edges[-1]
            if not self._future[0] > now:
                raise ValueError(f"times begins at {self._future[0]:g}: pass times after {now:g}.")
        # So many of the first times are the data's own, and have the model's covariates.
        self._known = min(len(later), len(self._future))
        self._known *= np.allclose(self._future[: self._known], later[: self._known], 0, 1e-9)
        self.labels = self._form.clock.labels(self._future)
        if times is None and not self._form.has_times:
            own = view.labels[self.row + 1 :][:steps]
            self.labels = own.append(_continued(view.labels, beyond)) if beyond else own

    def _row_of(self, start: Any) -> int:
        labels, edges = self._view.labels, self._view.series.edges
        if self._form.has_times:
            gaps = np.abs(edges[1:] - self._form.clock.moment("start", start))
            if gaps.min() <= _SAME_TIME * np.median(np.diff(edges)):
                return int(gaps.argmin())
        else:
            with contextlib.suppress(KeyError, TypeError, pd.errors.InvalidIndexError):
                if isinstance(row := labels.get_loc(start), int | np.integer):
                    return int(row)
        raise ValueError(
            f"start={start!r} is not a time of the data, which run from {labels[0]} to "
            f"{labels[-1]}. Pass one of those. To branch off between two, give the data a row of "
            "NaN there."
        )

    def series(self, covariates: Any, covariate_times: Any) -> Series:
        """Return the series to simulate. Its first row ends at the start, and has no steps."""
        form, view, past = self._form, self._view, self.row + 1
        given = {} if covariates is None else named_columns("covariates", covariates) or {}
        may_omit = form.has_grid and covariates is None and covariate_times is None
        is_known = not form.has_grid and self._known == len(self._future)
        if not (
            set(given) <= set(form.covariates)
            and (is_known or may_omit or len(given) == len(form.covariates))
        ):
            raise ValueError(
                f"covariates= has {list(given)}: pass the future values of {list(form.covariates)}."
            )
        schedule = [np.concatenate([self._edges[1:], self._future])]
        if form.has_grid:
            schedule += self._continued_grid(given, covariate_times, self._future)
        elif covariate_times is not None:
            raise ValueError(
                "covariate_times= is not allowed, since the model's covariates have none: pass "
                "one value of each for each future time."
            )
        else:
            schedule += self._continued_rows(given)
        gaps = np.full((len(self._future), *form.row_shape), np.nan)
        longer = replace(form, has_times=True, t0=self._edges[0], index=None)
        whole = longer.series(np.concatenate([view.observed[:past], gaps]), schedule, past)
        return whole.after(self.row)

    def _continued_rows(self, given: Mapping[Any, Any]) -> list[np.ndarray]:
        """Extend each covariate by values for all new times, or only for those beyond the data."""
        form, count, columns = self._form, len(self._future), []
        for key, own in zip(form.covariates, self._view.schedule[form.has_times :]):
            values = (
                read_table(f"covariates[{key!r}]", given[key]).values if key in given else own[:0]
            )
            if values.shape not in [(n, *own.shape[1:]) for n in (count, count - self._known)]:
                raise ValueError(
                    f"covariates[{key!r}] has shape {values.shape}: pass one value for each of the "
                    f"{count} future times."
                )
            columns.append(np.concatenate([own[: self.row + 1 + count - len(values)], values]))
        return columns

    def _future_times(self, given: Mapping[Any, Any], times: Any, future: np.ndarray) -> np.ndarray:
        """Find the new covariates' times: `times`, or else their labels, or else the forecast's."""
        form = self._form
        tables = {
            f"covariates[{k!r}]": read_table(f"covariates[{k!r}]", v) for k, v in given.items()
        }
        index = shared_index(tables)
        if times is None and index is not None and not index.equals(pd.RangeIndex(len(index))):
            times = index
        if times is None and (
            (form.interpolations != "linear").any()
            or any(len(t.values) != len(future) for t in tables.values())
        ):
            raise ValueError("covariates= has no times: pass covariate_times=, as for the model.")
        own = future if times is None else read_times(form.clock, times).values
        ends = not {"linear", "constant"}.isdisjoint(form.interpolations)
        if ends and own[0] > max(future[0], self._view.schedule[-1][-1]):
            first, needed = form.clock.labels(np.array([own[0], future[0]]))
            raise ValueError(
                f"covariate_times begins at {first}, which leaves a gap after the model's own. "
                f"Pass covariates from {needed} on, or earlier."
            )
        return own

    def _continued_grid(
        self, given: Mapping[Any, Any], times: Any, future: np.ndarray
    ) -> list[np.ndarray]:
        """Extend the covariates that have their own times. Return each, and then the times."""
        form = self._form
        if not given:
            return self._view.schedule[form.has_times :]
        times = self._future_times(given, times, future)
        new = form.grid_values([given[key] for key in form.covariates], times)
        now, kinds = self._edges[-1], form.interpolations
        times, values = continued(self._view.series.grid, now, *new, kinds)
        shapes = [covariate.shape for covariate in form.covariates.values()]
        columns = np.split(values, np.cumsum(list(map(math.prod, shapes))), axis=1)
        return [*(x.reshape(len(times), *shape) for x, shape in zip(columns, shapes)), times]


def _changed(name: str, change: Any, drawn: np.ndarray) -> np.ndarray:
    given = change(drawn[()]) if callable(change) else change
    try:
        value = np.broadcast_to(np.asarray(given, float), drawn.shape)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if np.isnan(value).any() or (drawn.dtype.kind in "iub" and (value != value.round()).any()):
        kind = "whole numbers" if drawn.dtype.kind in "iub" else "numbers"
        raise ValueError(
            f"parameters[{name!r}] gives {given!r}: give {kind} of shape {drawn.shape}, or a "
            "function from a draw's value to those."
        )
    return value.astype(drawn.dtype)


def changed_theta(
    view: StateSpaceView, parameters: Any
) -> Callable[[Mapping[str, Any]], np.ndarray]:
    """The filter's parameters as a function of a draw, once those variables are changed."""
    if parameters is None:
        return view.theta
    if not isinstance(parameters, Mapping):
        raise TypeError(
            f"parameters={parameters!r} is not allowed: pass a dict from names of variables to "
            "values, or to functions of a draw's value."
        )
    model = view.model
    used = {
        v.name: v
        for v in ancestors([view.graph], blockers=model.free_RVs)
        if v.name in model.named_vars
    }
    changes = {str(getattr(key, "name", key)): change for key, change in parameters.items()}
    for name in sorted(changes.keys() - used.keys())[:1]:
        raise ValueError(
            f"parameters= has {name!r}, but the functions of {view.declaration.name!r} depend only "
            f"on {sorted(used)}. Pass some of those, and change a covariate with covariates=."
        )
    variables = [used[name] for name in changes]
    as_drawn, theta = view.function_of(variables), view.function_of([view.graph], variables)

    def changed(point: Mapping[str, Any]) -> np.ndarray:
        pairs = zip(changes.items(), as_drawn(point))
        return theta(
            {**point, **{name: _changed(name, x, np.asarray(own)) for (name, x), own in pairs}}
        )[0]

    return changed


def _edited(result: Any, model: pm.Model) -> list[str]:
    """The variables that the run sampled, and that the model fixes or the posterior has changed."""
    run, own = read_run(result), {value.name for value in model.value_vars}
    if fixed := {
        as_declared(name) for label in run.labels if (name := label.partition("[")[0]) not in own
    }:
        return sorted(fixed & (model.named_vars.keys() - {v.name for v in model.free_RVs}))
    if run._example is None or sorted((target := Target(model)).labels) != sorted(run.labels):
        return []
    point, values = run._example
    natural = target.natural(point[[run.labels.index(label) for label in target.labels]])
    return [k for k, x in natural.items() if k in values and not np.allclose(x, values[k], 1e-6, 0)]


def warn_if_edited(result: Any, model: pm.Model) -> None:
    names = []
    with contextlib.suppress(ValueError):  # Only a run of one of our steps can tell.
        names = _edited(result, model)
    if names:
        warnings.warn(
            f"The values of {names} are not those that the run sampled, as after pm.do or an "
            "edit of the posterior. So the whole past is filtered again under them, which "
            "changes the present states too. To change them only from now on, forecast with "
            f"the fitted model and result, and pass parameters={{{names[0]!r}: ...}}.",
            stacklevel=3,
        )
