"""A posterior's means and sds in a few dimensions, by quadrature on weighted Sobol points."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax
from sklearn.mixture import GaussianMixture

MOST_PARAMETERS = 3
NODES = 4096  # For each component of the mixture that the points follow.
ROUNDS, CLUSTERS = 3, 4  # Enough for a narrow peak beside a plateau.
WIDENINGS = (1.2, 4.0)  # Of a guess, so that mass which it lacks is met too.
LEAST_ESS = 1000  # The error of an sd is then a tenth of what a run is allowed.


def _normal(points, weights=None, widening=1.0):
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    covariance += 1e-12 * np.eye(len(covariance))  # A stuck run has none.
    return stats.multivariate_normal(np.average(points, 0, weights), widening**2 * covariance)


def _clusters(draws, rng):
    mixture = GaussianMixture(CLUSTERS, reg_covar=1e-10, random_state=rng.integers(2**31))
    shares = mixture.fit(draws).predict_proba(draws)
    return [_normal(draws, own + 1e-12, WIDENINGS[0]) for own in shares.T]


def moments(log_density, prior_draws, guess, rng):
    """The means and sds, or None if the points do not resolve the density.

    The points follow a mixture of normals: first around the prior's draws and the draws in `guess`,
    and then also around each cluster of the answer so far. Each has the weight density / mixture,
    so a wrong guess biases nothing.
    """
    added = [_normal(guess, None, widening) for widening in WIDENINGS]
    added.append(_normal(prior_draws, None, WIDENINGS[0]))
    normals, points, values = [], np.empty((0, guess.shape[1])), []
    for _ in range(ROUNDS):
        for normal in added:
            nodes = stats.qmc.MultivariateNormalQMC(normal.mean, normal.cov, seed=rng).random(NODES)
            points = np.vstack([points, nodes])
            values += map(log_density, nodes)
        normals += added
        mixture = logsumexp([normal.logpdf(points) for normal in normals], axis=0)
        weights = softmax(np.nan_to_num(values, nan=-np.inf) - mixture)
        if 1 / (weights @ weights) >= LEAST_ESS:
            found = _normal(points, weights)
            return found.mean, np.sqrt(np.diag(found.cov))
        added = _clusters(rng.choice(points, NODES, p=weights), rng)
    return None
