"""A state-space model's data: as declared, and as the filter takes them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ada.filtering.arrays import Grid, Series
from pymc_ada.likelihoods import timing
from pymc_ada.likelihoods.columns import (
    read_table,
    where_in,
)
from pymc_ada.likelihoods.covariate_grid import (
    NO_GRID,
    check_covers,
    grid_of,
    values_at,
)
from pymc_ada.likelihoods.dates import Clock
from pymc_ada.likelihoods.support import Support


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
