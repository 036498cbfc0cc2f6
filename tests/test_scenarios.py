"""Forecasts that branch off earlier, or under other parameters, against the Kalman smoother."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import Gaussian, gaussian_series, sample
from test_latent import DAYS, FIXED, Y, assert_normal

import pymc_ada as ada


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        a = pm.Uniform("a", -1, 1)
        q = pm.Deterministic("q", a / 0.8)
        gaussian_series(pd.Series(Y, DAYS), a=a, q=q, dims="week", particles=500)
    return model


def branched(row, steps, a, q=1.0):
    mean, sd = (values[row] for values in Gaussian(12).smooth(Y))
    decay = a ** np.arange(1, steps + 1)
    return mean * decay, np.sqrt((sd * decay) ** 2 + q**2 * np.cumsum((decay / a) ** 2))


@pytest.mark.pymc5
def test_a_scenario_begins_at_the_smoothed_state(model):
    changes = {"a": lambda a: a / 2, "q": 0.3}
    found = ada.forecast(
        FIXED, start=DAYS[8], steps=5, parameters=changes, model=model, random_seed=0
    )
    assert found.indexes["week"].equals(pd.date_range(DAYS[9], periods=5, freq="W"))
    assert_normal(found["x"], *branched(8, 5, 0.4, 0.3))


def test_a_start_alone_runs_to_the_end_of_the_data(model):
    found = ada.forecast(FIXED, start=str(DAYS[5].date()), model=model, random_seed=0)
    assert found.indexes["week"].equals(DAYS[6:])
    assert_normal(found["x"], *branched(5, 6, 0.8))


@pytest.mark.usefixtures("both_paths")
def test_scenarios_with_one_seed_are_paired_and_reset_their_accumulators():
    def transition(infected, cases):
        new = pm.Binomial.dist(infected, rate / 2)
        return {"infected": infected + new - pm.Binomial.dist(infected, 0.2), "cases": cases + new}

    with pm.Model():
        rate = pm.Uniform("a")
        ada.StateSpace(
            "y", initial={"infected": 200, "cases": 0}, transition=transition, dt=0.5,
            observation=lambda cases: pm.Poisson.dist(cases), observed=[180, 250, 360, np.nan],
            accumulators=["cases"], particles=100,
        )  # fmt: skip

        def cases(seed, **options):
            return ada.forecast(FIXED, start=2, steps=5, draws=60, random_seed=seed, **options)[
                "cases"
            ]

        usual, lower = cases(0), {"a": 0.78}
        paired, unpaired = ((usual - cases(k, parameters=lower)).sum("time") for k in (0, 1))
        assert (cases(0, parameters={"a": 0.0}) == 0).all()
    assert paired.std() < 0.6 * unpaired.std()


@pytest.mark.parametrize("has_grid", [False, True])
def test_covariates_change_from_the_start_on(has_grid):
    times, inputs = np.arange(1.0, 7), np.arange(10.0, 16)
    grid = {"covariate_times": np.arange(7.0), "interpolation": "constant"} if has_grid else {}
    with pm.Model():
        ada.StateSpace(
            "y", initial=0.0, transition=lambda x, u: x + u, observed=np.full(6, np.nan),
            times=times, observation=lambda x: pm.Normal.dist(x),
            covariates={"u": np.append(inputs, [0] * has_grid)}, **grid,
        )  # fmt: skip

        def path(**options):
            return ada.forecast(FIXED, start=3, draws=2, **options)["x"].values[0, 0].tolist()

        assert path() == np.cumsum(inputs)[3:].tolist()
        new = {"covariate_times": [3, 4, 5, 6]} if has_grid else {}
        assert path(covariates={"u": np.ones(3 + has_grid)}, **new) == [34, 35, 36]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2021-03-10"}, "start='2021-03-10' is not a time of the data"),
        ({"parameters": {"b": 1}}, r"has 'b'.*\['a', 'q'\]"),
        ({"parameters": {"a": [1, 2]}}, r"parameters\['a'\] gives \[1, 2\]"),
        ({"parameters": {"a": lambda a: None}}, r"parameters\['a'\] gives None"),
        ({"parameters": 0.6}, "parameters=0.6 is not allowed"),
    ],
)
def test_a_bad_scenario_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ada.forecast(FIXED, steps=2, model=model, **options)


def test_filtering_the_past_under_other_values_is_warned_of(model):
    result = sample(ada.PMCMC(model=model), model, tune=60, draws=10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ada.forecast(result, steps=1, parameters={"a": 0.5}, model=model)
    with pytest.warns(UserWarning, match=r"\['a'\] are not those.*parameters="):
        ada.forecast(result, steps=1, model=pm.do(model, {"a": 0.5}))
    groups = {
        name: xr.Dataset(dict(result[name].items())) for name in ("posterior", "sample_stats")
    }
    edited = xr.DataTree.from_dict(groups | {"posterior": groups["posterior"] / 2})
    with pytest.warns(UserWarning, match="parameters="):
        ada.forecast(edited, steps=1, model=model)
