"""Likelihoods with a penalty, a step or no slope at all."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_moments, draws, sample, stat

import pymc_ada as ada
from pymc_ada.tuning.evaluations import without_penalties

pytestmark = pytest.mark.any_pymc


def penalised(penalty):
    def loglik(a, b):
        return penalty if a + b > 1 else -50 * ((a - 0.45) ** 2 + (b - 0.5) ** 2)

    with pm.Model() as model:
        ada.BlackBox("fit", loglik, pm.Uniform("a"), pm.Uniform("b"))
    return model


@pytest.mark.parametrize("value", [-1e4, -999999.0, -1e10 - 35.2, -1e30, -np.finfo(float).max])
def test_a_penalty_is_told_from_a_steep_fall(value):
    falls = -np.float32(10 ** np.random.default_rng(0).uniform(0, 30, 200)).astype(float)
    np.testing.assert_array_equal(without_penalties(falls, 0.0), falls)
    assert without_penalties(np.array(value), -3.0) == -np.inf
    assert without_penalties(np.array(value), value) == value


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_a_penalty_gives_the_very_run_of_minus_infinity(step):
    walled, *others = (
        sample(step(model=model), model, seed=2, tune=100, draws=1500)
        for model in map(penalised, (-np.inf, -1e4, -1e300))
    )
    assert_moments(draws(walled, "a"), 0.409, 0.085)
    assert_moments(draws(walled, "a") + draws(walled, "b"), 0.867, 0.094)
    for other in others:
        np.testing.assert_array_equal(draws(other, "a"), draws(walled, "a"))
        assert stat(other, "calls_so_far").max() == stat(walled, "calls_so_far").max()
    assert stat(others[0], "penalty").max() == -1e4


def test_a_penalty_in_a_potential():
    with pm.Model():
        x = pm.Normal("x", 0, 10, shape=2)
        pm.Potential("order", pm.math.switch(x[0] < x[1], -1e10, 0.0))
        ada.BlackBox("fit", lambda x: -50 * x @ x, x)
        result = sample(ada.DA(), tune=100, draws=1500, initvals={"x": [1.0, 0.0]})
    assert_moments(
        draws(result) @ [1, -1],
        *(f(scale=0.02**0.5) for f in (stats.halfnorm.mean, stats.halfnorm.std)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, {"x": 0.0}])
def test_a_start_on_a_penalty_that_covers_most_of_the_prior(start):
    with pm.Model():
        ada.BlackBox("fit", lambda x: 0.0 if x > 1.5 else -1e10, pm.Normal("x", initval=0.1))
        result = sample(ada.DA(), tune=100, draws=1500, initvals=start)
    exact = stats.truncnorm(1.5, np.inf)
    assert_moments(draws(result), exact.mean(), exact.std())


@pytest.mark.slow
@pytest.mark.parametrize("level, rise", [(-1e4, 0.0), (0.0, 2.0)])
def test_a_flat_likelihood_and_a_step(level, rise):
    with pm.Model():
        ada.BlackBox("fit", lambda x: level + rise * (x > 0), pm.Normal("x"))
        result = sample(ada.DA(), tune=100, draws=1500)
    mean = np.tanh(rise / 2) * np.sqrt(2 / np.pi)
    assert_moments(draws(result), mean, np.sqrt(1 - mean**2))
    assert stat(result, "calls_so_far")[0, 0] < 1500


@pytest.mark.slow
def test_draws_beyond_walls_on_both_sides_do_not_prolong_the_training():
    with pm.Model():
        ada.BlackBox("fit", lambda a: 0.0 if 0 < a < 1 else -np.inf, pm.Normal("x", 0.5, 10))
        result = sample(ada.DA(), tune=100, draws=1000)
    assert stat(result, "calls_so_far").max() - 1000 < 600  # Its limit is over 2,000.
    assert_moments(draws(result), 0.5, 12**-0.5)
