"""Whether calls that failed, or gave a penalty, bear on the posterior."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2

from pymc_ada.evaluation.evaluator import Failure
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.phase import Findings
from pymc_ada.tuning.training_set import Evaluations, is_penalty

_BULK_SDS = 2.8  # A wall that is nearer cuts off over a third of a percent.
_PLAUSIBLE = 0.99  # Of a normal posterior. A failure within that much of it might have been a draw.
_FEWEST_FOR_A_MEAN = 5
_PENALTY_DEPTH, _PENALTY_SHARE = 50.0, 0.005  # Below the best call, and of all. Fewer are strays.


def penalty_among(evaluations: Evaluations) -> float:
    """A very low whole number that many calls gave, which no formula does by chance. Or NaN."""
    logliks = evaluations.arrays()[2] if len(evaluations) else np.empty(0)
    finite = logliks[np.isfinite(logliks)]
    is_low = is_penalty(finite, finite < finite.max(initial=-np.inf) - _PENALTY_DEPTH)
    values, counts = np.unique(finite[is_low], return_counts=True)
    is_common = counts > max(_PENALTY_SHARE * len(logliks), 2)
    return float(values[is_common][0]) if is_common.any() else np.nan


def _whitenings(findings: Findings) -> list[Whitening]:
    if findings.fit is not None:
        return [fit.posterior.whitening for fit in findings.fits or [findings.fit]]
    if findings.walk is not None:
        return [findings.walk.whitening()]
    return [mode.whitening for mode in findings.modes]


def failure_in_bulk(
    failures: Sequence[Failure], findings: Findings
) -> tuple[Failure, float] | None:
    """The nearest, and its distance in sds.

    In many dimensions no single point is near the centre, but the mean of those beyond a wall is
    nearly as near as the wall.
    """
    points = np.array([failure.point for failure in failures])
    for whitening in _whitenings(findings):
        z = whitening.whitened(points)
        radii = np.linalg.norm(z, axis=1)
        distance, plausible = radii.min(), z[radii**2 < chi2.ppf(_PLAUSIBLE, z.shape[1])]
        if len(plausible) >= _FEWEST_FOR_A_MEAN:
            distance = min(distance, np.linalg.norm(plausible.mean(0)))
        if distance < _BULK_SDS:
            return failures[int(radii.argmin())], float(distance)
    return None
