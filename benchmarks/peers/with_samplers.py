"""emcee, PyVBMC and nautilus on a log posterior, knowing only the prior's centre and scales.

Each returns (chain, draw, parameter) on the unconstrained scale, or why it has no answer.
"""

import emcee
import nautilus
import numpy as np
import pyvbmc
from optimum import optimum
from scipy import stats
from serve import ask, serve
from time_limit import capped

DRAWS = 4000
WALKERS_PER_PARAMETER = 4
LIVE_POINTS, ESS = 500, 3000  # nautilus's defaults of 2,000 and 10,000 would take far more calls.


def at(point):
    return ask([np.ravel(point)])[0]


@capped
def with_emcee(centre, scales, rng, calls):
    """From a small ball around an optimum. With snooker moves too, its sds were 10 to 20% off."""
    (mode, covariance), dim = optimum(at, centre, scales, rng), len(centre)
    walkers = WALKERS_PER_PARAMETER * (dim + 1)
    sampler = emcee.EnsembleSampler(walkers, dim, ask, moves=emcee.moves.DEMove(), vectorize=True)
    sampler.run_mcmc(rng.multivariate_normal(mode, 0.01 * covariance, walkers), calls // walkers)
    return sampler.get_chain().swapaxes(0, 1)


@capped
def with_pyvbmc(centre, scales, rng, optimises):
    """Its plausible box is one sd of the prior on each side, or two sds around an optimum."""
    if optimises:
        centre, covariance = optimum(at, centre, scales, rng)
        scales = 2 * np.sqrt(np.diag(covariance))
    seen = []

    def finite(point):  # It refuses any other value.
        seen.append(value if np.isfinite(value := at(point)) else min(seen))
        return seen[-1]

    limits = [np.full_like(centre, x) for x in (-np.inf, np.inf)]
    fit = pyvbmc.VBMC(finite, *np.atleast_2d(centre, *limits, centre - scales, centre + scales))
    return fit.optimize()[0].sample(DRAWS)[0][None]


@capped
def with_nautilus(centre, scales, rng):
    """Its cube maps to a logistic, which is the very prior of a uniform variable."""
    logistic = stats.logistic(centre, scales * np.sqrt(3) / np.pi)
    sampler = nautilus.Sampler(
        logistic.ppf,
        lambda x: ask(x) - logistic.logpdf(x).sum(1),
        n_dim=len(centre),
        n_live=LIVE_POINTS,
        vectorized=True,
        seed=int(rng.integers(2**31)),
    )
    sampler.run(n_eff=ESS)
    points, log_weights, _ = sampler.posterior()
    totals, count = np.exp(log_weights).cumsum(), 5 * DRAWS  # So many add hardly any error.
    return points[totals.searchsorted(totals[-1] * (rng.random() + np.arange(count)) / count)][None]


serve(with_emcee, with_pyvbmc, with_nautilus)
