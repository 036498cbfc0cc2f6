"""Paths, forecasts and predictive draws against the Kalman smoother."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support import Gaussian, gaussian_series, sample

import pymc_ada as ada

Y = Gaussian(12).simulate()
Y[4] = np.nan
DAYS = pd.date_range("2021-03-01", periods=12, freq="W")
FIXED = xr.DataTree.from_dict(
    {"posterior": xr.Dataset({"a": (("chain", "draw"), np.full((2, 500), 0.8))})}
)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        gaussian_series(pd.Series(Y, DAYS), a=pm.Uniform("a", -1, 1), dims="week", particles=1000)
    return model


def assert_normal(array, mean, sd):
    values = array.values.reshape(-1, len(mean))
    assert np.abs((values.mean(0) - mean) / sd).max() < 4 / np.sqrt(len(values))
    assert np.abs(values.std(0) / sd - 1).max() < 4 / np.sqrt(2 * len(values))


def test_paths_are_draws_from_the_smoother(model):
    paths = ada.latent_paths(FIXED, model=model, random_seed=0)
    assert paths["x"].dims == ("chain", "draw", "week")
    assert paths.indexes["week"].equals(DAYS)
    assert_normal(paths["x"], *Gaussian(12).smooth(Y))


def test_forecasts_continue_the_series(model):
    future = ada.forecast(FIXED, steps=3, model=model, random_seed=0)
    mean, sd = (values[-3:] for values in Gaussian(15).smooth(np.append(Y, [np.nan] * 3)))
    assert future.indexes["week"][0] == DAYS[-1] + pd.Timedelta(weeks=1)
    assert_normal(future["x"], mean, sd)
    assert_normal(future["y"], mean, np.hypot(sd, 0.7))


def test_filtered_means_condition_on_the_past_only(model):
    means = ada.filtered_means(FIXED, draws=100, model=model, random_seed=0)["x"]
    assert means.shape == (2, 50, 12)
    exact = [Gaussian(t).smooth(Y[:t])[0][-1] for t in range(1, 13)]
    assert (
        np.abs((means.mean(["chain", "draw"]) - exact) / means.std(["chain", "draw"])).max() < 0.5
    )


def test_per_time_diagnostics_show_the_observation_that_hurts():
    with pm.Model():
        gaussian_series(np.where(np.arange(12) == 7, 6.0, Y), particles=5000)
        found = ada.filter_diagnostics({}, random_seed=0)
    assert found["ess"].idxmin() == found["loglik"].idxmin() == 8
    assert found["loglik"][4] == 0
    assert float(found["loglik"][0]) == pytest.approx(
        stats.norm(0, np.sqrt(2.13)).logpdf(Y[0]), abs=0.1
    )


def test_a_forecast_needs_future_covariates():
    with pm.Model():
        a = pm.Uniform("a", -1, 1)
        gaussian_series(
            [0.0, 0.0],
            initial=0.0,
            times=[2, 5],
            covariates={"u": [1, 2]},
            transition=lambda x, u, dt: x + a * u * dt,
        )
        with pytest.raises(ValueError, match=r"future values of \['u'\]"):
            ada.forecast(FIXED, steps=1)
        future = ada.forecast(FIXED, times=[6, 10], covariates={"u": [10, 100]}, draws=2)
    np.testing.assert_allclose(future["x"][0, 0], 0.8 * np.array([19, 419]))


def test_predictives_and_new_groups_fit_into_the_result(model, tmp_path):
    with model:
        result = sample(ada.PMCMC(), tune=50, draws=40)
        predicted = pm.sample_posterior_predictive(result, progressbar=False, random_seed=0)
        ada.latent_paths(result, extend_inferencedata=True)
        sample(ada.PMCMC(), tune=5, draws=5)  # PyMC 5.28's predictive leaves the model changed.
    assert predicted["posterior_predictive"]["y"].dims == ("chain", "draw", "week")
    assert result["latent_paths"]["x"].shape == (1, 40, 12)
    np.testing.assert_array_equal(result["observed_data"]["y"], Y)
    result.to_netcdf(tmp_path / "result.nc")


def test_the_prior_predictive_follows_the_model_and_set_data():
    with pm.Model():
        gaussian_series(pm.Data("data", np.zeros(3)))
        pm.set_data({"data": np.array([0, np.nan, 0, 0, 0])})
        y = pm.sample_prior_predictive(1000, random_seed=0)["prior_predictive"]["y"]
    assert_normal(y, np.zeros(5), np.sqrt(np.diag(Gaussian(5).noisy_covariance)))
