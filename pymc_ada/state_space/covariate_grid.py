"""Covariates that have times of their own, and are read between them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ada.filtering.arrays import Grid
from pymc_ada.state_space.columns import Table
from pymc_ada.state_space.dates import Clock, as_dates
from pymc_ada.state_space.rounding import resolution, snapped

INTERPOLATIONS = ("linear", "constant", "piecewise", "impulse")
NO_GRID = Grid(np.empty(0), np.empty((0, 0)), np.empty((0, 0)), np.empty(0, bool), 0.0)


def _slack(times: np.ndarray) -> float:
    """A step that begins at one of the times, but for rounding, must see that time's value."""
    return float(1e-9 * np.diff(times).min(initial=1.0) + 8 * np.spacing(np.abs(times).max()))


def read_times(clock: Clock, times: Any) -> Table:
    """Read the covariates' times.

    When a local clock is put back, the repeated times share the gap to the next new one.
    """
    table, dates = clock.read("covariate_times", times), as_dates("covariate_times", times)
    if dates is None or not (dates.is_monotonic_increasing and dates.is_unique):
        return table
    values, rows = table.values, np.arange(len(dates))
    is_new = np.append(True, values[1:] > np.maximum.accumulate(values)[:-1])
    return replace(table, values=np.interp(rows, rows[is_new], values[is_new]))


def aligned(times: np.ndarray, targets: np.ndarray, their_digit: float, most: float) -> np.ndarray:
    """The times, each moved to a target that it equals but for rounding, by at `most`."""
    if len(targets := np.unique(targets)) < 2:
        return times
    doubt = np.minimum((resolution(times) + their_digit) / 2, most)
    moved = snapped(times, targets, doubt, _slack(times))
    return moved if (np.diff(moved) > 0).all() else times


def grid_of(times: np.ndarray, values: np.ndarray, kinds: np.ndarray) -> Grid:
    """`values` has a row for each of the increasing `times`, and `kinds` has each column's."""
    slopes, is_linear = np.zeros(values.shape), kinds == "linear"
    slopes[:-1] = np.where(is_linear, np.diff(values, axis=0) / np.diff(times)[:, None], 0.0)
    early = _slack(times) * (not is_linear.all())
    return Grid(times - early, np.ascontiguousarray(values), slopes, kinds == "impulse", early)


def values_at(grid: Grid, times: np.ndarray) -> np.ndarray:
    def since(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.maximum(grid.times.searchsorted(at, "right") - 1, 0)
        return rows, (at - grid.times[rows])[:, None]

    rows, offsets = since(times)
    values = grid.values[rows] + grid.slopes[rows] * offsets
    values[grid.is_impulse & ~((offsets >= 0) & (offsets <= 2 * grid.early))] = 0.0
    # A value has no need of a missing neighbour at its own time.
    rows, offsets = since(times + (slack := _slack(grid.times)))
    return np.where(np.isnan(values) & (offsets <= 3 * slack), grid.values[rows], values)


def cuts(grid: Grid, kinds: np.ndarray) -> np.ndarray:
    """The times at which a step must begin."""
    values = np.nan_to_num(grid.values)
    changes = np.diff(values, axis=0, prepend=values[:1]) != 0
    is_cut = (changes & (kinds == "piecewise")) | ((values != 0) & grid.is_impulse)
    return grid.times[is_cut.any(1)] + grid.early


def check_covers(
    times: np.ndarray, edges: np.ndarray, kinds: np.ndarray, their_digit: float, clock: Clock
) -> None:
    """The last constant value lasts as long as the one before it, and a piecewise one for good."""
    start, end = times[0] if (kinds != "impulse").any() else edges[0], edges[-1]
    if "linear" in kinds:
        end = times[-1]
    elif "constant" in kinds:
        end = times[-1] if len(times) < 2 else 2 * times[-1] - times[-2]
    slack = max(1e3 * _slack(times), 1.5 * resolution(times).max() + their_digit / 2)
    if start - slack > edges[0] or end + slack < edges[-1]:
        first, last, t0, final = clock.labels(np.array([start, end, edges[0], edges[-1]]))
        raise ValueError(
            f"covariate_times covers {first} to {last}, and the model runs from t0, {t0}, to "
            f"{final}. Pass covariates for all of that time, or a later t0 if that is the gap."
        )


def continued(
    past: Grid, now: float, future: np.ndarray, values: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Times and values of `past`, replaced from the first `future` time that is not yet over."""
    times, is_linear = past.times + past.early, kinds == "linear"
    slack = _slack(times)
    is_new, is_now = future > now + slack, np.abs(future - now) <= slack
    begins_now = is_now.any() and not is_linear.all()
    if not (begins_now or is_new.any()):
        return times, past.values
    is_old = times < (now if begins_now else future[is_new][0]) - slack
    # A point at `now` keeps the new values from bending the line before it.
    needs_joint = begins_now or (is_linear.any() and times[is_old][-1] < now - slack)
    joint = np.array([now] * int(needs_joint))
    at_joint = values_at(past, joint)
    if begins_now:
        at_joint = np.where(is_linear, at_joint, values[is_now][:1])
    return (
        np.concatenate([times[is_old], joint, future[is_new]]),
        np.vstack([past.values[is_old], at_joint, values[is_new]]),
    )
