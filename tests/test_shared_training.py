"""One training for all chains: what it costs, what it finds, and what stops it."""

import os
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import shapes
from scipy import stats
from scipy.integrate import solve_ivp
from support import (
    MEAN,
    SD,
    Counted,
    WrongAnswerError,
    assert_moments,
    draws,
    driven,
    grid_moments,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.sharing import Meeting
from pymc_ada.mcmc.moves.mode_jump import ModeJump
from pymc_ada.model.target import Target
from pymc_ada.tuning.constants import BATCH_SIZE
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.search.objective import Objective, Stopped
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.tail_probes import TailProbes
from pymc_ada.tuning.terms.population import Sample
from pymc_ada.tuning.terms.surrogates import Surrogates
from pymc_ada.tuning.training import partition_of

pytestmark = pytest.mark.any_pymc

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def tuning_calls(result):
    return int((stat(result, "calls_so_far") - stat(result, "likelihood_calls"))[:, 0].sum())


def logged(path, seconds=0.0):
    def loglik(x):
        time.sleep(seconds)
        with path.open("a") as file:
            file.write(f"{os.getpid()}\n")
        return normal_loglik(x)

    return loglik


def test_neither_more_chains_nor_more_tuning_cost_more_calls():
    with normal_model(counted := Counted()):
        one = sample(ada.DA(), tune=100, draws=1)
        assert tuning_calls(one) < 200 and counted.calls <= tuning_calls(one) + BATCH_SIZE
        assert tuning_calls(sample(ada.DA(), tune=2000, draws=1, chains=4)) == tuning_calls(one)


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize(
    "context, stored",
    [("fork", False), ("fork", True), pytest.param("spawn", False, marks=pytest.mark.long)],
)
def test_processes_share_the_calls(context, stored, tmp_path, monkeypatch):
    def run(name, **options):
        with normal_model(logged(tmp_path / name, 0.01 * (context == "fork"))):
            step = ada.DA(checkpoint=tmp_path / f"{name}.sqlite" if stored else None)
            result = sample(step, tune=100, draws=3, chains=3, **options)
        return result, (tmp_path / name).read_text().split()

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (alone, needed), (spread, made) = run("alone"), run("spread", cores=3, mp_ctx=context)
    np.testing.assert_array_equal(draws(spread), draws(alone))
    assert len(made) == len(needed) == stat(spread, "calls_so_far")[:, -1].sum()
    assert context == "spawn" or min(map(made.count, set(made))) > 15
    assert not list(tmp_path.glob("pymc_ada-*"))


@needs_fork
def test_a_process_that_dies_leaves_its_claim_to_the_others(tmp_path):
    def estimates(compute):
        return meeting.join(1, os.getpid(), None).estimates(calls, compute, together=False)

    def die(_):
        (tmp_path / "claimed").touch()
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGKILL)

    def survive():
        while not (tmp_path / "claimed").exists():
            time.sleep(0.01)
        found = estimates(lambda some: [Estimate(point[0]) for _, point in some])
        (tmp_path / "found").write_text(repr([float(estimate.value) for estimate in found]))

    meeting, calls = Meeting(), [((7, 0, k), np.array([float(k)])) for k in range(3)]
    children = []
    for task in (lambda: estimates(die), survive):
        children.append(os.fork())
        if children[-1] == 0:
            try:
                signal.alarm(30)
                task()
            finally:
                os._exit(0)
    for child in children:
        os.waitpid(child, 0)
    assert (tmp_path / "found").read_text() == "[0.0, 1.0, 2.0]"


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_a_run_that_failed_leaves_nothing_stale_for_the_next(cores, tmp_path):
    def loglik(x):
        if (tmp_path / "mended").exists():
            return normal_loglik(x)
        if abs(x[0] - 5) < 1:
            raise RuntimeError("the solver broke")
        return normal_loglik(x - 4.5)

    with normal_model(loglik):
        step = ada.DA()
        with pytest.raises(Exception, match="the solver broke"):
            sample(step, chains=2, cores=cores)
        (tmp_path / "mended").touch()
        results = [sample(s, chains=2, cores=cores, tune=100, draws=5) for s in (step, ada.DA())]
    np.testing.assert_array_equal(*map(draws, results))


