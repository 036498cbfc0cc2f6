"""A run says whether it can be trusted, with the first cause."""

import logging

import arviz as az
import field
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import ricker
from generated_problems import FAMILIES, simulate
from pytensor.compile.ops import wrap_py
from scipy import stats
from support import (
    FIXTURES,
    MEAN,
    SD,
    Counted,
    assert_moments,
    draws,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.judging.causes import is_search_flagged
from pymc_ada.judging.missed_mass import heaviest_tail
from pymc_ada.results.reading import sample_stats
from pymc_ada.tuning.search.multistart import lone_ends


def logged(caplog):
    return [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]


def bound(result):
    return ada.compare({"run": result})["error_bound"].item()


@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_a_healthy_run_is_trusted_silently_and_without_a_call(step, tmp_path, caplog):
    with normal_model(counted := Counted()):
        result = sample(step(), tune=100, chains=2)
    calls = counted.calls
    result.to_netcdf(path := tmp_path / "run.nc")
    for run in (
        result,
        az.from_netcdf(path),
        path,
        result.isel(draw=slice(100, None, 2)),
        result.sel(chain=1),
    ):
        assert ada.diagnose(run).is_trusted and ada.diagnose(run).problems == []
    assert counted.calls == calls and logged(caplog) == []


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [{}, {"cores": 2}, {"return_inferencedata": False}], ids=str)
def test_the_warnings_are_the_findings_and_survive_netcdf(sampling, tmp_path, caplog):
    with normal_model(with_noise(4)):
        sample(ada.MCWM(), tune=100, draws=200, chains=2, **sampling)
        said = logged(caplog)
        sample(ada.MCWM(), tune=100, draws=200, chains=2).to_netcdf(tmp_path / "run.nc")
    found = ada.diagnose(tmp_path / "run.nc")
    assert not found.is_trusted and found.problems == said
    assert "too much noise" in said[0] and "For 'fit', average more" in said[0]


def test_the_stored_format_keeps_its_findings():
    [problem] = ada.diagnose(FIXTURES / "run_v6.nc").problems
    assert problem.startswith("MCWM: the log-likelihood estimate has too much noise")
    assert "For 'fit', average more simulations" in problem


def test_any_result_can_be_diagnosed(tmp_path):
    with normal_model() as model:
        slow = sample(pm.Metropolis(S=np.full(2, 1e-3)), tune=0, draws=200)
        other = pm.Normal("other")
        mixed = sample([pm.Metropolis([other]), ada.ADA([model["x"]])], tune=300, draws=2000)
    assert bound(mixed) < 0.2
    assert "not mixed: x[" in ada.diagnose(slow).problems[0] and ada.diagnose(mixed).is_trusted
    for path in FIXTURES.glob("run_v[1-5].nc"):
        assert all("draws" in problem for problem in ada.diagnose(path).problems)
    with pytest.raises(TypeError, match="no posterior"):
        ada.diagnose({})
    with pytest.raises(ValueError, match="not a netCDF file"):
        ada.diagnose(FIXTURES / "fitted.pickle")


def test_two_steps_raise_no_alarm_and_a_variable_that_is_left_out_still_counts():
    with normal_model() as model:
        ada.BlackBox("second", normal_loglik, z := pm.Normal("z", shape=2))
        both = sample([ada.DA([model["x"]]), ada.DA([z])], tune=200, draws=3000)
        partly = sample([ada.PMCMC([model["x"]]), pm.Slice([z])], draws=200, var_names=["z"])
    assert ada.diagnose(both).is_trusted and "not mixed: x[" in ada.diagnose(partly).problems[0]


def test_a_stuck_chain_needs_no_noise():
    def note(trace, draw):
        sampling[:] = [not draw.tuning]

    sampling = []
    with normal_model(lambda x: normal_loglik(x) - 99 * any(sampling)):
        result = sample(ada.DA(), tune=100, draws=300, callback=note)
    assert "the chain is stuck" in ada.diagnose(result).problems[0]


def rugged(x):
    """Ends of many heights, of which the highest has a small basin."""
    return 40 * np.cos(9 * x).sum() - 18 * np.abs(x - 4.2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, pytest.param(ada.DA, marks=pytest.mark.long)])
