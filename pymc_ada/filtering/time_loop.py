"""The filter's loop over observations. It is compiled once and serves every model."""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import inlined, jit, jit_or_python
from pymc_ada.filtering.arrays import History, Layout, Series, Stages, Workspace
from pymc_ada.filtering.auxiliary import (
    NOT_OPTIMAL,
    UNTESTED,
    flatten,
    look_ahead_weights,
    try_proposal,
)
from pymc_ada.filtering.guide_use import is_guided, prepare
from pymc_ada.filtering.ordering import find_order
from pymc_ada.filtering.propagation import begin_interval, load_row, load_step, run_stage
from pymc_ada.filtering.resampling import (
    choose_ancestors,
    effective_size,
    exponentiate,
    gather_rows,
    largest,
)
from pymc_ada.filtering.rows import (
    copy,
    drop_negligible_nan,
    fill,
    gather,
    gather_negated,
    has_live_nan,
    weighted_mean,
)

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


@jit
def _extend_lineage(history: History, row: int, sources: np.ndarray, work: Workspace) -> None:
    if len(history.ancestors):
        gather(history.ancestors[row], sources, work.indices[1], work.size)
        copy(work.indices[1], history.ancestors[row], 0, work.size)


@jit
def _resample(
    cloud: Any,
    into: Any,
    rows: int,
    layout: Layout,
    work: Workspace,
    total: float,
    stratified: bool,
) -> None:
    """Resample in the particles' order, if they have one. The new ones are in that order too."""
    n, ancestors, weights = work.size, work.ancestors, work.weights
    if len(layout.ordered_rows):
        find_order(cloud, layout.ordered_rows, work)
        weights = work.spare[0]
        gather(work.weights, work.indices[0], weights, n)
    choose_ancestors(weights, total, n, stratified, work.streams, work.uniforms, ancestors)
    if len(layout.ordered_rows):
        gather(work.indices[0], ancestors, ancestors, n)
    gather_rows(cloud, into, rows, ancestors, n)
    fill(work.weights, 1.0)


@jit
def _reorder(cloud: Any, into: Any, rows: int, layout: Layout, work: Workspace) -> None:
    """Sort the particles without resampling, so that each keeps its weight."""
    n, order = work.size, work.indices[0]
    find_order(cloud, layout.ordered_rows, work)
    gather_rows(cloud, into, rows, order, n)
    gather(cloud[-1], order, into[-1], n)
    gather(work.weights, order, work.spare[0], n)
    copy(work.spare[0], work.weights, 0, n)


@jit
def _has_failed(cloud: np.ndarray, layout: Layout, n: int, guided: bool) -> bool:
    if has_live_nan(cloud, layout.state_rows, n):
        if not (layout.is_widened and drop_negligible_nan(cloud, layout.state_rows, cloud[-1], n)):
            return True
    return guided and has_live_nan(cloud[-1:], 1, n)


@jit_or_python
def _weigh(stages: Stages, layout: Layout, work: Workspace, cloud: Any) -> tuple[float, float]:
    n, before = work.size, work.spare[1]
    if layout.is_widened:
        copy(cloud[-1], before, 0, n)
    run_stage(stages.observation, cloud, work)
    total, log_mean = _normalise(cloud, work.weights, n)
    if math.isnan(log_mean) and layout.is_widened and drop_negligible_nan(cloud[-1:], 1, before, n):
        return _normalise(cloud, work.weights, n)
    return total, log_mean


