"""Turning lists, arrays, pandas and xarray objects into float arrays with NaN for gaps."""

import decimal
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    index: pd.Index | None = None
    columns: list[Hashable] | None = None


def where_in(index: pd.Index | None, position: Any) -> str:
    """Names a row for an error message."""
    row = int(np.atleast_1d(position)[0])
    labelled = index is not None and not index.equals(pd.RangeIndex(len(index)))
    return f"row {row} (counting from 0{f'; index {index[row]}' if labelled else ''})"  # type: ignore[index]


def _floats(name: str, data: Any, index: pd.Index | None) -> np.ndarray:
    gaps = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else None
    array = np.asarray(data) if hasattr(data, "dtype") else np.array(data, dtype=object)
    if array.ndim not in (1, 2) or array.size == 0:
        got = repr(data) if array.ndim == 0 else f"an array of shape {array.shape}"
        raise ValueError(f"{name} is {got}: pass one value, or one row, for each time.")
    if array.dtype.kind not in "fiub":
        array = (array.astype(str) if array.dtype.kind in "mM" else array).astype(object)
        if gaps is not None:
            array[gaps] = None
        for position, item in np.ndenumerate(array):
            if item is None or item is pd.NA or item is np.ma.masked:
                array[position] = np.nan
            elif not isinstance(item, numbers.Real | np.bool_ | decimal.Decimal):
                raise TypeError(
                    f"{name} holds {item!r} in {where_in(index, position)}, which is not a number. "
                    "Convert text with pandas.to_numeric or, for dates, pandas.to_datetime, "
                    "and mark gaps with NaN."
                )
    values = array.astype(float, order="C")
    if gaps is not None:
        values[gaps] = np.nan
    for position in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(
            f"{name} holds {values[tuple(position)]} in {where_in(index, position)}: "
            "pass finite values, with NaN for a missing observation."
        )
    return values


def is_boolean(data: Any) -> bool:
    return pd.api.types.infer_dtype(np.ravel(np.asarray(data, dtype=object))) == "boolean"


def shared_index(tables: Mapping[str, Table]) -> pd.Index | None:
    """The index of those tables that have one. Rows pair by position, so all must agree."""
    indexed = [(name, table.index) for name, table in tables.items() if table.index is not None]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"The indexes of {indexed[0][0]} and {name} disagree. Align them with .reindex, "
                "or pass .to_numpy() if their rows already match."
            )
    return indexed[0][1] if indexed else None


def named_columns(name: str, data: Any) -> Mapping[Hashable, Any] | None:
    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            raise ValueError(f"{name} repeats a column in {list(data.columns)}: rename it.")
        return dict(data.items())
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        return {label: data[:, k] for k, label in enumerate(data.indexes[data.dims[1]])}
    return dict(data) if isinstance(data, Mapping) else None


def index_of(data: Any) -> pd.Index | None:
    if isinstance(data, xr.DataArray) and data.ndim:
        return data.indexes.get(data.dims[0])
    return data.index if isinstance(data, pd.Series) else None


def read_table(name: str, data: Any) -> Table:
    columns = named_columns(name, data)
    if columns is None:
        return Table(_floats(name, data, index_of(data)), index_of(data))
    tables = {f"{name}[{key!r}]": read_table(f"{name}[{key!r}]", c) for key, c in columns.items()}
    shapes = {key: table.values.shape for key, table in tables.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(
            f"The columns of {name} have shapes {shapes}: pass columns of one length, "
            "padded with NaN where needed."
        )
    values = np.column_stack([table.values for table in tables.values()])
    return Table(values, shared_index(tables), list(columns))
