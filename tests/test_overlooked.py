"""Mass that a surrogate of the highest mode would never propose."""

from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_moments, draws, driven, grid_moments, sample, stat

import pymc_ada as ada
from pymc_ada.model.target import Target
from pymc_ada.tuning import training
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms import fitting

pytestmark = pytest.mark.slow
GRID = np.linspace(-6, 1, 70_001)
THRESHOLDS = {
    "kink": (lambda a: np.maximum(0, a), 0.03),
    "smooth": (lambda a: np.logaddexp(0, 200 * a) / 200, 0.035),
}


def thresholded(name, form="solver", others=0):
    """Its model, and the moments of `a < 0`. So many `others` keep the prior's draws far below."""
    response, datum = THRESHOLDS[name]
    data = np.append(datum, np.zeros(others))

    def solve(a, b):
        return np.append(response(a), b[:others])

    with pm.Model() as model:
        params = pm.Normal("a"), pm.Normal("b", shape=others) if others else np.zeros(1)
        if form == "solver":
            pm.Normal("y", ada.Solver("mu", solve, *params), 0.01, observed=data)
        else:
            ada.BlackBox("fit", lambda *x: -5000 * ((solve(*x) - data) ** 2).sum(), *params)
    log_density = stats.norm.logpdf(GRID) + stats.norm.logpdf(response(GRID), datum, 0.01)
    return model, grid_moments(1.0 * (GRID < 0), log_density)


@pytest.mark.parametrize(
    "name, form, others, step, seed",
    [
        ("kink", "solver", 0, ada.ADA, 2),
        ("kink", "solver", 0, ada.DA, 3),
        ("kink", "number", 0, ada.ADA, 1),
        pytest.param("smooth", "solver", 0, ada.ADA, 3, marks=pytest.mark.long),
        pytest.param("kink", "solver", 2, ada.ADA, 1, marks=pytest.mark.long),
        pytest.param("smooth", "number", 2, ada.DA, 1, marks=pytest.mark.long),
    ],
)
def test_a_plateau_beside_a_peak_gets_its_mass(name, form, others, step, seed):
    model, moments = thresholded(name, form, others)
    result = sample(step(model=model), model, seed=seed, tune=100, draws=1500, chains=2)
    is_on_plateau = 1.0 * (draws(result, "a") < 0)
    assert is_on_plateau.mean() == pytest.approx(moments[0], rel=0.3)  # Overlooked, it would be 0.
    if ada.diagnose(result).is_trusted:  # An emulator learns a kink badly, and the run says so.
        assert_moments(is_on_plateau, *moments)


def test_a_surrogate_is_trained_on_until_it_covers_a_call_in_a_tail(monkeypatch):
    def is_fitted_at_far():
        process = learner.fit().model
        return np.isclose(process._basis, process._predictor.scaled(far[None])).any()

    monkeypatch.setattr(fitting, "_MOST_SQUARES_INPUTS", 0)  # Those reach so far anyway.
    with pm.Model() as model:
        ada.BlackBox("fit", lambda x: -(x**2) / 2, pm.Normal("x", 0, 100))
    target, far = Target(model), np.array([12.0])
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    mode, delayed = Mode.at_peak(np.zeros(1), np.eye(1), target.prior(far)), DelayedOptions()
    learner = training._learner(objective, delayed, None, [mode], 0, np.random.default_rng(0))
    driven(learner.run(), target)
    driven(objective.at(far), target)
    assert not is_fitted_at_far()
    driven(learner.extend_to(far), target)
    assert is_fitted_at_far() and learner.error < 0.15


@pytest.mark.parametrize("place, is_underrated", [(-0.5, True), (40.0, False)])
def test_a_surrogate_answers_only_for_the_high_calls_of_its_own_mode(place, is_underrated):
    with pm.Model() as model:
        solved = ada.Solver("mean", lambda x: np.array([x]), pm.Normal("x", 0, 100))
        pm.Normal("y", solved, 1, observed=[0.0])
    target = Target(model)
    objective = Objective(target.prior, False, Evaluations(), np.inf)
    peak = driven(objective.at(np.zeros(1)), target)
    modes = [Mode.at_peak(np.array([mean]), np.eye(1), peak) for mean in (0.0, 40.0)]
    arguments = DelayedOptions(), objective.solver_inputs, modes, 0, np.random.default_rng(0)
    learner = training._learner(objective, *arguments)
    driven(learner.run(), target)
    for _ in range(5):
        objective.evaluations.add(np.array([place]), 0.0, peak + 20)
    assert learner._has_false_dip == is_underrated


@pytest.mark.parametrize("lacks", ["mode", "surrogate"])
def test_mass_that_cannot_be_covered_is_reported(lacks, monkeypatch):
    def learner(*arguments):
        made = real(*arguments)
        if arguments[4] > 0:
            made.surrogates.refit = mock.Mock(side_effect=TooLittleDataError)
        return made

    real = training._learner
    monkeypatch.setattr("pymc_ada.tuning.learner._MOST_CALLS", (300, 4))  # No more learn a kink.
    monkeypatch.setattr(
        training, *(("_MOST_OVERLOOKED", 0) if lacks == "mode" else ("_learner", learner))
    )
    model, (share, _) = thresholded("kink", others=2)
    for seed in range(3):
        result = sample(ada.ADA(model=model), model, seed=seed, tune=100, draws=500)
        assert np.mean(draws(result, "a") < 0) > share / 2 or not ada.diagnose(result).is_trusted


@pytest.mark.pymc5
def test_a_mode_that_only_the_data_left_out_had_ruled_out():
    def model(count):
        with pm.Model() as model:
            mu = ada.Solver("mu", lambda a: np.array([a**2, a]), pm.Normal("a"))
            pm.Normal("y", mu[:count], 0.1, observed=np.ones(count))
        return model

    with model(2):
        first = sample(ada.ADA(), tune=100, draws=300)
    with model(1):
        second = sample(ada.ADA(training=first), tune=100, draws=1500)
    assert stat(second, "modes").max() == 2
    assert_moments(1.0 * (draws(second, "a") < 0), 0.5, 0.5)
