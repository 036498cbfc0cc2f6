"""`max_calls=` caps every call of a run, and a checkpoint goes on under a higher cap."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from support import MEAN, SD, Counted, assert_moments, draws, normal_loglik, sample, stat

import pymc_ada as ada

pytestmark = pytest.mark.any_pymc


def counted_model(is_solver=False):
    function = Counted(np.sinh if is_solver else normal_loglik)
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, shape=2)
        if is_solver:
            pm.Normal("y", ada.Solver("f", function, x), 0.5, observed=[1.0, -2.0])
        else:
            ada.BlackBox("y", function, x)
    function.calls = 0
    return model, function


@pytest.mark.parametrize(
    ("kind", "is_solver", "cap"),
    [
        ("DA", False, 700),
        ("DA", True, 400),
        ("PMCMC", False, 900),
        ("MCWM", True, 600),
        ("DA", False, 110),
        ("ADA", True, 100),
    ],
)
def test_a_run_ends_at_the_cap_with_its_draws_and_says_so(kind, is_solver, cap):
    model, function = counted_model(is_solver)
    step = getattr(ada, kind)(model=model, max_calls=cap)
    result = sample(step, model, chains=2, draws=3000)
    count = draws(result).shape[1]
    assert 0.6 * cap < function.calls <= cap
    assert 0 < count < 3000
    assert (stat(result, "route") >= 0).all()
    said = f"max_calls={cap} ended the run after {count:,} of 3,000 draws"
    assert any(said in problem for problem in ada.diagnose(result).problems)


@pytest.mark.pymc5
def test_the_draws_under_a_cap_are_right_and_do_not_depend_on_processes_or_workers():
    model, _ = counted_model()
    with ThreadPoolExecutor(16) as pool:
        runs = [
            sample(
                ada.DA(model=model, max_calls=900, executor=executor),
                model,
                chains=2,
                cores=cores,
                draws=600,
            )
            for executor, cores in [(None, 1), (None, 2), (pool, 1)]
        ]
    assert_moments(draws(runs[0]), MEAN, SD)
    for run in runs[1:]:
        assert np.array_equal(draws(run), draws(runs[0]))
        assert stat(run, "calls_so_far")[:, -1].sum() <= 900


def test_a_cap_that_does_not_bind_changes_nothing():
    model, _ = counted_model()
    free, capped = (
        sample(ada.DA(model=model, max_calls=x), model, draws=120) for x in (None, 5000)
    )
    assert np.array_equal(draws(free), draws(capped))
    assert not any("max_calls" in problem for problem in ada.diagnose(capped).problems)


@pytest.mark.parametrize("low", [120, 500])
def test_a_checkpoint_goes_on_under_a_higher_cap(tmp_path, low):
    model, function = counted_model()

    def run(cap, path):
        return draws(sample(ada.DA(model=model, max_calls=cap, checkpoint=path), model, chains=2))

    first, second = run(low, tmp_path / "run"), run(900, tmp_path / "run")
    assert function.calls <= 900 + 1  # One stored call is repeated, to check the file.
    assert second.shape[1] > first.shape[1] + 100
    assert np.array_equal(second[:, : first.shape[1]], first)
    if low == 500:  # Its training was whole.
        assert np.array_equal(second, run(900, None))


def test_a_zarr_trace_is_cut_too():
    zarr = pytest.importorskip("pymc.backends.zarr")
    pytest.importorskip("zarr")
    model, _ = counted_model()
    step = ada.DA(model=model, max_calls=300)
    result = sample(step, model, tune=100, draws=400, trace=zarr.ZarrTrace(draws_per_chunk=100))
    assert 100 <= draws(result).shape[1] < 300


@pytest.mark.parametrize("cap", [0, 2.5, "many", 40])
def test_a_bad_cap_is_refused_before_any_call(cap):
    model, function = counted_model()
    with pytest.raises((TypeError, ValueError), match="max_calls="):
        sample(ada.ADA(model=model, max_calls=cap), model)
    assert function.calls == 0


def test_a_cap_is_refused_where_another_step_makes_calls_too():
    with pm.Model(), pytest.raises(ValueError, match="max_calls="):
        ada.BlackBox("y", lambda a, b: -(a**2) - b**2, a := pm.Normal("a"), pm.Normal("b"))
        ada.DA([a], max_calls=400)
