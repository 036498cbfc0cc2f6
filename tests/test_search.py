"""The search on wide priors, on several modes, and on likelihoods that show their parts."""

import shutil
import sqlite3
from contextlib import closing

import evidence_problems
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import FIXTURES, STORED_SERIES, assert_moments, draws, driven, gaussian_series, sample

import pymc_ada as ada
from pymc_ada.evaluation.likelihood import pooled
from pymc_ada.model.target import Target
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.multistart import Search
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.progress import Mode, is_outpaced

pytestmark = pytest.mark.any_pymc

DESIGN = np.random.default_rng(0).standard_normal((600, 8)) @ np.triu(np.ones((8, 8)))
MEASURED = DESIGN @ np.linspace(-2, 2, 8) + np.random.default_rng(1).standard_normal(600)
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(8) / 9)
MEAN = COVARIANCE @ DESIGN.T @ MEASURED


def searched(target, seed):
    objective = Objective(target.prior, target.split.likelihood().noisy, Evaluations(), np.inf)
    search = Search(objective, target.centre, np.random.default_rng(seed))
    driven(search.run(is_local=False), target)
    return search.weighty_modes(), objective.calls


def regression(noise_sd, by_observation=True):
    def loglik(x, rng=None):
        parts = stats.norm.logpdf(MEASURED - DESIGN @ x)
        if rng is not None:
            parts += rng.normal(-(noise_sd**2) / 1200, noise_sd / 600**0.5, 600)
        return {"loglik": parts} if by_observation else parts.sum()

    with pm.Model() as model:
        function = loglik if noise_sd else lambda x: loglik(x)
        ada.BlackBox("fit", function, pm.Normal("x", 0, 3, shape=8))
    return model


@pytest.mark.slow
@pytest.mark.parametrize("noise_sd", [0.0, 1.5])
def test_scores_give_the_centre_and_the_shape(noise_sd):
    target = Target(regression(noise_sd))
    for seed in range(3):
        [mode], _ = searched(target, seed)
        assert mode.whitening.squared_radii(MEAN) < 8
        variances = np.linalg.eigvalsh(
            mode.whitening.whitener @ COVARIANCE @ mode.whitening.whitener.T
        )
        assert np.abs(np.log(variances)).max() < np.log(4)


@pytest.mark.slow
def test_an_ascent_on_scores_leaves_the_draws_exact():
    with regression(0.5):
        result = sample(ada.DA(), tune=150, draws=1500)
    assert_moments(draws(result), MEAN, np.sqrt(np.diag(COVARIANCE)))


@pytest.mark.parametrize("size", [1, 256, 257, 5000])
def test_parts_are_few_and_keep_their_sum(size):
    values = np.random.default_rng(size).standard_normal(size)
    assert len(pooled(values)) <= 256 and pooled(values).sum() == pytest.approx(values.sum())


def autoregression():
    with pm.Model() as model:
        gaussian_series(STORED_SERIES, a=pm.Uniform("x", -1, 1), particles=128)
    return model


def test_a_filters_parts_sum_to_its_estimate():
    target = Target(autoregression())
    estimate = target.split.likelihood()(target.arguments(target.centre), (0,))
    assert len(estimate.parts) == 10 and estimate.parts.sum() == pytest.approx(estimate.value)


def test_a_stored_search_on_scores_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v9.sqlite", tmp_path)
    with closing(sqlite3.connect(path)) as db:
        rows = db.execute("SELECT point FROM draws WHERE NOT tuning ORDER BY iteration").fetchall()
        assert db.execute("SELECT count(parts) FROM evaluations").fetchone()[0] > 20
    with autoregression():
        resumed = sample(ada.DA(checkpoint=path), tune=40, draws=50)
    stored = np.tanh(np.array([np.frombuffer(x)[0] for [x] in rows]) / 2)
    np.testing.assert_allclose(draws(resumed)[0, :30], stored, atol=1e-12)
    stats = resumed["sample_stats"]  # That format holds the restarts in the stats of its draws.
    assert stats["restart_log_posterior"].count() == stats["restarts"][0, 0] > 0


@pytest.mark.slow
def test_the_lighter_of_two_modes_is_seldom_missed():
    target = Target(evidence_problems.two_modes()[0])
    assert sum(len(searched(target, seed)[0]) < 2 for seed in range(20)) <= 1


@pytest.mark.slow
def test_the_mirror_image_of_a_mode_is_seldom_missed_though_the_prior_leans_away_from_it():
    times = np.linspace(0.2, 8, 20)
    with pm.Model() as model:
        x = pm.Normal("x", [0.7, 0], 1)
        pm.Normal("y", ada.Solver("f", lambda x: x[0] ** 2 * times + x[1], x), 0.1, observed=times)
    target = Target(model)
    # Six ascents from random starts miss it a third of the time.
    assert sum(len(searched(target, seed)[0]) < 2 for seed in range(15)) <= 2


@pytest.mark.slow
def test_rates_with_priors_over_eight_decades():
    times, truth = np.geomspace(0.1, 30, 12), np.array([0.7, 0.15, 3.0])

    def chain(k):
        fed = k[0] * (np.exp(-k[0] * times) - np.exp(-k[1] * times)) / (k[1] - k[0] + 1e-12)
        return k[2] * np.concatenate([np.exp(-k[0] * times), fed])

    with pm.Model() as model:
        amounts = ada.Solver("amounts", chain, 10 ** pm.Uniform("x", -5, 3, shape=3))
        pm.Normal("y", amounts, 0.02, observed=chain(truth))
    target = Target(model)
    for seed in range(5):
        [mode], calls = searched(target, seed)
        np.testing.assert_allclose(10 ** target.natural(mode.mean)["x"], truth, 0.02)
        assert calls < 600


def test_only_an_ascent_that_is_both_slow_and_far_below_is_given_up():
    slow, quick = [-5000 + k for k in range(9)], [-5000 * 0.7**k for k in range(9)]
    high, low = ([Mode(np.zeros(1), np.eye(1), level, 0.0)] for level in (0.0, -4980.0))
    assert is_outpaced(slow, high) and not is_outpaced(slow, low)
    assert not is_outpaced(quick, high) and not is_outpaced(slow[:3], high)


def test_a_cap_on_the_prior_does_not_pass_for_a_random_likelihood():
    target = Target(regression(0.0))
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    driven(objective.at(MEAN), target)
    objective.prior_cap = -1e3
    assert driven(objective.irreproducibility(), target) == 0
    objective.best_loglik += 1.0  # As if the first call had given more.
    assert driven(objective.irreproducibility(), target) == pytest.approx(1)
