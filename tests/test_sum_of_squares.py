"""The surrogate of an exact number on a thin, bent ridge, against algebra and exact moments."""

import pickle

import numpy as np
import pymc as pm
import pytest
from sklearn.base import clone
from support import assert_moments, differences, draws, sample, stat

import pymc_ada as ada
from pymc_ada.model.target import Target
from pymc_ada.surrogates.network import Network
from pymc_ada.surrogates.sum_of_squares import SumOfSquares
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.terms import fitting

pytestmark = pytest.mark.any_pymc

WIDTH = 0.02


def bend(x):
    return 0.5 * x[..., 0] ** 2 + np.sin(x[..., 1])


def loglik(x):
    return -0.5 * ((x[..., 2] - bend(x)) / WIDTH) ** 2


def near_the_ridge(count, rng):
    points = rng.standard_normal((count, 3))
    points[:, 2] = bend(points) + 2 * WIDTH * points[:, 2]
    return points


def fitted():
    with pm.Model() as model:
        ada.BlackBox("fit", loglik, pm.Normal("x", 0, 3, shape=3))
    prior, evaluations = Target(model).prior, Evaluations()
    points = near_the_ridge(400, np.random.default_rng(0))
    for point in points:
        evaluations.add(point, prior(point), loglik(point))
    models = fitting.TermModels(prior.whole_inputs(), DelayedOptions(), may_square=True)
    posterior = models.fit(evaluations, points, np.zeros(1))
    return posterior, models.model(posterior, prior.is_logit)


@pytest.mark.parametrize("dim", [1, 4, 14])
def test_a_network_has_its_jacobian_and_is_the_same_in_other_coordinates(dim):
    rng = np.random.default_rng(dim)
    weights = rng.standard_normal(len(Network.first(dim).weights))
    network, points = Network.of(weights, dim), rng.standard_normal((5, dim))
    expected = differences(lambda w: Network.of(w, dim)(points), weights).T
    np.testing.assert_allclose(network.jacobian(points), expected, rtol=1e-5, atol=1e-5)
    matrix, offset = rng.standard_normal((dim, dim)), rng.standard_normal(dim)
    moved = network.after(matrix, offset)
    np.testing.assert_allclose(moved(points), network(points @ matrix.T + offset))


def test_the_compiled_surrogate_is_the_process_and_has_its_gradient():
    posterior, process = fitted()
    points = near_the_ridge(5, np.random.default_rng(1))
    np.testing.assert_allclose(posterior.predict(points), process.predict(points), atol=1e-6)
    for point in points:
        expected = differences(lambda x: posterior(x).log_density, point)
        np.testing.assert_allclose(posterior(point).gradient, expected, rtol=1e-3, atol=1e-3)
    variances = np.diag(posterior.uncertainty(points))
    np.testing.assert_allclose(variances, posterior.sds(points) ** 2, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_it_grows_along_a_ridge_from_its_middle(seed):
    rng, fit = np.random.default_rng(seed), None
    points, others = near_the_ridge(600, rng), near_the_ridge(200, rng)
    for radius in (0.3, 0.5, 0.8, 1.2, 2.0, 3.0):
        near = points[np.linalg.norm(points[:, :2], axis=1) < radius]
        whitening = Whitening.around(near)
        fit = SumOfSquares(whitening, whitening.whitened(near), loglik(near), fit)
    errors = fit(whitening.whitened(others)) - loglik(others)
    assert np.median(abs(errors)) < 0.4  # The likelihood itself has an sd of 2.8 there.


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_a_regression_with_unknown_noise_from_few_calls(seed):
    def regression(z):
        """Of 60 points on 6 orthonormal columns. The log of the noise's sd is the last."""
        log_sd = z[:, -1] / np.sqrt(120)
        return -60 * log_sd - (60 + (z[:, :-1] ** 2).sum(1)) * np.exp(-2 * log_sd) / 2

    points, others = np.random.default_rng(seed).standard_normal((2, 250, 7))
    whitening, fit = Whitening.of(np.zeros(7), np.eye(7)), None
    for count in (40, 100, 250):  # The first are too few to need any unit.
        fit = SumOfSquares(whitening, points[:count], regression(points[:count]), fit)
    assert np.median(abs(fit(others) - regression(others))) < 0.01
    assert np.median(np.linalg.norm(fit.network.hidden, axis=1)) > 0.05


def test_a_users_copy_of_the_process_predicts_and_can_be_fitted_again():
    process, points = fitted()[1], near_the_ridge(40, np.random.default_rng(1))
    stored = pickle.loads(pickle.dumps(process))
    np.testing.assert_array_equal(*(x.predict(points, return_std=True) for x in (process, stored)))
    values = np.sin(points.sum(1))
    first, again = clone(process).fit(points, values), stored.set_params(warm_start=False)
    again.fit(points, values)
    np.testing.assert_array_equal(*(x.predict(points, return_std=True) for x in (first, again)))


@pytest.mark.slow
def test_few_calls_give_the_moments_of_such_a_ridge():
    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Uniform("x", [-1.5, -1.5, -2], [1.5, 1.5, 3]))
        result = sample(ada.ADA(), draws=2000)
    # The first two keep their priors, and the third follows them within the band.
    grid = np.stack(np.meshgrid(*[np.arange(-1.495, 1.5, 0.01)] * 2), -1).reshape(-1, 2)
    grid = np.column_stack([grid, bend(grid)])
    assert_moments(draws(result), grid.mean(0), np.hypot(grid.std(0), [0, 0, WIDTH]))
    assert stat(result, "likelihood_calls").mean() < 0.5
