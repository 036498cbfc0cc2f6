"""Calls far out on each parameter's profile, which show a tail that the surrogate has missed."""

import math

import numpy as np

from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.tuning.constants import NOISE_ALLOWANCE
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.terms.population import Sample

_OUTER_SHARE = 0.01  # Of the wide draws. For a normal posterior, those lie over 3.3 sds out.
_TAIL_DEPTH = 10.0  # A tail that is further below the mode holds no mass worth a round.
_TAIL_ERROR = 0.5  # In log. A smaller one moves no sd, so far out.


def tail_probes(wide: np.ndarray, posterior: SurrogatePosterior) -> np.ndarray:
    """Choose, for each end of each parameter, the highest of the outermost `wide` draws."""
    heights, count = posterior.at_each(wide)[:, 0], math.ceil(_OUTER_SHARE * len(wide))
    outer = np.argsort(np.hstack([wide, -wide]), axis=0, kind="stable")[:count].T
    return wide[np.unique([rows[heights[rows].argmax()] for rows in outer])]


def shows_missed_tail(
    objective: Objective, posterior: SurrogatePosterior, sample: Sample, noise_sd: float
) -> Batches[bool]:
    """Whether the surrogate is wrong at a probe where it, or the posterior, holds mass.

    One that is too high there has often lost a ridge that bends, and is too low beside it.
    """
    points = tail_probes(sample.wide, posterior)
    values, expected = (
        np.add(*(yield from objective.logliks(points))),
        posterior.at_each(points)[:, 0],
    )
    depths = posterior.at_each(sample.draws)[:, 0].max() - np.fmax(values, expected)
    is_missed = np.isfinite(values) & (
        np.abs(values - expected) > _TAIL_ERROR + NOISE_ALLOWANCE * noise_sd
    )
    return bool((is_missed & (depths < _TAIL_DEPTH)).any())
