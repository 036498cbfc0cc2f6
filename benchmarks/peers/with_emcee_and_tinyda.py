"""Two samplers for black boxes, on the lynx-hare model with its parameters in logs."""

import emcee
import numpy as np
import tinyDA
from lotka_volterra import log_likelihood
from serve import serve

CENTRES = np.array([1, 0.05, 1, 0.05, np.log(10), np.log(10), -1, -1])
WIDTHS = np.array([0.5, 0.05, 0.5, 0.05, 1, 1, 1, 1])


class Prior:
    def rvs(self):  # tinyDA asks only for its size.
        return np.zeros(8)

    def logpdf(self, logs):
        values = np.concatenate([np.exp(logs[:4]), logs[4:]])
        return logs[:4].sum() - 0.5 * (((values - CENTRES) / WIDTHS) ** 2).sum()


class Likelihood:
    def __init__(self, years, pelts, **accuracy):
        self.data, self.accuracy, self.calls = (np.array(years), np.array(pelts)), accuracy, 0

    def loglike(self, logs):
        self.calls += 1
        return log_likelihood(*self.data, *np.exp(logs), **self.accuracy)


def with_emcee(years, pelts, mean, covariance, calls, seed=0):
    likelihood, walkers = Likelihood(years, pelts), 24
    sampler = emcee.EnsembleSampler(
        walkers, 8, lambda x: Prior().logpdf(x) + likelihood.loglike(x), moves=emcee.moves.DEMove()
    )

    def run():
        start = np.random.default_rng(seed).multivariate_normal(mean, covariance, walkers)
        sampler.run_mcmc(start, calls // walkers)
        return np.exp(sampler.get_chain().swapaxes(0, 1)), likelihood.calls

    return run


def with_tinyda(years, pelts, mean, covariance, calls):
    fine, coarse = Likelihood(years, pelts), Likelihood(years, pelts, tolerance=1e-3)
    levels = [tinyDA.Posterior(Prior(), level, lambda x: x) for level in (coarse, fine)]
    proposal = tinyDA.GaussianRandomWalk(2.38**2 / 8 * np.array(covariance))

    def run():
        result = tinyDA.sample(
            levels,
            proposal,
            calls // 12,
            initial_parameters=np.array(mean),
            subchain_length=20,
            force_sequential=True,
        )
        return [np.exp([link.parameters for link in result["chain_fine_0"]])], fine.calls

    return run


serve(with_emcee, with_tinyda)
