"""Covariates that have times of their own, and are read between them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ada.filtering.arrays import Grid
from pymc_ada.likelihoods.columns import Table
from pymc_ada.likelihoods.dates import Clock, as_dates

INTERPOLATIONS = ("linear", "constant")
NO_GRID = Grid(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))


def _slack(times: np.ndarray) -> float:
    """A step that begins at one of the times, but for rounding, must see that time's value."""
    return float(1e-9 * np.diff(times).min(initial=1.0) + 8 * np.spacing(np.abs(times).max()))


def read_times(clock: Clock, times: Any) -> Table:
    """When a local clock is put back, the repeated times share the gap to the next new one."""
    table, dates = clock.read("covariate_times", times), as_dates("covariate_times", times)
    if dates is None or not (dates.is_monotonic_increasing and dates.is_unique):
        return table
    values, rows = table.values, np.arange(len(dates))
    is_new = np.append(True, values[1:] > np.maximum.accumulate(values)[:-1])
    return replace(table, values=np.interp(rows, rows[is_new], values[is_new]))


def grid_of(times: np.ndarray, values: np.ndarray, is_linear: bool) -> Grid:
    """`values` has a row for each of the increasing `times`."""
    slopes = np.zeros(values.shape)
    if is_linear:
        slopes[:-1] = np.diff(values, axis=0) / np.diff(times)[:, None]
    return Grid(times - _slack(times) * (not is_linear), np.ascontiguousarray(values), slopes)


def values_at(grid: Grid, times: np.ndarray) -> np.ndarray:
    rows = np.maximum(grid.times.searchsorted(times, "right") - 1, 0)
    return grid.values[rows] + grid.slopes[rows] * (times - grid.times[rows])[:, None]


def check_covers(times: np.ndarray, edges: np.ndarray, is_linear: bool, clock: Clock) -> None:
    """A constant value lasts until the next one, and the last as long as the one before it."""
    end = times[-1] if is_linear or len(times) < 2 else 2 * times[-1] - times[-2]
    slack = 1e3 * _slack(times)  # Times in a file are often cut to a few digits.
    if times[0] - slack > edges[0] or end + slack < edges[-1]:
        first, last, t0, final = clock.labels(np.array([times[0], end, edges[0], edges[-1]]))
        raise ValueError(
            f"covariate_times covers {first} to {last}, and the model runs from t0, {t0}, to "
            f"{final}. Pass covariates for all of that time, or a later t0 if that is the gap."
        )


def continued(
    past: Grid,
    times: np.ndarray,
    now: float,
    future: np.ndarray,
    values: np.ndarray,
    is_linear: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Times and values of `past`, replaced from the first `future` time that is not yet over."""
    slack = _slack(times)
    is_new = future > now + slack if is_linear else future > now - slack
    if not is_new.any():
        return times, past.values
    future, values, is_old = future[is_new], values[is_new], times < future[is_new][0] - slack
    # A point at `now` keeps the new values from bending the line before it.
    joint = np.array([now] if is_linear and times[is_old][-1] < now - slack else [])
    return (
        np.concatenate([times[is_old], joint, future]),
        np.vstack([past.values[is_old], values_at(past, joint), values]),
    )
