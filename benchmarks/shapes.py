"""Posteriors that are hard for a surrogate, each with its exact means and sds."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

import pymc_ada as ada


class Shape(NamedTuple):
    model: pm.Model
    mean: np.ndarray
    sd: np.ndarray


def _on_a_grid(loglik, box, priors=None, noise_sd=None):
    """Two parameters, with normal priors of sd 10 unless `priors` bounds them uniformly."""
    with pm.Model() as model:
        if priors is None:
            x = pm.Normal("x", 0, 10, shape=2)
        else:
            x = pm.Uniform("x", *np.transpose(priors))

        def noisy(x, rng):
            sd = noise_sd(*x)
            return loglik(*x) + sd * rng.standard_normal() - sd**2 / 2

        ada.BlackBox("shape", noisy if noise_sd else lambda x: loglik(*x), x)
    edges = [np.linspace(low, high, 2001) for low, high in box]
    grid = np.array(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges)))
    log_density = loglik(*grid) - (0 if priors else (grid**2).sum(0) / 200)
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    mean = (grid * weights).sum((1, 2))
    return Shape(model, mean, np.sqrt((grid**2 * weights).sum((1, 2)) - mean**2))


def banana():
    return _on_a_grid(lambda a, b: -(a**2) / 2 - 2 * (b - a**2) ** 2, [(-6, 6), (-4, 36)])


def student_tails():
    def loglik(a, b):
        return -3.5 * np.log1p(((a - 1) ** 2 + 4 * (b - a) ** 2) / 5)

    return _on_a_grid(loglik, [(-50, 50), (-50, 50)])


def plateau():
    """The likelihood goes flat as the first parameter falls."""

    def loglik(a, b):
        return -2 * np.exp(np.minimum(a, 50)) - (b - 1) ** 2 / 0.5

    return _on_a_grid(loglik, [(-60, 6), (-3, 5)])


def mode_at_bound():
    box = [(0, 5), (0, 5)]
    return _on_a_grid(lambda a, b: -((a + 0.3) ** 2) / 0.18 - (b - a - 2) ** 2 / 0.32, box, box)


def forbidden_region():
    """The likelihood is zero on the side of a line where its formula peaks."""

    def loglik(a, b):
        return np.where(a + b > 1, -(a**2 + b**2) / 2, -np.inf)

    return _on_a_grid(loglik, [(-7, 7), (-7.002, 7)])


def varying_noise():
    """The sd of the estimate runs from 0.2 to 1.6 across the posterior."""
    return _on_a_grid(
        lambda a, b: -(a**2 + (b - a) ** 2) / 2,
        [(-7, 7), (-10, 10)],
        noise_sd=lambda a, b: 0.2 + 1.4 / (1 + np.exp(-np.clip(1.5 * a, -50, 50))),
    )


def twenty_dimensions():
    """Correlated and skewed: a rotation and scaling of 20 log-gamma variables."""
    rng, dim, shape = np.random.default_rng(1), 20, 10.0
    mixing = stats.ortho_group.rvs(dim, random_state=rng) * np.geomspace(0.3, 3, dim)
    unmixing = np.linalg.inv(mixing)

    def loglik(x):
        z = np.minimum(unmixing @ x, 200)
        return (shape * z - np.exp(z)).sum()

    with pm.Model() as model:
        ada.BlackBox("shape", loglik, pm.Flat("x", shape=dim))
    mean, variance = stats.loggamma.stats(shape)
    return Shape(model, mixing.sum(1) * mean, np.sqrt((mixing**2).sum(1) * variance))


SHAPES = [
    banana,
    student_tails,
    plateau,
    mode_at_bound,
    forbidden_region,
    varying_noise,
    twenty_dimensions,
]


def two_modes(dim):
    """Of different shapes, with three quarters of the mass where the first parameter is above 0."""
    rng, prior_variance = np.random.default_rng(dim), 9.0
    roots = [
        stats.ortho_group.rvs(dim, random_state=rng) * np.geomspace(0.1, 0.4, dim) * k
        for k in (1, 0.7)
    ]
    centres = np.array([np.full(dim, 2.0), -2.0 * (-1.0) ** np.arange(dim)])
    parts = [stats.multivariate_normal(m, root @ root.T) for m, root in zip(centres, roots)]
    prior, weights = stats.norm(0, np.sqrt(prior_variance)), np.array([0.75, 0.25])

    def loglik(x):
        mixture = np.logaddexp(*(np.log(weights) + [part.logpdf(x) for part in parts]))
        return mixture + 0.5 * min(x @ x, 12.0 * dim) / prior_variance

    with pm.Model() as model:
        ada.BlackBox("shape", loglik, pm.Normal("x", 0, prior.std(), shape=dim))
    mean = weights @ centres
    variance = weights @ (centres**2 + [np.diag(part.cov) for part in parts]) - mean**2
    return Shape(model, mean, np.sqrt(variance))
