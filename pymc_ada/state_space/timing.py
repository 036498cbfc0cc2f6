"""Observation times, and the steps between them."""

import datetime
import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_ada.filtering.arrays import Series
from pymc_ada.state_space.columns import where_in
from pymc_ada.state_space.dates import Clock, frequency_of
from pymc_ada.state_space.rounding import whole_steps

MOST_STEPS = 10_000_000
_SAME_TIME = 0.06  # Of a step, as for a month to two decimals. A longer lead is meant.
_CALENDAR_STEPS = ("D", "W", "M", "Q", "Y")


def read_step(dt: Any, clock: Clock) -> float:
    if isinstance(dt, datetime.timedelta | np.timedelta64):
        dt = clock.length("dt", pd.Timedelta(dt))
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < np.inf:
        raise ValueError(f"dt={dt!r} is not allowed: pass a positive number, or a Timedelta.")
    return float(dt)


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
    """Raise if data without `times=` have uneven labels, since rows count as one unit apart."""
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


def warn_of_spacing(index: pd.Index) -> None:
    """Warn if a model uses time, and its data have no `times=` and labels that are not 1 apart."""
    labels = index if isinstance(index, pd.PeriodIndex) else _comparable(index)
    if len(labels) < 2 or not (isinstance(labels, pd.PeriodIndex) or labels.dtype.kind in "iufmM"):
        return
    is_numeric = labels.dtype.kind in "iuf"
    gap = float(np.median(np.diff(Clock.of(labels).read("the index", labels).values)))
    if not np.isclose(gap, 1.0):
        apart, unit = (f"{gap:g}", "") if is_numeric else (f"{gap:g} days", " day")
        silence = "times=range(1, len(data) + 1)"
        silence += "" if is_numeric else ", or a time_unit= such as 'W' or 'M'"
        warnings.warn(
            f"The rows of the data are labelled {apart} apart, but times= was not given, so each "
            f"row counts as 1 unit of time: dt, t and all rates are per row. If they are meant "
            f"per 1{unit} of the labels, so that a row lasts {apart}, pass times=data.index. If "
            f"they are meant per row, say so with {silence}.",
            stacklevel=3,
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
    times: np.ndarray, t0: float | None, dt: float | None, digits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """t0 followed by the times, and the number of steps in each interval.

    `digits` is the resolution of each time, whose rounding must not add a step.
    """
    if t0 is None:
        t0 = times[0] - (times[1] - times[0] if len(times) > 1 else 1.0)
    step = min(dt or np.inf, np.diff(times).min(initial=np.inf))
    if abs(t0 - times[0]) <= min(digits[0] / 2, _SAME_TIME * step):
        t0 = times[0]
    if t0 > times[0]:
        raise ValueError(f"t0={t0:g} is after the first time, {times[0]:g}: pass an earlier t0.")
    edges = np.concatenate([[t0], times])
    gaps = np.diff(edges)
    steps = np.ones(len(gaps))
    if dt is not None:
        slack = 1e-9 * gaps + 4 * np.spacing(np.abs(edges).max())
        whole = whole_steps(gaps, dt, np.maximum(digits, np.append(0.0, digits[:-1])))
        steps = np.where(whole > 0, whole, np.maximum(1, np.ceil((gaps - slack) / dt)))
    if steps.sum() > MOST_STEPS:
        raise ValueError(
            f"dt={dt} gives {steps.sum():.3g} steps over the series, and the limit is "
            f"{MOST_STEPS:,}. Pass a larger dt, in the units of times=."
        )
    return edges, np.where(gaps > 0, steps, 0).astype(np.int64)


def equal_steps(edges: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The time at which each step begins, and then the end of the last."""
    rows = np.repeat(np.arange(len(steps)), steps)
    within = np.arange(len(rows)) - (np.cumsum(steps) - steps)[rows]
    return np.append(edges[rows] + within * (np.diff(edges)[rows] / steps[rows]), edges[-1])


def boundaries_of(series: Series) -> np.ndarray:
    is_cut = len(series.boundaries) > 0
    return series.boundaries if is_cut else equal_steps(series.edges, series.substeps)


def cut_steps(
    edges: np.ndarray, steps: np.ndarray, cuts: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """The boundaries and each interval's number of steps, with one that begins at each of `cuts`.

    There are no boundaries if the equal steps already do that.
    """
    if len(cuts := cuts[(cuts > edges[0]) & (cuts < edges[-1])]):
        equal = equal_steps(edges, steps)
        after = equal.searchsorted(cuts)
        cuts = cuts[np.minimum(equal[after] - cuts, cuts - equal[after - 1]) > slack]
    if not len(cuts):
        return np.empty(0), steps
    boundaries = np.union1d(equal, cuts)
    return boundaries, np.diff(boundaries.searchsorted(edges))
