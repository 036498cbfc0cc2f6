"""Auxiliary weights: resampling by the weight that a particle is about to get.

Under the locally optimal proposal that weight is known before the particle moves, and resampling
by it first keeps more distinct particles (Pitt and Shephard's fully adapted filter). Two trial
moves with equal weights show that the proposal is such a one. The auxiliary weight is divided
out again, so the estimate is unbiased even if it is not.
"""

from typing import Any

from pymc_ada.compiler.native import jit_or_python
from pymc_ada.filtering.arrays import Layout, Series, Stages, Workspace
from pymc_ada.filtering.propagation import begin_interval, load_row, propagate, run_stage
from pymc_ada.filtering.rows import agree, copy, fill

UNTESTED, OPTIMAL, NOT_OPTIMAL = range(3)  # What is known of the proposal.


@jit_or_python
def _trial_move(
    stages: Stages, layout: Layout, series: Series, work: Workspace, cloud: Any, row: int, at: int
) -> None:
    """Leave in `work.clouds[at, -1]` the log-weight that a guided move would give each particle."""
    trial = work.clouds[at]
    for k in range(layout.carried_rows):
        copy(cloud[k], trial[k], 0, work.size)
    fill(trial[-1], 0.0)
    begin_interval(trial, layout, work.size, row)
    propagate(0, stages.proposal, trial, work, series, row)
    run_stage(stages.observation, trial, work)


@jit_or_python
def auxiliary_weights(
    stages: Stages, layout: Layout, series: Series, work: Workspace, cloud: Any, row: int, kind: int
) -> tuple[bool, int]:
    """Prepare the move, and leave the log-weights in `work.clouds[-1, -1]`.

    Returns whether they can be used, and what is now known of the proposal.
    """
    if stages.preparation != 0:
        load_row(series, row, work.inputs)
        run_stage(stages.preparation, cloud, work)
    _trial_move(stages, layout, series, work, cloud, row, -1)
    log_weights = work.clouds[-1, -1]
    if kind == UNTESTED:
        _trial_move(stages, layout, series, work, cloud, row, -2)
        kind = OPTIMAL if agree(log_weights, work.clouds[-2, -1], work.size) else NOT_OPTIMAL
    return kind == OPTIMAL and agree(log_weights, log_weights, work.size), kind
