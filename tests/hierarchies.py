"""Hierarchical models with exact answers."""

import math

import numpy as np
import pymc as pm
from scipy.special import logsumexp, softmax

import pymc_ada as ada


def counts_of(subjects):
    if subjects == 4:  # Those of the fixtures.
        return [7, 1, 5, 0]
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(rng.normal(1.0, 0.7, subjects))).tolist()


def poisson(rate, count):
    return count * math.log(rate) - rate if rate > 0 else -math.inf


def poisson_model(subjects=32, fn=poisson, first_prior=lambda: pm.Normal("mu", 0, 2)):
    with pm.Model() as model:
        mu, tau = first_prior(), pm.HalfNormal("tau", 1)
        rates = pm.math.exp(mu + tau * pm.Normal("z", shape=subjects))
        for k, count in enumerate(counts_of(subjects)):
            ada.BlackBox(f"s{k}", fn, rates[k], count)
    return model


def poisson_moments(subjects=32):
    """The means and sds of mu, tau and the first z, by quadrature."""
    axes = np.linspace(-3, 4, 141), np.arange(0.0125, 3.5, 0.025), np.linspace(-6, 6, 81)
    mu, tau, z = np.meshgrid(*axes, indexing="ij", sparse=True)
    first, *others = counts_of(subjects)

    def joint(count):
        return count * (mu + tau * z) - np.exp(mu + tau * z) - z**2 / 2

    log_density = joint(first) - mu**2 / 8 - tau**2 / 2
    for count, times in zip(*np.unique(others, return_counts=True)):
        log_density += times * logsumexp(joint(count), axis=2, keepdims=True)
    weights = softmax(log_density)
    means = np.array([(weights * x).sum() for x in (mu, tau, z)])
    return means, np.sqrt([(weights * x**2).sum() for x in (mu, tau, z)] - means**2)


def poisson_draws(result):
    posterior = result["posterior"]
    return np.stack([posterior["mu"], posterior["tau"], posterior["z"][..., 0]], axis=-1)


def noisy_poisson(rate, count, rng):
    return poisson(rate, count) + 0.2 * rng.standard_normal() - 0.02
