"""Each warning fires once when it should, and a healthy run is silent."""

import numpy as np
import pymc as pm
import pytest
from support import (
    MEAN,
    SD,
    assert_moments,
    draws,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada


def count(warned, text):
    return sum(text in message for message in warned())


@pytest.mark.slow
@pytest.mark.parametrize("fn", [normal_loglik, with_noise(0.9)], ids=["exact", "noisy"])
@pytest.mark.parametrize("step", [ada.PMCMC, ada.MCWM, ada.DA, ada.ADA])
def test_a_healthy_run_is_silent(step, fn, warned, recwarn):
    with normal_model(fn):
        sample(step(), draws=1000)
    assert warned() == []
    assert [w for w in recwarn if issubclass(w.category, RuntimeWarning | UserWarning)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "step, harm", [(ada.PMCMC, "stuck"), (ada.MCWM, "inflates"), (ada.ADA, "distorts")]
)
def test_noise_once_in_each_run(step, harm, warned):
    with normal_model(with_noise(4)):
        method = step()
        for runs, cores in enumerate((1, 2), 1):
            sample(method, chains=2, cores=cores, draws=200)
            assert count(warned, "more simulations") == count(warned, harm) == runs


def test_a_stuck_chain_without_tuning(warned):
    with normal_model(with_noise(6)):
        sample(ada.PMCMC(), tune=0, draws=1500)
    assert count(warned, "the chain is stuck") == 1


def test_low_stage_two_acceptance(warned, monkeypatch):
    monkeypatch.setattr("pymc_ada.judging.symptoms._LEAST_STAGE_TWO", 0.5)
    with normal_model():
        sample(ada.DA(surrogate=lambda x: -100 * ((x - MEAN) ** 2).sum()), draws=1000)
    assert count(warned, "stage-two acceptance is low") == 1


def test_a_poor_surrogate_is_named_as_the_cause_of_poor_mixing(warned, monkeypatch):
    monkeypatch.setattr("pymc_ada.judging.symptoms._UNDERRATED", np.inf)  # Some seeds show that.
    with normal_model():
        sample(ada.DA(surrogate=lambda x: -100 * ((x - MEAN) ** 2).sum()), draws=300)
    assert count(warned, "the surrogate is poor") == 1 and not count(warned, "Take more draws")


def test_a_chain_outside_the_training_data(warned):
    def model(centre, sd):
        with pm.Model() as model:
            ada.BlackBox("fit", lambda x: -0.5 * x**2, pm.Normal("x", centre, sd))
        return model

    with model(0, 0.1):
        pilot = sample(ada.PMCMC())
    with model(4, 0.5):
        result = sample(ada.DA(training=pilot), draws=6000)
    assert count(warned, "outside the surrogate's training data") == 1
    assert_moments(draws(result), 3.2, np.sqrt(0.2))


@pytest.mark.slow
@pytest.mark.parametrize("edge, many", [(1.0, 1), (3.0, 0)])
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_faults_are_rejected_counted_and_reported(fault, edge, many, warned):
    with normal_model(lambda x: fault if x[0] > edge else normal_loglik(x)):
        result = sample(ada.PMCMC(), draws=1000, chains=2)
    assert draws(result)[..., 0].max() <= edge
    np.testing.assert_array_equal(stat(result, "faults"), stat(result, "proposal:x[0]") > edge)
    assert count(warned, f"+inf: 'fit': returned {fault}, at x=") == 1
    assert count(warned, "cuts the posterior off") == many


def test_many_faults_of_a_noisy_likelihood_are_reported(warned):
    noisy = with_noise(0.3)
    with normal_model(lambda x, rng: np.nan if x[0] > 1 else noisy(x, rng)):
        sample(ada.PMCMC(), draws=500)
    assert count(warned, "many proposals") == 1


def test_short_tuning_falls_back_to_something_correct(warned):
    with normal_model():
        result = sample(ada.ADA(), tune=4, draws=4000)
    assert count(warned, "tuning was too short") == 1
    assert not stat(result, "route").any()
    assert_moments(draws(result), MEAN, SD)


def test_a_curved_ridge_is_one_mode(warned):
    with normal_model(lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2):
        results = [sample(ada.PMCMC(), seed=seed, tune=100, draws=1) for seed in range(8)]
    assert warned() == [] and {stat(result, "modes").item() for result in results} == {1}
