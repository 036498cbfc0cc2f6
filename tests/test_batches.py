"""Draws in batches: their exactness, their width, and vectorized functions."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from linear_solver import DESIGN, Linear, linear_model
from support import (
    CENTRE,
    MEAN,
    SD,
    Counted,
    WrongAnswerError,
    assert_moments,
    draws,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.compat import monte_carlo_errors
from pymc_ada.mcmc import batch
from pymc_ada.mcmc.proposal import Route
from pymc_ada.tuning import constants

pytestmark = pytest.mark.any_pymc

SHORT = {"tune": 100, "draws": 120}


def shifted(x):
    return 0.7 * normal_loglik(x - [0.3, 0.0])


def check_batches(monkeypatch, noise, surrogate=None, count=6000, **options):
    monkeypatch.setattr(constants, "POOR_ERROR", 10.0)  # Or stage two would take a poor one's turn.
    with normal_model(with_noise(noise) if noise else normal_loglik):
        result = sample(ada.DA(surrogate=surrogate, **options), tune=100, draws=count)
    assert np.mean(stat(result, "route") == Route.BATCH) > 0.7
    assert_moments(draws(result), MEAN, SD)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "surrogate"), [(1.0, None), (0, shifted), (0.7, shifted)])
def test_exact_with_noise_and_with_a_poor_surrogate(noise, surrogate, monkeypatch):
    check_batches(monkeypatch, noise, surrogate, batch_size=10)


@pytest.mark.slow
def test_the_check_fails_if_the_current_point_is_left_out(monkeypatch):
    """That is plain importance resampling, which is biased in a batch of ten."""

    def without_current(self):
        self._path = self._new or self._path
        return resample(self)

    resample = batch.Batch._draws
    monkeypatch.setattr(batch.Batch, "_draws", without_current)
    with pytest.raises(WrongAnswerError):
        check_batches(monkeypatch, 0, lambda x: normal_loglik(x - [0.7, 0]), 12_000, batch_size=10)


def test_each_resampled_draw_has_the_weights_for_its_chances():
    rng, offsets = np.random.default_rng(0), (np.arange(2000) + 0.5) / 2000
    for count in (1, 3, 7):
        weights = rng.dirichlet(np.ones(6)) * [1, 0, 1, 1, 1, 0]
        places = np.array([batch.resampled(weights / weights.sum(), count, u) for u in offsets])
        for column in places.T:
            shares = np.bincount(column, minlength=6) / len(offsets)
            np.testing.assert_allclose(shares, weights / weights.sum(), atol=2e-3)


@pytest.mark.slow
def test_the_reported_error_is_that_between_chains():
    with normal_model(with_noise(1.0)):
        chains = draws(sample(ada.DA(), tune=100, draws=400, chains=30))
    errors = [[monte_carlo_errors(x[None, :, k])[0] for k in range(2)] for x in chains]
    ratio = np.sqrt(np.mean((chains.mean(1) - MEAN) ** 2) / np.mean(np.square(errors)))
    assert abs(np.log(ratio)) < 4 / np.sqrt(2 * chains[:, 0].size)


@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_every_call_is_counted_and_used_once(step):
    with normal_model(counted := Counted()):
        result = sample(step(), tune=100, draws=250)
    assert stat(result, "calls_so_far").max() == counted.calls
    called = np.isfinite(stat(result, "proposal_loglik"))
    assert len(set(stat(result, "proposal:x[0]")[called])) == called.sum()
    assert called.sum() == stat(result, "likelihood_calls").sum()


def test_a_draw_that_a_batch_returns_to_keeps_its_results():
    solver = Linear()
    with linear_model(lambda x: ada.Solver("mu", solver, x)):
        result = sample(ada.DA(surrogate=lambda x: -6 * ((x - CENTRE) ** 2).sum()), **SHORT)
    np.testing.assert_allclose(draws(result, "mu"), draws(result) @ DESIGN.T)
    assert solver.calls == stat(result, "calls_so_far").max()


@pytest.mark.slow
def test_batch_size_bounds_the_calls_in_flight_and_idle_workers_are_named(warned):
    lock, running, most = threading.Lock(), [], []

    def loglik(x):
        with lock:
            running.append(x)
            most.append(len(running))
        time.sleep(0.002)
        with lock:
            running.pop()
        return normal_loglik(x)

    with normal_model(loglik), ThreadPoolExecutor(32) as pool:
        alone, spread = (sample(ada.DA(executor=x, batch_size=12), **SHORT) for x in (None, pool))
    np.testing.assert_array_equal(draws(spread), draws(alone))
    assert max(most) <= 12
    assert sum("batch_size=32" in text for text in warned()) == 1


@pytest.mark.parametrize("size", [0, 2.5, "many", True])
def test_a_bad_batch_size_is_refused(size):
    with normal_model(), pytest.raises((TypeError, ValueError), match="batch_size="):
        ada.DA(batch_size=size)


class Batched:
    """Calls a function point by point, and notes the sizes of its batches."""

    def __init__(self, fn):
        self.fn, self.sizes = fn, []

    def __call__(self, x, data):
        self.sizes.append(len(x))
        return np.array([self.fn(row, data) for row in x])


def product(x, design):
    return design @ x


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_a_vectorized_solver_gives_the_same_draws(step):
    with linear_model(lambda x: ada.Solver("mu", product, x, DESIGN)):
        expected = sample(step(), **SHORT)
    solve = Batched(product)
    with linear_model(lambda x: ada.Solver("mu", solve, x, DESIGN, vectorized=True)):
        result = sample(step(), **SHORT)
        assert sum(solve.sizes) == stat(result, "calls_so_far").max() > 2 * len(solve.sizes)
        with ThreadPoolExecutor(3) as pool:
            spread = sample(step(executor=pool), **SHORT)
        pm.sample_prior_predictive(3)
    for name in ("x", "mu"):
        np.testing.assert_array_equal(draws(result, name), draws(expected, name))
        np.testing.assert_array_equal(draws(spread, name), draws(expected, name))


def noisy_by_observation(x, data, rng):
    return {"loglik": -2 * (x - data) ** 2 + 0.2 * rng.standard_normal(2), "total": x.sum()}


def noisy_at_once(x, data, rng):
    noise = np.array([own.standard_normal(2) for own in rng])
    return {"loglik": -2 * (x - data) ** 2 + 0.2 * noise, "total": x.sum(1)}


@pytest.mark.slow
def test_a_vectorized_black_box_with_noise_and_outputs_gives_the_same_draws():
    results = []
    for fn in (noisy_by_observation, noisy_at_once):
        with pm.Model():
            x = pm.Normal("x", 0, 2, shape=2)
            ada.BlackBox("fit", fn, x, pm.Data("y", CENTRE), vectorized=fn is noisy_at_once)
            results.append(sample(ada.DA(), **SHORT))
    for name in ("x", "total"):
        np.testing.assert_array_equal(*(draws(result, name) for result in results))
    np.testing.assert_allclose(draws(results[1], "total"), draws(results[1]).sum(-1))


@pytest.mark.slow
def test_one_failing_point_does_not_fail_its_batch():
    def loglik(x):
        if np.any(x[..., 0] > 1.5):
            raise RuntimeError("too large")
        return -2 * ((x - CENTRE) ** 2).sum(-1)

    results = []
    for vectorized in (False, True):
        with pm.Model():
            x = pm.Normal("x", 0, 2, shape=2)
            ada.BlackBox("fit", loglik, x, on_error="reject", vectorized=vectorized)
            results.append(sample(ada.DA(), **SHORT))
    np.testing.assert_array_equal(*map(draws, results))
    assert stat(results[1], "faults_so_far").max() > 0


@pytest.mark.parametrize(
    ("fn", "message"),
    [(normal_loglik, "first axis of a result"), (lambda x: x[1], "parameters had a first axis")],
)
def test_a_function_that_is_not_vectorized_is_told_so(fn, message):
    with pm.Model(), pytest.raises((TypeError, IndexError), match=message):
        ada.BlackBox("fit", fn, pm.Normal("x", shape=2), vectorized=True)
        sample(ada.DA(), **SHORT)
