"""A solver's calls under another model, and more draws from a step or a result."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from linear_solver import DESIGN, MEASURED, NOISE, Linear, exact
from support import (
    FIXTURES,
    MEAN,
    SD,
    Counted,
    assert_moments,
    draws,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.compat import arviz

pytestmark = pytest.mark.slow


def model_of(solve, name="x", noise=NOISE, observed=MEASURED, prior=pm.Normal):
    with pm.Model() as model:
        pm.Normal("y", ada.Solver("mu", solve, prior(name, shape=2)), noise, observed=observed)
    return model


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A result, and its checkpoint."""
    path = tmp_path_factory.mktemp("first") / "run.sqlite"
    with model_of(Linear()):
        return sample(ada.ADA(checkpoint=path), tune=100, draws=300), path


@pytest.mark.pymc5
@pytest.mark.parametrize(
    "kind",
    ["result", "checkpoint", "run_v8.nc", "run_v9.nc", "run_v10.nc", "checkpoint_v11.sqlite"],
)
def test_another_noise_costs_few_calls(first, kind):
    training = {"result": first[0], "checkpoint": first[1]}.get(kind, FIXTURES / kind)
    with model_of(solver := Linear(), noise=0.8):
        result = sample(ada.ADA(training=training), tune=0, draws=1000)
    assert_moments(draws(result), *exact(noise=0.8))
    assert stat(result, "restarts").max() == 1
    assert solver.calls == stat(result, "calls_so_far").max() < 60


def test_a_checkpoint_ranks_its_calls_by_the_log_posterior(first):
    """Ranked by the likelihood, they would seem reshuffled, and the search would be repeated."""
    calls = ada.read_run(first[1])._solver_calls
    squares = (((calls.results[0] - MEASURED) / NOISE) ** 2).sum(1)
    assert (np.diff(squares + (calls.variables["x"] ** 2).sum(1)) > -1e-9).all()
    assert (np.diff(squares) < 0).any()


def test_other_bounds_and_a_new_variable(first):
    with pm.Model():
        mu = ada.Solver("mu", Linear(), pm.Uniform("x", -4, 4, shape=2))
        pm.Normal("y", mu, NOISE, observed=MEASURED)
        pm.Normal("z", pm.Normal("offset"), 1, observed=2.0)
        result = sample(ada.DA(training=first[0]), tune=100, draws=1000, chains=2, cores=2)
    covariance = NOISE**2 * np.linalg.inv(DESIGN.T @ DESIGN)
    mean = np.linalg.lstsq(DESIGN, MEASURED)[0]
    assert_moments(draws(result), mean, np.sqrt(np.diag(covariance)))
    assert_moments(draws(result, "offset"), 1, np.sqrt(0.5))


def test_data_that_move_the_posterior_bring_a_new_search(first):
    with model_of(Linear(), observed=-MEASURED):
        result = sample(ada.ADA(training=first[0]), tune=100, draws=1000)
    assert_moments(draws(result), -exact()[0], exact()[1])
    assert stat(result, "restarts").max() > 1


@pytest.mark.parametrize(
    "options",
    [
        {"solve": lambda x: 1.01 * DESIGN @ x},
        {"solve": lambda x: DESIGN[:4] @ x, "observed": MEASURED[:4]},
    ],
)
def test_another_solver_is_only_a_warm_start(first, options, caplog):
    caplog.set_level("INFO", "pymc.ada")
    with model_of(**options):
        result = sample(ada.ADA(training=first[0]), tune=50, draws=10)
    assert "warm start" in caplog.text and stat(result, "restarts").max() > 1


