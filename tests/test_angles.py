"""Variables with a circular transform, and angles whose posterior straddles a prior's edge."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import i0
from support import WrongAnswerError, assert_moments, draws, driven, grid_moments, sample, stat

import pymc_ada as ada
from pymc_ada.compat import arviz
from pymc_ada.model.target import Target
from pymc_ada.surrogates.angles import Window, is_within
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.opposite_bounds import OppositeBounds
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import Mode

pytestmark = pytest.mark.any_pymc

TIMES = np.linspace(0, 6, 12)


def offsets(angles, centre):
    return (angles - centre + np.pi) % (2 * np.pi) - np.pi


def phase_model(loglik, prior=lambda: pm.VonMises("x", 0, 0.5)):
    with pm.Model() as model:
        ada.BlackBox("fit", loglik, prior())
    return model


def assert_right(result, centre, log_density):
    grid = np.linspace(-np.pi, np.pi, 4001)
    assert_moments(offsets(draws(result), centre), *grid_moments(grid, log_density(grid + centre)))


@pytest.mark.parametrize("seed", range(5))
def test_a_window_holds_all_its_points_once_and_is_cut_far_from_them(seed):
    rng, is_angle = np.random.default_rng(seed), np.array([True, False])
    points = rng.uniform(-20, 20, (4, 2))
    wrapped = (window := Window.around(points, is_angle)).wrapped(points)
    assert all(is_within(window, point) for point in wrapped)
    assert not is_within(window, wrapped[0] + [2 * np.pi, 0])
    np.testing.assert_allclose(np.exp(1j * wrapped), np.exp(1j * points))
    np.testing.assert_array_equal(wrapped[0], points[0])
    assert np.abs(offsets(points[:, 0], window.starts[0])).min() >= np.pi / 4


@pytest.mark.parametrize("step, centre", [(ada.DA, 1.0), (ada.ADA, 3.1), (ada.PMCMC, -3.1)])
def test_a_circular_variable_has_one_mode(step, centre):
    with phase_model(lambda x: 40 * np.cos(x - centre)):
        result = sample(step(), tune=200, draws=1500)
    assert_right(result, centre, lambda x: 40 * np.cos(x - centre) + 0.5 * np.cos(x))
    assert stat(result, "modes").max() == 1 and ada.diagnose(result).is_trusted
    assert step is ada.PMCMC or arviz().ess(offsets(draws(result), centre)) > 900
    row = ada.compare_posteriors({"run": result}).iloc[0]
    assert abs(offsets(row["mean"], centre)) < 0.05 and row["sd"] == pytest.approx(0.159, 0.15)
    [axes] = ada.plot_posteriors({"run": result}, true_values={"x": centre}).axes
    assert np.ptp(axes.get_xlim()) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("loglik", [lambda x: 0.3 * np.sin(x), lambda x: 15 * np.cos(2 * x)])
def test_an_angle_that_fills_the_circle_or_has_opposite_modes(loglik):
    with phase_model(loglik):
        result = sample(ada.DA(), tune=100, draws=2000)
    assert_right(result, 1.5, lambda x: loglik(x) + 0.5 * np.cos(x))


@pytest.mark.slow
def test_that_check_fails_with_a_window_that_is_not_one_turn(monkeypatch):
    monkeypatch.setattr("pymc_ada.model.prior.is_within", lambda _, point: abs(point[0]) < 2)
    with phase_model(lambda x: 0.3 * np.sin(x)), pytest.raises(WrongAnswerError):
        result = sample(ada.PMCMC(), tune=200, draws=3000)
        assert_right(result, 0.0, lambda x: 0.3 * np.sin(x) + 0.5 * np.cos(x))


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_solver_of_an_angle_across_the_edge():
    y = np.cos(TIMES + 3.1)
    with pm.Model():
        wave = ada.Solver("wave", lambda x: np.cos(TIMES + x), pm.VonMises("x", 0, 0.5))
        pm.Normal("y", wave, 0.4, observed=y)
        result = sample(ada.ADA(), tune=100, draws=1000)

    def log_density(x):
        return 0.5 * np.cos(x) - ((np.cos(TIMES + x[:, None]) - y) ** 2).sum(1) / 0.32

    assert_right(result, 3.1, log_density)
    assert stat(result, "calls_so_far").max() < 300 and stat(result, "modes").max() == 1


@pytest.mark.slow
def test_a_uniform_prior_whose_edge_the_posterior_straddles():
    with phase_model(lambda x: 40 * np.cos(x + 0.09), lambda: pm.Uniform("x", 0, 2 * np.pi)):
        result = sample(ada.DA(), tune=100, draws=2000)
    assert_right(result, 0.0, lambda x: 40 * np.cos(x + 0.09))


@pytest.mark.slow
def test_a_run_of_an_angle_trains_resumes_and_gives_the_evidence(tmp_path):
    with phase_model(lambda x: 2 * np.cos(x - 3), lambda: pm.VonMises("x", 3, 1)):
        path = tmp_path / "run.sqlite"
        short, run = (sample(ada.DA(checkpoint=path), tune=80, draws=n) for n in (20, 1000))
        trained = sample(ada.DA(training=run), tune=0, draws=1000)
        found, audit = ada.evidence(run, budget=300, random_seed=0), ada.audit(run, random_seed=0)
    np.testing.assert_array_equal(draws(run)[:, :20], draws(short))
    assert_right(trained, 3.0, lambda x: 3 * np.cos(x - 3))
    assert abs(found.log_evidence - np.log(i0(3) / i0(1))) < 4 * found.standard_error + 0.01
    assert audit.verdict != "biased" and audit.table["sd"].item() < 0.8


def test_bounds_that_the_circular_transform_cuts_are_named():
    circular = pm.distributions.transforms.circular
    with phase_model(np.cos, lambda: pm.Uniform("x", 0, 2 * np.pi, default_transform=circular)):
        with pytest.warns(UserWarning, match="'x' has PyMC's circular transform"):
            ada.DA()


def assert_every_end_from_starts_in_the_first_half(monkeypatch, count):
    """Of seasons that peak at New Year. Chance can leave all the ascents in January."""
    from_prior = PriorSpread.draws
    monkeypatch.setattr(PriorSpread, "draws", lambda *given: -1 - np.abs(from_prior(*given)))
    with phase_model(
        lambda day: 2e6 * np.cos(2 * np.pi * (day - 0.015) / 365).sum(),
        lambda: pm.Uniform("x", 0, 365, shape=count),
    ):
        result = sample(ada.DA(), tune=200, draws=6000)
    grid = np.linspace(-0.01, 0.01, 4001)
    angles = offsets(2 * np.pi * (draws(result) - 0.015) / 365, 0.0)
    assert_moments(angles, *np.transpose([grid_moments(grid, 2e6 * np.cos(grid))] * count))
    return result


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_mode_that_bounds_cut_is_followed_to_the_other_bounds(count, monkeypatch):
    result = assert_every_end_from_starts_in_the_first_half(monkeypatch, count)
    assert stat(result, "modes").max() == 2**count and ada.diagnose(result).is_trusted


@pytest.mark.slow
def test_that_check_fails_if_the_other_bound_is_not_probed(monkeypatch):
    monkeypatch.setattr("pymc_ada.tuning.search.opposite_bounds._PROBE_SHARES", np.empty(0))
    with pytest.raises(WrongAnswerError):
        assert_every_end_from_starts_in_the_first_half(monkeypatch, 1)


@pytest.mark.parametrize("beta, furthest", [(1, 0.98), (8, 0.0)])
def test_probes_keep_away_from_a_bound_towards_which_the_posterior_falls(beta, furthest):
    called = [0.0]
    with phase_model(lambda x: called.append(x) or -1000 * x, lambda: pm.Beta("x", 1, beta)):
        target = Target(pm.modelcontext(None))
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    mode = Mode.at_peak(np.array([-7.0]), np.eye(1), -8.0)
    bounds = OppositeBounds(objective)
    assert driven(bounds.start([mode], [mode]), target) is None
    assert max(called) == pytest.approx(furthest)
