"""Three tools for expensive likelihoods, on a log posterior in the unit cube."""

import functools
import signal
import time

import gpry
import nautilus
import numpy as np
import pyvbmc
from serve import ask, serve

DRAWS = 4000


class OutOfTime(BaseException):
    """No Exception, which a peer might catch."""


def capped(fit):
    def interrupt(*_):
        raise OutOfTime

    @functools.wraps(fit)
    def task(dim, seed, seconds, **options):
        def run():
            np.random.seed(seed)  # noqa: NPY002  PyVBMC draws from the global generator.
            began = time.process_time()
            signal.signal(signal.SIGPROF, interrupt)
            signal.setitimer(signal.ITIMER_PROF, seconds)
            try:
                outcome = fit(dim, seed, **options)
            except OutOfTime:
                outcome = "out of time"
            except Exception as error:
                outcome = f"{type(error).__name__}: {error}"[:80]
            signal.setitimer(signal.ITIMER_PROF, 0)
            return outcome, time.process_time() - began

        return run

    return task


def resampled(points, weights, seed):
    return np.random.default_rng(seed).choice(points, DRAWS, p=weights / weights.sum())


@capped
def with_pyvbmc(dim, seed):
    ones, start = np.ones((1, dim)), np.random.default_rng(seed).uniform(0.3, 0.7, (1, dim))
    fit = pyvbmc.VBMC(
        lambda x: ask([np.ravel(x)])[0], start, 0 * ones, ones, 0.25 * ones, 0.75 * ones
    )
    return fit.optimize()[0].sample(DRAWS)[0]


@capped
def with_gpry(dim, seed):
    runner = gpry.Runner(
        lambda x: ask([np.ravel(x)])[0],
        [[0.0, 1.0]] * dim,
        ref_bounds=[[0.25, 0.75]] * dim,
        seed=seed,
        verbose=1,
    )
    runner.run()
    draws = runner.last_mc_samples()
    return resampled(
        draws["X"], np.ones(len(draws["X"])) if draws["w"] is None else draws["w"], seed
    )


@capped
def with_nautilus(dim, seed):
    sampler = nautilus.Sampler(lambda x: x, ask, n_dim=dim, vectorized=True, seed=seed)
    sampler.run(n_eff=3000)  # About the ESS of our runs; its default is 10,000.
    points, log_weights, _ = sampler.posterior()
    return resampled(points, np.exp(log_weights), seed)


@capped
def nautilus_evidence(dim, seed, error):
    """It reports an error of 1 / sqrt(n_eff). A quarter of its default live points do for these."""
    sampler = nautilus.Sampler(lambda x: x, ask, n_dim=dim, vectorized=True, seed=seed, n_live=500)
    sampler.run(n_eff=error**-2)
    return sampler.log_z


serve(with_pyvbmc, with_gpry, with_nautilus, nautilus_evidence)