def test_a_search_whose_ends_disagree_is_named_and_restarts_mend_it(step, tmp_path):
    def is_alone(seed):
        run = sample(step(), seed=seed, tune=100, draws=5)
        return stat(run, "best_ends").max() == 1 < stat(run, "restarts").max()

    with pm.Model() as model:
        ada.BlackBox("fit", rugged, pm.Normal("x", 0, 3))
        doubted = tmp_path / "run.sqlite"
        seed = next(filter(is_alone, range(8)))
        alone = sample(step(checkpoint=doubted), seed=seed, tune=100, draws=300)
        longer = sample(step(restarts=200), tune=300, draws=1500)
        with pytest.raises(ValueError, match="restarts=0"):
            step(restarts=0)
    problem = ada.diagnose(alone).problems[0]
    assert all(word in problem for word in ("search", "restarts=", "initvals="))
    with model:
        later = sample(ada.DA(training=doubted), tune=0, draws=5)
    assert "search of the run in training=" in ada.diagnose(later).problems[0]
    assert stat(longer, "restarts").max() >= 200 and ada.diagnose(longer).is_trusted
    assert abs(draws(longer).mean() - 4.19) < 0.05


@pytest.mark.parametrize(
    "best, lone, lost, is_doubted",
    [(4, 2, 9, False), (2, 0, 9, False), (2, 9, 9, True), (2, 3, 40, True), (2, 3, 0, True)],
)
@pytest.mark.parametrize("together", [1, 2])
def test_lost_ascents_neither_raise_a_doubt_nor_hide_one(best, lone, lost, together, is_doubted):
    counts = np.array([best] + [1] * lone + [together] * lost)
    found = lone_ends(counts, np.arange(len(counts)) > lone, best)
    row = {"restarts": counts.sum(), "best_ends": best, "lone_ends": found}
    assert is_search_flagged([row]) == is_doubted


@pytest.mark.slow
def test_ascents_on_which_a_filter_is_lost_are_no_sign_of_further_modes():
    """Ricker has one mode, but from most of its prior no particle comes near the counts."""
    with ricker.ricker_model(ricker.simulate(np.random.default_rng(0)), particles=200):
        run = sample(ada.ADA(restarts=60), tune=1000, draws=5)
    count, best, lone = (stat(run, name).max() for name in ("restarts", "best_ends", "lone_ends"))
    assert lone < (count - best) / 2
    assert not any("search" in problem for problem in ada.diagnose(run).problems)


@pytest.mark.parametrize("sd, is_trusted", [(1.0, True), (0.1, False)])
def test_a_fit_far_worse_than_the_noise_allows_costs_one_counted_call(sd, is_trusted):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])
    def solver(x):
        calls.append(x)
        return np.full(40, x)

    calls, y = [], stats.norm.ppf((np.arange(40) + 0.5) / 40)
    with pm.Model():
        pm.Normal("y", solver(pm.Normal("x")), sd, observed=y)
        result = sample(ada.DA(), tune=100, chains=2)
    found = ada.diagnose(result)
    assert found.is_trusted == is_trusted == ada.evidence(result).is_trusted
    assert ada.diagnose(result.sel(chain=[1])).is_trusted == is_trusted
    assert is_trusted or "far worse than the observation model allows" in found.problems[0]
    assert len(calls) == stat(result, "calls_so_far")[:, -1].sum()


@pytest.mark.parametrize("edge, is_cut", [(0.0, True), (6.0, False)])
def test_nan_ends_trust_where_it_cuts_the_posterior_off(edge, is_cut):
    """The surrogate learns such a wall, so few proposals fail."""
    with pm.Model():
        curve = ada.Solver("curve", lambda x: [x if x < edge else np.nan], pm.Normal("x", 0, 5))
        pm.Normal("y", curve, 1, observed=[0.0])
        found = ada.diagnose(sample(ada.DA(), tune=100))
    assert found.is_trusted != is_cut and ("fail within" in str(found)) == is_cut


