"""The pieces behind one surrogate for each term, each against direct algebra."""

import contextlib
import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import poisson_model
from support import (
    Gaussian,
    WrongAnswerError,
    assert_moments,
    assert_unbiased,
    differences,
    estimates,
    gaussian_series,
)

import pymc_ada as ada
from pymc_ada.compiler.expressions import OPERATIONS, apply, leaf, where
from pymc_ada.compiler.kernel_cache import compile_source
from pymc_ada.compiler.tape import _CODES, Tape
from pymc_ada.mcmc.metric import Metric
from pymc_ada.mcmc.moves.hamiltonian import Hamiltonian
from pymc_ada.model.target import Target
from pymc_ada.surrogates.coordinates import Coordinates
from pymc_ada.surrogates.posterior import Evaluated
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.terms.curvature import SparseHessian
from pymc_ada.tuning.terms.fitting import TermModels
from pymc_ada.tuning.terms.local_quadratic import LocalQuadratic


@pytest.mark.parametrize("op", sorted(set(_CODES) - {"float32"}))
def test_each_operation_of_a_tape_and_its_gradient(op):
    arity = OPERATIONS[op].template.count("{}")
    point = np.array([0.37, 0.81, -0.6])[:arity]
    tape = Tape.of([apply(op, *(leaf("input", k) for k in range(arity)))], arity, np.zeros(0))
    assert tape(point)[0] == pytest.approx(float(OPERATIONS[op].fold(*point)), rel=1e-13)
    expected = differences(tape, point)[:, 0]
    np.testing.assert_allclose(tape.pullback(point, np.ones(1)), expected, rtol=1e-6, atol=1e-8)


def test_a_branch_that_is_not_taken_does_not_spoil_a_gradient():
    x, context = leaf("input", 0), np.array([2.0])
    outputs = [x * x, where(x > 0.0, apply("sqrt", x), x * leaf("input", 1))]
    tape = Tape.of(outputs, 1, context).select(np.array([1]))
    context[0] = 3.0
    assert tape(np.array([-2.0])) == -6 and tape.pullback(np.array([-2.0]), np.ones(1)) == 3


def test_inputs_are_counted_once_and_get_the_scale_of_their_bounds():
    with pm.Model() as model:
        rate, share = pm.LogNormal("rate"), pm.Uniform("share", -1, 3)
        line = pm.Normal("line", shape=2)
        factor = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        ada.BlackBox("a", lambda *_: 0.0, rate, rate**2, share, 7.0)
        ada.BlackBox("b", lambda *_: 0.0, line[0] + line[1] * np.arange(50.0))
        ada.BlackBox("c", lambda *_: 0.0, 2 - pt.exp(factor[1] @ line))
    target = Target(model)
    inputs, point = target.prior.structure.inputs(), np.linspace(-1, 1, 7)
    assert inputs.sizes == [2, 2, 1] and inputs.touches.sum(1).tolist() == [2, 2, 4]
    bounds = [np.array(own[0][1:]).round(9).tolist() for own in inputs.choices]
    assert bounds[0] == [[0, -1], [np.inf, 3]] and bounds[2] == [[-np.inf], [2]]
    assert inputs.choices[1][0].is_plain
    assert isinstance(inputs.prior, Tape) and inputs.prior(point) == pytest.approx(
        target.prior(point)
    )
    gradient = inputs.prior.pullback(point, np.ones(1))
    np.testing.assert_allclose(gradient, differences(target.prior, point), rtol=1e-6)


def fitted(model, width=0.3):
    target, evaluations, rng = Target(model), Evaluations(), np.random.default_rng(0)
    inputs, likelihood = target.prior.structure.inputs(), target.split.likelihood()
    cloud = target.centre + width * rng.standard_normal((150, len(target.centre)))
    for point in cloud:
        estimate = likelihood(target.arguments(point), (0,))
        evaluations.add(point, 0.0, estimate.value, estimate.terms)
    nothing = np.zeros(len(inputs.choices))
    return TermModels(inputs, DelayedOptions()).fit(evaluations, cloud, nothing)


@pytest.fixture(scope="module")
def posterior():
    def bent(a, b):
        return -np.inf if a > 1.25 else np.sin(3 * a) * np.log(b) - (a * b) ** 2

    with pm.Model() as model:
        shared, own = pm.HalfNormal("shared"), pm.Beta("own", 2, 2, shape=(12, 2))
        for k in range(12):
            ada.BlackBox(f"s{k}", bent, 2 * own[k, 0], shared + own[k, 1])
    return fitted(model, width=0.5)


