"""Moving the cloud over the interval before an observation."""

from typing import Any

import numpy as np

from pymc_ada.compiler.native import invoke, jit, jit_or_python
from pymc_ada.compiler.tables import position_in
from pymc_ada.filtering.arrays import Layout, Series, Workspace
from pymc_ada.filtering.rows import copy, fill
from pymc_ada.filtering.segments import run_segments


@jit_or_python
def run_stage(stage: Any, cloud: np.ndarray, work: Workspace) -> None:
    if len(work.segments):
        run_segments(stage, cloud, work)
    else:
        invoke(stage, (cloud, cloud.shape[1], work.size, work.inputs, work.streams))


@jit
def load_step(series: Series, row: int, step: int, inputs: np.ndarray) -> None:
    """Load a step's time, its length, and the covariates that have times of their own."""
    length = (series.edges[row + 1] - series.edges[row]) / max(series.substeps[row], 1)
    t, grid = series.edges[row] + step * length, series.grid
    if len(series.boundaries) and series.substeps[row]:
        t = series.boundaries[series.first_steps[row] + step]
        length = series.boundaries[series.first_steps[row] + step + 1] - t
    inputs[0], inputs[1] = t, length
    at = max(position_in(grid.times, 0, len(grid.times), t, 1) - 1, 0)
    for k in range(grid.values.shape[1]):
        since = t - grid.times[at]
        is_over = grid.is_impulse[k] and not 0.0 <= since <= 2 * grid.early
        inputs[2 + k] = 0.0 if is_over else grid.values[at, k] + grid.slopes[at, k] * since


@jit
def load_row(series: Series, row: int, inputs: np.ndarray) -> None:
    load_step(series, row, 0, inputs)
    copy(series.data[row], inputs, 2 + series.grid.values.shape[1], series.data.shape[1])


@jit
def begin_interval(cloud: np.ndarray, layout: Layout, n: int, row: int) -> None:
    """Keep the previous state, and zero the accumulators."""
    if layout.keeps_previous:
        for k in range(layout.carried_rows):
            copy(cloud[k], cloud[layout.carried_rows + k], 0, n)
    if row > 0:
        for k in layout.accumulator_rows:
            fill(cloud[k], 0.0)
