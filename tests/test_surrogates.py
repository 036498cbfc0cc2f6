import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.base import clone

import pymc_ada as ada
from pymc_ada.surrogates import hyperparameters
from pymc_ada.surrogates.linear_algebra import quadratic_features
from pymc_ada.tuning.adaptive_metropolis import AdaptiveMetropolis

pytestmark = pytest.mark.any_pymc

RNG = np.random.default_rng(0)


def bumpy(X):
    return -(X**2).sum(1) + X[:, 0] * X[:, 1] + np.sin(3 * X[:, 0])


def test_predictions_match_direct_algebra():
    X, new = np.random.default_rng(1).normal(size=(2, 80, 2))
    y = bumpy(X) + 0.1 * np.random.default_rng(2).normal(size=80)
    gp = ada.GaussianProcess(drop_lowest=0).fit(X, y)

    def kernel(a, b):
        gaps = (a[:, None] - b) / (X.std(0, ddof=1) * gp.length_scales_)
        return gp.signal_sd_**2 * np.exp(-0.5 * (gaps**2).sum(-1))

    precision = np.linalg.inv(kernel(X, X) + gp.noise_sd_**2 * np.eye(80))
    H, new_H, cross = quadratic_features(X), quadratic_features(new), kernel(new, X)
    spread = np.linalg.inv(H.T @ precision @ H)
    beta, rest = spread @ H.T @ precision @ y, new_H - cross @ precision @ H
    mean = new_H @ beta + cross @ precision @ (y - H @ beta)
    variance = gp.signal_sd_**2 - np.diag(cross @ precision @ cross.T - rest @ spread @ rest.T)
    got_mean, got_sd = gp.predict(new, return_std=True)
    np.testing.assert_allclose(got_mean, mean, atol=0.01)
    np.testing.assert_allclose(got_sd, np.sqrt(variance), atol=0.01)


@pytest.mark.parametrize("regularise", [False, True])
@pytest.mark.parametrize("is_rational", [False, True])
def test_the_gradient_of_the_marginal_likelihood(regularise, is_rational):
    X = np.random.default_rng(1).normal(size=(40, 2))
    arguments = X, quadratic_features(X), bumpy(X), np.full(40, 0.01), regularise, is_rational
    logs = np.array([0.2, 0.5, -0.3, -2])
    numeric = approx_fprime(logs, lambda logs: hyperparameters._loss(logs, *arguments)[0], 1e-6)
    np.testing.assert_allclose(hyperparameters._loss(logs, *arguments)[1], numeric, atol=1e-4)


def test_regularising_helps_with_few_noisy_points():
    def ridge(X):
        return -0.5 * ((X[:, 1:] - 0.1 * X[:, :1] ** 2) ** 2).sum(1) - 0.5 * X[:, 0] ** 2

    def error(seed, regularise):
        X, new = (rng := np.random.default_rng(seed)).normal(size=(2, 250, 7))
        gp = ada.GaussianProcess(drop_lowest=0, regularise=regularise)
        gp.fit(1.5 * X, ridge(1.5 * X) + 1.2 * rng.normal(size=250))
        return np.std(gp.predict(new) - ridge(new))

    gains = np.log([error(seed, False) / error(seed, True) for seed in range(30)])
    assert gains.mean() > 4 * stats.sem(gains)  # It is about 8 standard errors.


def test_a_process_pickled_without_the_regularise_option_still_fits():
    gp, X = ada.GaussianProcess(), np.random.default_rng(1).normal(size=(60, 2))
    del gp.regularise
    old = clone(pickle.loads(pickle.dumps(gp))).fit(X, bumpy(X))
    np.testing.assert_array_equal(old.predict(X), ada.GaussianProcess().fit(X, bumpy(X)).predict(X))


