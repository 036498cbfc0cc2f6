import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from support import estimates, gaussian_model, gaussian_series

import pymc_ada as ada

VALUES = [1.0, np.nan, 3.0, 2.0]
DAYS = pd.date_range("2020-01-01", periods=4)
UNEVEN = DAYS[0] + pd.to_timedelta([0, 1, 4, 5], unit="D")


def value(y=VALUES, **options):
    return estimates(gaussian_model(y, **options), count=1)[0]


def counts(x):
    return pm.Poisson.dist(pt.exp(x))


def drift(x, dt):
    return pm.Normal.dist(x, pt.sqrt(dt))


def forced(x, u):
    return pm.Normal.dist(x + u, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3, 2],
        np.array(VALUES, "float32"),
        np.ma.masked_equal([1, -99, 3, 2], -99),
        pd.Series([1, pd.NA, 3, 2], dtype="Int64"),
        pd.Series([1, None, 3, 2], dtype=object),
        pd.Series(VALUES, DAYS),
        pd.Series(VALUES, pd.date_range("2020-01-01", periods=4, freq="MS")),
        pd.DataFrame({"count": VALUES}),
        xr.DataArray(VALUES, {"day": DAYS}),
    ],
    ids=lambda y: type(y).__name__,
)
def test_containers_of_observations_give_equal_results(y):
    assert value(y, observation=counts) == value(observation=counts)


@pytest.mark.parametrize(
    "times",
    [UNEVEN, pd.Series(UNEVEN), UNEVEN.values, list(UNEVEN.date), xr.DataArray([1, 2, 5, 6])],
)
def test_containers_of_times_give_equal_results(times):
    assert value(times=times, transition=drift) == value(times=[1, 2, 5, 6], transition=drift)


@pytest.mark.slow
@pytest.mark.parametrize(
    "covariates",
    [
        pd.DataFrame({"u": [1.0, 0, 2, 1]}),
        {"u": pd.array([1, 0, 2, 1])},
        xr.Dataset({"u": ("t", [1, 0, 2, 1])}),
    ],
)
def test_containers_of_covariates_give_equal_results(covariates):
    expected = value(covariates={"u": [1, 0, 2, 1]}, transition=forced)
    assert value(covariates=covariates, transition=forced) == expected


@pytest.mark.parametrize(
    "options, message",
    [
        ({"y": [1, "two", 3]}, "'two' in row 1"),
        ({"y": [1, np.inf]}, "inf in row 1"),
        ({"y": []}, "one value, or one row"),
        ({"y": [1, 2, -3], "observation": counts}, "-3 in row 2"),
        ({"y": [1, 2.5], "observation": counts}, "2.5 in row 1"),
        ({"y": pd.Series(VALUES, UNEVEN)}, "times=data.index"),
        ({"y": pd.Series(VALUES, [1, 2, 4, 5])}, "not evenly spaced"),
        ({"y": pd.Series(VALUES, DAYS), "covariates": {"u": pd.Series([1, 2, 3, 4])}}, "disagree"),
        ({"times": [1, 3, 2, 4]}, "must increase"),
        ({"times": [1, 2, 2, 4]}, "must increase"),
        ({"times": [1, 2]}, "pass 4 times"),
        ({"t0": 2}, "t0=2 is after"),
        ({"covariates": {"u": [1, 2]}}, "one value for each"),
        ({"covariates": {"u": VALUES}}, "has a gap in row 1"),
        ({"covariates": {"dt": [1, 2, 3, 4]}}, "cannot name"),
        ({"transition": lambda state: state}, r"'state'.*\['x', 't', 'dt'\]"),
        (
            {"initial": {"x": 0, "z": 0}, "transition": lambda x: {"x": x}},
            r"drops the state \['z'\]",
        ),
        ({"transition": lambda x: x if x > 0 else -x}, "pt.switch"),
        ({"transition": lambda x: 1 if x == 0 else x}, "pt.eq"),
        ({"transition": lambda x: math.exp(x)}, "pt.exp"),
        ({"transition": lambda x: pm.Normal("named", x)}, r"\.dist"),
        ({"observation": lambda x: x}, "must return a distribution"),
        ({"accumulators": ["H"]}, "accumulators names 'H'"),
        ({"particles": 0}, "particles=0"),
        ({"particles": 10**8}, "10,000,000"),
        ({"dt": 1e-9}, "the limit is"),
        ({"resampling": "multinomial"}, "systematic"),
        ({"ess_threshold": 50}, "from 0 to 1"),
        ({"proposal": lambda x: x}, "in the same way"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(options, message):
    with pytest.raises((ValueError, TypeError, pm.exceptions.BlockModelAccessError), match=message):
        gaussian_model(**{"y": VALUES} | options)


@pytest.mark.parametrize("name", ["two words", "it's", "lambda", '"); raise SystemExit #'])
def test_names_never_become_code(name):
    with pm.Model() as model:
        ada.StateSpace(
            name, initial={name: pm.Normal.dist(0, 1)}, observed=pd.DataFrame({name: VALUES}),
            transition=lambda **given: {name: pm.Normal.dist(0.8 * given[name], 1.0)},
            observation=lambda **given: {name: pm.Normal.dist(given[name], 0.7)}, particles=300,
        )  # fmt: skip
    assert estimates(model, count=1)[0] == pytest.approx(value())


def test_set_data_reaches_the_likelihood_and_is_checked():
    expected = value(observation=counts)
    with pm.Model() as model:
        gaussian_series(pm.Data("data", np.zeros(2)), observation=counts)
        loglik = ada.compile_loglik(model)
        pm.set_data({"data": np.array(VALUES)})
        assert loglik({}, np.random.default_rng(0)) == expected
        pm.set_data({"data": np.array([1.0, -1.0])})
        with pytest.raises(ValueError, match="-1 in row 1"):
            loglik({}, np.random.default_rng(0))
