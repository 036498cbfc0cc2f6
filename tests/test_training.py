"""Recorded runs as training data."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from sklearn.neighbors import KNeighborsClassifier
from support import (
    FIXTURES,
    MEAN,
    SD,
    Gaussian,
    assert_moments,
    draws,
    gaussian_series,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada

pytestmark = pytest.mark.any_pymc


@pytest.fixture(scope="module")
def model():
    return normal_model(with_noise(0.5))


@pytest.fixture(scope="module")
def pilot(model):
    return sample(ada.MCWM(model=model), model, draws=1000)


def test_a_run_saved_to_netcdf_trains_as_the_original(model, pilot, tmp_path):
    pilot.to_netcdf(path := tmp_path / "pilot.nc")
    with model:
        runs = [
            sample(ada.ADA(training=run), tune=0, draws=200)
            for run in (pilot, az.from_netcdf(path), path)
        ]
    for run in runs[1:]:
        np.testing.assert_array_equal(draws(run), draws(runs[0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run_v1.nc", "run_v2.nc", "run_v3.nc", "checkpoint_v1.sqlite"])
def test_stored_formats_stay_readable(name, tmp_path):
    (path := tmp_path / name).write_bytes((FIXTURES / name).read_bytes())
    run = ada.read_run(path)
    assert run.labels == ["x[0]", "x[1]"] and len(run.loglik) >= 150
    np.testing.assert_allclose(run.loglik, list(map(normal_loglik, run.proposals)))
    with normal_model():
        assert_moments(draws(sample(ada.DA(training=path), tune=0, draws=1000)), MEAN, SD)


@pytest.mark.slow
@pytest.mark.parametrize(
    "selector", ["coin", "logistic", "tree", KNeighborsClassifier(15)], ids=str
)
def test_as_published_with_each_selector(model, pilot, selector):
    with model:
        step = ada.ADA.as_published(pilot, selector=selector)
        result = sample(step, tune=0, draws=3000)
    route, calls = stat(result, "route")[0, 1:], stat(result, "likelihood_calls")[0, 1:]
    assert abs(np.mean(route == 0) - 0.15) < 0.03
    np.testing.assert_array_equal(calls, np.where(np.isin(route, [0, 2]), 2, 0))
    assert np.abs((draws(result).mean((0, 1)) - MEAN) / SD).max() < 0.3
    assert step.surrogate.n_samples_fit_ == 900 and len(step.selector.classifiers_) == 2
    assert result.attrs["ada_inference"] == "approximate"


def test_a_run_of_ada_can_train_though_it_made_few_calls():
    with normal_model():
        pilot = sample(ada.ADA(), draws=200)
        assert stat(pilot, "likelihood_calls").sum() < 20
        assert_moments(draws(sample(ada.DA(training=pilot), tune=0, draws=1000)), MEAN, SD)


@pytest.mark.parametrize("source", ["result", "checkpoint"])
def test_uneven_noise_in_a_recorded_run_does_not_shift_ada(source, tmp_path):
    """The log of an estimate is too low by half its variance, which moves this mean by 0.2 sd."""

    def loglik(x, rng):
        return -2 * x**2 + rng.normal(-np.exp(x) / 2, np.exp(x / 2))

    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Normal("x"))
        run = sample(ada.DA(checkpoint=(path := tmp_path / "run.sqlite")), tune=100, draws=4000)
        fitted = ada.ADA(training=run if source == "result" else path).surrogate
    x = np.array([[-0.5], [0.5]])
    variance, count = np.exp(x.ravel()), 500  # At least so many calls tell of each side.
    errors = fitted.predict(x) + 2 * x.ravel() ** 2
    assert np.all(np.abs(errors) < 4 * np.sqrt(variance / count))


def test_the_two_kernels_differ_by_the_papers_factor(model, pilot):
    with model:
        result = sample(ada.DA.as_published(pilot, beta_mh=0.5), tune=0, draws=6000)
    run, plain = ada.read_run(result), stat(result, "route").ravel() == 0
    steps = run.proposals - run.origins
    assert steps[~plain].std() / steps[plain].std() == pytest.approx(1.1, abs=0.05)


def test_chains_start_from_distinct_training_draws_unless_given_a_start(model, pilot):
    with model:
        step = ada.DA(training=pilot)
        starts = ada.read_run(sample(step, tune=0, draws=1, chains=4)).origins
        given = ada.read_run(sample(step, tune=0, draws=1, initvals={"x": [0.5, -1.0]})).origins
    assert len(np.unique(starts, axis=0)) == 4 and np.isin(starts, draws(pilot)).all()
    np.testing.assert_array_equal(given, [[0.5, -1.0]])


def series_model(y, name="a", upper=1):
    with pm.Model() as model:
        gaussian_series(y, a=pm.Uniform(name, -1, upper))
    return model


def test_as_published_refuses_a_run_of_another_problem():
    y = Gaussian(10).simulate()
    with series_model(y):
        pilot = sample(ada.PMCMC(), tune=100, draws=200)
    others = {
        "other data": (y + 1e-6,),
        "sampled the variables": (y, "b"),
        "other bounds": (y, "a", 2),
    }
    for reason, arguments in others.items():
        with series_model(*arguments), pytest.raises(ValueError, match=reason):
            ada.DA.as_published(pilot)


@pytest.mark.parametrize("initvals", [None, {"x": [1.0, -1.0]}])
def test_data_hidden_in_a_function_are_checked_too(pilot, initvals):
    with normal_model():
        exact_pilot = sample(ada.PMCMC())
    noisy = lambda x, rng: with_noise(0.5)(x, rng) - 7  # noqa: E731
    for fn, run in ((lambda x: normal_loglik(x - 0.1), exact_pilot), (noisy, pilot)):
        with normal_model(fn), pytest.raises(ValueError, match="other data or another likelihood"):
            sample(ada.DA.as_published(run), tune=0, initvals=initvals)
        with normal_model(fn):
            result = sample(ada.DA(training=run), tune=0, draws=5, initvals=initvals)
        assert stat(result, "search_calls").max() > 0


def test_unusable_training_is_explained(model, pilot, tmp_path):
    (tmp_path / "notes.txt").write_text("not a run " * 50)
    pilot.to_netcdf(tmp_path / "cut.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "cut.nc").read_bytes()[:5000])
    cases = [
        (pilot.isel(draw=slice(8)), "too short"),
        (tmp_path / "missing.nc", "not a file"),
        (tmp_path / "notes.txt", "not a pymc_ada checkpoint"),
        (tmp_path / "cut.nc", "damaged"),
    ]
    for training, reason in cases:
        with model, pytest.raises((ValueError, OSError), match=reason):
            ada.DA(training=training)


def test_a_function_that_takes_rng_but_has_no_noise_keeps_adas_saving():
    """The fit's own error must not pass for noise, which rules out the declared scale."""
    with pm.Model():
        ada.BlackBox("fit", lambda x, rng: -50 * ((x - 0.05) ** 2).sum(), pm.Uniform("x", shape=6))
        result = sample(ada.ADA(training=sample(ada.DA(), draws=600)), tune=0, draws=1000)
    assert stat(result, "likelihood_calls").sum() < 250
