"""Whether calls that failed bear on the posterior."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.stats import chi2

from pymc_ada.evaluation.evaluator import Failure
from pymc_ada.model.ranges import Overstep
from pymc_ada.model.target import Target
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.trained import Trained

_BULK_SDS = 2.8  # A wall that is nearer cuts off over a third of a percent.
_PLAUSIBLE = 0.99  # Of a normal posterior. A failure within that much of it might have been a draw.
_FEWEST_FOR_A_MEAN = 5  # Failures. The mean of fewer is too uncertain to place a wall.
_SOLVER_ERROR = 1e-4  # Of the largest value. A bound that is passed further is the model's own.
_DAMPED = 7.0  # In log density: what a surrogate that has learnt a wall takes off just beyond it.


def _whitenings(trained: Trained) -> list[Whitening]:
    if trained.fits:
        return [fit.posterior.whitening for fit in trained.fits]
    if trained.walk is not None:
        return [trained.walk.whitening()]
    return [mode.whitening for mode in trained.modes]


def likely_failures(failures: Sequence[Failure], trained: Trained) -> list[Failure]:
    """Select the failures at which the surrogate, if there is one, has posterior mass.

    A bent posterior leaves most of its ellipsoid empty.
    """
    if not trained.fits:
        return list(failures)
    points = np.array([failure.point for failure in failures])
    depth, is_likely = chi2.ppf(_PLAUSIBLE, points.shape[1]) / 2 + _DAMPED, []
    for fit in trained.fits:
        top = fit.posterior.at_each(fit.draws)[:, 0].max()
        # Without the envelope, which is high wherever the ellipsoid is.
        values = fit.posterior.at_each(points)[:, 1] + fit.posterior.predict(points)
        is_likely.append(values > top - depth)
    return list(compress(failures, np.any(is_likely, axis=0)))


def failure_in_bulk(failures: Sequence[Failure], trained: Trained) -> tuple[Failure, float] | None:
    """The nearest, and its distance in sds.

    In many dimensions no single point is near the centre, but the mean of those beyond a wall is
    nearly as near as the wall.
    """
    points = np.array([failure.point for failure in failures])
    for whitening in _whitenings(trained) if failures else ():
        z = whitening.whitened(points)
        radii = np.linalg.norm(z, axis=1)
        distance, plausible = radii.min(), z[radii**2 < chi2.ppf(_PLAUSIBLE, z.shape[1])]
        if len(plausible) >= _FEWEST_FOR_A_MEAN:
            distance = min(distance, np.linalg.norm(plausible.mean(0)))
        if distance < _BULK_SDS:
            return failures[radii.argmin()], float(distance)
    return None


def out_of_range(trained: Trained, target: Target) -> str:
    """Say in a clause where the solvers' own error has made a likely point impossible."""
    evaluations, split = trained.evaluations, target.split
    if not (len(evaluations) and split.cut and split.head is not None):
        return ""
    points, log_priors, logliks = evaluations.arrays()
    best = int(np.nan_to_num(log_priors + logliks, nan=-np.inf).argmax())
    shapes = [[x.shape for x in solved] for solved in evaluations.solved]
    rejected: list[int] = np.flatnonzero(~np.isfinite(logliks)).tolist()
    rows = [best, *(k for k in rejected if shapes[k] == shapes[best])]
    inputs = target.prior.solver_inputs() if len(rows) > 1 and shapes[best] else None
    if not (inputs and inputs.solvers):
        return ""
    points, solved = points[rows], [evaluations.solved[k] for k in rows]
    depth = chi2.ppf(_PLAUSIBLE, points.shape[1]) / 2
    if not (rows := inputs.solvers.rejected_but_likely(points, log_priors[rows], solved, depth)):
        return ""
    overstep = Overstep(split.head, target.variables + target.others, split.cut.results)
    found = [overstep([*target.point_of(points[k]).values(), *solved[k]]) for k in rows]
    share, value, bound, row = max((*each, k) for each, k in zip(found, rows))
    if share >= _SOLVER_ERROR:
        return ""
    if share == 0:
        where = target.describe(points[row])
        return f"its parameters were on a bound, or were shares that do not add to 1, at {where}"
    how = (
        f"negative, {value:.2g}"
        if value < bound == 0
        else f"{abs(value - bound):.2g} beyond {bound:g}"
    )
    return f"one of its parameters was {how}, at {target.describe(points[row])}"
