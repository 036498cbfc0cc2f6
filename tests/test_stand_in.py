"""ADA's decisions point by point, and the samplers of the surrogate posterior behind them."""

import types

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit
from support import WrongAnswerError, assert_moments, draws, sample, stat

import pymc_ada as ada
from pymc_ada.mcmc.moves.rescaling import Rescaling
from pymc_ada.model.target import Target
from pymc_ada.tuning.stand_in import largest_own_sd
from pymc_ada.tuning.terms.population import Population
from pymc_ada.tuning.walls import Walls

pytestmark = pytest.mark.any_pymc


@pytest.mark.parametrize("seed", range(5))
def test_the_error_where_it_stands_in_is_small_whatever_it_is_elsewhere(seed):
    rng = np.random.default_rng(seed)
    sds, scale = rng.lognormal(-2.5, 1.0, 300), rng.uniform(0.5, 3)
    errors = scale * sds[sds <= largest_own_sd(sds, scale) * (1 + 1e-12)]
    assert errors.max() <= 0.3
    assert np.sqrt(np.mean(errors**2)) <= 0.15
    assert len(errors) >= np.sum(scale * sds < 0.15)


def test_it_calls_beside_a_wall_and_stands_in_elsewhere():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=2)
        ada.BlackBox("y", lambda x: -0.495 * x @ x if x[0] > 0 else -np.inf, x)
    result = sample(ada.ADA(model=model), model, draws=2500)
    assert np.mean(draws(result)[..., 0] < 0) <= 2e-3
    half = stats.halfnorm()
    assert_moments(draws(result), [half.mean(), 0], [half.std(), 1])
    first, last = (calls.mean() for calls in np.split(stat(result, "likelihood_calls")[0], 2))
    assert last < min(first, 0.4)  # Its calls have shown where the wall is.


WALLS = {
    "plane": (6, lambda x: x.sum(1) > -1, 0.6),
    "ball": (3, lambda x: (x**2).sum(1) < 5, 0.5),
    "wave": (4, lambda x: x[:, 0] + 0.5 * np.sin(3 * x[:, 1]) < 1, 0.3),
}


@pytest.mark.parametrize("name", WALLS)
@pytest.mark.parametrize("seed", range(3))
def test_most_points_are_clear_of_a_wall_and_hardly_any_beyond_it(name, seed):
    dim, is_ok, least_share = WALLS[name]
    calls, points = np.split(np.random.default_rng(seed).standard_normal((5400, dim)), [400])
    is_clear = Walls(calls, ~is_ok(calls)).are_clear(points)
    assert is_clear[is_ok(points)].mean() > least_share
    assert np.mean(is_clear & ~is_ok(points)) < 0.005


@pytest.mark.parametrize("failures", [1, 6])
def test_scattered_failures_cost_calls_only_around_them(failures):
    calls, points = np.split(np.random.default_rng(0).standard_normal((3000, 3)), [1000])
    walls = Walls(calls, np.arange(len(calls)) < failures)
    assert not walls.are_clear(calls[:failures]).any()
    assert walls.are_clear(points).mean() > 0.75


def surrogate(log_density):
    own = types.SimpleNamespace(
        compiled=True, emulation=None, at_each=lambda x: log_density(x)[:, None]
    )
    own.with_softer_walls = lambda _: own
    return own


def test_a_population_weighs_a_narrow_and_a_wide_part_by_their_mass():
    parts = stats.multivariate_normal([0, 0], 0.04), stats.multivariate_normal([3, 0], 1.0)
    posterior = surrogate(lambda x: np.log(0.3 * parts[0].pdf(x) + 0.7 * parts[1].pdf(x) + 1e-300))
    population, rng = Population(2, 0.0, np.random.default_rng(0)), np.random.default_rng(1)
    found = population.sample(posterior, parts[0].rvs(200, rng)).draws
    assert np.mean(found[:, 0] > 0.7) == pytest.approx(0.7 * stats.norm.cdf(2.3), abs=0.06)
    assert population.log_mass(posterior, lambda x: x[:, 0] < 99) == pytest.approx(0.0, abs=0.05)


@pytest.mark.parametrize("is_broken", [False, True])
def test_a_population_fills_a_far_tail_that_is_low_and_wide(is_broken, monkeypatch):
    """Towards the tail the other 11 parameters spread out, as an orbit's do when it fades."""

    def log_density(x):
        log_sds = 1.2 * expit(x[:, 0] - 4)
        first = np.logaddexp(stats.norm.logpdf(x[:, 0]), np.log(0.01) + tail.logpdf(x[:, 0]))
        return first - 11 * log_sds - (x[:, 1:] ** 2).sum(1) / 2 * np.exp(-2 * log_sds)

    if is_broken:
        monkeypatch.setattr("pymc_ada.tuning.terms.population._Walkers.swap", exchange)
    tail, rng = stats.norm(7, 2), np.random.default_rng(0)
    population, found, shares = Population(12, 0.0, rng), rng.standard_normal((300, 12)), []
    for _ in range(8):
        found = population.sample(surrogate(log_density), found).draws
        shares.append(np.mean(found[:, 0] > 5))
    assert (0.5 < np.mean(shares[3:]) / (0.01 * tail.sf(5)) < 2) != is_broken


def exchange(walkers, other):
    """A swap that is always accepted."""
    mine, theirs = walkers.points, other.points
    walkers._move(np.ones(len(mine), bool), theirs, walkers._at(theirs))
    other._move(np.ones(len(mine), bool), mine, other._at(mine))


@pytest.mark.parametrize("is_broken", [False, True])
def test_rescaling_keeps_a_hierarchy_in_balance(is_broken):
    """With the effects held, the scale has the conditional distribution of the centred form."""

    def at_each(points):
        wrong = is_broken * 4 * points[:, 0]  # As if the move had left out its Jacobian.
        return (wrong - 0.5 * (points**2).sum(1))[:, None]

    move, rng = (
        Rescaling(np.array([0]), np.array([[0.0, -1, -1, -1, -1]]), at_each),
        np.random.default_rng(0),
    )
    ends = np.array([move(move(point, rng), rng) for point in rng.standard_normal((2000, 5))])
    if is_broken:
        with pytest.raises(WrongAnswerError):
            assert_moments(ends[None], np.zeros(5), 1.0)
    else:
        assert_moments(ends[None], np.zeros(5), 1.0)


def test_each_scale_is_paired_with_its_own_effects():
    with pm.Model() as model:
        effects = pm.Normal("mu", shape=2) + pm.HalfNormal("tau", shape=2) * pm.Normal(
            "z", shape=(5, 2)
        )
        for k in range(5):
            ada.BlackBox(f"y{k}", lambda x: -x @ x, pm.math.exp(effects[k]))
    target = Target(model, has_gradients=True)
    scales, rates = target.prior.term_inputs().rescalings
    assert [target.labels[k] for k in scales] == ["tau_log__[0]", "tau_log__[1]"]
    assert np.array_equal(rates[:, 4:], -np.tile(np.eye(2), 5))


@pytest.mark.parametrize(
    ("correlation", "shift", "is_trusted", "count"),
    [(0, 0, True, 0), (0.9, 0, False, 1), (0, 0.38, True, 1)],
)
def test_the_verdict_uses_the_limits_of_pymc(correlation, shift, is_trusted, count):
    x = np.random.default_rng(0).standard_normal((4, 1000))
    for k in range(1, 1000):
        x[:, k] += correlation * x[:, k - 1]
    x[0, :500] += shift * 1.3
    found = ada.diagnose(
        xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw"), x)})})
    )
    assert (found.is_trusted, len(found.problems)) == (is_trusted, count)
