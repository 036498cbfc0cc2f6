"""Points beyond the furthest draws, which show a tail that the draws have missed."""

import itertools
import math

import numpy as np

from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.constants import FALSE_MASS
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.terms.surrogates import Surrogates

_TAIL_REACH = 1.4  # Times the furthest draw, along each parameter, where the tails are probed.
# A straight probe that is further from a bending ridge would see nothing of it.
_RIDGE_WIDTHS = 3.0
_TAIL_DEPTH = 8.0  # A tail that is further below the mode there holds no mass worth a round.
_BULK_DEPTH = 5.0  # A probe above it is no tail: the draws have yet to spread. A normal's is at 9.
_TAIL_SHARES = (0.01, 0.05)  # Of the draws: the means of these outermost show where a tail leads.


def _along_parabola(draws: np.ndarray, axis: int, goal: float) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter as a quadratic in one of them: its value at `goal`, and its sd around it."""
    features = np.vander((draws[:, axis] - goal) / (draws[:, axis].std() or 1.0), 3)
    coefficients = np.linalg.lstsq(features, draws)[0]
    widths = (draws - features @ coefficients).std(0)
    return coefficients[-1], np.where(np.arange(draws.shape[1]) == axis, np.inf, widths)


def tail_probes(draws: np.ndarray, whitening: Whitening) -> np.ndarray:
    """Points at which one parameter lies beyond its extreme draw.

    The others are at their means given that, and again where the outer draws lead, for a ridge
    that bends. A thin ridge that bends leaves that straight line too, and gets a third.
    """
    centre, covariance, probes = whitening.centre, whitening.covariance, []
    outer, inner = (math.ceil(share * len(draws)) for share in _TAIL_SHARES)
    for axis, sign in itertools.product(range(len(centre)), (-1, 1)):
        ranked = draws[np.argsort(-sign * draws[:, axis], kind="stable")]
        goal = centre[axis] + _TAIL_REACH * (ranked[0, axis] - centre[axis])
        end = ranked[:outer].mean(0)
        for start, direction in (centre, covariance[axis]), (end, end - ranked[:inner].mean(0)):
            probes.append(start + direction * (goal - start[axis]) / direction[axis])
        on_curve, width = _along_parabola(ranked[: len(ranked) // 2], axis, goal)
        if (np.abs(on_curve - probes[-1]) > _RIDGE_WIDTHS * width).any():
            probes.append(on_curve)
    return np.array(probes)


def shows_missed_tail(
    objective: Objective, surrogates: Surrogates, noise_sd: float
) -> Batches[bool]:
    """Whether the posterior at a probe holds mass, and is higher than the surrogate has it."""
    posterior, draws = surrogates.posterior, surrogates.draws
    points = surrogates.own(tail_probes(draws, Whitening.around(draws)))
    values = np.add(*(yield from objective.logliks(points)))
    depths = posterior.at_each(draws)[:, 0].max() - values
    is_missed = values - posterior.at_each(points)[:, 0] > FALSE_MASS + 2 * noise_sd
    if not surrogates.is_feasible:  # A false wall keeps the draws from what is predicted well.
        is_missed |= depths + 2 * noise_sd < _BULK_DEPTH
    return bool((is_missed & (depths < _TAIL_DEPTH)).any())
