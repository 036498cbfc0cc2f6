"""Models, estimators and results that the steps could misjudge."""

import warnings

import numpy as np
import pymc as pm
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import (
    MEAN,
    SD,
    Gaussian,
    assert_moments,
    assert_unbiased,
    draws,
    estimates,
    gaussian_series,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada

pytestmark = pytest.mark.pymc5
Y = np.linspace(-1, 1, 100)
GP = GaussianProcessRegressor(alpha=1e-4, optimizer=None, normalize_y=True)


def test_minibatches_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="'y' uses pm.Minibatch.*all the data"):
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=10), total_size=100)
        ada.DA()
    with pm.Model(), pytest.raises(ValueError, match="'fit' uses pm.Minibatch"):
        ada.BlackBox("fit", lambda x, y: 0.0, pm.Normal("x"), pm.Minibatch(Y, batch_size=10))
        ada.PMCMC()


def test_a_draw_as_an_argument_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="not a variable of the model.*`rng`"):
        ada.BlackBox("fit", lambda x, e: 0.0, pm.Normal("x"), pm.Normal.dist())
        ada.PMCMC()


def test_a_function_that_is_random_without_saying_so_warns(warned):
    with normal_model(lambda x: with_noise(0.3)(x, np.random.default_rng())):
        sample(ada.PMCMC(), tune=300, draws=5)
    assert sum("random, but is not declared so" in text for text in warned()) == 1


@pytest.mark.slow
def test_a_random_term_beside_a_black_box_is_kept_as_an_estimate():
    with pm.Model():
        x = pm.Normal("x")
        ada.BlackBox("fit", lambda x: 0.0, x)
        pm.Simulator("s", lambda rng, x, size: rng.normal(x, 1, size), x, observed=np.array([3.0]))
        first, second = (sample(ada.PMCMC(), draws=n) for n in (8000, 50))
    assert_moments(draws(first), 1, np.sqrt(2 / 3))
    np.testing.assert_array_equal(draws(first)[:, :50], draws(second))
    assert first.attrs["ada_inference"] == "approximate"
    assert not ada.compare({"run": first})["exact"].item()
    assert "a smaller epsilon" in ada.diagnose(first).problems[-1]


@pytest.mark.parametrize(
    "regressor",
    [GP, make_pipeline(StandardScaler(), GP)],
)
def test_a_regressor_that_can_predict_unfitted_is_fitted(regressor):
    with normal_model():
        step = ada.DA(surrogate=regressor)
        sample(step, tune=150, draws=5)
    assert step.surrogate is not regressor
    assert step.surrogate.predict([[1.0, -1.5]]) == pytest.approx(-0.5, abs=0.05)


@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5's ZarrTrace fails on current numcodecs")
@pytest.mark.parametrize("with_others", [False, True])
def test_a_zarr_trace_reads_like_the_default_backend(with_others):
    pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace

    with normal_model(with_noise(0.3)) as model:
        step = [ada.MCWM()]
        if with_others:
            step = [pm.Metropolis([pm.Normal("other")]), ada.MCWM([model["x"]])]
        runs = {
            name: sample(step, tune=60, draws=150, trace=trace)
            for name, trace in (("default", None), ("zarr", ZarrTrace(draws_per_chunk=500)))
        }
        table = ada.compare(runs)
        if not with_others:
            assert ada.audit(runs["zarr"], budget=100).calls == 100
    assert not table["exact"].any() and table["calls"].nunique() == 1
    assert runs["zarr"]["posterior"].attrs["ada_inference"] == "approximate"
    np.testing.assert_array_equal(*(ada.read_run(run).proposals for run in runs.values()))


def test_a_result_without_its_stats_is_not_called_exact():
    with normal_model():
        result = sample(ada.MCWM(), tune=20, draws=20)
    posterior = result["posterior"].copy()
    assert ada.compare({"run": {"posterior": posterior}})["exact"].item() is False
    posterior.attrs.clear()
    assert np.isnan(ada.compare({"run": {"posterior": posterior}})["exact"].item())


@pytest.fixture
def pmd():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pymc.dims

    return pymc.dims


@pytest.mark.slow
def test_a_dims_model_with_ordinary_terms_and_with_a_black_box(pmd):
    for declared in (False, True):
        with pm.Model(coords={"side": ["left", "right"]}):
            x = pmd.Normal("x", 0, 2, dims="side")
            pmd.HalfNormal("unused", 1)
            centre = pmd.Data("centre", np.array([1.0, -2.0]), dims="side")
            if declared:
                ada.BlackBox("fit", lambda x, centre: -2 * ((x - centre) ** 2).sum(), x, centre)
            else:
                pmd.Normal("y", x, 0.5, observed=centre)
            result = sample(ada.DA(), draws=1000)
        assert_moments(draws(result), MEAN, SD)
        assert stat(result, "accepted").mean() > 0.6


@pytest.mark.slow
def test_a_dims_model_with_a_state_space(pmd):
    y = Gaussian(6).simulate()
    with pm.Model(coords={"noise": ["state", "data"]}) as model:
        a, sds = pmd.Normal("a", 0, 1), pmd.HalfNormal("sds", 1, dims="noise")
        gaussian_series(
            y, transition=lambda x: pm.Normal.dist(a * x, sds.isel(noise=0)),
            observation=lambda x: pmd.Normal.dist(x, sds.isel(noise=1), dim_lengths={}),
        )  # fmt: skip
        assert ada.latent_paths(sample(ada.PMCMC(), tune=20, draws=3))["x"].shape == (1, 3, 6)
    assert_unbiased(estimates(model, {"a": 0.8, "sds": [1.0, 0.7]}), Gaussian(6).loglik(y))
