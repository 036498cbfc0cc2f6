"""Exact answers, and the one check that every sampler must pass."""

import contextlib
import itertools
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import pymc_ada as ada
from pymc_ada.compat import monte_carlo_errors
from pymc_ada.compiler.expressions import UnsupportedError
from pymc_ada.evaluation import seeds
from pymc_ada.filtering import fallback_stages
from pymc_ada.filtering.compiled_stages import CompiledStages
from pymc_ada.filtering.particle_filter import FilterSettings, new_workspace
from pymc_ada.filtering.propagation import run_stage
from pymc_ada.model.natural_likelihood import NaturalLikelihood

FIXTURES = Path(__file__).parent / "fixtures"
# The data of the fixtures are written out, since computing them anew changes their last bits.
STORED_SERIES = np.array([
    0.18349721659167553, -0.06080259280088712, 0.8293613125472723, 0.609116123268992,
    -0.24540297140917453, 0.43746216229117707, 1.9488663178300425, 2.408539978359883,
    0.7219384358411542, -0.8683944171655851,
])  # fmt: skip


def sample(step, model=None, seed=1, tune=500, draws=500, **options):
    quiet = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, tune=tune, step=step, model=model, random_seed=seed, **quiet | options)


def driven(batches, target):
    """The result of a part of the training."""
    likelihood, estimates, counter = target.split.likelihood(), None, itertools.count()
    try:
        while True:
            points = batches.send(estimates)
            estimates = [likelihood(target.arguments(x), (next(counter),)) for x in points]
    except StopIteration as end:
        return end.value


def alter_tuning(monkeypatch):
    """As in another release, the search asks for other points: it gets another seed."""
    digest = seeds._Digest

    def altered(words):
        return digest((*words, 1) if words[-1] == seeds.Stream.SEARCH else words)

    monkeypatch.setattr(seeds, "_Digest", altered)


def departures(warned):
    return [text for text in warned() if "cannot replay" in text]


def stat(result, name):
    return result["sample_stats"][name].values


def draws(result, name="x"):
    return result["posterior"][name].values


class WrongAnswerError(AssertionError):
    """A check found a bias. Any other failure means that it could not tell."""


def assert_moments(values, mean, sd):
    """Within 4 Monte Carlo standard errors, which must be small enough to mean something."""
    values = values.reshape(*values.shape[:2], -1)
    for k, (true_mean, true_sd) in enumerate(np.broadcast(np.ravel(mean), np.ravel(sd))):
        x = values[..., k]
        mean_error, sd_error = monte_carlo_errors(x)
        assert mean_error < 0.12 * true_sd, "Monte Carlo error too large"
        errors = (x.mean() - true_mean) / mean_error, (x.std() - true_sd) / sd_error
        if not np.all(np.abs(errors) < 4):
            raise WrongAnswerError(f"mean and sd {k} are {np.round(errors, 1)} standard errors off")


def estimates(model, point=None, count=200, seed=0):
    loglik, rng = ada.compile_loglik(model), np.random.default_rng(seed)
    return np.array([loglik(point or {}, rng) for _ in range(count)])


def series_model(observation, observed, initial=0.0, transition=lambda x: x, **options):
    with pm.Model() as model:
        ada.StateSpace(
            "y", initial=initial, transition=transition, observation=observation,
            observed=observed, **options,
        )  # fmt: skip
    return model


def ll(*arguments, **options):
    """One estimate for a `series_model`, which is exact if its states are not random."""
    return estimates(series_model(*arguments, **options), count=1)[0]


