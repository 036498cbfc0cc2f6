"""The filter's loop over observations. It is compiled once and serves every model."""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import inlined, jit_or_python
from pymc_ada.filtering.arrays import History, Layout, Series, Stages, Workspace
from pymc_ada.filtering.auxiliary import NOT_OPTIMAL, UNTESTED, auxiliary_weights
from pymc_ada.filtering.propagation import begin_interval, propagate, run_stage
from pymc_ada.filtering.resampling import (
    choose_ancestors,
    effective_size,
    exponentiate,
    gather_rows,
    largest,
)
from pymc_ada.filtering.rows import add, copy, fill, gather_negated, has_live_nan, weighted_mean

STAGE_NAMES = ("initial", "transition", "proposal", "observation")
_INITIAL, _TRANSITION, _PROPOSAL, _OBSERVATION = range(4)
NO_FAULT = -1


@inlined
def _normalise(cloud: np.ndarray, weights: np.ndarray, n: int) -> tuple[float, float]:
    """Fill `weights`, relative to the largest. Returns their sum, and the log of the true mean.

    That is -inf if all are zero, and NaN if any is NaN or infinite.
    """
    top = largest(cloud[-1], n)
    if top == -np.inf and not has_live_nan(cloud[-1:], 1, n):
        return 0.0, -np.inf
    total = exponentiate(cloud[-1], top, weights, n)
    return total, top + math.log(total / n)


@jit_or_python
def _resample(
    cloud: Any, into: Any, rows: int, work: Workspace, total: float, stratified: bool, aux: bool
) -> None:
    """The new log-weights are zero or, with `aux`, undo the auxiliary ones."""
    n, ancestors = work.size, work.ancestors
    choose_ancestors(work.weights, total, n, stratified, work.streams, work.uniforms, ancestors)
    gather_rows(cloud, into, rows, ancestors, n)
    if aux:
        gather_negated(work.clouds[-1, -1], ancestors, into[-1], n)
    else:
        fill(into[-1], 0.0)


@jit_or_python
def _record(
    history: History, cloud: Any, work: Workspace, row: int, total: float, loglik: float
) -> None:
    n, weights = work.size, work.weights
    if len(history.summary):
        summary = history.summary[row]
        summary[0], summary[1] = loglik, effective_size(weights, total, n)
        for k in range(len(summary) - 2):
            summary[2 + k] = weighted_mean(cloud[k], weights, total, n)
    if len(history.clouds):
        for k in range(len(cloud)):
            copy(cloud[k], history.clouds[row, k], 0, n)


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
    """Return the log-likelihood estimate, the last row reached, and the stage at fault."""
    n, weights, cloud, spare = work.size, work.weights, work.clouds[0], work.clouds[1]
    run_stage(stages.initial, cloud, work)
    if has_live_nan(cloud, layout.state_rows, n):
        return np.nan, 0, _INITIAL
    fill(weights[:n], 1.0)
    # Weights gather between resamplings; `settled` is the estimate up to the last one.
    total, settled, gathered, weighted = float(n), 0.0, 0.0, False
    kind = UNTESTED if threshold >= 1.0 else NOT_OPTIMAL
    records = len(history.summary) + len(history.clouds) > 0

    for row in range(len(series.substeps)):
        before, guided = settled + gathered, stages.proposal != 0 and series.all_observed[row]
        preparation, aux = stages.preparation if guided else 0, False
        if guided and kind != NOT_OPTIMAL and series.substeps[row] == 1:
            aux, kind = auxiliary_weights(stages, layout, series, work, cloud, row, kind)
            preparation = 0
        if aux:
            add(work.clouds[-1, -1], cloud[-1], n)
            (total, gathered), weighted = _normalise(cloud, weights, n), True

        if weighted and (threshold >= 1.0 or effective_size(weights, total, n) < threshold * n):
            _resample(cloud, spare, layout.carried_rows, work, total, stratified, aux)
            cloud, spare, settled, gathered, weighted = spare, cloud, settled + gathered, 0.0, False
            if len(history.ancestors):
                copy(work.ancestors, history.ancestors[row], 0, n)

        begin_interval(cloud, layout, n, row)
        propagate(
            preparation, stages.proposal if guided else stages.transition, cloud, work, series, row
        )
        if has_live_nan(cloud, layout.state_rows, n) or (guided and has_live_nan(cloud[-1:], 1, n)):
            return np.nan, row, _PROPOSAL if guided else _TRANSITION

        if series.any_observed[row]:
            run_stage(stages.observation, cloud, work)
            (total, gathered), weighted = _normalise(cloud, weights, n), True
            if not math.isfinite(gathered):
                return gathered, row, _OBSERVATION if math.isnan(gathered) else NO_FAULT
        elif not weighted:
            fill(weights[:n], 1.0)
            total = float(n)

        if stages.simulation != 0:
            run_stage(stages.simulation, cloud, work)
        if records:
            _record(history, cloud, work, row, total, settled + gathered - before)
    return settled + gathered, len(series.substeps) - 1, NO_FAULT