@pytest.mark.parametrize(
    "options", [{}, {"whiten": True}, {"lasso": True}, {"regularise": True}], ids=str
)
def test_many_noisy_points_on_any_scale(options):
    rng, scale = np.random.default_rng(1), np.array([1e-4, 1, 1e5])
    X, new = rng.normal(size=(3000, 3)), 0.7 * rng.normal(size=(200, 3))
    y = bumpy(X) - 5e4 + 0.3 * rng.normal(size=3000)
    y[:3] = -np.inf, np.nan, -1e300
    gp = pickle.loads(pickle.dumps(clone(ada.GaussianProcess(**options)).fit(X * scale, y)))
    assert gp.n_samples_fit_ == 2999 - 300
    assert gp.noise_sd_ == pytest.approx(0.3, rel=0.15)
    assert np.std(gp.predict(new * scale) + 5e4 - bumpy(new)) < 0.08


def test_the_lasso_drops_idle_terms():
    X = np.random.default_rng(1).normal(size=(500, 4))
    y = X[:, 0] ** 2 + 0.1 * np.random.default_rng(2).normal(size=500)
    terms = ada.GaussianProcess(lasso=True, drop_lowest=0).fit(X, y).terms_
    assert terms[0] and terms.sum() < 8


def test_too_few_points_are_refused():
    with pytest.raises(ValueError, match="need at least"):
        ada.GaussianProcess().fit(np.eye(3), np.ones(3))


@pytest.mark.parametrize("kind, accuracy", [("coin", 0.5), ("logistic", 0.9), ("tree", 0.95)])
def test_selectors_alone(kind, accuracy):
    rng = np.random.default_rng(0)
    proposals, ratio = rng.normal(size=(4000, 2)), rng.normal(size=4000)
    truth = np.where(
        ratio > 0, np.where(proposals[:, 0] > 0, 1, 3), np.where(proposals[:, 0] > 0, 4, 2)
    )
    selector = pickle.loads(
        pickle.dumps(ada.CaseSelector(kind).fit(proposals, ratio, proposals[:, 0]))
    )
    cases = selector.predict(proposals, ratio, rng)
    assert np.mean(cases == truth) == pytest.approx(accuracy, abs=0.06)
    np.testing.assert_array_equal(np.isin(cases, [1, 3]), ratio > 0)


def test_the_fast_tree_is_scikit_learns():
    proposals, (ratio, noise) = RNG.normal(size=(3000, 2)), RNG.normal(size=(2, 3000))
    selector = ada.CaseSelector().fit(proposals, ratio, ratio + noise + proposals[:, 1])
    up = ratio > 0
    expected = selector.classifiers_[1].predict(np.column_stack([proposals, ratio])[up])
    np.testing.assert_array_equal(selector.predict(proposals, ratio)[up] == 1, expected)


def test_adaptation_finds_the_moments():
    covariance = np.array([[4.0, 1.8], [1.8, 1.0]])
    walk = AdaptiveMetropolis(np.zeros(2), np.eye(2))
    for point in np.random.default_rng(0).multivariate_normal([3, -1], covariance, 10_000):
        walk.observe(point)
    np.testing.assert_allclose(walk.mean, [3, -1], atol=0.1)
    np.testing.assert_allclose(walk.covariance, covariance, rtol=0.08)


def test_a_warm_start_from_a_quadratic_does_not_take_later_structure_for_noise():
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((250, 2)), 0.05 * rng.standard_normal(250)
    process = ada.GaussianProcess(drop_lowest=0.0, warm_start=True, regularise=True)
    process.fit(X, -(X**2).sum(1) + 0.001 * noise)
    process.fit(X, -(X**2).sum(1) + 30 * np.sin(X[:, 0]) + 30 * noise)
    assert process.noise_sd_ == pytest.approx(1.5, rel=0.3)


@pytest.mark.parametrize("kind", ["coin", "logistic", "tree"])
def test_a_selector_takes_ratios_beyond_single_precision(kind):
    proposals, ratios, true = np.random.default_rng(0).standard_normal((3, 100))
    ratios[:2] = 1e200, -1e200
    cases = (
        ada.CaseSelector(kind).fit(proposals[:, None], ratios, true).predict([[0.0]], [1e200], 0)
    )
    assert cases[0] in (1, 3)
