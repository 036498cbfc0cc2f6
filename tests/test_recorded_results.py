"""What ADA records of a solver, where the data say little or nothing of an output."""

import numpy as np
import pymc as pm
import pytest
from decay import reported
from scipy.special import expit
from support import draws, sample

import pymc_ada as ada
from pymc_ada.surrogates import result_emulator

TIMES = np.linspace(0, 2, 8)
MEASURED = 2.3 * np.exp(-TIMES / 4) + 0.1 * np.random.default_rng(0).standard_normal(8)


def largest_error(extra, sd=None, unit=1.0, seed=1):
    """In sds of each output. `extra` is a function of the z-score of b."""

    def solve(a, b):
        return np.append(unit * (2 + a) * np.exp(-b * TIMES / 2), extra((b - 0.44) / 0.06))

    with pm.Model():
        outputs = ada.Solver("outputs", solve, pm.Normal("a"), pm.Normal("b"))
        pm.Normal("y", outputs[:8], unit * 0.1, observed=unit * MEASURED)
        if sd:
            pm.Normal("z", outputs[8], sd, observed=0.0)
        result = sample(ada.ADA(), tune=100, draws=300, seed=seed)
    true = np.array(list(map(solve, draws(result, "a")[0], draws(result, "b")[0])))
    return (np.abs(draws(result, "outputs")[0] - true) / true.std(0)).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "sd"),
    [
        pytest.param(lambda v: expit(4 * v), None, marks=pytest.mark.pymc5),
        (lambda v: np.exp(2 * v) - 1, None),
        (lambda v: np.sin(5 * v), 100),
        (lambda v: 1.7e9 + 60 * np.sin(5 * v), None),
        (lambda v: 1e-9 * np.sin(5 * v), None),
        (lambda v: max(v - 1.8, 0), None),
    ],
    ids=["step", "steep", "barely observed", "large", "small", "rare excess"],
)
def test_each_recorded_output_is_within_a_tenth_of_its_sd(extra, sd):
    """The error is an estimate, so a rare run has a draw beyond it."""
    errors = [largest_error(extra, sd, seed=seed) for seed in range(7)]
    assert np.median(errors) < 0.1 and max(errors) < 0.2


@pytest.mark.slow
def test_an_output_is_judged_beside_others_in_larger_units():
    assert largest_error(lambda v: 2 + np.sin(5 * v), sd=10, unit=1e6) < 0.1


@pytest.mark.slow
def test_that_check_fails_if_every_draw_is_emulated(monkeypatch):
    monkeypatch.setattr(result_emulator, "_LARGEST_ERROR", np.inf)
    assert largest_error(lambda v: np.sin(5 * v)) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "kept"),
    [pytest.param(0.03, "double", marks=pytest.mark.pymc5), (1, "x"), (0.03, "outputs")],
)
def test_only_a_rough_output_that_is_kept_costs_calls(amplitude, kept, warned):
    def solve(x):
        return np.array([x, 2 * x, x + amplitude * np.sin(1e6 * x)])

    with pm.Model():
        outputs = ada.Solver("outputs", solve, pm.Normal("x"))
        pm.Normal("y", outputs[0], 0.1, observed=0.5)
        pm.Deterministic("double", outputs[1])
        result = sample(ada.ADA(), var_names=list({"x", kept}))
    assert (reported(result) < 150) == (kept != "outputs")
    assert any("outputs[2] is recorded" in text for text in warned()) == (kept == "outputs")
    if kept == "double":
        np.testing.assert_allclose(draws(result, kept), 2 * draws(result), atol=1e-3)