@pytest.mark.parametrize("place", ["inside", "infeasible", "outside"])
def test_the_surrogate_posterior_has_the_gradient_of_its_density(posterior, place, monkeypatch):
    for point in 0.1 * np.random.default_rng(1).standard_normal((3, 25)):
        point[1] = {"inside": 0.0, "infeasible": 0.9, "outside": 8.0}[place]  # The wall is at 0.51.
        expected = differences(lambda x: posterior(x).log_density, point, 1e-5)
        found = posterior(point)
        np.testing.assert_allclose(found.gradient, expected, rtol=2e-3, atol=2e-3)
        assert np.isnan(found.surrogate) == (place == "outside")
        with monkeypatch.context() as patch:
            everywhere = np.ones_like(posterior._terms.is_feasible)
            patch.setattr(posterior, "_terms", posterior._terms._replace(is_feasible=everywhere))
            damping = posterior._at(point).sum() - (found.log_density - found.log_prior)
        assert place == "outside" or (damping > 0.5) == (place == "infeasible")


def test_the_sparse_hessian_is_the_dense_one_from_a_few_differences(posterior):
    point, calls = 0.1 * np.random.default_rng(2).standard_normal(25), []

    def gradient(x):
        calls.append(x)
        return posterior(x).gradient

    found = SparseHessian(posterior.inputs, point).precision(gradient, [point], np.full(25, 1e-4))
    assert len(calls) == 4  # The point, the shared parameter, and each subject's two.
    np.testing.assert_allclose(found, -differences(gradient, point, 1e-4), atol=0.01)
    precision = found + 20 * np.eye(25)
    metric = Metric.of(precision)
    np.testing.assert_allclose(metric.root @ metric.root.T @ precision, np.eye(25), atol=1e-12)
    assert len(metric.factor.values) <= 3 * 12


def test_a_trajectory_is_reversible_and_the_same_without_a_tape(posterior, monkeypatch):
    metric = Metric.of(4 * np.eye(25) + 0.1)
    move, rng = Hamiltonian(posterior, metric, 0.1, 1.0), np.random.default_rng(3)
    start, pushed = 0.2 * rng.standard_normal((2, 25))

    def end_of(point, momentum):
        momentum = momentum.copy()
        return move.integrated(point, posterior(point), momentum, 0.1, 8).point, momentum

    end, momentum = end_of(start, pushed)
    assert np.abs(end - start).max() > 0.1
    np.testing.assert_allclose(end_of(end, -momentum), [start, -pushed], atol=1e-6)
    monkeypatch.setattr(posterior, "compiled", None)
    np.testing.assert_allclose(end_of(start, pushed), [end, momentum], atol=1e-6)


class Funnel:
    """The log of y's sd is x, a standard normal."""

    compiled = None

    def __call__(self, point):
        x, y = point
        pull = y * np.exp(-2 * x)
        value = -(x * x + y * pull) / 2 - x
        return Evaluated(value, 0.0, value, np.array([y * pull - x - 1, -pull]))


@pytest.mark.parametrize("is_broken", [False, True])
def test_trajectories_that_are_made_again_with_shorter_steps_are_exact(is_broken):
    class Unchecked(Hamiltonian):
        def integrated(self, start, *others):
            found = super().integrated(start, *others)
            return found if start is point else found._replace(energy_error=np.inf)

    funnel, rng = Funnel(), np.random.default_rng(0)
    move = (Unchecked if is_broken else Hamiltonian)(funnel, Metric.of(np.eye(2)), 1.0, 3.0)
    logs, normals = rng.standard_normal((2, 2000))
    starts, ends = np.column_stack([logs, np.exp(logs) * normals]), []
    for point in starts:
        for _ in range(6):
            point = move.trajectory(point, funnel(point), rng).point
        ends.append([point[0], point[1] / np.exp(point[0])])
    is_in_the_neck = logs < -1.5  # There the first steps are far too long.
    assert np.mean(np.array(ends)[is_in_the_neck, 0] != logs[is_in_the_neck]) > 0.9
    with pytest.raises(WrongAnswerError) if is_broken else contextlib.nullcontext():
        assert_moments(np.array([ends]), [0, 0], 1.0)


