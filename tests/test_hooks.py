"""Importing the package must not cost anyone a run, and a compiler's error is no user's."""

import numpy as np
import pymc as pm
import pytest
from priors import NEIGHBOURS, prior_model
from support import assert_moments, draws, estimates, gaussian_model, normal_model, sample

import pymc_ada as ada
from pymc_ada.compiler import translate
from pymc_ada.filtering import compiled_stages
from pymc_ada.model import prior, target
from pymc_ada.steps import hooks


def fail(*_):
    raise AttributeError("a library has changed")


def test_another_samplers_result_is_not_touched(monkeypatch, caplog):
    for name in ("label_result", "unpack_outputs"):
        monkeypatch.setattr(hooks, name, fail)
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
    "owner, name", [(translate.Translator, "_compute"), (prior, "compile_source")], ids=str
)
def test_a_prior_that_fails_to_compile_falls_back(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, fail)
    with normal_model() as model:
        assert target.Target(model).prior.compiled() is None
        assert np.ptp(draws(sample(ada.DA(), tune=60, draws=5))) > 0


def test_a_filter_that_fails_to_compile_falls_back(monkeypatch, caplog):
    exact = estimates(gaussian_model([0.5], q=1e-9, initial=0.0), count=1)
    monkeypatch.setattr(compiled_stages, "accelerated", fail)
    found = estimates(gaussian_model([0.5], q=1e-9, initial=0.0), count=1)
    assert found == pytest.approx(exact) and "vectorised fallback" in caplog.text
