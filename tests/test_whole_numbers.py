"""Whole numbers are sampled with the other variables, against answers by enumeration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax
from support import Gaussian, assert_moments, draws, gaussian_series, sample

import pymc_ada as ada

TIMES = np.arange(30)
DAYS = np.arange(5, 26)


def ramp(day):
    return np.maximum(TIMES - day, 0.0)


Y = 0.25 * ramp(14) + np.random.default_rng(3).standard_normal(30)


def exact(log_prior=0.0):
    """The probability of each day, and the slope's mean and sd, under a normal prior of sd 1."""
    logs = [
        stats.multivariate_normal(cov=np.eye(30) + np.outer(x, x)).logpdf(Y)
        for x in map(ramp, DAYS)
    ]
    shares, variances = (
        softmax(logs + np.array(log_prior)),
        np.array([1 / (1 + ramp(d) @ ramp(d)) for d in DAYS]),
    )
    means = variances * [ramp(day) @ Y for day in DAYS]
    return shares, shares @ means, np.sqrt(shares @ (variances + means**2) - (shares @ means) ** 2)


def ramp_model(form, seen):
    def predicted(slope, day):
        seen.append(day)
        return slope * ramp(day)

    with pm.Model() as model:
        inputs = pm.Normal("slope"), pm.DiscreteUniform("day", DAYS[0], DAYS[-1])
        if form == "solver":
            pm.Normal("y", ada.Solver("mean", predicted, *inputs), 1, observed=Y)
        else:
            ada.BlackBox("y", lambda *x: -0.5 * ((Y - predicted(*x)) ** 2).sum(), *inputs)
    return model


def assert_shares(days, values, shares):
    assert_moments(days, shares @ values, np.sqrt(shares @ values**2 - (shares @ values) ** 2))
    for value, share in zip(values, shares):
        if 0.1 < share < 0.9:
            assert_moments(1.0 * (days == value), share, np.sqrt(share * (1 - share)))


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("PMCMC", "number"),
        ("DA", "number"),
        ("ADA", "number"),
        ("DA", "solver"),
        pytest.param("ADA", "solver", marks=pytest.mark.pymc5),
    ],
)
def test_a_change_day_has_its_exact_probabilities(kind, form):
    model = ramp_model(form, seen := [])
    count = 6000 if kind == "PMCMC" else 1500
    result, (shares, mean, sd) = (
        sample(getattr(ada, kind)(model=model), model, draws=count, var_names=["slope", "day"]),
        exact(),
    )
    assert_shares(draws(result, "day"), DAYS, shares)
    assert_moments(draws(result, "slope"), mean, sd)
    assert all(np.asarray(day).dtype.kind == "i" and 5 <= day <= 25 for day in seen)
    assert kind != "ADA" or len(seen) < 600


@pytest.mark.slow
def test_a_day_that_the_data_fix_is_found():
    with pm.Model() as model:
        slope, day = pm.Normal("slope"), pm.Poisson("day", 8)
        mean = ada.Solver("mean", lambda slope, day: slope * ramp(day), slope, day)
        pm.Normal("y", mean, 0.01, observed=0.25 * ramp(14))
    result = sample(ada.DA(model=model), model, draws=300)
    assert (draws(result, "day") == 14).all()
    assert_moments(draws(result, "slope"), 0.25, 0.01 / np.linalg.norm(ramp(14)))


@pytest.mark.slow
def test_a_filter_takes_a_whole_number():
    y, values = Gaussian(30, a=0.5).simulate(1), np.arange(1, 10)
    shares = softmax([Gaussian(30, a=k / 10).loglik(y) for k in values])
    with pm.Model() as model:
        gaussian_series(y, a=pm.DiscreteUniform("k", 1, 9) / 10)
    assert_shares(draws(sample(ada.DA(model=model), model, draws=1200), "k"), values, shares)


def test_vars_still_leaves_a_whole_number_to_another_step():
    model = ramp_model("number", [])
    assert [v.name for v in ada.PMCMC([model["slope"]], model=model).vars] == ["slope"]


@pytest.mark.parametrize("size", [1, 40])
def test_categories_are_refused_once_and_clearly(size):
    with pm.Model():
        kind, x = pm.Categorical("kind", [0.2, 0.3, 0.5]), pm.Normal("x", shape=size)
        ada.BlackBox("y", lambda kind, x: -((x - kind) ** 2).sum(), kind, x)
        with pytest.raises(ValueError, match=r"\['kind'\] are categories.*ada.evidence"):
            ada.DA()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["prior", "input", "result"])
def test_a_whole_number_can_be_an_index(place):
    table, weights = np.array([1.0, 1.15, 1.3, 1.5]), np.array([0.1, 0.2, 0.3, 0.4])
    with pm.Model() as model:
        a, k = pm.Normal("a", 1, 0.3), pm.DiscreteUniform("k", 0, 3)
        if place == "prior":
            pm.Potential("weights", pt.log(pt.as_tensor(weights)[k]))
            mean = ada.Solver("mean", lambda a, k: a * table[k], a, k, shape=())
        elif place == "input":
            mean = ada.Solver("mean", np.multiply, a, pt.as_tensor(table)[k], shape=())
        else:
            mean = ada.Solver("mean", lambda a: a * table, a, shape=4)[k]
        pm.Normal("y", mean, 0.05, observed=1.3)
    shares = stats.norm.pdf(1.3, table, np.hypot(0.3 * table, 0.05)) * (
        weights if place == "prior" else 1
    )
    result = sample(ada.DA(model=model, subchain=1), model, draws=400)
    assert_shares(draws(result, "k"), np.arange(4), shares / shares.sum())
