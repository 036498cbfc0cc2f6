"""Steps that are as documented, but are unlikely to be what the user meant."""

from collections.abc import Iterator

import numpy as np

from pymc_ada.filtering.arrays import Grid, Series
from pymc_ada.state_space import timing
from pymc_ada.state_space.covariate_grid import values_at
from pymc_ada.state_space.rounding import resolution
from pymc_ada.state_space.series import SeriesFormat

_LIKE_MONTHS = 1.15  # The longest over the shortest of rows that all have as many steps.
_EQUAL = 1.01  # The same where their numbers differ, so that the lengths add up to a bias.
_OFF_THE_LINE = 0.05  # Of a linear covariate's range. A smooth one may be finer than the steps.
_MISREAD = 0.1  # Of a constant covariate's variation, integrated over the series.
_MOST_NAMED = 4


def _unequal_steps(series: Series) -> str:
    counts, gaps = series.substeps[series.substeps > 0], np.diff(series.edges)[series.substeps > 0]
    lengths = np.diff(series.boundaries) if len(series.boundaries) else gaps / counts
    if not len(lengths):
        return ""
    ratio = _LIKE_MONTHS if np.ptp(counts) == 0 and not len(series.boundaries) else _EQUAL
    if (
        lengths.max()
        <= ratio * lengths.min() + 2 * resolution(series.edges[1:]).max() / counts.min()
    ):
        return ""
    return (
        f"`transition` does not use dt, but its steps are from {lengths.min():.4g} to "
        f"{lengths.max():.4g} long, and it moves the state as far in each. Scale its rates by dt; "
        "or pass a dt= of which every gap between the times is a multiple; or, if each row is one "
        "step, leave out times= and dt=."
    )


def _unread(grid: Grid, columns: slice, kind: str, boundaries: np.ndarray) -> np.ndarray:
    """The rows of the grid that no step sees, though they differ from what it does see."""
    times, values, starts = grid.times + grid.early, grid.values[:, columns], boundaries[:-1]
    slack = 1e-6 * np.diff(times).min(initial=1.0)
    rows = np.flatnonzero((times > starts[0] + slack) & (times < boundaries[-1] - slack))
    following = np.append(times[1:], np.inf)[rows] - slack
    seen = values_at(grid, boundaries)[:, columns]
    if kind == "linear":
        is_skipped = starts.searchsorted(times[rows - 1] + slack) == starts.searchsorted(following)
        line = np.column_stack([np.interp(times[rows], boundaries, column) for column in seen.T])
        differs = np.abs(values[rows] - line) > _OFF_THE_LINE * np.ptp(values, axis=0)
    else:
        steps = starts.searchsorted(times[rows] - slack)
        is_skipped, differs = (
            steps == starts.searchsorted(following),
            values[rows] != seen[steps - 1],
        )
    return rows[is_skipped & differs.any(1)]


def _late(grid: Grid, columns: slice, boundaries: np.ndarray) -> np.ndarray:
    """The rows of the grid that change a constant covariate in mid-step, if that matters."""
    times = np.clip(grid.times + grid.early, boundaries[0], boundaries[-1])
    values, spans = grid.values[:, columns], np.diff(times, append=boundaries[-1])
    delays = boundaries[boundaries.searchsorted(times - 2 * grid.early)] - times
    errors = np.abs(np.diff(values, axis=0, prepend=values[:1])).sum(1) * delays
    variation = spans @ np.abs(values - spans @ values / spans.sum()).sum(1)
    is_late = (delays > 2 * grid.early) & (errors > 0)
    return np.flatnonzero(is_late & (errors[is_late].sum() > _MISREAD * variation))


def _misread(form: SeriesFormat, series: Series) -> Iterator[str]:
    grid, boundaries = series.grid, timing.boundaries_of(series)
    for (name, covariate), columns in zip(form.covariates.items(), form.covariate_columns):
        kind = covariate.interpolation
        if kind not in ("linear", "constant") or not covariate.in_steps or len(boundaries) < 2:
            continue
        rows, problem = _unread(grid, columns, kind, boundaries), "values that are never read"
        if not len(rows) and kind == "constant":
            rows, problem = _late(grid, columns, boundaries), "values that are read late"
        if not len(rows):
            continue
        shown = rows[:_MOST_NAMED]
        labels = form.clock.labels((grid.times[shown] + grid.early).round(8))
        values = [np.squeeze(grid.values[row, columns]).tolist() for row in shown]
        named = ", ".join(f"{value} at {label}" for value, label in zip(values, labels))
        more = f" and {len(rows) - len(shown):,} more" * (len(rows) > len(shown))
        yield (
            f"covariates[{name!r}] has {problem}, because a step reads only the one at its start: "
            f"{named}{more}. Pass a shorter dt=, such as {np.diff(grid.times).min():.4g}; or "
            f"interpolation={{{name!r}: 'piecewise'}}, which begins a step wherever the value "
            "changes; or 'impulse' for an amount, such as a dose, that is given at once."
        )


def _early_impulses(form: SeriesFormat, series: Series) -> Iterator[str]:
    grid, t0 = series.grid, series.edges[0]
    for (name, covariate), columns in zip(form.covariates.items(), form.covariate_columns):
        is_lost = (grid.times + 2 * grid.early < t0) & (grid.values[:, columns] != 0).any(1)
        if covariate.interpolation == "impulse" and is_lost.any():
            first, start = form.clock.labels(
                np.array([grid.times[is_lost][0] + grid.early, t0]).round(8)
            )
            yield (
                f"covariates[{name!r}] has an impulse at {first}, before the model starts at "
                f"{start}, so it is never given. Pass a t0= that is no later, or leave it out."
            )


def doubts(form: SeriesFormat, series: Series, ignores_dt: bool) -> list[str]:
    found = [*_misread(form, series), *_early_impulses(form, series)] if form.has_grid else []
    return found + [text for text in [_unequal_steps(series) if ignores_dt else ""] if text]