def test_an_executor_changes_no_draw_of_the_training():
    with normal_model(with_noise(0.5)), ThreadPoolExecutor(4) as pool:
        results = [sample(ada.ADA(executor=e), chains=2, tune=100, draws=50) for e in (None, pool)]
    np.testing.assert_array_equal(*map(draws, results))


@pytest.mark.slow
def test_an_unmeasured_surrogate_decides_nothing(monkeypatch):
    def stopped(self):
        raise Stopped
        yield

    monkeypatch.setattr(Learner, "_round", stopped)
    with normal_model():
        result = sample(ada.ADA(training_budget=5000), tune=100, draws=500)
    assert np.isnan(stat(result, "surrogate_error")).all()
    assert set(np.unique(stat(result, "route"))) <= {0, 1, 2}  # No shortcut, and no batch.


@pytest.mark.slow
def test_a_later_mode_that_cannot_be_fitted_is_named(monkeypatch, warned):
    refit = Surrogates.refit

    def only_the_first(self, *arguments):
        if self._region[1]:
            raise TooLittleDataError("only 3 evaluations lie near the posterior")
        return refit(self, *arguments)

    monkeypatch.setattr(Surrogates, "refit", only_the_first)
    with pm.Model():
        ada.BlackBox("fit", lambda x: -50 * (x**2 - 1) ** 2, pm.Normal("x"))
        result = sample(ada.DA(restarts=25), tune=100, draws=1500)
    [text] = warned()
    assert "no surrogate could be fitted: only 3" in text and "tune=" not in text
    assert_moments(1.0 * (draws(result) < 0), 0.5, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [12, 40, 70])
def test_a_budget_binds_says_so_and_leaves_da_exact(budget, warned):
    def loglik(x):
        return 3 * x.sum() - np.exp(x).sum()

    with pm.Model():
        ada.BlackBox("fit", counted := Counted(loglik), pm.Flat("x", shape=3))
        result = sample(ada.DA(training_budget=budget), chains=2, draws=3000)
    assert counted.calls - stat(result, "likelihood_calls").sum() == budget
    assert sum("training_budget= was spent" in text for text in warned()) == 1
    assert_moments(draws(result), stats.loggamma.mean(3), stats.loggamma.std(3))


def test_a_ridge_with_a_correlation_of_five_nines():
    years = np.arange(4000.0, 4060)
    design = np.column_stack([np.ones(60), years])
    y = design @ [-60, 0.017] + np.random.default_rng(0).standard_normal(60)
    covariance = np.linalg.inv(design.T @ design)
    with pm.Model():
        ada.BlackBox("fit", lambda x: -0.5 * ((y - design @ x) ** 2).sum(), pm.Flat("x", shape=2))
        result = sample(ada.ADA(), draws=2000)
    assert_moments(draws(result), covariance @ design.T @ y, np.sqrt(np.diag(covariance)))
    assert stat(result, "calls_so_far").max() < 700


def test_the_jitter_of_an_adaptive_solver():
    times, y = np.arange(1.0, 9), np.array([0.3, -0.8, -0.8, 0.3, 1.0, 0.3, -0.8, -0.8])

    def loglik(x):
        solved = solve_ivp(lambda t, u: [u[1], -x * x * u[0]], (0, 8), [1.0, 0], t_eval=times)
        return -0.5 * (((y - solved.y[0]) / 0.1) ** 2).sum()

    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Uniform("x", 1.0, 1.6))
        result = sample(ada.ADA(), draws=1000)
    grid = np.linspace(1.2, 1.32, 121)
    assert_moments(draws(result), *grid_moments(grid, np.array(list(map(loglik, grid)))))
    assert stat(result, "calls_so_far").max() < 400


def test_a_plateau_that_the_mode_does_not_show():
    model, mean, sd = shapes.plateau()
    result = sample(ada.DA(model=model), model, draws=2000)
    assert_moments(draws(result), mean, sd)
    assert stat(result, "accepted").mean() > 0.8


def check_two_modes(step):
    model = shapes.two_modes(3).model
    result = sample(step(model=model), model, tune=100, draws=2000, chains=2)
    for chain in draws(result)[..., 0] > 0:
        assert_moments(1.0 * chain[None], 0.75, np.sqrt(0.75 * 0.25))
    return result


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, ada.DA, ada.ADA])
def test_every_chain_visits_two_modes_by_their_weights(step):
    result = check_two_modes(step)
    [count], ends = np.unique(stat(result, "restarts")), stat(result, "restart:x[0]")[0]
    assert set(np.round(ends[:count])) == {-2, 2} and np.isnan(ends[count:]).all()
    assert (stat(result, "modes") == 2).all()


