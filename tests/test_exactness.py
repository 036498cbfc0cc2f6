"""The samplers against exact posteriors, and broken samplers against the same check."""

import functools

import numpy as np
import problems
import pymc as pm
import pytest
import shapes
from measures import draws_of
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from support import (
    CENTRE,
    MEAN,
    SD,
    Gaussian,
    WrongAnswerError,
    assert_moments,
    draws,
    gaussian_series,
    grid_moments,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.mcmc.kernel import Kernel
from pymc_ada.mcmc.moves.early_decision import EarlyDecision

pytestmark = pytest.mark.any_pymc

Y = Gaussian(8).simulate(3)


@functools.cache
def skewed_problem(particles):
    """An informative, skewed prior on the sd of the state's noise."""
    with pm.Model() as model:
        gaussian_series(Y, q=pm.Gamma("x", 3, 4), particles=particles)
    grid = np.linspace(0.005, 6, 600)
    log_density = stats.gamma(3, 0, 1 / 4).logpdf(grid) + [Gaussian(8, q=q).loglik(Y) for q in grid]
    return model, *grid_moments(grid, log_density)


def check_skewed(make_step, particles=20):
    model, mean, sd = skewed_problem(particles)
    assert_moments(draws(sample(make_step(model=model), model, draws=8000)), mean, sd)


def bad_surrogate(x):
    return -8 * (x - 2) ** 2 + np.sin(9 * x)


@pytest.mark.slow
@pytest.mark.parametrize("particles", [20, 1000])
@pytest.mark.parametrize("step", [ada.PMCMC, ada.DA])
def test_exact_with_few_or_many_particles(step, particles):
    check_skewed(step, particles)


@pytest.mark.parametrize("subchain", [1, None])
def test_da_is_exact_with_a_bad_surrogate(subchain):
    """Its measured error is near the limit for a poor one, so the plain moves are asked for."""
    check_skewed(functools.partial(ada.DA, surrogate=bad_surrogate, subchain=subchain, beta_mh=0.3))


@pytest.mark.slow
def test_the_check_fails_without_the_stage_two_correction(monkeypatch):
    def uncorrected(self, state, proposal):
        return decide(self, state, proposal._replace(correction=0.0))

    decide = Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", uncorrected)
    with pytest.raises(WrongAnswerError):
        check_skewed(functools.partial(ada.DA, batch_size=1))


def test_a_chain_that_hardly_moves_is_not_taken_for_a_biased_one():
    sticky = np.repeat(np.random.default_rng(0).normal(5, 1, 20), 100)[None]
    with pytest.raises(AssertionError, match="too large") as caught:
        assert_moments(sticky, 0, 1)
    assert caught.type is not WrongAnswerError


@pytest.mark.slow
def test_the_check_fails_for_a_refreshed_estimate():
    with normal_model(with_noise(1.2)):
        assert_moments(draws(sample(ada.PMCMC(), draws=10_000)), MEAN, SD)
        approximate = draws(sample(ada.MCWM(), draws=10_000))
    with pytest.raises(WrongAnswerError):
        assert_moments(approximate, MEAN, SD)


@pytest.mark.slow
@pytest.mark.parametrize("subchain", [1, None])
def test_ada_with_a_selector_that_is_always_right_decides_as_da(subchain, monkeypatch):
    def surrogate(x):
        return 0.6 * normal_loglik(x - 0.2)

    propose = EarlyDecision.__call__
    origin = []

    def remember(self, point, variates):
        origin[:] = [point]
        return propose(self, point, variates)

    def oracle(self, proposal, surrogate_ratio, uniform):
        rises = normal_loglik(proposal) > normal_loglik(origin[0])
        return {(1, 1): 1, (0, 0): 2, (1, 0): 3, (0, 1): 4}[surrogate_ratio > 0, rises]

    monkeypatch.setattr(EarlyDecision, "__call__", remember)
    monkeypatch.setattr(ada.CaseSelector, "_choose", oracle)
    with normal_model():
        plain, fast = (
            sample(step(surrogate=surrogate, subchain=subchain, batch_size=1), draws=1500)
            for step in (ada.DA, ada.ADA)
        )
    np.testing.assert_array_equal(draws(plain), draws(fast))
    assert set(stat(fast, "case").ravel()) == {0, 1, 2, 3, 4}
    assert {3, 4} <= set(stat(fast, "route").ravel())
    assert stat(fast, "likelihood_calls").sum() < stat(plain, "likelihood_calls").sum()


@pytest.mark.slow
def test_the_papers_stage_one_is_exact_without_refresh():
    """With a prior that matters, since a wrong sign on it would hide under a flat one."""
    model, mean, sd = skewed_problem(200)
    with model:
        step = ada.DA.as_published(sample(ada.MCWM(), draws=1000), refresh=False)
        assert_moments(draws(sample(step, tune=0, draws=10_000)), mean, sd)


@pytest.mark.slow
def test_a_regressor_can_be_the_surrogate():
    with normal_model():
        step = ada.DA(surrogate=ExtraTreesRegressor(3))
        result = sample(step, tune=200, draws=600)
    assert_moments(draws(result), MEAN, SD)
    assert isinstance(step.surrogate, ExtraTreesRegressor)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_cold_start_with_priors_far_from_unit_scale(scale):
    with pm.Model():
        x = pm.Normal("x", 0, scale, shape=2)
        ada.BlackBox("fit", lambda x: -0.5 * ((x / scale - CENTRE) ** 2).sum() * 1e6, x)
        assert_moments(draws(sample(ada.DA())), scale * CENTRE / (1 + 1e-6), scale * 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_cold_start_where_the_default_point_is_impossible(seed):
    with pm.Model():
        ada.BlackBox("fit", lambda x: 0.0 if x > 1.5 else -np.inf, pm.Normal("x"))
        result = sample(ada.DA(), draws=2000, seed=seed)
    assert_moments(draws(result), stats.truncnorm(1.5, 99).mean(), stats.truncnorm(1.5, 99).std())


def test_the_search_passes_over_a_lesser_mode():
    def loglik(x):
        return np.logaddexp(-30 - 8 * ((x + 0.5) ** 2).sum(), -8 * ((x - 2.5) ** 2).sum())

    with normal_model(loglik):
        assert draws(sample(ada.PMCMC(), tune=150, draws=20, chains=4)).min() > 1


@pytest.mark.slow
@pytest.mark.parametrize("with_nuts", [False, True])
def test_a_hierarchical_prior(with_nuts):
    with pm.Model():
        mu = pm.Normal("mu", 0, 1)
        x = pm.Normal("x", mu, 1)
        ada.BlackBox("fit", lambda x, rng: -0.5 * (x - 3) ** 2 + 0.5 * rng.standard_normal(), x)
        result = sample(ada.DA([x] if with_nuts else None), draws=3000)
    assert_moments(draws(result), 2, np.sqrt(2 / 3))
    assert_moments(draws(result, "mu"), 1, np.sqrt(2 / 3))


@pytest.mark.slow
def test_a_funnel_does_not_trap_the_search():
    with pm.Model():
        tau = pm.LogNormal("tau", 0, 0.6)
        x = pm.Normal("x", 0, tau, shape=4)
        ada.BlackBox("fit", lambda x: 0.0, x)
        result = sample(ada.DA(), tune=1000, draws=3000)
    assert_moments(np.log(draws(result, "tau")), 0, 0.6)


@pytest.mark.slow
def test_another_method_may_move_an_input_of_an_exact_likelihood():
    with pm.Model():
        k, x = pm.Bernoulli("k", 0.5), pm.Normal("x")
        ada.BlackBox("fit", lambda x, k: -0.5 * (x - 2 * k) ** 2, x, k)
        result = sample([ada.DA([x]), pm.BinaryMetropolis([k])], draws=5000)
    p = 1 / (1 + np.e)
    assert_moments(draws(result), p, np.sqrt(0.5 + p * (1 - p)))


@pytest.mark.slow
@pytest.mark.parametrize("expensive", [None, "a", ["a", "b"]])
def test_ordinary_observed_variables_and_potentials(expensive):
    with pm.Model():
        x = pm.Gamma("x", 2, 1)
        pm.Poisson("a", x, observed=[3, 5, 4])
        pm.Potential("b", -x)
        result = sample(ada.DA(expensive=expensive), draws=2000)
    assert_moments(draws(result), 14 / 5, np.sqrt(14) / 5)


def test_a_simplex_with_a_prior_that_has_no_compiled_form():
    with pm.Model():
        x = pm.Dirichlet("x", np.array([2.0, 1, 4]))
        pm.Potential("constant", pm.math.sum(0 * pm.math.erfcinv(x)))
        ada.BlackBox("fit", lambda x: np.log(x) @ [3, 0, 2], x)
        result = sample(ada.DA(), draws=1500)
    exact = stats.dirichlet([5, 1, 6])
    assert_moments(draws(result), exact.mean(), np.sqrt(exact.var()))


@pytest.mark.long
@pytest.mark.parametrize("make", shapes.SHAPES)
def test_hard_shapes(make):
    model, mean, sd = make()
    result = sample(ada.DA(model=model), model, tune=2000, draws=10_000)
    assert_moments(draws_of(result, model), mean, sd)


@pytest.mark.long
@pytest.mark.parametrize("as_authors", [False, True])
def test_ricker_against_the_reference(as_authors):
    mean, sd = problems.RICKER_AS_AUTHORS if as_authors else problems.RICKER
    with problems.ricker_model(
        problems.column("ricker.csv", "y"), as_authors=as_authors, filter="bootstrap"
    ) as model:
        pilot = sample(ada.MCWM(), tune=2000, draws=2000)
        steps = {
            "PMCMC": ada.PMCMC(),
            "DA": ada.DA.as_published(pilot),
            "ADA": ada.ADA.as_published(pilot),
        }
        for name, step in steps.items():
            result = sample(step, tune=2000, draws=30_000 if name == "PMCMC" else 15_000)
            error = np.abs((draws_of(result, model).mean((0, 1)) - mean) / sd).max()
            print(f"{name}, as_authors={as_authors}: {error:.3f} sd")
            assert error < (0.1 if name == "PMCMC" else 0.3)
