"""The parts of a solver's surrogate, and the moves on it, against exact answers."""

import itertools

import numpy as np
import pymc as pm
import pytest
from linear_solver import DESIGN, linear_model
from scipy import stats
from support import WrongAnswerError, assert_moments, differences, draws, grid_moments, sample, stat

import pymc_ada as ada
from pymc_ada.evaluation.seeds import generator
from pymc_ada.mcmc.moves.independence import Independence, StudentMixture
from pymc_ada.model.target import Target
from pymc_ada.surrogates import additive_kernel
from pymc_ada.surrogates.additive_kernel import AdditiveKernel, likeliest_kernel
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.tuning.constants import BETTER_COORDINATES
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.terms import emulating
from pymc_ada.tuning.terms.ascent import cloud_size
from pymc_ada.tuning.terms.fitting import TermModels
from pymc_ada.tuning.terms.population import Population, Sample
from pymc_ada.tuning.terms.surrogates import Surrogates

pytestmark = pytest.mark.any_pymc


def test_the_kernels_loss_has_its_gradient():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((25, 3))
    values = np.sin(points @ rng.standard_normal((3, 2)))
    loss = additive_kernel._Loss(points, values, AdditiveKernel.first(3, 1e-3))
    parameters = loss.start + 0.3 * rng.standard_normal(len(loss.start))
    expected = differences(lambda x: loss(x)[0], parameters, 1e-5)
    np.testing.assert_allclose(loss(parameters)[1], expected, atol=1e-6)


def predicted(kernel, points, values, others):
    kriging = kernel.kriging(points)
    trend = np.column_stack([others, np.ones(len(others))]) @ kriging.trend(values)
    return kernel(others, points) @ kriging.weights(kriging.residuals(values)) + trend


def test_held_out_errors_and_variances_are_those_of_refits():
    rng = np.random.default_rng(0)
    kernel = AdditiveKernel(rng.standard_normal((2, 3, 3)), np.array([0.3, 0.7]), 1e-3)
    points, values = rng.standard_normal((25, 3)), rng.standard_normal((25, 2))
    first, rest = points[:1], points[1:]
    squares = ((kernel.projections @ (rest - first).T) ** 2).sum(1)
    np.testing.assert_allclose(kernel(first, rest)[0], kernel.shares @ (1 + squares / 4) ** -2)

    whole, others = kernel.kriging(points), kernel.kriging(rest)
    errors = values[:1] - predicted(kernel, rest, values[1:], first)
    np.testing.assert_allclose(whole.held_out_errors(values)[:1], errors)
    variance = others.variances(first, kernel(first, rest))
    np.testing.assert_allclose(variance, 1 / whole.precision()[0, 0])
    far = 2 * points, kernel(2 * points, rest)
    covariance = others.covariance(*far, kernel(far[0], far[0]))
    np.testing.assert_allclose(np.diag(covariance), others.variances(*far))


@pytest.mark.parametrize("seed", range(3))
def test_a_learnt_kernel_finds_effects_that_each_bend_in_one_direction(seed):
    rng = np.random.default_rng(seed)
    points, others = rng.standard_normal((2, 150, 6))
    directions, loadings = stats.ortho_group.rvs(6, random_state=rng)[:3], rng.random((3, 4))
    values, expected = (np.sin(1.5 * x @ directions.T) @ loadings for x in (points, others))
    first = kernel = AdditiveKernel.first(6)
    for _ in range(4):  # As in so many rounds of training.
        kernel = likeliest_kernel(points, values, kernel)
    before, after = (abs(predicted(k, points, values, others) - expected) for k in (first, kernel))
    assert np.median(after) < np.median(before) / 10


def test_emulators_predict_the_likelihood_and_have_its_gradient(monkeypatch):
    times = np.linspace(0.2, 2, 8)
    with pm.Model() as model:
        rate, level, sd = pm.LogNormal("rate"), pm.Uniform("level", 5, 9), pm.HalfNormal("sd")
        decay = ada.Solver("decay", lambda k, a: a * np.exp(-k * times), rate, level)
        pm.Poisson("counts", decay, observed=[5, 5, 3, 2, 3, 1, 1, 0])
        wave = ada.Solver("wave", lambda k: np.sin(k * times[:3]) - 0.4, rate)
        pm.Normal("heights", wave, sd, observed=[-0.1, 0.1, 0.2])
    target, evaluations, rng = Target(model), Evaluations(), np.random.default_rng(0)
    points = 0.3 * rng.standard_normal((45, 3))
    calls = [target.split.likelihood()(target.arguments(point), (0,)) for point in points]
    for point, call in zip(points[5:], calls[5:]):
        evaluations.add(point, target.prior(point), call.value, solved=call.solved)
    models = TermModels(target.prior.solver_inputs(), DelayedOptions())
    posterior = models.fit(evaluations, points, np.zeros(1))
    for point, call in zip(points[:5], calls):
        found = posterior(point)
        assert found.surrogate == pytest.approx(call.value, abs=0.01)
        values = posterior.inputs.function(point)
        outputs = [emulator(values) for emulator in posterior.emulation.emulators]
        np.testing.assert_allclose(np.hstack(outputs), np.hstack(call.solved), 0, 0.01)
        expected = differences(lambda x: posterior(x).log_density, point, 1e-4)
        np.testing.assert_allclose(found.gradient, expected, atol=1e-3)
        with monkeypatch.context() as patch:
            patch.setattr(posterior, "compiled", None)
            np.testing.assert_allclose(np.hstack(posterior(point)), np.hstack(found), atol=1e-8)