def drawn(make, size, settings, count=4000):
    """For each setting of a vector of parameters, many draws of a vector."""
    with pm.Model() as model:
        p = pm.Flat("p", shape=len(settings[0]))
        ada.StateSpace(
            "y", initial=np.zeros(size), transition=lambda: make(p).ravel(), observed=[np.nan],
            observation=lambda x: pm.Normal.dist(x[0], 1), filter="bootstrap",
        )  # fmt: skip
    natural, rng = NaturalLikelihood(model), np.random.default_rng(0)
    [term] = natural.split.likelihood().terms
    for parameters in settings:
        [[theta]] = natural.arguments({"p": parameters})
        program = term.filters.for_parameters(theta)._program
        work = new_workspace(program, theta, term.series, FilterSettings(count), rng)
        run_stage(program.callable_stages().transition, work.clouds[0], work)
        yield work.clouds[0, :size, :count].T


@contextlib.contextmanager
def through_the_fallback():
    def refuse(self, *_):
        raise UnsupportedError("anything, in this test")

    with mock.patch.object(CompiledStages, "__init__", refuse):
        with mock.patch.object(fallback_stages, "plain_stage", refuse):
            yield


def assert_unbiased(log_estimates, exact, slack=0.0, precision=0.1):
    ratios = np.exp(log_estimates - exact)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < precision, "Monte Carlo error too large"
    if not abs(ratios.mean() - 1) < 4 * error + slack + 1e-9:
        raise WrongAnswerError(
            f"the mean is {ratios.mean():.4f} times the exact one, se {error:.4f}"
        )


class Gaussian:
    """A linear Gaussian state-space model, solved as one multivariate normal."""

    def __init__(self, length, a=0.8, q=1.0, r=0.7, m0=0.0, s0=1.0):
        lags = np.subtract.outer(np.arange(1, length + 1), np.arange(length + 1))
        loadings = np.where(lags >= 0, a ** np.abs(lags), 0.0)
        self.mean = loadings[:, 0] * m0
        self.covariance = (loadings * np.array([s0, *[q] * length]) ** 2) @ loadings.T
        self.noisy_covariance = self.covariance + r**2 * np.eye(length)

    def simulate(self, seed=0):
        return np.random.default_rng(seed).multivariate_normal(
            self.mean, self.noisy_covariance, method="cholesky"
        )

    def loglik(self, y):
        seen = ~np.isnan(y)
        covariance = self.noisy_covariance[np.ix_(seen, seen)]
        return stats.multivariate_normal(self.mean[seen], covariance).logpdf(y[seen])

    def smooth(self, y):
        seen = ~np.isnan(y)
        cross = self.covariance[:, seen]
        gain = np.linalg.solve(self.noisy_covariance[np.ix_(seen, seen)], cross.T).T
        variance = np.diag(self.covariance - gain @ cross.T)
        return self.mean + gain @ (y - self.mean)[seen], np.sqrt(variance)


def gaussian_series(y, name="y", a=0.8, q=1.0, r=0.7, **options):
    """The StateSpace that `Gaussian` solves."""
    arguments = {
        "initial": pm.Normal.dist(0, 1),
        "transition": lambda x: pm.Normal.dist(a * x, q),
        "observation": lambda x: pm.Normal.dist(x, r),
        "particles": 300,
    }
    return ada.StateSpace(name, observed=y, **arguments | options)


def gaussian_model(y, **options):
    with pm.Model() as model:
        gaussian_series(y, **options)
    return model


def differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in steps]) / (2 * step)


def grid_moments(grid, log_density):
    weights = np.exp(log_density - logsumexp(log_density))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


CENTRE = np.array([1.0, -2.0])
MEAN, SD = CENTRE * 16 / 17, np.sqrt(4 / 17)  # Of the posterior of `normal_model`.


def normal_loglik(x):
    return -2.0 * ((x - CENTRE) ** 2).sum()


def with_noise(sd):
    return lambda x, rng: normal_loglik(x) + sd * rng.standard_normal() - sd**2 / 2


def normal_model(fn=normal_loglik):
    with pm.Model() as model:
        ada.BlackBox("fit", fn, pm.Normal("x", 0, 2, shape=2))
    return model


class Counted:
    def __init__(self, fn=normal_loglik):
        self.fn, self.calls = fn, 0

    def __call__(self, x):
        self.calls += 1
        return self.fn(x)