@jit_or_python
def _record(
    history: History,
    cloud: Any,
    layout: Layout,
    work: Workspace,
    row: int,
    total: float,
    ess: float,
) -> None:
    n, weights = work.size, work.weights
    if len(history.summary):
        summary = history.summary[row]
        summary[0], summary[1] = work.logliks[row], min(ess, effective_size(weights, total, n))
        for k in range(len(summary) - 2):
            summary[2 + k] = weighted_mean(cloud[k], weights, total, n)
    if len(history.clouds):
        skipped = layout.moved_rows - layout.state_rows
        for k in range(history.clouds.shape[1]):
            copy(cloud[k + skipped * (k >= layout.state_rows)], history.clouds[row, k], 0, n)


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
    load_row(series, 0, work.inputs)
    if stages.initial != 0:
        run_stage(stages.initial, cloud, work)
    if has_live_nan(cloud, layout.state_rows, n):
        return np.nan, 0, _INITIAL
    fill(weights, 1.0)
    # Weights gather between resamplings; `settled` is the estimate up to the last one.
    total, settled, gathered, weighted = float(n), 0.0, 0.0, False
    kind = UNTESTED if threshold >= 1.0 else NOT_OPTIMAL
    records = len(history.summary) + len(history.clouds) > 0

    for row in range(len(series.substeps)):
        before, steps = settled + gathered, series.substeps[row]
        guided, aux = stages.proposal != 0 and is_guided(layout, series, work, row), False
        load_row(series, row, work.inputs)
        begin_interval(cloud, layout, n, row)

        prepared = guided and steps == 1 and kind != NOT_OPTIMAL
        look_ahead = cloud[layout.moved_rows - 2] if layout.is_derived else work.clouds[-1, -1]
        if prepared:
            aux = prepare(stages, layout, work, cloud)
            guided = aux or layout.keeps_draws
        if prepared and not layout.is_derived:
            aux, kind = try_proposal(stages, layout, series, work, cloud, row, kind)
        if aux and layout.is_widened:
            flatten(look_ahead, cloud[-1], n)
        if aux:
            total, gathered = look_ahead_weights(look_ahead, cloud[-1], work, total, gathered)
            weighted = True
        # After a look ahead, an observation that fits no particle shows only in these weights.
        ess = effective_size(weights, total, n) if aux and len(history.summary) else float(n)

        rows = (
            layout.moved_rows - 2 * layout.is_derived
            if prepared and guided
            else layout.first_prepared
        )
        in_order = False
        if weighted and (threshold >= 1.0 or effective_size(weights, total, n) < threshold * n):
            _resample(cloud, spare, rows, layout, work, total, stratified)
            _extend_lineage(history, row, work.ancestors, work)
            if aux:
                gather_negated(look_ahead, work.ancestors, spare[-1], n)
            else:
                fill(spare[-1], 0.0)
            cloud, spare, settled, gathered = spare, cloud, settled + gathered, 0.0
            total, weighted, in_order = float(n), False, True

        was_guided = False
        for step in range(steps):
            if len(layout.ordered_rows) and (step > 0 or not in_order):
                _reorder(cloud, spare, rows, layout, work)
                _extend_lineage(history, row, work.indices[0], work)
                cloud, spare = spare, cloud
            if step > 0:
                load_step(series, row, step, work.inputs)
            # Only the last step before an observation has a derived guide.
            is_due = guided and (step == steps - 1 or not layout.is_derived)
            was_guided = is_due and (
                prepared or prepare(stages, layout, work, cloud) or layout.keeps_draws
            )
            run_stage(stages.proposal if was_guided else stages.transition, cloud, work)
        work.inputs[0] = series.edges[row + 1]
        if _has_failed(cloud, layout, n, was_guided):
            return np.nan, row, _PROPOSAL if was_guided and not layout.is_derived else _TRANSITION

        if series.any_observed[row]:
            (total, gathered), weighted = _weigh(stages, layout, work, cloud), True
            if not math.isfinite(gathered):
                return gathered, row, _OBSERVATION if math.isnan(gathered) else NO_FAULT

        if stages.simulation != 0:
            run_stage(stages.simulation, cloud, work)
        work.logliks[row] = settled + gathered - before
        if records:
            _record(history, cloud, layout, work, row, total, ess)
    return settled + gathered, len(series.substeps) - 1, NO_FAULT
