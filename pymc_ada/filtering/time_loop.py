"""The filter's loop over observations. It is compiled once and serves every model.

The cloud has one row per state component and one column per particle. Its last row
holds the log-weights. The inputs vector is (t, dt, one row of data, parameters).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import invoke, jit, jit_or_python
from pymc_ada.filtering.resampling import (
    choose_ancestors,
    effective_size,
    exponentiate,
    gather_rows,
    largest,
)

STAGE_NAMES = ("initial", "transition", "proposal", "observation")
_INITIAL, _TRANSITION, _PROPOSAL, _OBSERVATION = range(4)
NO_FAULT = -1


class Stages(NamedTuple):
    """Addresses of compiled kernels, or Python functions; 0 for one that is absent."""

    initial: Any
    transition: Any
    proposal: Any
    observation: Any
    simulation: Any
    preparation: Any = 0  # Fills the rows that `proposal` reads besides the state.


class Layout(NamedTuple):
    state_rows: int
    carried_rows: int  # The states, any logarithms kept beside them, then prepared values.
    keeps_previous: bool  # If so, a copy of the carried rows follows them.
    accumulator_rows: np.ndarray


class Series(NamedTuple):
    edges: np.ndarray  # (T + 1,): t0, then the times.
    substeps: np.ndarray  # (T,)
    data: np.ndarray  # (T, covariates + observed columns)
    any_observed: np.ndarray  # (T,)
    all_observed: np.ndarray  # (T,)


class Workspace(NamedTuple):
    size: int
    clouds: np.ndarray  # (2, rows, stride): resampling copies one into the other.
    # With a proposal there are two more, for trial moves.
    weights: np.ndarray
    uniforms: np.ndarray
    ancestors: np.ndarray
    inputs: np.ndarray
    streams: np.ndarray


class History(NamedTuple):
    """What to record at each time; an array of length zero is left out."""

    summary: np.ndarray  # (T, 2 + state rows): log-likelihood, ESS, then the means.
    clouds: np.ndarray  # (T, rows, particles)
    ancestors: np.ndarray  # (T, particles)


@jit
def _has_live_nan(cloud: np.ndarray, state_rows: int, count: int) -> bool:
    """A particle of weight zero may hold anything."""
    found = 0
    log_weights = cloud[-1]
    for row in range(state_rows):
        values = cloud[row]
        for i in range(count):
            found += (values[i] != values[i]) & (log_weights[i] != -np.inf)
    return found > 0


@jit
def _fill(values: np.ndarray, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@jit
def _copy(source: np.ndarray, target: np.ndarray, offset: int, count: int) -> None:
    for i in range(count):
        target[offset + i] = source[i]


@jit
def _summarise(cloud: np.ndarray, weights: np.ndarray, total: float, n: int, out: Any) -> None:
    out[1] = effective_size(weights, total, n)
    for row in range(len(out) - 2):
        mean = 0.0
        for i in range(n):
            if weights[i] > 0.0:
                mean += weights[i] * cloud[row, i]
        out[2 + row] = mean / total


@jit_or_python
def _run_stage(stage: Any, cloud: np.ndarray, work: Workspace) -> None:
    invoke(stage, (cloud, cloud.shape[1], work.size, work.inputs, work.streams))


@jit
def _load_row(series: Series, row: int, inputs: np.ndarray) -> None:
    inputs[0] = series.edges[row]
    inputs[1] = (series.edges[row + 1] - series.edges[row]) / max(series.substeps[row], 1)
    _copy(series.data[row], inputs, 2, series.data.shape[1])


@jit_or_python
def _advance(
    preparation: Any, stage: Any, cloud: np.ndarray, work: Workspace, series: Series, row: int
) -> None:
    """Move the cloud over the interval before `row`, and leave t and dt at its end."""
    inputs = work.inputs
    _load_row(series, row, inputs)
    for step in range(series.substeps[row]):
        inputs[0] = series.edges[row] + step * inputs[1]
        if preparation != 0:
            _run_stage(preparation, cloud, work)
        _run_stage(stage, cloud, work)
    inputs[0] = series.edges[row + 1]


@jit_or_python
def _begin_interval(cloud: np.ndarray, layout: Layout, n: int, row: int) -> None:
    if layout.keeps_previous:
        for k in range(layout.carried_rows):
            _copy(cloud[k], cloud[layout.carried_rows + k], 0, n)
    if row > 0:
        for k in layout.accumulator_rows:
            _fill(cloud[k], 0.0)


@jit_or_python
def _trial_move(
    stages: Stages,
    layout: Layout,
    series: Series,
    work: Workspace,
    cloud: Any,
    row: int,
    trial: Any,
) -> None:
    """Leave in `trial[-1]` the log-weight that a guided move would give each particle."""
    for k in range(layout.carried_rows):
        _copy(cloud[k], trial[k], 0, work.size)
    _fill(trial[-1], 0.0)
    _begin_interval(trial, layout, work.size, row)
    _advance(0, stages.proposal, trial, work, series, row)
    _run_stage(stages.observation, trial, work)


@jit
def _agree(a: np.ndarray, b: np.ndarray, count: int) -> bool:
    """Whether both are finite, and equal but for rounding."""
    misses = 0
    for i in range(count):
        misses += not abs(a[i] - b[i]) < 1e-6
    return misses == 0


@jit
def _add(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for i in range(count):
        target[i] += source[i]


@jit
def _take_back(foresight: np.ndarray, ancestors: np.ndarray, log_weights: Any, count: int) -> None:
    for i in range(count):
        log_weights[i] = -foresight[ancestors[i]]


@cached_kernel
def run_filter(
    stages: Stages,
    layout: Layout,
    series: Series,
    work: Workspace,
    history: History,
    threshold: float,
    stratified: bool,
) -> tuple[float, int, int]:
    """Return the log-likelihood estimate, the last row reached, and the stage at fault.

    Under the locally optimal proposal a particle's next weight is known before it moves, and
    resampling by that weight first keeps more distinct particles (Pitt and Shephard's fully
    adapted filter). Two trial moves with equal weights show that the proposal is such a one.
    The foreseen weight is divided out again, so the estimate is unbiased even if it is not.
    """
    n, weights, ancestors = work.size, work.weights, work.ancestors
    cloud, spare, trial = work.clouds[0], work.clouds[1], work.clouds[-1]
    _run_stage(stages.initial, cloud, work)
    if _has_live_nan(cloud, layout.state_rows, n):
        return np.nan, 0, _INITIAL
    _fill(weights[:n], 1.0)
    total, weighted = float(n), False
    # Weights gather between resamplings; `settled` is the estimate up to the last one.
    settled = loglik = 0.0
    may_foresee, has_foreseen = threshold >= 1.0, False

    for row in range(len(series.substeps)):
        before = loglik
        guided = stages.proposal != 0 and series.all_observed[row]
        foresees = guided and may_foresee and series.substeps[row] == 1
        preparation = stages.preparation if guided else 0
        if foresees:
            if preparation != 0:
                _load_row(series, row, work.inputs)
                _run_stage(preparation, cloud, work)
                preparation = 0
            _trial_move(stages, layout, series, work, cloud, row, trial)
            if not has_foreseen:
                _trial_move(stages, layout, series, work, cloud, row, work.clouds[2])
                may_foresee = has_foreseen = _agree(trial[-1], work.clouds[2, -1], n)
            foresees = may_foresee and _agree(trial[-1], trial[-1], n)
        if foresees:
            _add(trial[-1], cloud[-1], n)
            top = largest(cloud[-1], n)
            total, weighted = exponentiate(cloud[-1], top, weights, n), True
            loglik = settled + top + math.log(total / n)

        due = weighted and (threshold >= 1.0 or effective_size(weights, total, n) < threshold * n)
        if due:
            choose_ancestors(weights, total, n, stratified, work.streams, work.uniforms, ancestors)
            gather_rows(cloud, spare, layout.carried_rows, ancestors, n)
            cloud, spare = spare, cloud
            if foresees:
                _take_back(trial[-1], ancestors, cloud[-1], n)
            else:
                _fill(cloud[-1], 0.0)
            settled, weighted = loglik, False
            if len(history.ancestors):
                _copy(ancestors, history.ancestors[row], 0, n)

        _begin_interval(cloud, layout, n, row)
        move = stages.proposal if guided else stages.transition
        _advance(preparation, move, cloud, work, series, row)
        if _has_live_nan(cloud, layout.state_rows, n):
            return np.nan, row, _PROPOSAL if guided else _TRANSITION
        if guided and _has_live_nan(cloud[-1:], 1, n):
            return np.nan, row, _PROPOSAL

        if series.any_observed[row]:
            _run_stage(stages.observation, cloud, work)
            top = largest(cloud[-1], n)
            if top == -np.inf and not _has_live_nan(cloud[-1:], 1, n):
                return -np.inf, row, NO_FAULT
            total, weighted = exponentiate(cloud[-1], top, weights, n), True
            if math.isnan(total):
                return np.nan, row, _OBSERVATION
            loglik = settled + top + math.log(total / n)
        elif due:
            _fill(weights[:n], 1.0)
            total = float(n)

        if stages.simulation != 0:
            _run_stage(stages.simulation, cloud, work)
        if len(history.summary):
            history.summary[row, 0] = loglik - before
            _summarise(cloud, weights, total, n, history.summary[row])
        if len(history.clouds):
            for k in range(len(cloud)):
                _copy(cloud[k], history.clouds[row, k], 0, n)
    return loglik, len(series.substeps) - 1, NO_FAULT
