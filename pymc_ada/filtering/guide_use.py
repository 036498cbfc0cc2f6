"""At which observations a guide is used.

Each decision rests only on what the filter has drawn so far, and discards none of that, so the
estimate stays unbiased.
"""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import add_in_any_order, jit, jit_or_python, select
from pymc_ada.filtering.arrays import Layout, Series, Stages, Workspace
from pymc_ada.filtering.propagation import run_stage
from pymc_ada.filtering.rows import fill

_MOST_UNTRUSTED = 0.1  # Of the weight. With more, the guide would add noise, and so it declines.
_FEW_UNTRUSTED = 0.02  # With more, Newton's method goes on.
_FAR_GAIN = 12.0  # And with this gain, at which most modes lie beyond the reach of one pass.
_MOST_PASSES = 4  # Of Newton's method, which then reaches 30 sds.
_MOST_DECLINED = 0.25  # Of its tries. More show several modes, where it is poor even if trusted.
_LEAST_GAIN = 0.05  # A guide doubles a step's time, and below this does not halve the variance.
_FIRST_TRIES = 8  # Rows, since a series may begin with some that tell nothing.
_RETRY = 23  # Rows between later tries. A prime, so as not to keep in step with a season.


@jit
def _mean_gain(gains: np.ndarray, weights: np.ndarray, count: int) -> tuple[float, float]:
    """Return the mean gain by weight, and the share of the weight whose guide is not trusted."""
    total = untrusted = gain = 0.0
    for i in range(count):
        is_untrusted = math.isnan(gains[i])
        total = add_in_any_order(total, weights[i])
        untrusted = add_in_any_order(untrusted, select(is_untrusted, weights[i], 0.0))
        gain = add_in_any_order(gain, select(is_untrusted, 0.0, weights[i] * gains[i]))
    return gain / total, untrusted / total


@jit_or_python
def prepare(stages: Stages, layout: Layout, work: Workspace, cloud: Any) -> bool:
    """Returns whether the proposal can be trusted. A derived guide can decline."""
    if not layout.is_derived:
        if stages.preparation != 0:
            run_stage(stages.preparation, cloud, work)
        return True
    for k in range(layout.newton_rows):
        fill(cloud[layout.first_prepared + k], 0.0)
    gain, untrusted = 0.0, 2.0
    for _ in range(_MOST_PASSES if layout.newton_rows else 1):
        run_stage(stages.preparation, cloud, work)
        before = untrusted
        gain, untrusted = _mean_gain(cloud[layout.moved_rows - 1], work.weights, work.size)
        if gain < _FAR_GAIN and (untrusted < _FEW_UNTRUSTED or untrusted == before):
            break
    declines = not untrusted <= _MOST_UNTRUSTED
    work.gains[0] += 0.0 if declines else gain
    work.gains[1] += 1.0
    work.gains[2] += declines
    return not declines


@jit
def is_guided(layout: Layout, series: Series, work: Workspace, row: int) -> bool:
    """A derived guide that has served poorly so far is tried only now and then."""
    if not layout.is_derived:
        return series.all_observed[row]
    gained, tries, declined = work.gains[0], work.gains[1], work.gains[2]
    has_served = gained >= _LEAST_GAIN * tries and declined <= _MOST_DECLINED * tries
    return series.any_observed[row] and (has_served or tries < _FIRST_TRIES or row % _RETRY == 0)
