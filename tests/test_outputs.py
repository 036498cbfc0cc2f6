"""Likelihoods that return more than one number."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support import (
    FIXTURES,
    Counted,
    assert_moments,
    draws,
    gaussian_series,
    normal_model,
    sample,
    stat,
)

import pymc_ada as ada

pytestmark = pytest.mark.pymc5
T = np.linspace(0, 1, 12)
Y = np.array([
    1.0, 0.5807667627706982, 1.054250922389766, -0.043585866914456484,
    0.7316283001003362, -0.2186965045314676, -0.0048562955638861705, -0.11458793135176679,
    -0.8189479950950439, -0.15309804060236432, -1.304401610292519, -0.6274434197603256,
])  # fmt: skip
SHORT = {"tune": 100, "draws": 150}


def line(x):
    curve = x[0] + x[1] * T
    return {"loglik": stats.norm.logpdf(Y, curve, 0.5), "curve": curve, "rises": x[1] > -2}


def assert_outputs_belong_to_draws(result):
    x = draws(result)
    curve = x[..., :1] + x[..., 1:] * T
    np.testing.assert_allclose(draws(result, "curve"), curve)
    np.testing.assert_array_equal(draws(result, "rises"), x[..., 1] > -2)
    np.testing.assert_allclose(result["log_likelihood"]["fit"], stats.norm.logpdf(Y, curve, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, ada.MCWM, ada.DA])
def test_outputs_cost_no_call_and_change_no_draw(step):
    summed, whole = Counted(lambda x: line(x)["loglik"].sum()), Counted(line)
    plain, result = (
        sample(step(model=m), m, chains=3, **SHORT) for m in map(normal_model, (summed, whole))
    )
    assert_outputs_belong_to_draws(result)
    np.testing.assert_array_equal(draws(result), draws(plain))
    assert whole.calls == summed.calls and set(plain["sample_stats"]) == set(result["sample_stats"])
    assert len(az.summary(result)) == 15


def test_ada_evaluates_what_it_keeps_and_says_so(warned):
    with normal_model(counted := Counted(line)):
        result = sample(ada.ADA(), chains=2, **SHORT)
    assert_outputs_belong_to_draws(result)
    assert stat(result, "calls_so_far")[:, -1].sum() == counted.calls
    assert sum("called for each draw that is kept" in text for text in warned()) == 1


@pytest.mark.slow
def test_in_parallel_on_workers_and_through_netcdf(tmp_path):
    with normal_model(line), ThreadPoolExecutor(2) as pool:
        assert_outputs_belong_to_draws(sample(ada.DA(executor=pool), **SHORT))
        result = sample(ada.DA(), chains=2, cores=2, discard_tuned_samples=False, **SHORT)
    result.to_netcdf(tmp_path / "run.nc")
    assert_outputs_belong_to_draws(loaded := az.from_netcdf(tmp_path / "run.nc"))
    assert list(ada.compare_posteriors({"": loaded}).index.levels[0]) == ["x[0]", "x[1]"]


def test_loo_is_that_of_the_native_model():
    with normal_model(line):
        result = sample(ada.DA(), chains=2, tune=100, draws=400)
    with pm.Model():
        x = pm.Normal("x", 0, 2, shape=2)
        pm.Normal("fit", x[0] + x[1] * T, np.float64(0.5), observed=Y)
        native = pm.compute_log_likelihood(_without_pointwise(result), progressbar=False)
    ours, theirs = (az.loo(run, pointwise=True) for run in (result, native))
    name = "elpd_i" if hasattr(ours, "elpd_i") else "loo_i"
    np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9)
    assert len(az.compare({"ours": result, "native": native})) == 2


def _without_pointwise(result):
    other = result.copy()
    if isinstance(other, xr.DataTree):
        del other["log_likelihood"]
    else:
        del other.log_likelihood
    return other


def test_under_noise_an_output_is_that_of_the_kept_estimate():
    """So a latent value that weights the estimate has its exact posterior."""

    def fn(x, rng):
        effect = rng.normal(x[0], 0.5)
        return {"loglik": stats.norm.logpdf(1.0, effect, 1), "effect": effect}

    with normal_model(fn):
        result = sample(ada.PMCMC(), tune=300, draws=5000)
    assert_moments(draws(result, "effect"), 4.25 / 5.25, np.sqrt(4.25 / 5.25))
    held = stats.norm.logpdf(1.0, draws(result, "effect")[0, :-1], 1)
    np.testing.assert_allclose(held, stat(result, "compared_loglik")[0, 1:])


@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_outputs_survive_a_checkpoint(step, tmp_path):
    with normal_model(counted := Counted(line)):
        sample(step(checkpoint=tmp_path / "run.sqlite"), **SHORT)
        counted.calls = 0
        result = sample(step(checkpoint=tmp_path / "run.sqlite"), tune=100, draws=200)
    assert_outputs_belong_to_draws(result)
    assert counted.calls <= 52


def test_outputs_can_be_added_to_a_stored_run(tmp_path):
    for fn in (lambda x: line(x)["loglik"].sum(), line):
        with normal_model(fn):
            result = sample(ada.DA(checkpoint=tmp_path / "run.sqlite"), **SHORT)
    assert_outputs_belong_to_draws(result)


def test_the_stored_formats_with_outputs_open_whole(tmp_path):
    (path := tmp_path / "run.sqlite").write_bytes(
        (FIXTURES / "checkpoint_v6_outputs.sqlite").read_bytes()
    )
    with normal_model(counted := Counted(line)):
        result = sample(ada.DA(checkpoint=path), **SHORT)
    stored = az.from_netcdf(FIXTURES / "run_v5.nc")
    for run in (result, stored):
        assert_outputs_belong_to_draws(run)
    np.testing.assert_allclose(draws(result), draws(stored))
    assert counted.calls == 1 and len(ada.read_run(FIXTURES / "run_v5.nc").loglik) == 150


def test_several_terms_and_a_solver_that_gives_up():
    def second(x):
        return {"loglik": -np.inf} if x[0] > 1.2 else {"loglik": [0.0, 0.0], "twice": 2 * x}

    with normal_model(line) as model:
        ada.BlackBox("other", second, model["x"], on_error="reject")
        result = sample(ada.DA(), **SHORT)
    assert_outputs_belong_to_draws(result)
    np.testing.assert_array_equal(draws(result, "twice"), 2 * draws(result))
    assert result["log_likelihood"]["other"].shape == (1, 150, 2)


@pytest.mark.parametrize(
    "fn, message",
    [
        (lambda x: line(x) | {"curve": T[: 3 + (x[0] > 0.3)]}, r"'curve' had shape \(3,\).*\(4,\)"),
        (lambda x: {"loglik": np.zeros(2 + (x[0] > 0.3))}, "\"loglik\" of 'fit' had shape"),
        (lambda x: line(x) | ({"odd": 1} if x[0] > 0.3 else {}), "'odd' was absent"),
        (lambda x: line(x) if x[0] < 1 else line(x)["loglik"].sum(), "was absent"),
        (lambda x: line(x) | {"x": x}, "output 'x', but the result already has"),
        (lambda x: line(x) | {"draw": 1}, "output 'draw', but"),
        (lambda x: line(x) | {"status": "ok"}, "a str as 'status'"),
        (lambda x: line(x) | {"a/b": 1}, "no slash"),
        (lambda x: line(x) | {"field": x * 1j}, "complex numbers as 'field'.*real"),
        (lambda x: {"logp": 0.0}, 'add the key "loglik"'),
        (lambda x: (0.0, T), "a tuple.*or a dict"),
    ],
)
def test_a_bad_output_gets_a_clear_error(fn, message):
    with normal_model(fn), pytest.raises((TypeError, ValueError), match=message):
        sample(ada.PMCMC(), **SHORT)


def test_one_function_for_all_subjects_names_its_outputs_by_term(tmp_path):
    def subject(x, count):
        return {"loglik": -(x**2), "pred": np.full(count, x, np.float16), f"own{count}": x}

    with pm.Model():
        x = pm.Normal("x", shape=2)
        for k in range(2):
            ada.BlackBox(f"s{k}", subject, x[k], k + 2)
        result = sample(ada.PMCMC(), tune=30, draws=10)
    result.to_netcdf(tmp_path / "run.nc")
    assert set(result["posterior"]) == {"x", "s0_pred", "s1_pred", "own2", "own3"}
    np.testing.assert_allclose(draws(result, "s1_pred")[..., 2], draws(result)[..., 1], rtol=1e-3)


def loo_size(result, **options):
    return az.loo(result, **options).n_data_points


def test_loo_has_all_observations_by_the_usual_calls(tmp_path, caplog):
    with normal_model(line) as model:
        pm.Normal("y", model["x"][0], 2.0, observed=Y[:5])
        result = sample(ada.PMCMC(), **SHORT)
        sizes = [loo_size(result), loo_size(pm.compute_log_likelihood(result, progressbar=False))]
        apart = pm.compute_log_likelihood(result, extend_inferencedata=False, progressbar=False)
    result.to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    assert sizes == [17, 17] and [loo_size(loaded, var_name=k) for k in (None, "y")] == [17, 5]
    assert_outputs_belong_to_draws(loaded)
    ordinary = stats.norm.logpdf(Y[:5], draws(result)[..., :1], 2)
    np.testing.assert_allclose(apart["all"], np.dstack([apart["fit"], ordinary]), rtol=1e-6)
    assert "lacks" not in caplog.text


def test_subjects_need_no_joining_and_a_missing_one_is_named(caplog):
    def subject(x, y):
        return {"loglik": stats.norm.logpdf(y, x[0])}

    with normal_model(lambda x: subject(x, Y[:3])) as model:
        ada.BlackBox("second", subject, model["x"], Y[:4].reshape(2, 2))
        result = sample(ada.PMCMC(), **SHORT)
        assert loo_size(result) == loo_size(pm.compute_log_likelihood(result)) == 7
        assert "lacks" not in caplog.text and len(az.compare({"a": result, "b": result})) == 2
        terms = result["log_likelihood"]  # A program may go through them, or join them by hand.
        assert list(terms.data_vars) == ["fit", "second"] and loo_size(result, var_name="all") == 7
        assert set(terms["fit"].coords) == {"chain", "draw", "fit_dim_0"}
        ada.BlackBox("summed", lambda x: 0.0, model["x"])
        pm.Normal("dear", model["x"][0], observed=1.0)
        result = sample(ada.PMCMC(expensive=["dear"]), **SHORT)
        assert "observations of ['summed']" in caplog.text and "of ['dear']" in caplog.text
        assert loo_size(pm.compute_log_likelihood(result, progressbar=False)) == 8


@pytest.mark.skipif(pm.__version__ >= "6", reason="PyMC 6 refuses the name itself")
def test_a_term_with_a_slash_in_its_name_can_be_saved(tmp_path, monkeypatch):
    """Not every release of PyMC 5 refuses it."""
    monkeypatch.setattr(pm.Model, "_validate_name", staticmethod(lambda name: name))
    with pm.Model():
        ada.BlackBox("mg/L", line, pm.Normal("x", shape=2))
        gaussian_series([0.0, 1.0], "cases/week")
        sample(ada.PMCMC(), tune=30, draws=10).to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    assert "mg|L" in loaded["log_likelihood"] and "cases|week" in loaded["observed_data"]


def test_a_nested_model_names_its_outputs():
    with pm.Model():
        for name in "ab":
            with pm.Model(name):
                ada.BlackBox("fit", line, pm.Normal("x", shape=2))
        result = sample(ada.PMCMC(), tune=30, draws=10)
    assert {"a::curve", "b::curve"} < set(result["posterior"])


@pytest.mark.slow
def test_an_input_that_another_step_moves_must_be_moved_first():
    with pm.Model():
        x, k = pm.Normal("x"), pm.Bernoulli("k", 0.5)
        ada.BlackBox("fit", lambda x, k: {"loglik": -((x + k) ** 2), "total": x + k}, x, k)
        with pytest.raises(ValueError, match=r"then moves its inputs \['k'\]"):
            sample(ada.DA([x]), **SHORT)
        result = sample([pm.Metropolis([k]), ada.DA([x])], **SHORT)
    np.testing.assert_allclose(draws(result, "total"), draws(result) + draws(result, "k"))


@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5's ZarrTrace fails on current numcodecs")
def test_a_zarr_trace_says_that_it_lacks_them(caplog):
    from pymc.backends.zarr import ZarrTrace

    with normal_model(line):
        result = sample(ada.PMCMC(), tune=10, draws=10, trace=ZarrTrace(draws_per_chunk=20))
    assert "cannot hold the outputs" in caplog.text and draws(result).shape == (1, 10, 2)


@pytest.mark.pymc5
def test_no_warning_carries_them_and_no_payload_stays_in_the_result(tmp_path):
    with pm.Model():
        ada.BlackBox("fit", lambda x: {"loglik": -(x**2), "twice": 2 * x}, pm.Normal("x"))
        options = {"tune": 60, "draws": 30, "discard_tuned_samples": False}
        kept = sample(ada.DA(), keep_warning_stat=True, **options)
        converted = pm.to_inference_data(sample(ada.DA(), return_inferencedata=False, **options))
    assert not any(w and w.extra for w in kept["sample_stats"]["warning"].values.flat)
    for result in kept, converted:
        np.testing.assert_allclose(draws(result, "twice"), 2 * draws(result))
        assert "ada_payload" not in result["sample_stats"]
    assert "ada_payload" not in kept["warmup_sample_stats"]
