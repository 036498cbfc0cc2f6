"""A state-space model's data: as declared, and as the filter takes them."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.arguments import one_of
from pymc_ada.compiler.graph_tools import lowered, quick_function, without_dims
from pymc_ada.filtering.arrays import Grid, Series
from pymc_ada.likelihoods import timing
from pymc_ada.likelihoods.columns import (
    Table,
    is_boolean,
    named_columns,
    read_table,
    shared_index,
    where_in,
)
from pymc_ada.likelihoods.covariate_grid import (
    INTERPOLATIONS,
    NO_GRID,
    check_covers,
    grid_of,
    read_times,
    values_at,
)
from pymc_ada.likelihoods.dates import Clock, as_dates
from pymc_ada.likelihoods.support import Support


def current_value(data: Variable) -> np.ndarray:
    """The value of a graph of constants and pm.Data, with NaN for masked entries."""
    if isinstance(data, Constant | SharedVariable):
        value = data.get_value() if isinstance(data, SharedVariable) else data.data
    else:
        value = quick_function([], *lowered([data]))()
    return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.array(value)


def _set_with_nan(data: SharedVariable, value: Any, borrow: bool = False) -> None:
    filled = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value
    type(data).set_value(data, filled, borrow)


def _value_of(name: str, data: Any) -> Any:
    if not isinstance(data, Variable):
        return data
    if any(v.owner is None and not hasattr(v.type, "dtype") for v in ancestors([data])):
        raise TypeError(
            f"{name} depends on a random variable: pass data or pm.Data, and use model "
            "variables inside the functions."
        )
    return current_value(data)


class Covariate(NamedTuple):
    shape: tuple[int, ...]  # Of one row.
    integer: bool = False
    boolean: bool = False


@dataclass(frozen=True)
class SeriesFormat:
    """All that stays the same when pm.set_data changes the values."""

    row_shape: tuple[int, ...]
    columns: list[Hashable] | None
    covariates: dict[str, Covariate]
    has_times: bool
    clock: Clock
    t0: float | None
    dt: float | None
    index: pd.Index | None
    interpolation: str | None = None  # Of covariates that have times of their own.

    def index_for(self, length: int) -> pd.Index | None:
        return self.index if self.index is not None and len(self.index) == length else None

    def series(self, observed: np.ndarray, schedule: Sequence[np.ndarray]) -> Series:
        """`schedule` holds any times, then the covariates, and then any times of theirs."""
        observed = read_table("observed", observed).values
        length, index = len(observed), self.index_for(len(observed))
        if observed.shape[1:] != self.row_shape:
            raise ValueError(f"observed has shape {observed.shape}: keep rows of {self.row_shape}.")
        times = np.arange(1.0, length + 1)
        if self.has_times:
            times = read_table("times", schedule[0]).values
            timing.check_times("times", times, length, index)
        edges, steps = timing.schedule(times, self.t0, self.dt)
        given, grid = schedule[self.has_times :], NO_GRID
        if self.interpolation:
            grid = self.grid(given[:-1], given[-1])
            check_covers(
                np.asarray(given[-1], float), edges, self.interpolation == "linear", self.clock
            )
            covariates = [values_at(grid, times)]
        else:
            covariates = [
                self._covariate(*pair, length, index) for pair in zip(self.covariates, given)
            ]
        seen = ~np.isnan(observed.reshape(length, -1))
        data = np.ascontiguousarray(np.column_stack([*covariates, observed]))
        return Series(edges, steps, data, seen.any(1), seen.all(1), grid)

    def grid(self, covariates: Sequence[Any], times: Any) -> Grid:
        times = read_table("covariate_times", times).values
        timing.check_times("covariate_times", times, len(times), None)
        columns = [
            self._covariate(*pair, len(times), None) for pair in zip(self.covariates, covariates)
        ]
        return grid_of(times, np.column_stack(columns), self.interpolation == "linear")

    def _covariate(
        self, key: str, data: np.ndarray, length: int, index: pd.Index | None
    ) -> np.ndarray:
        name, row = f"covariates[{key!r}]", self.covariates[key]
        values = read_table(name, data).values
        if values.shape != (length, *row.shape):
            kind = "covariate_times" if self.interpolation else "times"
            remedy = "" if self.interpolation else ", or their own times as covariate_times="
            raise ValueError(
                f"{name} has shape {values.shape}, and there are {length} {kind}: pass one value "
                f"for each{remedy}."
            )
        for position in np.argwhere(np.isnan(values))[:1]:
            raise ValueError(
                f"{name} has a gap in {where_in(index, position)}. A covariate "
                "is needed at every time: fill or interpolate it."
            )
        misfits = (values != 0) & (values != 1) if row.boolean else values != np.floor(values)
        for position in np.argwhere(misfits & row.integer)[:1]:
            use = "True or False" if row.boolean else "a whole number, such as an index"
            raise ValueError(
                f"{name} holds {values[tuple(position)]:g} in "
                f"{where_in(index, position)}, but the model's functions use it "
                f"as {use}. Correct the value, or give those functions a covariate of their own."
            )
        return values

    def check_support(
        self,
        series: Series,
        supports: Sequence[Support],
        inseparable: Sequence[tuple[str, np.ndarray]],
    ) -> None:
        index = self.index_for(len(series.data))
        for k, (values, support) in enumerate(zip(series.data.T[-len(supports) :], supports)):
            column = f"[{(self.columns or range(k + 1))[k]!r}]" if self.row_shape else ""
            for row in np.flatnonzero(support.excludes(values))[:1]:
                raise ValueError(
                    f"observed{column} holds {values[row]:.10g} in {where_in(index, row)}, but its "
                    f"{support.family} distribution gives only {support}. Correct the value, mark "
                    "it missing with NaN, or choose another distribution."
                )
        for family, columns in inseparable:
            gaps = np.isnan(series.data[:, -len(supports) :][:, columns])
            for row in np.flatnonzero(gaps.any(1) & ~gaps.all(1))[:1]:
                raise ValueError(
                    f"observed is partly missing in {where_in(index, row)}, which its {family} "
                    "distribution cannot score: make all of its columns NaN there."
                )


def _interpolation(interpolation: Any, covariate_times: Any, has_covariates: bool) -> str | None:
    if covariate_times is not None:
        if not has_covariates:
            raise ValueError("covariate_times= has no covariates: pass them as covariates=.")
        return one_of("interpolation", interpolation or "linear", INTERPOLATIONS)
    if interpolation is not None:
        raise ValueError(
            f"interpolation={interpolation!r} is for covariates with times of their own: pass "
            "covariate_times= too, or leave it out."
        )
    return None


def _covariate_of(name: str, value: Any, table: Table, interpolation: str | None) -> Covariate:
    """Whole numbers can index, in whatever container they came."""
    data = table.values
    if interpolation == "linear":
        if is_boolean(value):
            raise ValueError(
                f"{name} is True or False, and linear interpolation would make fractions of it. "
                "Pass interpolation='constant', or convert it with .astype(float)."
            )
        return Covariate(data.shape[1:])
    integer = bool(np.all((data == np.floor(data)) & (np.abs(data) < 2**53)))
    return Covariate(data.shape[1:], integer, is_boolean(value))


def declare_series(
    observed: Any,
    times: Any,
    covariates: Any,
    t0: Any,
    dt: Any,
    time_unit: Any,
    coords: Sequence[Hashable] | None,
    covariate_times: Any,
    interpolation: Any,
) -> tuple[SeriesFormat, Variable, list[Variable]]:
    """The format, the observed tensor, and the schedule: tensors of times and covariates.

    `coords` are the labels that the model has for the time dimension, if any.
    """
    by_name = {} if covariates is None else named_columns("covariates", covariates)
    if by_name is None:
        raise TypeError("covariates must be a dict or a DataFrame: pass {'name': values}.")
    interpolation = _interpolation(interpolation, covariate_times, bool(by_name))
    names = {key: f"covariates[{key!r}]" for key in by_name}
    given = {"observed": observed} | {names[key]: values for key, values in by_name.items()}
    given = {name: without_dims(data) for name, data in given.items()}
    values = {name: _value_of(name, data) for name, data in given.items()}
    tables = {name: read_table(name, data) for name, data in values.items()}
    length = len(tables["observed"].values)
    on_grid = {name: tables[name] for name in names.values() if interpolation}

    def index_of_rows() -> pd.Index | None:
        # A wrong length gets its own, more telling, error later.
        by_row = {name: table for name, table in tables.items() if name not in on_grid}
        return shared_index({name: t for name, t in by_row.items() if len(t.values) == length})

    if times is None and time_unit is not None:
        times = _dated_labels(index_of_rows(), coords, time_unit)
    given["times"] = without_dims(times)
    clock = Clock.of(times := _value_of("times", given["times"]), time_unit)
    if times is not None:
        tables["times"] = clock.read("times", times)
    if interpolation:
        name = "covariate_times"
        given[name] = without_dims(covariate_times)
        tables[name] = on_grid[name] = read_times(clock, _value_of(name, given[name]))
        shared_index(on_grid)
    index = index_of_rows()
    if times is None and index is not None:
        timing.check_evenly_spaced(index)
        if interpolation and not index.equals(pd.RangeIndex(1, length + 1)):
            raise ValueError(
                f"covariate_times= is given and times= is not, so the rows labelled {index[0]} to "
                f"{index[-1]} would be at times 1 to {length}. Pass times=, such as data.index."
            )

    kinds = {n: _covariate_of(n, values[n], tables[n], interpolation) for n in names.values()}
    series_format = SeriesFormat(
        row_shape=tables["observed"].values.shape[1:],
        columns=tables["observed"].columns,
        covariates={key: kinds[name] for key, name in names.items()},  # type: ignore[misc]
        has_times=times is not None,
        clock=clock,
        t0=None if t0 is None else clock.moment("t0", t0),
        dt=None if dt is None else timing.read_step(dt, clock),
        index=index,
        interpolation=interpolation,
    )
    own_times = ["covariate_times"] * bool(interpolation)
    observed_tensor, *schedule = (
        given[name] if isinstance(given[name], Variable) else pt.constant(tables[name].values)
        for name in ["observed", *["times"] * series_format.has_times, *names.values(), *own_times]
    )
    if isinstance(observed, SharedVariable) and observed.dtype.startswith("float"):
        # pm.set_data turns NaN into a masked array, which PyTensor's numba backend rejects.
        observed.set_value = functools.partial(_set_with_nan, observed)
    return series_format, observed_tensor, schedule


def _dated_labels(index: pd.Index | None, coords: Sequence[Hashable] | None, unit: Any) -> pd.Index:
    labels = pd.Index([] if coords is None else coords) if index is None else index
    if labels.dtype.kind != "m" and as_dates("the index of the data", labels) is None:
        raise ValueError(
            f"time_unit={unit!r} says what 1 means for dates, and there are none. Pass dates as "
            "times=, or as the index of observed, or leave time_unit= out."
        )
    return labels
