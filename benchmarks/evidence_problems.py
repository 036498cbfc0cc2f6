"""Models whose evidence is known. Each function returns the model, and its log evidence."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp

import pymc_ada as ada


def _regression(dim, rows, wrap):
    rng = np.random.default_rng(dim)
    design = rng.normal(size=(rows, dim)) + 0.5 * rng.normal(size=(rows, 1))
    y = design @ rng.normal(size=dim) + rng.normal(size=rows)

    def loglik(x):
        return -0.5 * ((y - design @ x) ** 2).sum() - 0.5 * rows * np.log(2 * np.pi)

    with pm.Model() as model:
        ada.BlackBox("fit", wrap(loglik), pm.Normal("x", 0, 1, shape=dim))
    return model, stats.multivariate_normal(cov=design @ design.T + np.eye(rows)).logpdf(y)


def conjugate(wrap=lambda fn: fn):
    """A Poisson rate and a binomial chance from few data, so both posteriors are skewed."""
    counts, hits, tries = np.array([0, 2, 1, 0]), 1, 12

    def loglik(rate, chance):
        poisson = (counts * np.log(rate) - rate - gammaln(counts + 1)).sum()
        return poisson + np.log(tries) + hits * np.log(chance) + (tries - hits) * np.log1p(-chance)

    with pm.Model() as model:
        ada.BlackBox("fit", wrap(loglik), pm.Gamma("rate", 2, 1), pm.Beta("chance", 1, 1))
    shape = 2 + counts.sum()
    exact = gammaln(shape) - shape * np.log(1 + len(counts)) - gammaln(counts + 1).sum()
    return model, exact + np.log(tries) + betaln(1 + hits, 1 + tries - hits)


def kalman(filter="auto", particles=None):
    """An autoregression with noise, by the particle filter. The exact value is by quadrature."""
    rng, x, y = np.random.default_rng(0), 0.0, []
    for _ in range(40):
        x = 0.7 * x + rng.normal()
        y.append(x + 0.7 * rng.normal())
    with pm.Model() as model:
        a, q = pm.Uniform("a", -1, 1), pm.Uniform("q", 0.2, 3)
        ada.StateSpace(
            "y", initial=0.0, transition=lambda x: pm.Normal.dist(a * x, q), observed=y,
            observation=lambda x: pm.Normal.dist(x, 0.7), filter=filter, particles=particles,
        )  # fmt: skip
    cells = (np.arange(600) + 0.5) / 600
    (a, q), mean, variance, total = np.meshgrid(2 * cells - 1, 0.2 + 2.8 * cells), 0.0, 0.0, 0.0
    for value in y:
        mean, variance = a * mean, a**2 * variance + q**2
        total += stats.norm.logpdf(value, mean, np.sqrt(variance + 0.49))
        gain = variance / (variance + 0.49)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return model, logsumexp(total) - np.log(total.size)


def noisy_kalman():
    return kalman("bootstrap", 100)


def two_modes(wrap=lambda fn: fn):
    centres, sds, weights = np.array([[-2.0, 1], [2, -1]]), np.array([0.3, 0.15]), [0.7, 0.3]

    def log_mixture(x, variances):
        squares = ((x - centres) ** 2).sum(1)
        return np.logaddexp(
            *(np.log(weights / (2 * np.pi * variances)) - squares / (2 * variances))
        )

    with pm.Model() as model:
        ada.BlackBox("fit", wrap(lambda x: log_mixture(x, sds**2)), pm.Normal("x", 0, 2, shape=2))
    return model, log_mixture(0, sds**2 + 4)


def twenty_dimensions(wrap=lambda fn: fn):
    return _regression(20, 60, wrap)


PROBLEMS = {f.__name__: f for f in (conjugate, kalman, noisy_kalman, two_modes, twenty_dimensions)}
