"""The log marginal likelihood, against exact values."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from evidence_problems import PROBLEMS, conjugate
from scipy import stats
from support import (
    CENTRE,
    FIXTURES,
    MEAN,
    SD,
    Counted,
    normal_loglik,
    normal_model,
    sample,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.diagnostics import evidence_estimates
from pymc_ada.results.reading import sample_stats

EXACT = stats.norm.logpdf(CENTRE, 0, np.sqrt(4.25)).sum() + np.log(2 * np.pi / 4)


def assert_right(found, exact, precision=0.1):
    assert found.is_trusted and found.standard_error < precision, found
    assert abs(found.log_evidence - exact) < 4 * found.standard_error, (found, exact)


@pytest.fixture(scope="module")
def run():
    with normal_model(counted := Counted()) as model:
        return model, sample(ada.DA(), chains=2, draws=2000), counted


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*list(PROBLEMS)[:-1], pytest.param("twenty_dimensions", marks=pytest.mark.long)]
)
def test_against_exact_values(name):
    model, exact = PROBLEMS[name]()
    assert_right(ada.evidence(sample(ada.DA(model=model), model, chains=2, draws=800)), exact)


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, ada.MCWM, ada.ADA])
@pytest.mark.parametrize("fn", [normal_loglik, with_noise(0.7)], ids=["exact", "noisy"])
def test_with_each_other_step(step, fn):
    with normal_model(fn):
        assert_right(ada.evidence(sample(step(), draws=3000)), EXACT)


def test_a_broken_estimate_fails_that_check(run, monkeypatch):
    """Without the share of the posterior that the reference leaves out, a few percent."""
    real = evidence_estimates.HalfEstimate.scale

    def broken(self, is_exact):
        return real(self, is_exact)._replace(log=np.logaddexp.reduce(self._pool.log_weights))

    monkeypatch.setattr(evidence_estimates.HalfEstimate, "scale", broken)
    with pytest.raises(AssertionError):
        assert_right(ada.evidence(run[1]), EXACT)


def test_it_needs_no_call_and_no_model(run, tmp_path):
    _, result, counted = run
    result.to_netcdf(tmp_path / "run.nc")
    calls, found = counted.calls, ada.evidence(az.from_netcdf(tmp_path / "run.nc"))
    assert_right(found, EXACT, precision=0.02)
    assert found == ada.evidence(result) and (found.calls, counted.calls) == (0, calls)


def test_compare_shows_it_on_request(run):
    model, exact = conjugate()
    runs = {"normal": run[1], "counts": sample(ada.DA(model=model), model)}
    assert "log_evidence" not in ada.compare(runs)
    table = ada.compare(runs, evidence=True)
    assert (abs(table["log_evidence"] - [EXACT, exact]) < 4 * table["evidence_se"]).all()


def test_a_wall_through_the_posterior_is_noticed_and_calls_mend_it():
    counted = Counted(lambda x: normal_loglik(x) if x.sum() < MEAN.sum() - SD else -np.inf)
    with normal_model(counted):
        result = sample(ada.DA(), draws=2000)
        free, before = ada.evidence(result), counted.calls
        paid = ada.evidence(result, budget=600)
    assert not free.is_trusted and "budget=" in free.reason
    assert_right(paid, EXACT + stats.norm.logcdf(-np.sqrt(0.5)))
    assert paid.calls == counted.calls - before <= 600


def test_estimates_that_are_zero_by_chance():
    with normal_model(
        lambda x, rng: normal_loglik(x) - np.log(0.7) if rng.random() < 0.7 else -np.inf
    ):
        assert_right(ada.evidence(sample(ada.DA(), draws=2000)), EXACT)


def test_far_too_much_noise_is_not_trusted(caplog):
    with normal_model(with_noise(3.5)):
        assert not ada.evidence(sample(ada.MCWM(), draws=1500)).is_trusted
    assert "cannot be trusted" in caplog.text


def test_an_older_run_needs_its_model(run):
    older = {"sample_stats": sample_stats(run[1]).drop_vars(["proposal_log_prior", "ada_prior"])}
    assert_right(ada.evidence(older, model=run[0]), EXACT)
    short = ada.evidence(az.from_netcdf(FIXTURES / "run_v3.nc"), model=run[0], budget=200)
    assert abs(short.log_evidence - EXACT) < 4 * short.standard_error < 0.5


@pytest.mark.slow
def test_priors_that_do_not_integrate_to_one():
    with pm.Model():
        ada.BlackBox("fit", normal_loglik, pm.Flat("x", shape=2))
        with pytest.raises(ValueError, match="improper prior"):
            ada.evidence(sample(ada.PMCMC(), tune=50, draws=50))
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        x = pm.Normal("x", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
        ada.BlackBox("fit", normal_loglik, x[::-1])
        assert "transform" in ada.evidence(sample(ada.DA())).reason


def test_bad_input(run):
    with pytest.raises(ValueError, match="budget=7"):
        ada.evidence(run[1], budget=7)
    with pytest.raises(ValueError, match="too few distinct draws"):
        ada.evidence(run[1].isel(draw=slice(6)))
    with pytest.raises(ValueError, match="its own model"):
        ada.evidence(run[1], budget=50, model=normal_model(lambda x: normal_loglik(x) + 1))


def test_a_small_budget_does_not_claim_a_small_error(run):
    for seed in range(4):
        assert_right(ada.evidence(run[1], budget=50, model=run[0], random_seed=seed), EXACT)


def test_a_short_run_of_ada():
    with normal_model():
        assert_right(ada.evidence(sample(ada.ADA(), draws=500)), EXACT)
