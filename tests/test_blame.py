"""Errors and warnings name what is at fault, and advise only what applies."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import normal_model, sample, series_model, with_noise

import pymc_ada as ada

pytestmark = [pytest.mark.pymc5, pytest.mark.usefixtures("short_search_for_a_start")]
N = pm.Normal.dist


def start_up_error(initial, transition, observed=(1, 2, 3, 4, 5, 6)):
    with pm.Model(), pytest.raises(ValueError, match="No start") as caught:
        p = pm.Beta("p", 20, 20)
        ada.StateSpace(
            "y", initial=initial(p), transition=lambda S: {"S": transition(S, p)},
            observation=lambda S: pm.Binomial.dist(200 - S, 0.1), observed=observed, particles=100,
        )  # fmt: skip
        sample(ada.PMCMC())
    return str(caught.value)


@pytest.mark.slow
@pytest.mark.usefixtures("both_paths")
def test_a_count_that_is_not_whole():
    text = start_up_error(lambda p: {"S": 201 * p}, lambda S, p: S - pm.Binomial.dist(S, p))
    assert "in Binomial, n is 100.5, which is not whole" in text and "pt.round" in text
    assert "particles" not in text


@pytest.mark.slow
def test_a_compartment_that_is_overdrawn():
    def exits(S, p):
        return S - pm.Binomial.dist(S, p) - pm.Binomial.dist(S, 0.9)

    text = start_up_error(lambda p: {"S": 50}, exits)
    assert "in Binomial, n is -" in text and "it went negative" in text


@pytest.mark.slow
def test_the_furthest_time_that_any_try_reached_is_blamed():
    observed = [1, 2, 3, 4, 6, 7, 900, 7, 5, 4]
    text = start_up_error(
        lambda p: {"S": 200}, lambda S, p: S - pm.Binomial.dist(S, p**6), observed
    )
    assert "weight zero at time 7" in text and text.count("at time") == 1


@pytest.mark.slow
@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize(
    "options, cause",
    [
        ({"transition": lambda x: N(x, x - 2)}, "in Normal, sigma is -1, and must not be negative"),
        ({"transition": lambda x: pm.Poisson.dist(-3 * x)}, "in Poisson, mu is -3"),
        ({"transition": lambda x: pm.Binomial.dist(4, 1.5 * x)}, "in Binomial, p is 1.5"),
        ({"transition": lambda x: N(pt.log(-x), 1)}, "mu is nan, because log(-1) is not a number"),
        ({"transition": lambda x: pm.Wald.dist(mu=-x, lam=2)}, "in Wald, mu is -1"),
        ({"transition": lambda x: pt.as_tensor([1.0])[x.astype(int)]}, "out of bounds"),
        ({"initial": pm.Gamma.dist(-2, 1)}, "`initial` gave NaN at time 0: in Gamma, alpha is -2"),
        ({"observation": lambda x: N(x, pt.sqrt(-x))}, "sigma is nan, because sqrt(-1)"),
        (
            {"transition": lambda x: pt.switch(x > 0, N(x, -2 * x), pm.Poisson.dist(-x))},
            "in Normal, sigma is -2",
        ),
    ],
)
def test_a_nan_names_the_distribution_the_parameter_and_its_value(options, cause, caplog):
    defaults = {"observation": lambda x: N(x, 1), "observed": [0.0], "initial": 1.0}
    model = series_model(**defaults | options, particles=10)
    assert cause in ada.filter_diagnostics({}, model=model).attrs["failure"]
    loglik = ada.compile_loglik(model)
    assert np.isnan([loglik({}, 0), loglik({}, 1)]).all()
    assert caplog.text.count(cause) == 1


@pytest.mark.slow
def test_the_warning_of_a_fault_names_its_cause(warned):
    with pm.Model():
        sigma = pm.Normal("sigma", 1, 1)
        ada.StateSpace(
            "y", initial=0.0, transition=lambda x: N(x, sigma), observation=lambda x: N(x, 1),
            observed=[0.0], particles=20,
        )  # fmt: skip
        sample(ada.PMCMC(), tune=100, draws=100)
    assert "in Normal, sigma is -" in warned()[0]


def test_noise_warnings_advise_what_applies(warned):
    with normal_model(with_noise(3)):
        sample(ada.MCWM(), tune=100, draws=100)
    with pm.Model():
        pm.Simulator(
            "s", lambda rng, m, size: rng.normal(m, 1, size), pm.Normal("m"), epsilon=0.3,
            observed=np.zeros(2),
        )  # fmt: skip
        sample(ada.MCWM(), tune=100, draws=100)
    function, simulator = [text for text in warned() if "noise" in text]
    assert "For 'fit', average more simulations" in function and "epsilon" in simulator
    assert "particles" not in function + simulator