def test_that_check_fails_without_the_jumps_correction(monkeypatch):
    jump = ModeJump.__call__
    monkeypatch.setattr(ModeJump, "__call__", lambda *a: jump(*a)._replace(correction=0.0))
    with pytest.raises(WrongAnswerError):
        check_two_modes(ada.PMCMC)


@pytest.mark.parametrize("cores", [1, 2])
def test_chains_with_starts_of_their_own(cores):
    def loglik(x):
        return -20 * ((x[0] ** 2 - 4) ** 2 + x[1] ** 2)

    starts = [{"x": [start, 0.1]} for start in (1.8, -1.8, 2.1)]
    with normal_model(loglik):
        result = sample(ada.DA(), chains=3, cores=cores, tune=100, draws=200, initvals=starts)
    np.testing.assert_allclose(draws(result)[..., 0].mean(1), [2, -2, 2], atol=0.1)
    assert stat(result, "accepted").mean(1).min() > 0.7
    assert cores > 1 or (stat(result, "calls_so_far") - stat(result, "likelihood_calls"))[2, 0] < 20


@pytest.mark.slow
@pytest.mark.parametrize("fn", [normal_loglik, with_noise(0.7)], ids=["exact", "noisy"])
def test_ada_decides_without_calls_and_bounds_its_error(fn):
    with normal_model(fn):
        result = sample(ada.ADA(), chains=2, draws=4000)
    row = ada.compare({"ADA": result}).iloc[0]
    assert stat(result, "calls_so_far")[:, 1499].sum() < 300 and row["surrogate_decisions"] > 0.9
    error = np.abs((draws(result).mean((0, 1)) - MEAN) / SD).max()
    assert error < row["error_bound"] + 4 / np.sqrt(row["least_ess"]) < 0.45


@pytest.mark.parametrize("changed", [lambda x: 3.0 * x[0], lambda x: -np.inf if x[0] > 1 else 0.0])
def test_ada_goes_back_to_calling_when_a_check_fails(changed, warned):
    def note(trace, draw):
        sampling[:] = [not draw.tuning]

    sampling = []
    with normal_model(lambda x: normal_loglik(x) + (changed(x) if any(sampling) else 0.0)):
        result = sample(ada.ADA(), draws=1000, callback=note)
    assert sum("a check of the surrogate failed" in text for text in warned()) == 1
    assert stat(result, "route")[0, 0] == 6 and 6 not in stat(result, "route")[0, 500:]
    assert ada.compare({"ADA": result})["error_bound"].item() > 0.3


def unequal_modes(x):
    return np.logaddexp(
        stats.norm.logpdf(x, -3, 0.3).sum(), np.log(3) + stats.norm.logpdf(x, 3, 0.6).sum()
    )


@pytest.mark.parametrize(
    ("loglik", "budget", "options", "message"),
    [
        (unequal_modes, 5000, {"initvals": [{"x": -3.0}, {"x": 3.0}]}, "moved from its initvals"),
        (unequal_modes, None, {"initvals": [{"x": -3.0}, {"x": 3.0}], "tune": 4}, "moved from"),
        (unequal_modes, 80, {}, "tried enough starts"),
        (lambda x: 6 * np.cos(5 * x - 1), None, {}, "kept finding new modes"),
    ],
)
def test_a_search_that_may_have_missed_a_mode_says_so(loglik, budget, options, message, warned):
    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Normal("x", 0, 5))
        sample(ada.DA(training_budget=budget), chains=2, draws=30, **options)
    assert sum(message in text for text in warned()) == 1


def searched(model, seed):
    result = sample(ada.PMCMC(model=model), model, seed, tune=100, draws=40)
    return stat(result, "restarts").max(), np.nanmax(stat(result, "restart_log_posterior"))


def test_a_peak_along_a_direction_that_looks_flat_is_found():
    def loglik(x):
        return -50 * x[0] ** 2 + 30 * np.exp(-8 * (x[1] - 2.5) ** 2)

    model = normal_model(loglik)
    assert min(searched(model, seed)[1] for seed in range(5)) > 20


