"""A state-space model's data: as declared, and as the filter takes them."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ada.filtering.arrays import Grid, Series
from pymc_ada.state_space import timing
from pymc_ada.state_space.columns import (
    read_table,
    where_in,
)
from pymc_ada.state_space.covariate_grid import (
    NO_GRID,
    aligned,
    check_covers,
    cuts,
    grid_of,
    values_at,
)
from pymc_ada.state_space.dates import Clock
from pymc_ada.state_space.rounding import resolution
from pymc_ada.state_space.support import Support

_EXACT_TIME = 1e-5  # Of a row's length. A dose moves no further, as it could pass an observation.


class Covariate(NamedTuple):
    shape: tuple[int, ...]  # Of one row.
    integer: bool = False
    boolean: bool = False
    interpolation: str | None = None  # If it has times of its own.
    # Who reads it is known once the functions are traced.
    in_steps: bool = False
    needs_all_values: bool = False  # It need not, if only the observation reads it.
    in_columns: Any = False  # Whether each of its numbers bears on each observed column.


@dataclass(frozen=True)
class SeriesFormat:
    """What stays the same about a series when pm.set_data changes its values."""

    row_shape: tuple[int, ...]
    columns: list[Hashable] | None
    covariates: dict[str, Covariate]
    has_times: bool
    clock: Clock
    t0: float | None
    dt: float | None
    index: pd.Index | None

    @property
    def has_grid(self) -> bool:
        """Whether the covariates have times of their own."""
        return any(covariate.interpolation for covariate in self.covariates.values())

    @property
    def covariate_columns(self) -> list[slice]:
        sizes = (math.prod(covariate.shape) for covariate in self.covariates.values())
        return list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *sizes]))))

    @property
    def interpolations(self) -> np.ndarray:
        """Name the interpolation of each column of the covariates."""
        each = self.covariates.values()
        return np.repeat([str(c.interpolation) for c in each], [math.prod(c.shape) for c in each])

    def index_for(self, length: int) -> pd.Index | None:
        return self.index if self.index is not None and len(self.index) == length else None

    def series(self, observed: np.ndarray, schedule: Sequence[np.ndarray], past: int = 0) -> Series:
        """`schedule` holds any times, then the covariates, and then any times of theirs.

        In a forecast, the first `past` rows keep the steps that they have alone.
        """
        observed = read_table("observed", observed).values
        length, index = len(observed), self.index_for(len(observed))
        if observed.shape[1:] != self.row_shape:
            raise ValueError(f"observed has shape {observed.shape}: keep rows of {self.row_shape}.")
        times = np.arange(1.0, length + 1)
        if self.has_times:
            times = read_table("times", schedule[0]).values
            timing.check_times("times", times, length, index)
        digits = resolution(times[: past or None])
        digits = np.append(digits, np.maximum(resolution(times[len(digits) :]), digits[-1]))
        edges, steps = timing.schedule(times, self.t0, self.dt, digits)
        given, grid, boundaries = schedule[self.has_times :], NO_GRID, np.empty(0)
        if self.has_grid:
            grid = self._aligned_grid(given, edges, steps, digits.max())
            at = cuts(grid, self.interpolations)
            boundaries, steps = timing.cut_steps(edges, steps, at, grid.early / 2)
            covariates = [values_at(grid, times)]
        else:
            pairs = zip(self.covariates, given)
            covariates = [self._covariate(*pair, length, index) for pair in pairs]
        seen = ~np.isnan(observed.reshape(length, -1))
        data = np.column_stack([*covariates, observed])
        is_undefined = self._fill_gaps(data := np.ascontiguousarray(data), seen, index)
        by_step = grid, boundaries, np.cumsum(steps) - steps
        return Series(edges, steps, data, seen.any(1), seen.all(1), *by_step, is_undefined)

    def grid_values(self, covariates: Sequence[Any], times: Any) -> tuple[np.ndarray, np.ndarray]:
        """The covariates' own times, and a row of values for each."""
        times = read_table("covariate_times", times).values
        timing.check_times("covariate_times", times, len(times), None)
        pairs = zip(self.covariates, covariates)
        return times, np.column_stack([self._covariate(*pair, len(times), None) for pair in pairs])

    def _aligned_grid(
        self, given: Sequence[Any], edges: np.ndarray, steps: np.ndarray, digit: float
    ) -> Grid:
        (times, values), kinds = self.grid_values(given[:-1], given[-1]), self.interpolations
        check_covers(times, edges, kinds, digit, self.clock)
        if (kinds != "linear").any():  # A last digit then decides which value a step reads.
            is_exact = np.isin(kinds, ("piecewise", "impulse")).any()
            most = _EXACT_TIME * np.median(np.diff(edges)) if is_exact else np.inf
            by_row = aligned(times, edges, digit, most)
            by_step = aligned(times, timing.equal_steps(edges, steps), digit, most)
            times = np.where(by_row == times, by_step, by_row)
        return grid_of(times, values, kinds)

    def _fill_gaps(self, data: np.ndarray, seen: np.ndarray, index: pd.Index | None) -> np.ndarray:
        """Fill the gaps in covariates that only missing observations need, and mark those."""
        is_undefined = np.zeros(seen.shape, bool)
        for (key, covariate), columns in zip(self.covariates.items(), self.covariate_columns):
            values = data[:, columns]
            if not (gaps := np.isnan(values)).any():
                continue
            lacking = gaps @ np.broadcast_to(covariate.in_columns, (gaps.shape[1], seen.shape[1]))
            for position in np.argwhere(lacking & seen)[:1]:
                raise ValueError(
                    f"covariates[{key!r}] has a gap in {where_in(index, position)}, whose "
                    "observation needs it. Fill it, or mark that observation missing with NaN."
                )
            is_undefined |= lacking
            values[gaps] = next(iter(values[~gaps]), 1.0)  # Any valid value, as none is scored.
        return is_undefined

    def _covariate(
        self, key: str, data: np.ndarray, length: int, index: pd.Index | None
    ) -> np.ndarray:
        name, row = f"covariates[{key!r}]", self.covariates[key]
        values = read_table(name, data).values
        if values.shape != (length, *row.shape):
            kind = "covariate_times" if self.has_grid else "times"
            remedy = "" if self.has_grid else ", or their own times as covariate_times="
            raise ValueError(
                f"{name} has shape {values.shape}, and there are {length} {kind}: pass one value "
                f"for each{remedy}."
            )
        for position in np.argwhere(np.isnan(values) & row.needs_all_values)[:1]:
            raise ValueError(
                f"{name} has a gap in {where_in(index, position)}. A covariate is needed at "
                "every time, unless only `observation` reads it: fill or interpolate it."
            )
        misfits = (values != 0) & (values != 1) if row.boolean else values != np.floor(values)
        for position in np.argwhere(misfits & ~np.isnan(values) & row.integer)[:1]:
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
