"""Whole runs with one surrogate for each term."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import (
    counts_of,
    noisy_poisson,
    poisson,
    poisson_draws,
    poisson_model,
    poisson_moments,
)
from pytensor.compile.ops import wrap_py
from support import (
    FIXTURES,
    Gaussian,
    WrongAnswerError,
    alter_tuning,
    assert_moments,
    departures,
    draws,
    gaussian_series,
    grid_moments,
    sample,
    stat,
)

import pymc_ada as ada
from pymc_ada.mcmc.moves import hamiltonian
from pymc_ada.reuse.matching import matched
from pymc_ada.tuning.terms.selection import Selection

pytestmark = pytest.mark.any_pymc


@pytest.fixture(scope="module")
def model():
    return poisson_model()


@pytest.fixture(scope="module")
def exact():
    return poisson_moments()


@pytest.fixture(scope="module")
def run(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("terms") / "run.sqlite"
    step = ada.DA(model=model, checkpoint=path)
    return sample(step, model, tune=60, draws=300, chains=2), step, path


def training_calls(result):
    return ada.compare({"run": result})["training_calls"].item()


@pytest.mark.slow
@pytest.mark.pymc5
def test_da_finds_the_posterior_from_few_calls(run, exact):
    result, step, _ = run
    assert_moments(poisson_draws(result), *exact)
    assert training_calls(result) < 700 and stat(result, "accepted").mean() > 0.85
    recorded = matched(ada.read_run(result), step._setup.target)
    walked = stat(result, "route").ravel() == 0
    predicted = step.surrogate.predict(recorded.proposals[~walked])
    assert np.nanstd(predicted - recorded.loglik[~walked]) < 0.15
    terms = sum(stat(result, f"loglik:s{k}") for k in range(32))
    np.testing.assert_allclose(terms, stat(result, "proposal_loglik"))


@pytest.mark.slow
def test_ada_needs_few_calls_after_that(model, exact, warned):
    result = sample(ada.ADA(model=model), model, tune=60, draws=600)
    assert_moments(poisson_draws(result), *exact)
    assert stat(result, "likelihood_calls").sum() < 120 and not warned()


@pytest.mark.long
def test_the_calls_do_not_grow_with_the_subjects(run):
    with poisson_model(500):
        result = sample(ada.DA(subchain=1), tune=60, draws=10)
    assert training_calls(result) < 2 * training_calls(run[0])
    assert stat(result, "surrogate_error").max() < 0.15


@pytest.mark.slow
def test_da_corrects_poor_surrogates_and_the_check_would_notice(model, exact, monkeypatch):
    def tilted(chosen, process, inputs, _):
        process.fit(points := inputs[chosen.rows], chosen._values + 0.07 * points[:, 0])

    monkeypatch.setattr(Selection, "fit", tilted)
    monkeypatch.setattr("pymc_ada.tuning.learner._DA_ERRORS", (10.0, 10.0))
    monkeypatch.setattr("pymc_ada.tuning.terms.selection._FELT_CURVATURE", 1e-9)
    step = ada.DA(model=model, subchain=3)
    assert_moments(poisson_draws(sample(step, model, tune=60, draws=1500)), *exact)

    stage_two = hamiltonian.stage_two
    uncorrected = lambda *arguments: stage_two(*arguments)._replace(correction=math.inf)  # noqa: E731
    monkeypatch.setattr(hamiltonian, "stage_two", uncorrected)
    with pytest.raises(WrongAnswerError):
        assert_moments(poisson_draws(sample(step, model, tune=60, draws=1000)), *exact)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_draws_however_it_runs(model, run):
    with ThreadPoolExecutor(2) as pool:
        ways = [({"checkpoint": run[2]}, 1), ({"executor": pool}, 1), ({}, 2)]
        for arguments, cores in ways:
            step = ada.DA(model=model, **arguments)
            result = sample(step, model, tune=60, draws=10, chains=2, cores=cores)
            np.testing.assert_array_equal(draws(result, "z"), draws(run[0], "z")[:, :10])


@pytest.mark.slow
@pytest.mark.parametrize("source", [0, 2], ids=["result", "checkpoint"])
def test_a_recorded_run_trains_each_term(model, run, exact, source):
    result = sample(ada.DA(model=model, training=run[source]), model, tune=0, draws=1000)
    assert_moments(poisson_draws(result), *exact)
    assert training_calls(result) == ada.read_run(run[source]).calls
    assert stat(result, "accepted").mean() > 0.85


@pytest.mark.slow
def test_a_checkpoint_that_cannot_be_replayed_goes_on(model, exact, tmp_path, monkeypatch, warned):
    step = ada.DA(model=model, checkpoint=tmp_path / "run.sqlite")
    first = sample(step, model, tune=60, draws=20)
    alter_tuning(monkeypatch)
    result = sample(step, model, tune=60, draws=500)
    assert len(departures(warned)) == 1
    np.testing.assert_array_equal(draws(result, "z")[:, :20], draws(first, "z"))
    assert_moments(poisson_draws(result), *exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["checkpoint_v5_terms.sqlite", "run_v4.nc"])
def test_the_stored_formats_with_terms_open_whole(name, tmp_path):
    (path := tmp_path / name).write_bytes((FIXTURES / name).read_bytes())
    recorded = ada.read_run(path)
    points = recorded.proposals[:, [recorded.labels.index(k) for k in ("mu", "tau_log__", "z[0]")]]
    rates = np.exp(points[:, 0] + np.exp(points[:, 1]) * points[:, 2])
    noise = recorded._terms[:, 0] - [poisson(rate, counts_of(4)[0]) for rate in rates]
    assert len(noise) >= 100 and 0.15 < np.nanstd(noise) < 0.25
    np.testing.assert_allclose(recorded._terms.sum(1), recorded.loglik)
    with poisson_model(4, noisy_poisson):
        stored = {"checkpoint" if "checkpoint" in name else "training": path}
        result = sample(ada.DA(**stored), tune=60 * ("checkpoint" in name), draws=1200)
    assert_moments(poisson_draws(result), *poisson_moments(4))


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_prior_with_no_gradient_falls_back_and_says_so(caplog):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def log_prior(mu):
        return np.array(-(mu**2) / 8)

    def first_prior():
        return pm.CustomDist("mu", logp=log_prior)  # Inside a density, an Op is no solver.

    with poisson_model(4, first_prior=first_prior):
        result = sample(ada.DA(subchain=2), tune=60, draws=400, initvals={"mu": 1.0})
    assert "no gradient of the prior in ['mu']" in caplog.text
    assert_moments(poisson_draws(result), *poisson_moments(4))


@pytest.mark.slow
def test_another_step_can_move_the_priors_parameters():
    y = np.linspace(-1, 5, 8)
    with pm.Model():
        mu = pm.Normal("mu", 0, 3)
        x = pm.Normal("x", mu, 1, shape=8)
        for k in range(8):
            ada.BlackBox(f"s{k}", lambda x, y: -0.5 * (x - y) ** 2, x[k], y[k])
        result = sample([ada.DA([x]), pm.Slice([mu])], tune=200, draws=600)
    variance = 1 / (8 / 2 + 1 / 9)
    assert_moments(draws(result, "mu"), variance * y.sum() / 2, variance**0.5)
    assert stat(result, "accepted").mean() > 0.9


def subjects_with(fn, count=31):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, shape=count)
        for k in range(count):
            ada.BlackBox(f"s{k}", fn, x[k], (-1) ** k)
    return model


@pytest.mark.long
def test_each_subject_leaves_its_own_false_mode():
    def two_peaks(x, side):
        return np.logaddexp(-8 * (x - 1.5 * side) ** 2, -15 - 8 * (x + 2.5 * side) ** 2)

    with subjects_with(two_peaks):
        result = sample(ada.DA(), tune=100, draws=300, seed=2)
    assert_moments(draws(result)[..., :4], 1.5 * 16 / 16.25 * np.array([1, -1] * 2), 16.25**-0.5)
    assert (draws(result).mean((0, 1)) * (-1) ** np.arange(31) > 1).all()


@pytest.mark.long
def test_a_start_is_found_far_from_the_centre_or_the_term_at_fault_is_named():
    with subjects_with(lambda x, side: -2 * (x - 4) ** 2 if x > 2.5 else -np.inf):
        assert draws(sample(ada.DA(), tune=150, draws=20)).mean() == pytest.approx(3.77, abs=0.1)
        ada.BlackBox("never", lambda u: -np.inf, pm.Normal("u"))
        with pytest.raises(ValueError, match="No start.*'never': returned -inf"):
            sample(ada.DA(), tune=150, draws=20)


@pytest.mark.slow
def test_equal_modes_of_subjects_are_reported(warned):
    with subjects_with(lambda x, _: -8 * (abs(x) - 2) ** 2):
        sample(ada.DA(), tune=100, draws=5)
    assert "draws probably miss some" in "".join(warned())


@pytest.mark.slow
def test_a_small_model_with_many_terms_keeps_both_modes_of_one():
    with subjects_with(lambda x, side: -2 * (x - side) ** 2, 5):
        ada.BlackBox("sign", lambda u: -2 * (u**2 - 9) ** 2, pm.Normal("u", 0, 3))
        result = sample(ada.DA(), tune=200, draws=600)
    assert 0.38 < (draws(result, "u") > 0).mean() < 0.62  # Four standard errors.


@pytest.mark.slow
def test_a_sign_that_no_term_sees_is_reported(warned):
    with subjects_with(lambda x, side: -2 * (x - side) ** 2):
        ada.BlackBox("sign", lambda square: -2 * (square - 9) ** 2, pm.Normal("u", 0, 3) ** 2)
        sample(ada.DA(), tune=100, draws=5)
    assert "draws probably miss some" in "".join(warned())


@pytest.mark.long
def test_a_wall_in_the_prior_and_a_stepwise_input_do_not_hold_the_others_back():
    with subjects_with(lambda x, side: -2 * (x - side) ** 2):
        u, v = pm.Normal("u", initval=-1), pm.Normal("v")
        pm.Potential("wall", pt.switch(u < 0, 0, -np.inf))
        ada.BlackBox("steps", lambda k: -0.2 * k**2, pt.floor(v))
        result = sample(ada.DA(), tune=100, draws=500)
    assert_moments(draws(result)[..., :2], np.array([1, -1]) * 4 / 4.25, 4.25**-0.5)
    assert_moments(draws(result, "u"), -math.sqrt(2 / np.pi), math.sqrt(1 - 2 / np.pi))
    grid = np.arange(-5.995, 6, 0.01)
    assert_moments(
        draws(result, "v"), *grid_moments(grid, -(grid**2) / 2 - 0.2 * np.floor(grid) ** 2)
    )


@pytest.mark.long
def test_a_centred_hierarchy_does_not_collapse_into_its_funnel():
    y = np.random.default_rng(0).normal(0, 1.2, 100)
    with pm.Model():
        x = pm.Normal("x", 0, pm.HalfNormal("tau", 1), shape=100)
        for k in range(100):
            ada.BlackBox(f"s{k}", lambda x, y: -2 * (x - y) ** 2, x[k], y[k])
        result = sample(ada.ADA(), tune=60, draws=300, initvals={"tau": 0.2})
    grid = np.linspace(0.01, 3, 600)
    log_density = -(grid**2) / 2 - 50 * np.log(grid**2 + 0.25) - y @ y / (2 * grid**2 + 0.5)
    assert_moments(draws(result, "tau"), *grid_moments(grid, log_density))


@pytest.mark.parametrize("is_summary", [True, False])
def test_a_lone_term_is_fitted_on_a_deterministic_only_if_it_is_a_function_of_it(is_summary):
    def loglik(x):
        return -50 * (x[0] + x[1] * x[2] - 1) ** 2 - (not is_summary) * 0.5 * x[0] ** 2

    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Deterministic("total", x[0] + x[1] * x[2])
        ada.BlackBox("fit", loglik, x)
        step = ada.DA(training_budget=1000)
        result = sample(step, tune=100, draws=100)
    assert step.surrogate is not None
    assert isinstance(step.surrogate, ada.GaussianProcess) != is_summary
    if is_summary:
        errors = stat(result, "surrogate_loglik") - stat(result, "proposal_loglik")
        assert np.nanquantile(abs(errors), 0.9) < 0.01


@pytest.mark.slow
def test_particles_go_to_the_noisiest_series_and_stay_there(tmp_path):
    path, sds = tmp_path / "run.sqlite", (2.0, 2.0, 2.0, 0.1)
    series = [Gaussian(60, r=sd).simulate(k) for k, sd in enumerate(sds)]
    with pm.Model():
        a = pm.Uniform("a", 0, 1, shape=4)
        for k, y in enumerate(series):
            gaussian_series(y, f"y{k}", a=a[k], r=sds[k], particles=None, filter="bootstrap")
        result = sample(ada.DA(checkpoint=path), tune=80, draws=600)
        again = [sample(ada.DA(training=run), tune=0, draws=2) for run in (result, path)]
    counts = [[stat(run, f"particles:y{k}").max() for k in range(4)] for run in (result, *again)]
    assert counts[0] == counts[1] == counts[2] and counts[0][3] > max(counts[0][:3])
    grid = np.linspace(0.0025, 0.9975, 200)
    log_density = np.array([Gaussian(60, a=a, r=0.1).loglik(series[3]) for a in grid])
    assert_moments(draws(result, "a")[..., 3], *grid_moments(grid, log_density))