@pytest.mark.slow
def test_nan_inside_the_bend_of_a_posterior_cuts_nothing_off():
    def solve(x):
        return [x[0], x[1] - x[0] ** 2] if x[1] - x[0] ** 2 < 1 else np.nan

    with pm.Model():
        curve = ada.Solver("curve", solve, pm.Normal("x", 0, 3, shape=2))
        pm.Normal("y", curve, [1, 0.1], observed=[0.0, 0.0])
        assert "fail within" not in str(ada.diagnose(sample(ada.DA(), tune=100, draws=300)))


def test_a_solver_that_stops_early_gets_its_remedy():
    with pm.Model(), pytest.raises(ValueError, match="stop early"):
        curve = ada.Solver("curve", lambda x: np.full(3 - (x > 1), x), pm.Normal("x", 0, 5))
        pm.Normal("y", curve, 1, observed=np.zeros(3))
        sample(ada.DA(), tune=100)


def test_noise_is_named_for_slow_mixing_before_it_is_measured_surely():
    with pm.Model():
        ada.BlackBox("fit", lambda x, rng: rng.normal(-2 * x**2, 4), pm.Normal("x"))
        found = ada.diagnose(sample(ada.DA(), tune=100, draws=150))
    assert not found.is_trusted and "noise" in found.problems[0]


@pytest.mark.slow
def test_a_second_fit_finds_a_tail_that_was_cut_off():
    with pm.Model():
        ada.BlackBox("fit", lambda x: -8 * x**2, pm.Uniform("x", 0, 1))
        healthy = sample(ada.DA(), tune=100, draws=2000)
    run = sample_stats(healthy)
    true, proposed = (
        run["proposal_loglik"] + run["proposal_log_prior"],
        run["proposal:x_interval__"],
    )
    exact, inexact = (run.assign(surrogate_log_density=true + k * proposed) for k in (0.0, 0.2))
    assert heaviest_tail(inexact).mass < 0.03
    kept = np.flatnonzero((proposed[0] > -3) & (run["origin:x_interval__"][0] > -3))
    tail = heaviest_tail(inexact.isel(draw=kept))
    edge = np.quantile(draws(healthy)[0, kept - 1], 0.01)
    assert (tail.label, tail.is_upper) == ("x", False)
    assert tail.mass == pytest.approx(2 * stats.norm.cdf(4 * edge) - 1, abs=0.04)
    assert heaviest_tail(exact.isel(draw=kept)) is None  # The second fit is then the worse one.


def as_the_paper_decides():
    """The surrogate is too rough to stand in for the likelihood, so ADA decides early by cases."""
    return ada.ADA(surrogate=lambda x: normal_loglik(x) + 0.3 * np.sin(40 * x.sum()))


def test_a_check_finds_a_cliff_that_training_missed():
    def note(trace, draw):
        sampling[:] = [not draw.tuning]

    sampling = []
    with normal_model(lambda x: -1e10 if any(sampling) and x[0] > 1.2 else normal_loglik(x)):
        result = sample(as_the_paper_decides(), tune=100, draws=3000, callback=note)
    assert "would have accepted a point whose" in ada.diagnose(result).problems[0]
    assert not np.isin(stat(result, "route")[0, -500:], (3, 4)).any()


@pytest.mark.parametrize("radius, sd", [(1.0, 0.479), (np.inf, 1.0)])
def test_a_flat_likelihood_leaves_ada_as_da(radius, sd):
    with pm.Model():
        ada.BlackBox("fit", lambda x: 0.0 if x @ x < radius else -np.inf, pm.Normal("x", shape=2))
        result = sample(ada.ADA(), tune=300, draws=1500)
    assert_moments(draws(result), 0, sd)
    assert ada.diagnose(result).is_trusted and bound(result) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("is_broken", [False, True])
