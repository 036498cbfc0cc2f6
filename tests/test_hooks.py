"""Importing the package must not cost anyone a run, and a compiler's error is no user's."""

import logging
import pkgutil

import numpy as np
import pymc as pm
import pytest
from priors import NEIGHBOURS, prior_model
from pymc.backends.base import MultiTrace
from support import assert_moments, draws, estimates, gaussian_model, normal_model, sample, stat

import pymc_ada as ada
from pymc_ada.compiler import translate
from pymc_ada.compiler.tape import Tape
from pymc_ada.filtering import compiled_stages
from pymc_ada.model import structure, target
from pymc_ada.recording import completion
from pymc_ada.steps import patches


def fail(*_):
    raise AttributeError("a library has changed")


def test_another_samplers_result_is_not_touched(monkeypatch, caplog):
    for name in ("label_result", "add_outputs"):
        monkeypatch.setattr(completion, name, fail)
    with pm.Model():
        pm.Normal("x")
        assert draws(sample(pm.Metropolis(), tune=2, draws=3)).shape == (1, 3)
    assert "pymc_ada" not in caplog.text
    with normal_model():
        assert draws(sample(ada.PMCMC(), tune=2, draws=3)).shape == (1, 3, 2)
    assert "The draws are intact" in caplog.text and "a library has changed" in caplog.text


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_car_prior():
    precision = np.diag(NEIGHBOURS.sum(1)) - 0.5 * NEIGHBOURS + np.eye(3)
    with prior_model("CAR") as model:
        ada.BlackBox("fit", lambda x: -0.5 * ((x - 1) ** 2).sum(), model["x"])
        result = sample(ada.DA(), tune=100, draws=600)
    covariance = np.linalg.inv(precision)
    assert_moments(draws(result), covariance.sum(1), np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize(
    "owner, name", [(translate.Translator, "_compute"), (structure, "lowered")], ids=str
)
def test_a_prior_that_fails_to_compile_falls_back(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, fail)
    with normal_model() as model:
        assert not isinstance(target.Target(model).prior.whole_inputs().prior, Tape)
        assert np.ptp(draws(sample(ada.DA(), tune=60, draws=5))) > 0


def test_a_filter_that_fails_to_compile_falls_back(monkeypatch, caplog):
    exact = estimates(gaussian_model([0.5], q=1e-9, initial=0.0), count=1)
    monkeypatch.setattr(compiled_stages, "accelerated", fail)
    found = estimates(gaussian_model([0.5], q=1e-9, initial=0.0), count=1)
    assert found == pytest.approx(exact) and "vectorised fallback" in caplog.text


def test_no_wrapper_runs_for_another_sampler(monkeypatch):
    concerned = []
    for patch in patches._patches():
        module = pkgutil.resolve_name(patch.owner)
        monkeypatch.setattr(module, patch.name, getattr(module, patch.name).__wrapped__)
        patches.apply(patch._replace(wrapper=lambda *_, name=patch.name: concerned.append(name)))
    with pm.Model():
        pm.Poisson("y", pm.HalfNormal("x"), observed=[1])
        result = sample(pm.Metropolis(), tune=2, draws=3, chains=2, cores=2)
        pm.compute_log_likelihood(result, progressbar=False)
        pm.sample_prior_predictive(2)
    assert concerned == [] and draws(result).shape == (2, 3)


@pytest.mark.parametrize("changed", [None, lambda *, renamed: 1, lambda model, /: 1])
def test_a_function_that_pymc_has_changed_is_named_and_left_alone(changed, monkeypatch):
    patch = patches.Patch("pymc", "changed", ("model",), bool, fail, "something is lost")
    if changed:
        monkeypatch.setattr(pm, "changed", changed, raising=False)
    with pytest.warns(RuntimeWarning, match="pymc.changed.*something is lost.*Upgrade"):
        patches.apply(patch)
    assert getattr(pm, "changed", None) is changed


def test_a_call_that_cannot_be_judged_passes_through(monkeypatch):
    monkeypatch.setattr(pm, "changed", lambda model: model + 1, raising=False)
    patches.apply(patches.Patch("pymc", "changed", ("model",), fail, fail, ""))
    assert pm.changed(1) == 2


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_callback_that_converts_its_trace_costs_no_training():
    def convert(trace, draw):
        if draw.draw_idx == 105:
            pm.to_inference_data(MultiTrace([trace]))

    with normal_model():
        plain, watched = (
            stat(sample(ada.DA(), tune=100, draws=10, chains=2, callback=callback), "calls_so_far")
            for callback in (None, convert)
        )
    np.testing.assert_array_equal(watched, plain)


@pytest.mark.pymc5
def test_a_quiet_run_logs_nothing(caplog):
    caplog.set_level(logging.INFO, "pymc")
    with normal_model():
        result = sample(ada.DA(), tune=2, draws=5, quiet=True)
        assert caplog.text == "" and not ada.diagnose(result).is_trusted
        sample(ada.DA(), tune=2, draws=5)
    assert "DA: " in caplog.text
