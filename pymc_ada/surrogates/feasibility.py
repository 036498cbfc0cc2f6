"""Where near the posterior the likelihood is zero, as a quadratic form of log-odds."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from pymc_ada.surrogates.linear_algebra import as_triangle, quadratic_features

_FEWEST_INFEASIBLE, _LEAST_INFEASIBLE_SHARE = 10, 0.02  # Fewer could not place a boundary.
_MORE_MISSES = 0.15  # Of the infeasible points, which a plane may cost.
_FEATURE_SCALE = 3.0  # Weakens the penalty, whose argument differs between versions.


def _classified(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, int]:
    """The coefficients of the log-odds, and the points that they misplace."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Any classifier keeps DA exact.
        model = LogisticRegression(fit_intercept=False).fit(_FEATURE_SCALE * features, labels)
    coefficients = _FEATURE_SCALE * model.coef_[0]
    return coefficients, int(((features @ coefficients > 0) != labels).sum())


def fit_feasibility(feasible: np.ndarray, infeasible: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Fit a classifier of failed calls to centred points with about those sds.

    It is empty if too few have failed to matter.
    """
    if len(infeasible) < max(_FEWEST_INFEASIBLE, _LEAST_INFEASIBLE_SHARE * len(feasible)):
        return np.empty((0, 0))
    dim, features = len(scales), quadratic_features(np.vstack([feasible, infeasible]) / scales)
    labels = np.arange(len(features)) < len(feasible)
    # A quadratic likes to put a second wall opposite the true one, so a plane is tried first.
    is_linear = np.triu_indices(dim + 1)[1] == dim
    (plane, misses), (curved, fewer) = (
        _classified(x, labels) for x in (features * is_linear, features)
    )
    feasibility = as_triangle(
        plane if misses <= fewer + _MORE_MISSES * len(infeasible) else curved, dim
    )
    feasibility[dim, dim] += 1.0  # Better to waste a call than to starve the region's edge.
    scales = np.append(scales, 1.0)
    return feasibility / np.outer(scales, scales)
