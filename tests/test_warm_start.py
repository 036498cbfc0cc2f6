"""A run of other data or other variables as `training=`."""

import logging
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from support import Gaussian, assert_moments, draws, gaussian_series, grid_moments, sample, stat

import pymc_ada as ada
from pymc_ada.tuning.warm_start import Values, WarmStart, extended

SERIES = Gaussian(42).simulate(2)
TIMES = np.arange(1.0, 22)
LINE = 0.5 + 0.2 * TIMES + 0.3 * np.random.default_rng(0).standard_normal(21)


@pytest.fixture
def refit(caplog):
    """Returns the result, the calls of its tuning, and what the log says that it reused."""
    caplog.set_level(logging.INFO, "pymc.ada")

    def run(model, training, kind=ada.ADA, count=600):
        caplog.clear()
        result = sample(kind(model=model, training=training), model, seed=2, draws=count)
        [said] = [text for text in caplog.messages if "training=" in text]
        return result, tuning_calls(result), said

    return run


def tuning_calls(result):
    return int((stat(result, "calls_so_far") - stat(result, "likelihood_calls"))[0, 0])


def series_model(y):
    with pm.Model() as model:
        gaussian_series(y, a=pm.Uniform("a", 0, 1), particles=100)
    return model


def assert_series_posterior(result, y):
    grid = np.linspace(0, 1, 201)[1:-1]
    exact = grid_moments(grid, np.array([Gaussian(len(y), a=a).loglik(y) for a in grid]))
    assert_moments(draws(result, "a"), *exact)


@pytest.fixture(scope="module")
def of_series():
    return sample(ada.DA(model=(model := series_model(SERIES[:40]))), model)


@pytest.mark.pymc5
def test_the_calls_of_a_shorter_series_are_reused(refit, of_series):
    result, _, said = refit(series_model(SERIES), of_series, ada.DA)
    assert "hold for the earlier data" in said
    assert ada.compare({"": result})["search_calls"].item() < 120
    assert_series_posterior(result, SERIES)


@pytest.mark.parametrize(
    "y",
    [np.append(SERIES[:40], Gaussian(150, a=-0.3).simulate()), np.append(SERIES[:20], SERIES[:22])],
)
@pytest.mark.slow
def test_rows_that_move_the_posterior_far_or_are_corrected_give_a_warm_start(refit, of_series, y):
    result, _, said = refit(series_model(y), of_series, ada.DA)
    assert "warm start" in said
    assert_series_posterior(result, y)


def line_model(count, has_factor=False):
    times = TIMES[:count]
    with pm.Model() as model:
        inputs = [pm.Normal("x", 0, 3, shape=2)] + [
            pm.Uniform("factor", 0, 10) for _ in range(has_factor)
        ]
        mean = ada.Solver(
            "mean", lambda x, k=1.0: x[0] + x[1] * times + (k - 1) * np.sin(times), *inputs
        )
        pm.Normal("y", mean, 0.3, observed=LINE[:count])
    return model


@pytest.fixture(scope="module")
def of_line():
    return sample(ada.ADA(model=(model := line_model(20))), model)


def test_a_solver_whose_result_has_grown_needs_no_new_search(refit, of_line):
    result, calls, said = refit(line_model(21), of_line)
    design = np.column_stack([np.ones(21), TIMES]) / 0.3
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 9)
    assert_moments(draws(result), covariance @ design.T @ LINE / 0.3, np.sqrt(np.diag(covariance)))
    assert "warm start" in said
    assert calls < 0.6 * tuning_calls(of_line)


def test_a_factor_that_becomes_a_parameter_keeps_the_calls(refit, of_line):
    result, _, said = refit(line_model(20, has_factor=True), of_line)
    assert "solver's calls in training= still hold" in said
    design = np.column_stack([np.ones(20), TIMES[:20], np.sin(TIMES[:20])]) / 0.3
    covariance = np.linalg.inv(design.T @ design + np.diag([1 / 9, 1 / 9, 0]))
    mean = covariance @ design.T @ LINE[:20] / 0.3
    assert_moments(draws(result, "factor"), 1 + mean[2], np.sqrt(covariance[2, 2]))


def square_model(sign_sd):
    """Its data are inside the function, and a loose sign opens a second mode."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        ada.BlackBox("y", lambda x: -2 * (x**2 - 4) ** 2 - 0.5 * ((x - 3) / sign_sd) ** 2, x)
    return model


@pytest.mark.slow
def test_a_mode_that_new_data_open_is_found(refit):
    old = sample(ada.DA(model=(model := square_model(0.5))), model, draws=300)
    assert (draws(old) > 0).all()
    result, _, said = refit(square_model(1000.0), old, ada.DA)
    assert "warm start" in said
    assert_moments(draws(result), 0.0, 1.99)


def test_a_run_with_no_variable_in_common_is_refused(of_line):
    with pytest.raises(ValueError, match="training= sampled the variables"):
        ada.DA(model=series_model(SERIES), training=of_line)


@pytest.mark.slow
def test_a_second_update_still_knows_the_rival_of_the_first_search():
    def run(signs, training=None):
        def by_row(x):
            return np.append(
                -20 * (x**2 - 1) ** 2 * np.ones(4), -1 - 0.5 * (x - np.array(signs)) ** 2
            )

        with pm.Model():
            ada.BlackBox("y", lambda x: {"loglik": by_row(x)}, pm.Normal("x", 0, 1.5))
            options = {"restarts": 12} if training is None else {"training": training}
            return sample(ada.DA(**options), draws=300)

    first = run([1] * 18)
    second = run([1] * 18 + [0], first)
    assert (draws(second) > 0).all() and stat(second, "restarts").max() == 0
    assert (draws(run([1] * 18 + [0] + [-1] * 30, second)) < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_noise_at_far_proposals_does_not_count_against_the_old_calls(seed):
    rng = np.random.default_rng(seed)

    def by_part(points, trains):
        x = points[:, 0]
        old = -(x**2) / 2 - 20 * (x > 5) * rng.exponential(size=len(x))
        return None, np.column_stack([old, -(x**2) / 40])
        yield

    old_draws = rng.standard_normal((1000, 1))
    points = np.vstack([old_draws, rng.uniform(5, 8, (100, 1))])
    values = Values(points, -(points[:, 0] ** 2) / 2, np.zeros(len(points), bool), 0.0, 0)
    warm = WarmStart(old_draws, True, np.empty((0, 1)), values, (), None)
    objective = SimpleNamespace(noisy=True, prior=lambda _: 0.0, by_part=by_part)
    with pytest.raises(StopIteration) as ended:
        next(extended(warm, objective, rng))
    assert ended.value.value.mode.covariance.item() == pytest.approx(1 / 1.05, rel=0.2)