def test_each_term_gets_the_coordinates_that_predict_it_best():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        ada.BlackBox("logs", lambda a: -(np.log(a) ** 2), pt.exp(x.prod()))
        ada.BlackBox("plain", lambda a: -(a**2), pt.exp(x.prod()))
        ada.BlackBox("sampler's", lambda a: -(np.arcsinh(a) ** 2).sum(), pt.sinh(x))
    found = fitted(model, width=0.8)
    points = 0.5 * np.random.default_rng(4).standard_normal((20, 2))
    exact = [-(points.prod(1) ** 2), -np.exp(2 * points.prod(1)), -(points**2).sum(1)]
    np.testing.assert_allclose(found.by_term(points).T, exact, atol=1e-3)
    chosen = [surrogate.coordinates for surrogate in found._surrogates]
    assert [own.is_plain for own in chosen] == [False, True, True]
    assert chosen[1].rows.tolist() != [0] and chosen[2].rows.tolist() == [0, 1]


def test_series_that_differ_only_in_numbers_compile_and_log_once(caplog):
    caplog.set_level(logging.INFO, "pymc.ada")
    y, compiled, persistences = Gaussian(8).simulate(), [], (0.81, 0.37, 0.64)
    for count in (1, 3):
        caplog.clear()
        with pm.Model() as model:
            for a in persistences[:count]:
                gaussian_series(y, f"y{a}", a=a, r=a + 0.1)
        values = estimates(model)
        compiled.append(compile_source.cache_info().misses)
    assert compiled[0] == compiled[1] and len(caplog.records) == 1
    assert_unbiased(values, sum(Gaussian(8, a=a, r=a + 0.1).loglik(y) for a in persistences))


@pytest.mark.parametrize(
    "subjects, options, message",
    [
        (31, {"surrogate": lambda mu: 0.0}, "33 parameters.*surrogate= and as_published"),
        (31, {"vars": "z"}, r"Add \['mu', 'tau_log__'\] to vars="),
    ],
)
def test_what_needs_one_surrogate_for_all_is_refused_beyond_its_limit(subjects, options, message):
    with poisson_model(subjects) as model, pytest.raises(ValueError, match=message):
        ada.DA(**options | ({"vars": [model["z"]]} if "vars" in options else {}))


def test_a_deterministic_with_no_tape_is_passed_over():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Deterministic("drawn", pm.Normal.dist(x.sum()))
        pm.Deterministic("complex", pt.abs(x[0] + 1j * x[1:].sum()))
        pm.Deterministic("large", (np.ones((50_000, 3)) @ x).sum())
        ada.BlackBox("fit", lambda x: 0.0, x)
    assert Target(model).prior.term_inputs().summaries == []


def test_the_limits_name_the_ways_out():
    with pm.Model():
        theta = pm.Normal("theta", shape=40)
        ada.BlackBox("own", lambda x: 0.0, theta[0])
        ada.BlackBox("all", lambda x: 0.0, theta)
        with pytest.raises(ValueError, match=r"'all' depends on 40.*theta\[i\].*constant state"):
            ada.ADA()
    with pm.Model(), pytest.raises(ValueError, match="1,001 parameters.*1,000.*constant state"):
        ada.BlackBox("own", lambda x: 0.0, pm.Normal("theta", shape=1001)[0])
        ada.DA()


@pytest.mark.parametrize("is_given", [False, True])
def test_an_envelope_has_its_share_of_the_mass_and_reaches_what_the_surrogate_does_not(is_given):
    def loglik(x):
        return -50 * x[0] ** 2

    with pm.Model() as model:
        ada.BlackBox("fit", loglik, pm.Flat("x", shape=1))
    rng, evaluations = np.random.default_rng(0), Evaluations()
    for point in (cloud := 0.1 * rng.standard_normal((200, 1))):
        evaluations.add(point, 0.0, loglik(point))
    options = DelayedOptions(surrogate=loglik if is_given else None)
    models = TermModels(Target(model).prior.whole_inputs(), options)
    posterior, grid = models.fit(evaluations, cloud, np.zeros(1)), np.linspace(-5, 5, 2001)[:, None]
    before = posterior.at_each(grid)[:, 0]
    posterior.add_envelope(cloud, rng)
    after, _, trusted = posterior.at_each(grid).T
    assert np.exp(after).sum() / np.exp(before).sum() == pytest.approx(1.01, abs=0.002)
    assert after[0] > -25 > before[0] and np.isnan(trusted[0])
    assert trusted[1000] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("is_broken", [False, True])
def test_noise_does_not_pass_for_the_curvature_of_a_term(is_broken):
    def curvature(seed):
        rng, model = np.random.default_rng(seed), LocalQuadratic(own, is_noisy=not is_broken)
        model.update(rng.standard_normal((14, 2)), 5 * rng.standard_normal(14))
        return np.trace(model._precision)

    own = Coordinates.plain(np.arange(2))
    assert (np.median(list(map(curvature, range(60)))) < 0.2) != is_broken