def test_a_surrogate_that_covers_part_of_a_thin_ridge_is_found_out():
    def is_found_out(seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, 400)
        part = np.column_stack([x, x**2 + 0.01 * rng.standard_normal(400)])
        objective = Objective(target.prior, False, Evaluations(), np.inf)
        typical = np.median(driven(objective(part[:100]), target))
        mode = Mode(part.mean(0), np.cov(part.T), typical, 0.0)
        place = target.prior.whole_inputs(), rng, (partition_of([mode]), 0)
        surrogates = Surrogates(objective, DelayedOptions(), mode._replace(cloud=part), *place)
        surrogates.refit(np.zeros(1), ())
        drawn = surrogates.sample(6)
        probes = TailProbes(objective, surrogates.posterior.sds)
        return driven(probes.are_missed(surrogates.posterior, drawn, 0.0), target)

    target = Target(normal_model(lambda x: -5000 * (x[1] - x[0] ** 2) ** 2))
    assert all(map(is_found_out, range(8)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_far_end_of_a_ridge_is_found(seed):
    """Michaelis and Menten's curve, where the data hardly reach its bend."""

    def loglik(z):
        top, half, log_sd = np.exp(z[..., :1]), np.exp(z[..., 1:2]), z[..., 2:]
        return (-log_sd - (top * x / (half + x) - y) ** 2 / 2 / np.exp(2 * log_sd)).sum(-1)

    x, centre, sds = np.linspace(0.1, 1, 8), [0, 0, -2], [4, 4, 1]
    y = 3 * x / (2 + x) + 0.04 * np.random.default_rng(3).normal(size=8)
    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Normal("z", centre, sds))
        is_far = draws(sample(ada.ADA(), seed=seed, draws=2000), "z")[..., 1] > 3
    halves, gaps, log_sds = np.mgrid[-2.95:16:0.1, -0.6:0.6:0.01, -4.5:-0.5:0.1].reshape(3, -1)
    curves = x / (np.exp(halves)[:, None] + x)
    grid = np.column_stack([np.log(curves @ y / (curves**2).sum(1)) + gaps, halves, log_sds])
    weights = np.exp(loglik(grid) + stats.norm.logpdf(grid, centre, sds).sum(1))
    share = np.average(halves > 3, weights=weights)
    assert_moments(1.0 * is_far, share, np.sqrt(share * (1 - share)))


@pytest.mark.parametrize("own_sd, wall", [(0.1, np.inf), (2.0, np.inf), (0.1, 1.0)])
def test_a_right_probe_vouches_for_no_unsure_surrogate_and_for_no_false_wall(own_sd, wall):
    class RightUpToTheWall:
        def at_each(self, points):
            values = np.array([[target.prior(x) + normal_loglik(x)] for x in points])
            return values - 100 * (((points - MEAN) / SD)[:, :1] > wall)

    target, normal = Target(normal_model()), np.random.default_rng(0).standard_normal((900, 2))
    normal = normal[normal[:, 0] < wall]
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    probes = TailProbes(objective, lambda points: np.full(len(points), own_sd))
    drawn = Sample(MEAN + SD * normal / 2, MEAN + SD * normal)
    is_missed = driven(probes.are_missed(RightUpToTheWall(), drawn, 0.0), target)
    assert is_missed == (own_sd > 1 or wall < np.inf)


def test_a_prior_that_is_zero_everywhere_is_named():
    with normal_model(), pytest.raises(ValueError, match="The prior is zero around"):
        pm.Potential("never", pm.math.log(0.0 * pm.modelcontext(None)["x"][0] ** 2))
        sample(ada.DA())


def test_a_modes_draws_start_in_it_although_its_data_reach_into_a_higher_one():
    def loglik(x):
        return np.logaddexp(-((x + 7) ** 2) / 2, 3 - (x - 7) ** 2 / 2)

    with pm.Model() as model:
        ada.BlackBox("fit", loglik, pm.Normal("x", 0, 100))
    target, rng = Target(model), np.random.default_rng(0)
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    driven(objective(np.linspace(-12, 12, 100)[:, None]), target)
    modes = [Mode.at_peak(np.array([x]), 25 * np.eye(1), 0.0) for x in (7.0, -7.0)]
    place = target.prior.whole_inputs(), rng, (partition_of(modes), 1)
    lower = Surrogates(objective, DelayedOptions(), modes[1], *place)
    lower.refit(np.zeros(1), ())
    assert np.median(lower.sample(10).draws) == pytest.approx(-7, abs=0.5)
