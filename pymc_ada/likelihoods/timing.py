"""Observation times, dates, and the steps between them."""

import datetime
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pymc_ada.likelihoods.columns import Table, index_of, read_table, where_in

MOST_STEPS = 10_000_000
_DAY = pd.Timedelta(days=1)
_DATE_KINDS = ("datetime64", "datetime", "date", "period")
_CALENDAR_STEPS = ("D", "W", "M", "Q", "Y")


def _as_dates(values: Any) -> pd.DatetimeIndex | None:
    if np.ndim(values) != 1 or np.ma.isMaskedArray(values):
        return None
    index = pd.Index(values)
    if index.inferred_type not in _DATE_KINDS:
        return None
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)


@dataclass(frozen=True)
class Clock:
    """Dates are counted in days, the first observation being day 1."""

    first_date: pd.Timestamp | None = None

    @classmethod
    def of(cls, times: Any) -> "Clock":
        dates = _as_dates(times)
        return cls(dates[0] if dates is not None and len(dates) else None)

    def read(self, name: str, times: Any) -> Table:
        numeric = times
        if (dates := _as_dates(times)) is not None:
            if self.first_date is None:
                raise TypeError(
                    f"{name} holds a date, but the model's times are numbers: pass numbers."
                )
            numeric = (dates - self.first_date) / _DAY + 1.0
        elif np.ndim(times) == 1 and pd.Index(times).inferred_type.startswith("timedelta"):
            numeric = pd.TimedeltaIndex(times) / _DAY
        return Table(read_table(name, numeric).values, index_of(times))

    def moment(self, name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
        if not is_number and not isinstance(value, datetime.date | np.datetime64):
            raise ValueError(f"{name}={value!r} is not allowed: pass a finite number or a date.")
        return float(self.read(name, [value]).values[0])

    def labels(self, times: np.ndarray) -> pd.Index:
        if self.first_date is None:
            return pd.Index(times)
        return self.first_date + pd.to_timedelta(times - 1.0, unit="D").round("ms")


def read_step(dt: Any) -> float:
    if isinstance(dt, datetime.timedelta | np.timedelta64):
        dt = pd.Timedelta(dt) / _DAY
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < np.inf:
        raise ValueError(f"dt={dt!r} is not allowed: pass a positive length of time.")
    return float(dt)


def frequency_of(dates: pd.DatetimeIndex) -> Any:
    """The offset between three dates or more, or None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a coming change to the type, which to_offset absorbs.
        return to_offset(pd.infer_freq(dates))


def _comparable(index: pd.Index) -> pd.Index:
    """Text or objects that spell numbers or dates, as those."""
    if isinstance(index, pd.PeriodIndex):
        return pd.Index(index.asi8)
    if index.inferred_type not in ("string", "date", "datetime", "categorical"):
        return index
    for convert in (pd.to_numeric, lambda labels: pd.to_datetime(labels, format="mixed")):
        try:
            return pd.Index(convert(index.astype(str)))
        except (ValueError, TypeError):
            continue
    return index


def check_evenly_spaced(index: pd.Index) -> None:
    """For data without `times=`, whose rows are taken to be one unit apart."""
    labels = _comparable(index)
    if len(labels) < 2 or not (isinstance(labels, pd.MultiIndex) or labels.dtype.kind in "iufmM"):
        return
    if not isinstance(labels, pd.MultiIndex) and labels.is_monotonic_increasing:
        gaps = np.diff(labels.asi8 if labels.dtype.kind in "mM" else labels.to_numpy(float))
        if gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
            return
        if isinstance(labels, pd.DatetimeIndex) and labels.is_unique and len(labels) > 2:
            months = np.diff(labels.year * 12 + labels.month)
            monthly = len(set(labels.day)) == 1 and len(set(months)) == 1 and months[0] > 0
            if monthly or getattr(frequency_of(labels), "name", "").startswith(_CALENDAR_STEPS):
                return
    raise ValueError(
        "The index of the data is not evenly spaced and increasing, and times= was not given. "
        "Pass times=data.index to use it, reindex with NaN in the gaps, or pass "
        "times=range(1, len(data) + 1) if the rows really are one step apart."
    )


def check_times(name: str, times: np.ndarray, length: int, index: pd.Index | None) -> None:
    if times.shape != (length,):
        raise ValueError(f"{name} has shape {times.shape}: pass {length} times, one for each row.")
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise ValueError(f"{name} has a gap in {where_in(index, row)}: give every row a time.")
    for row in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
        raise ValueError(
            f"{name} must increase, but {where_in(index, row)} has {times[row]:g} after "
            f"{times[row - 1]:g}. Sort the data by time, and merge repeated times into one row."
        )


def schedule(
    times: np.ndarray, t0: float | None, dt: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """t0 followed by the times, and the number of steps in each interval."""
    if t0 is None:
        t0 = times[0] - (times[1] - times[0] if len(times) > 1 else 1.0)
    if t0 > times[0]:
        raise ValueError(f"t0={t0:g} is after the first time, {times[0]:g}: pass an earlier t0.")
    edges = np.concatenate([[t0], times])
    gaps = np.diff(edges)
    steps = np.ones(len(gaps))
    if dt is not None:
        # Rounding error in the times must not add a step.
        slack = 1e-9 * gaps + 4 * np.spacing(np.abs(edges).max())
        steps = np.maximum(1, np.ceil((gaps - slack) / dt))
    if steps.sum() > MOST_STEPS:
        raise ValueError(
            f"dt={dt} gives {steps.sum():.3g} steps over the series, and the limit is "
            f"{MOST_STEPS:,}. Pass a larger dt, in the units of times=."
        )
    return edges, np.where(gaps > 0, steps, 0).astype(np.int64)
