"""A posterior's means and sds in a few dimensions, by quadrature on weighted Sobol points."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

MOST_PARAMETERS = 3
NODES = 4096  # For each component of the mixture that the points follow.
WIDENINGS = (1.2, 4.0)  # Of a guess, so that mass which it lacks is met too.
LEAST_ESS = 1000  # The error of an sd is then a tenth of what a run is allowed.


def _normal(points, weights=None, widening=1.0):
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    covariance += 1e-12 * np.eye(len(covariance))  # A stuck run has none.
    return stats.multivariate_normal(np.average(points, 0, weights), widening**2 * covariance)


def moments(log_density, prior_draws, guess, rng):
    """The means and sds, or None if the points do not resolve the density.

    The points follow a mixture of normals around the prior's draws, the draws in `guess` and the
    first round's answer. Each has the weight density / mixture, so a wrong guess biases nothing.
    """
    normals, points, values, weights = [], np.empty((0, guess.shape[1])), [], None
    for _ in range(2):
        added = [_normal(guess, weights, widening) for widening in WIDENINGS]
        for normal in added if normals else [*added, _normal(prior_draws, widening=WIDENINGS[0])]:
            nodes = stats.qmc.MultivariateNormalQMC(normal.mean, normal.cov, seed=rng).random(NODES)
            points = np.vstack([points, nodes])
            values += map(log_density, nodes)
            normals.append(normal)
        mixture = logsumexp([normal.logpdf(points) for normal in normals], axis=0)
        guess, weights = points, softmax(np.nan_to_num(values, nan=-np.inf) - mixture)
    if 1 / (weights @ weights) < LEAST_ESS:
        return None
    found = _normal(points, weights)
    return found.mean, np.sqrt(np.diag(found.cov))