def lengths(kernel):
    return 1 / np.linalg.svd(kernel.projections, compute_uv=False)


def test_calls_with_the_same_inputs_leave_the_kernel_of_a_solver_with_jitter_alone():
    def kernel(points):
        evaluations = Evaluations()
        for point in points:
            call = target.split.likelihood()(target.arguments(point), (0,))
            evaluations.add(point, target.prior(point), call.value, solved=call.solved)
        models = TermModels(target.prior.solver_inputs(), DelayedOptions())
        return models.fit(evaluations, points, np.zeros(1)).emulation.processes[0].kernel

    with pm.Model() as model:
        mu = ada.Solver("mu", lambda x: x + 0.01 * np.sin(1e6 * x), pm.Normal("x", shape=6))
        pm.Normal("y", mu + pm.Normal("offset"), 0.5, observed=np.zeros(6))
    target, points = Target(model), 0.2 * np.random.default_rng(0).standard_normal((60, 7))
    is_input = target.unconstrained({"x": np.ones(6), "offset": 0.0}) == 1
    again = np.vstack([points, np.where(is_input, points, 0.0)])  # With another offset.
    plain, repeated = kernel(points), kernel(again)
    assert lengths(repeated).min() > lengths(plain).min() / 3
    assert repeated.nugget > plain.nugget / 10


