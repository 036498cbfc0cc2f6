"""The ascent, on surfaces whose mode and width are known."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ada as ada
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.model.target import Target
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.design import most_informative
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.local_posterior import LocalNumber, LocalSolvers
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.trust_region import TrustRegion

pytestmark = pytest.mark.any_pymc


class FlatPrior:
    def __init__(self, dim):
        self.is_logit = self.is_integer = np.zeros(dim, bool)

    def __call__(self, point):
        return 0.0

    def solver_inputs(self):
        return None


def ascended(loglik, start, seed=0, noisy=False, known=()):
    """The end, and the calls that it took."""
    dim, rng = len(start), np.random.default_rng(seed)
    objective = Objective(FlatPrior(dim), noisy, Evaluations(), np.inf)
    objective.evaluations.add(start, 0.0, value := loglik(start))
    spread = SimpleNamespace(scales=np.ones(dim), is_improper=np.ones(dim, bool))
    first = Mode.at_peak(start, 0.1 * np.eye(dim), value)
    batches, estimates = TrustRegion(objective, first, spread, rng, known).run(), None
    with np.errstate(all="ignore"), pytest.raises(StopIteration) as end:
        while True:
            estimates = [Estimate(loglik(x)) for x in batches.send(estimates)]
    return end.value.value, objective.calls


def normal(dim, sds=(0.1, 3)):
    root = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]
    return Whitening.of(np.zeros(dim), (root * np.geomspace(*sds, dim) ** 2) @ root.T)


def log_variance_error(exact, mode):
    ratios = np.linalg.eigvalsh(exact.whitener @ mode.covariance @ exact.whitener.T)
    return np.abs(np.log(ratios)).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dim", [1, 3, 7])
@pytest.mark.parametrize("sds", [(0.1, 3), (1e-5, 1e-3), (100, 1e4)], ids=str)
def test_it_finds_the_centre_and_width_of_a_normal(sds, dim, seed):
    exact = normal(dim, sds)
    mode, calls = ascended(lambda x: -0.5 * exact.squared_radii(x), np.full(dim, 2.0), seed)
    assert exact.squared_radii(mode.mean) < 0.5 and log_variance_error(exact, mode) < 1
    assert calls < 70 * dim


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dim", [1, 3, 7])
@pytest.mark.parametrize("is_random", [True, False], ids=["noise", "jitter"])
def test_neither_noise_nor_jitter_stops_it_short(is_random, dim, seed):
    exact, rng = normal(dim), np.random.default_rng(seed)

    def loglik(x):
        error = rng.normal() if is_random else 0.1 * np.sin(1e6 * x.sum())
        return error - 0.5 * exact.squared_radii(x)

    mode, _ = ascended(loglik, np.full(dim, 4.0), seed, is_random)
    assert exact.squared_radii(mode.mean) < stats.chi2(dim).ppf(0.99)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("beyond", [-np.inf, np.nan, -1.234567e12])
def test_it_follows_a_wall_to_the_highest_point_on_it(beyond, seed):
    def loglik(x):
        return -50 * x @ x if x[0] > 0.5 else beyond

    mode, calls = ascended(loglik, np.array([1.0, 2.0, -2.0]), seed)
    assert mode.peak > -12.5 - 3 and calls < 400


def test_the_derivatives_are_those_of_the_local_posterior():
    rng, prior = np.random.default_rng(0), FlatPrior(3)
    prior.is_logit[1] = True
    objective = Objective(prior, False, Evaluations(), np.inf)
    for point in 1 + rng.normal(size=(40, 3)):
        objective.evaluations.add(point, 0.0, np.sin(point[0] * point[1]) - 5 * point @ point)
    assert_derivatives(LocalNumber(objective, 3), np.ones(3), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_known_mode_lends_its_curvature_where_the_calls_are_too_few(seed):
    dim, rng = 24, np.random.default_rng(seed)
    exact, objective = normal(dim), Objective(FlatPrior(dim), False, Evaluations(), np.inf)
    for point in rng.normal(size=(4 * dim, dim)):
        objective.evaluations.add(point, 0.0, -0.5 * exact.squared_radii(point))
    precision, errors = np.linalg.inv(exact.covariance), []
    for known in (Whitening.of(np.ones(dim), 50 * exact.covariance), None):
        local = LocalNumber(objective, dim, known)
        local.fit(Whitening.of(np.zeros(dim), np.eye(dim)))
        miss = local.derivatives(np.zeros(dim))[1] - precision
        errors.append(np.linalg.norm(miss) / np.linalg.norm(precision))
    assert errors[0] < 0.25 and errors[1] > 0.5
    assert_derivatives(LocalNumber(objective, dim, exact), np.zeros(dim), atol=1e-3)


def test_an_ascent_of_many_parameters_waits_until_its_curvature_is_learnt():
    exact = normal(18, (0.1, 1))
    mode, _ = ascended(lambda x: -0.5 * exact.squared_radii(x), np.full(18, 2.0))
    log_volumes = [np.linalg.slogdet(x.covariance)[1] / 2 for x in (mode, exact)]
    assert abs(np.diff(log_volumes)) < 0.3


def assert_derivatives(local, centre, **tolerance):
    local.fit(region := Whitening.of(centre, normal(len(centre), (0.3, 1)).covariance))
    point, steps = centre - 0.2, 1e-3 * region.root.T
    gradient, curvature = local.derivatives(point)
    np.testing.assert_allclose(gradient, (local(point + steps) - local(point - steps)) / 2e-3, 1e-3)
    falls = [local.derivatives(point - x)[0] - local.derivatives(point + x)[0] for x in steps]
    np.testing.assert_allclose(curvature, np.array(falls) / 2e-3, **tolerance)


def test_local_emulators_give_the_posterior_near_their_calls_and_its_derivatives():
    times = np.linspace(0.2, 2, 8)
    with pm.Model() as model:
        rate, level, sd = pm.LogNormal("rate"), pm.Uniform("level", 5, 9), pm.HalfNormal("sd")
        decay = ada.Solver("decay", lambda k, a: a * np.exp(-k * times), rate, level)
        pm.Normal("y", decay, sd, observed=[5, 5, 3, 2, 3, 1, 1, 0])
    target, points = Target(model), 0.5 * np.random.default_rng(0).standard_normal((25, 3))
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    calls = [target.split.likelihood()(target.arguments(point), (0,)) for point in points]
    for point, call in zip(points[3:], calls[3:]):
        objective.evaluations.add(point, target.prior(point), call.value, solved=call.solved)
    local = LocalSolvers(objective, objective.solver_inputs, points[3], calls[3].solved)
    assert_derivatives(local, np.zeros(3), rtol=0.05, atol=0.05)  # Its Hessian is of differences.
    exact = [target.prior(point) + call.value for point, call in zip(points[:3], calls)]
    np.testing.assert_allclose(local(points[:3]), exact, rtol=0.01)


def test_a_design_takes_one_point_of_each_cluster_and_first_the_one_that_counts_most():
    x = np.array([0.0, 0.01, 5.0, 5.01, 9.0, 9.01])
    covariance, weights = np.exp(-((x - x[:, None]) ** 2)), np.array([1, 1, 3, 3, 2, 2])
    assert np.floor_divide(most_informative(covariance, 3, weights), 2).tolist() == [1, 2, 0]
    assert np.floor_divide(most_informative(covariance, 1, weights, given=[2]), 2).tolist() == [
        1,
        2,
    ]


@pytest.mark.slow
def test_it_serves_more_parameters_than_its_calls_fix_a_quadratic_of():
    exact = normal(60)
    mode, calls = ascended(lambda x: -0.5 * exact.squared_radii(x), np.full(60, 2.0))
    assert exact.squared_radii(mode.mean) < 15 and calls < 100 * 60


def test_it_gives_way_to_a_known_mode_and_ends_where_nothing_is_to_gain():
    exact = normal(3)
    known = Mode.at_peak(exact.centre, exact.covariance, 0.0)
    start = np.full(3, 4.0)
    assert ascended(lambda x: -0.5 * exact.squared_radii(x), start, known=[known])[0] is known
    for loglik in (lambda x: 0.0, lambda x: 0.0 if (x == start).all() else -np.inf):
        mode, calls = ascended(loglik, start)
        assert np.isfinite(mode.covariance).all() and calls < 200