def test_a_change_in_a_small_output_is_not_hidden_by_a_large_one(caplog):
    def model(scale):
        with pm.Model() as model:
            x = pm.Normal("x", shape=2)
            mu = ada.Solver("mu", lambda x: np.append(scale * DESIGN @ x, 1e8 + x[0]), x)
            pm.Normal("y", mu[:-1], NOISE, observed=MEASURED)
        return model

    with model(1.0):
        first = sample(ada.DA(), tune=100, draws=50)
    caplog.set_level("INFO", "pymc.ada")
    with model(1.002):
        sample(ada.DA(training=first), tune=0, draws=10)
    assert "warm start" in caplog.text


@pytest.mark.parametrize("is_solver", [False, True])
def test_a_used_step_trains_again_if_its_function_has_changed(is_solver, caplog):
    caplog.set_level("INFO", "pymc.ada")
    shift = np.zeros(2)
    with (
        model_of(lambda x: DESIGN @ (x - shift))
        if is_solver
        else normal_model(lambda x: -((x - shift) ** 2).sum())
    ):
        sample(step := ada.DA(), tune=100, draws=400)
        shift += 1
        again, fresh = (
            sample(step, tune=0, draws=400, chains=2),
            draws(sample(ada.DA(), draws=4000)),
        )
    assert_moments(draws(again), fresh.mean((0, 1)), fresh.std((0, 1)))
    assert caplog.text.count("warm start") == 1


@pytest.mark.pymc5
def test_results_with_their_calls_can_be_joined_and_cut(first):
    result = first[0]
    if isinstance(result, xr.DataTree):
        result = result.isel(draw=slice(100), missing_dims="ignore")
    else:
        result = arviz().concat(result, result, dim="chain").sel(chain=[1])
    assert len(ada.read_run(result)._solver_calls.results[0]) > 10


def test_the_surrogate_can_be_seen_before_sampling(first):
    with model_of(Linear()):
        assert ada.DA(training=first[0]).surrogate is not None


@pytest.mark.pymc5
def test_a_used_step_gives_more_draws_without_tuning():
    with normal_model(counted := Counted()):
        sample(step := ada.ADA(), tune=100, draws=1000)
        for seed in (2, 3):
            before, result = counted.calls, sample(step, tune=0, draws=1000, seed=seed)
            assert_moments(draws(result), MEAN, SD)
            assert counted.calls - before < 100
        again, fresh = (sample(own, tune=100, draws=20) for own in (step, ada.ADA()))
    np.testing.assert_array_equal(draws(again), draws(fresh))


@pytest.mark.parametrize("noise", [0, 0.5])
def test_ada_keeps_its_saving_with_a_recorded_run(noise):
    with normal_model(with_noise(noise)) if noise else normal_model():
        result = sample(ada.ADA(training=sample(ada.DA(), tune=100, draws=1500)), draws=2000)
    assert_moments(draws(result), MEAN, SD)
    assert stat(result, "calls_so_far").max() < 250


@pytest.mark.slow
@pytest.mark.pymc5
def test_calls_outlast_what_is_added_to_a_result():
    with pm.Model():
        curve = ada.Solver("curve", Linear(), pm.Normal("x", shape=2))
        pm.Normal("y", curve, pm.Data("noise", NOISE), observed=MEASURED)
        result = sample(ada.ADA(), tune=100, draws=20)
        count = len(ada.read_run(result)._solver_calls.results[0])
        pm.sample_posterior_predictive(result, extend_inferencedata=True, progressbar=False)
        prior = pm.sample_prior_predictive(5)
        (result.update if isinstance(result, xr.DataTree) else result.extend)(prior)
    assert len(ada.read_run(result)._solver_calls.results[0]) == count > 10


@pytest.mark.slow
def test_the_calls_of_a_solver_with_many_inputs_are_reused():
    with pm.Model():
        field = ada.Solver("field", lambda x: 2 * x, pm.Normal("x", shape=40))
        pm.Normal("y", field, 1, observed=np.ones(40))
        first = sample(ada.ADA(), tune=100, draws=20)
        again = sample(ada.ADA(training=first), tune=100, draws=20)
    assert stat(again, "calls_so_far").max() < stat(first, "calls_so_far").max() / 2
