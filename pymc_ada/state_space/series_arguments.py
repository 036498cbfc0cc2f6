"""From the arguments of `StateSpace` to the format of its series, and its data as graphs."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.arguments import one_of
from pymc_ada.compiler.graph_tools import current_value, without_dims
from pymc_ada.state_space import timing
from pymc_ada.state_space.columns import (
    Table,
    is_boolean,
    named_columns,
    read_table,
    shared_index,
)
from pymc_ada.state_space.covariate_grid import (
    INTERPOLATIONS,
    read_times,
)
from pymc_ada.state_space.dates import Clock, as_dates
from pymc_ada.state_space.series import Covariate, SeriesFormat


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


def _interpolations(given: Any, has_grid: bool, keys: list[Hashable]) -> dict[Hashable, str | None]:
    """Check `interpolation=`, and return its value for each covariate."""
    if not has_grid:
        if given is not None:
            raise ValueError(
                f"interpolation={given!r} is for covariates with times of their own: pass "
                "covariate_times= too, or leave it out."
            )
        return dict.fromkeys(keys)
    if not keys:
        raise ValueError("covariate_times= has no covariates: pass them as covariates=.")
    if not isinstance(given, Mapping):
        return dict.fromkeys(keys, one_of("interpolation", given or "linear", INTERPOLATIONS))
    for key in given.keys() - set(keys):
        raise ValueError(f"interpolation names {key!r}, which is no covariate: choose from {keys}.")
    return {
        key: one_of(f"interpolation[{key!r}]", given.get(key, "linear"), INTERPOLATIONS)
        for key in keys
    }


def _covariate_of(key: Hashable, value: Any, table: Table, interpolation: str | None) -> Covariate:
    """Whole numbers can index, in whatever container they came."""
    shape, data = table.values.shape[1:], np.nan_to_num(table.values)
    if interpolation == "linear":
        if is_boolean(value):
            raise ValueError(
                f"covariates[{key!r}] is True or False, and linear interpolation would make "
                f"fractions of it. Pass interpolation='constant', or {{{key!r}: 'constant'}} for "
                "it alone, or convert it with .astype(float)."
            )
        return Covariate(shape, interpolation=interpolation)
    integer = bool(np.all((data == np.floor(data)) & (np.abs(data) < 2**53)))
    return Covariate(shape, integer, is_boolean(value), interpolation)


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
    has_grid = covariate_times is not None
    interpolations = _interpolations(interpolation, has_grid, list(by_name))
    names = {key: f"covariates[{key!r}]" for key in by_name}
    given = {"observed": observed} | {names[key]: values for key, values in by_name.items()}
    given = {name: without_dims(data) for name, data in given.items()}
    values = {name: _value_of(name, data) for name, data in given.items()}
    tables = {name: read_table(name, data) for name, data in values.items()}
    length = len(tables["observed"].values)
    on_grid = {name: tables[name] for name in names.values() if has_grid}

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
    if has_grid:
        name = "covariate_times"
        given[name] = without_dims(covariate_times)
        tables[name] = on_grid[name] = read_times(clock, _value_of(name, given[name]))
        shared_index(on_grid)
    index = index_of_rows()
    if times is None and index is not None:
        timing.check_evenly_spaced(index)
        if has_grid and not index.equals(pd.RangeIndex(1, length + 1)):
            raise ValueError(
                f"covariate_times= is given and times= is not, so the rows labelled {index[0]} to "
                f"{index[-1]} would be at times 1 to {length}. Pass times=, such as data.index."
            )

    kinds = {k: _covariate_of(k, values[n], tables[n], interpolations[k]) for k, n in names.items()}
    series_format = SeriesFormat(
        row_shape=tables["observed"].values.shape[1:],
        columns=tables["observed"].columns,
        covariates=kinds,  # type: ignore[arg-type]
        has_times=times is not None,
        clock=clock,
        t0=None if t0 is None else clock.moment("t0", t0),
        dt=None if dt is None else timing.read_step(dt, clock),
        index=index,
    )
    own_times = ["covariate_times"] * has_grid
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