def test_the_bound_on_early_decisions_holds_the_true_shift(is_broken):
    with normal_model():
        poor = {"surrogate": lambda x: normal_loglik(x - SD), "selector": "coin"}
        result = sample(ada.ADA(**poor) if is_broken else as_the_paper_decides(), draws=8000)
    route, found = stat(result, "route"), ada.diagnose(result)
    is_checked = np.isfinite(stat(result, "proposal_loglik")[np.isin(route, (3, 4))])
    assert abs(is_checked.mean() - 0.05) < 4 * np.sqrt(0.05 / len(is_checked))
    shift = np.abs((draws(result).mean((0, 1)) - MEAN) / SD).max()
    assert shift < bound(result) + 4 / np.sqrt(ada.compare({"": result})["least_ess"].item())
    assert (bound(result) > 0.3) == is_broken and found.is_trusted != is_broken


def test_ada_takes_no_shortcut_if_its_own_surrogate_is_poor():
    with normal_model(lambda x: normal_loglik(x) + 1.5 * np.sin(1e4 * x.sum())):
        # One ascent, since several can take such jitter for two modes, which have no cases.
        result = sample(ada.ADA(training_budget=400), tune=200, draws=100, initvals={"x": MEAN})
    assert stat(result, "case").any() and not np.isin(stat(result, "route"), (3, 4, 6)).any()


@pytest.mark.slow
def test_a_rough_surrogate_is_trusted_only_with_many_draws():
    with normal_model():
        step = ada.DA(surrogate=lambda x: normal_loglik(x) + 1.2 * np.sin(40 * x.sum()))
        result = sample(step, tune=200, draws=8000)
    [problem] = ada.diagnose(result.sel(draw=slice(1200))).problems
    assert "can miss a thin tail" in problem and ada.diagnose(result).is_trusted


def test_a_centred_random_walk_is_told_to_be_non_centred():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 0.15, 12).cumsum(), 0.2)
    with pm.Model():
        steps = pm.Normal("steps", 0, pm.HalfNormal("sigma", 0.15), shape=12)
        pm.Normal("y", ada.Solver("walk", np.cumsum, steps), 0.2, observed=y)
        [problem] = ada.diagnose(sample(ada.PMCMC(), tune=200, draws=100)).problems
    assert "'steps' depends on 'sigma'" in problem and "non-centred" in problem


def test_few_saved_calls_are_only_a_remark():
    with normal_model():
        found = ada.diagnose(sample(as_the_paper_decides(), tune=100, draws=1000))
    assert found.is_trusted and "saved few calls" in found.problems[0]


@pytest.mark.parametrize("make", FAMILIES)
def test_each_generated_family_simulates_from_its_seed(make):
    def problem():
        family = make(rng := np.random.default_rng(0))
        return simulate(family, field.field_cases.as_solver(family.forward), rng)

    (truth, y), (_, again) = problem(), problem()
    assert 2 <= sum(map(np.size, truth.values())) <= 20
    np.testing.assert_array_equal(y, again)


@pytest.mark.parametrize("is_whole", [True, False])
def test_quadrature_fails_draws_that_miss_a_plateau(is_whole):
    """35.8% of this posterior lies below 0, and its sd is 0.536."""

    def log_posterior(x):
        return -0.5 * (x @ x + ((max(x[0], 0) - 0.03) / 0.01) ** 2)

    rng = np.random.default_rng(0)
    prior, drawn = rng.standard_normal((2, 4000, 2))
    on_plateau = is_whole & (np.arange(4000) < 0.358 * 4000)
    drawn[:, 0] = np.where(on_plateau, -abs(drawn[:, 0]), 0.03 + 0.01 * drawn[:, 0])
    found = field.field_cases.against_quadrature(log_posterior, prior, drawn, rng)
    assert found["sd error"] == pytest.approx(0 if is_whole else 1 - 0.01 / 0.536, abs=0.08)


@pytest.mark.parametrize("shift, sd", [(0, 1), (0.5, 1), (0, 0.6), (0, 1.6)])
def test_the_calibration_fails_a_planted_bias(shift, sd):
    rng = np.random.default_rng(0)
    drawn = rng.normal(shift, sd, (field.field_cases.RANKED, 160, 2))
    found = field.calibration((drawn < rng.standard_normal((160, 2))).sum(0), rng)
    assert (min(found.values()) > field.LEAST_P) == ((shift, sd) == (0, 1))