@pytest.mark.parametrize("seed", range(3))
def test_a_kernel_that_has_collapsed_on_jitter_recovers(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    collapsed = AdditiveKernel(np.tile(np.eye(6), (4, 1, 1)), np.full(4, 0.25), 1e-8)
    points = rng.standard_normal((60, 6))
    values = 0.002 * points[:, :1] ** 2 + 0.01 * rng.standard_normal((60, 20))
    assert lengths(likeliest_kernel(points, values, collapsed)).min() > 2
    monkeypatch.setattr(additive_kernel, "_JITTER_GAP", -np.inf)
    assert lengths(likeliest_kernel(points, values, collapsed)).min() < 2


@pytest.mark.slow
def test_training_calls_no_point_twice(monkeypatch):
    def few(surrogates, count):
        return Sample(*(points[: 4 * count] for points in whole(surrogates, count)))

    def noted(learner, points):
        called.extend(map(tuple, points))
        return evaluate(learner, points)

    called, whole, evaluate = [], Surrogates.sample, Learner._evaluate
    monkeypatch.setattr(Surrogates, "sample", few)
    monkeypatch.setattr(Learner, "_evaluate", noted)
    monkeypatch.setattr("pymc_ada.tuning.learner._GOOD_ROUNDS", 4)  # They share one sample.
    with linear_model(lambda x: ada.Solver("mu", lambda x: DESIGN @ x, x)):
        sample(ada.DA(), tune=100, draws=1)
    assert len(set(called)) == len(called) >= 24


@pytest.mark.parametrize("is_broken", [False, True])
def test_independence_moves_are_exact_for_any_mixture(is_broken, monkeypatch):
    def log_gammas(points):
        return stats.gamma(2).logpdf(points).sum(1)[:, None]

    rng = generator(1)
    mixture = StudentMixture.of_all(
        [StudentMixture.around(rng.normal(centre, 1, (150, 2)), rng) for centre in (1, 3)]
    )
    if is_broken:
        monkeypatch.setattr(StudentMixture, "log_density", lambda _, points: np.zeros(len(points)))
    move = Independence(mixture, log_gammas)
    path = np.array([move(point, rng) for point in rng.gamma(2, size=(2000, 2))])
    if is_broken:
        with pytest.raises(WrongAnswerError):
            assert_moments(path[None], [2, 2], np.sqrt(2))
    else:
        assert_moments(path[None], [2, 2], np.sqrt(2))


@pytest.mark.parametrize("is_smooth_as_declared", [True, False])
def test_a_bounded_variable_is_learnt_on_the_scale_that_suits_it(is_smooth_as_declared):
    points, evaluations = np.random.default_rng(0).normal(0, 1.5, (60, 1)), Evaluations()
    inputs = 3 / (1 + np.exp(-points)) if is_smooth_as_declared else points / 2
    for point, loglik in zip(points, -(inputs[:, 0] ** 2) / 2):
        evaluations.add(point, 0.0, loglik)
    with pm.Model() as model:
        ada.BlackBox("fit", float, pm.Uniform("x"))
    prior = Target(model).prior
    models = TermModels(prior.whole_inputs(), DelayedOptions())
    process = models.model(models.fit(evaluations, points, np.zeros(1)), prior.is_logit)
    at_the_edge = -4.5 if is_smooth_as_declared else -(20**2) / 8
    assert process.predict([[20.0]]).item() == pytest.approx(at_the_edge, abs=0.01)


@pytest.mark.parametrize("enters_as_log", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_an_input_is_learnt_on_its_own_scale_although_others_bend_more(enters_as_log, seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 3, 12)
    inputs = rng.standard_normal((200, 6))
    inputs[:, 0] = np.exp(inputs[:, 0])
    sizes = np.log(inputs[:, :1]) if enters_as_log else inputs[:, :1]
    outputs = sizes * times + 3 * np.sin(2 * inputs[:, 1:2] + times)
    data = emulating._Data(inputs, inputs, outputs, np.ones(len(times)), False)
    plain = InputScales.plain(np.arange(6))
    logs = plain._replace(is_log=np.arange(6) == 0)
    right, wrong = (logs, plain) if enters_as_log else (plain, logs)
    assert emulating._error_on(right, data) < BETTER_COORDINATES * emulating._error_on(wrong, data)


def test_only_variables_between_two_bounds_count_as_logits():
    with pm.Model() as model:
        bounded = pm.Uniform("a", shape=2).sum() + pm.Beta("b", 2, 2)
        others = pm.TruncatedNormal("c", lower=0) + pm.HalfNormal("d") + pm.Normal("e")
        ada.BlackBox("fit", float, bounded + others)
    assert Target(model).prior.is_logit.tolist() == [True] * 3 + [False] * 3


@pytest.mark.slow
def test_training_goes_on_if_the_last_fit_has_draws_where_it_is_unsure(monkeypatch):
    def unsure_of_some(learner, points):
        """Only the latest fit's own draws show it, and no call does."""
        found = sds(learner, points)
        if learner._sample and np.shares_memory(points, learner._sample.draws):
            found[::10] += 5.0 * (learner._objective.calls < usual + 12)
        return found

    sds = Learner._sds
    with linear_model(lambda x: ada.Solver("mu", lambda x: DESIGN @ (x + 0.1 * np.sin(3 * x)), x)):
        usual = stat(sample(ada.DA(), tune=100, draws=1), "calls_so_far").max()
        monkeypatch.setattr(Learner, "_sds", unsure_of_some)
        longer = stat(sample(ada.DA(), tune=100, draws=1), "calls_so_far").max()
    assert longer >= usual + 12


def assert_both_roots_with_a_stray_sampler(monkeypatch, stray):
    """The sampler of one of the two modes crosses over to the other, and stays there."""

    class Stray(Population):
        def sample(self, posterior, start):
            found = super().sample(posterior, start)
            if len(start) == cloud_size(posterior.inputs) + 1:  # It was started again at its mode.
                self.__class__ = Population
                return found
            found = Sample(*(np.copysign(points, side) for points in found))
            self.mixture = StudentMixture.around(found.draws, self._rng)
            return found

    def population(*arguments):
        return (Stray if next(numbers) == stray else Population)(*arguments)

    numbers, side = itertools.count(), [-1, 1][stray]  # The heavier mode is positive, and first.
    monkeypatch.setattr("pymc_ada.tuning.terms.surrogates.Population", population)
    with pm.Model():
        square = ada.Solver("square", lambda x: np.array([x**2]), pm.Normal("x", 0.2, 2))
        pm.Normal("y", square, 0.2, observed=[4.0])
        result = sample(ada.DA(restarts=20), tune=100, draws=1000)
    grid = np.linspace(-3, 3, 6001)
    log_density = stats.norm.logpdf(grid, 0.2, 2) + stats.norm.logpdf(grid**2, 4, 0.2)
    assert_moments(draws(result), *grid_moments(grid, log_density))


@pytest.mark.slow
@pytest.mark.parametrize("stray", [0, 1])
def test_a_mode_whose_draws_all_leave_for_another_is_not_lost(stray, monkeypatch):
    assert_both_roots_with_a_stray_sampler(monkeypatch, stray)


@pytest.mark.slow
def test_that_check_fails_if_the_draws_are_not_brought_back(monkeypatch):
    monkeypatch.setattr(Surrogates, "is_own", lambda self, points: np.ones(len(points), bool))
    monkeypatch.setattr("pymc_ada.surrogates.posterior._ENVELOPE_SHARE", 1e-300)
    monkeypatch.setattr("pymc_ada.tuning.training._MOST_OVERLOOKED", 0)
    with pytest.raises(WrongAnswerError):
        assert_both_roots_with_a_stray_sampler(monkeypatch, 0)
