"""Solvers: their posteriors, their calls, and what a run records of them."""

import contextlib
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from linear_solver import DESIGN, MEASURED, NOISE, Linear, exact, linear_model, with_a_gap
from pytensor.compile.ops import wrap_py
from scipy import stats
from support import FIXTURES, WrongAnswerError, assert_moments, draws, grid_moments, sample, stat

import pymc_ada as ada
from pymc_ada.model.target import Target
from pymc_ada.surrogates.emulator import Emulator

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
FEW_CALLS = 300  # For 1,000 draws. A log-likelihood of one number takes more for its search alone.


def declared(solver, **options):
    return lambda x: ada.Solver("curve", solver, x, **options)


def counted(result):
    return stat(result, "calls_so_far")[:, -1].sum()


def predictions(result):
    return draws(result) @ DESIGN.T


@pytest.mark.pymc5
def test_ada_learns_a_solver_and_nothing_calls_it_twice():
    with linear_model(declared(solver := Linear())) as model:
        result = sample(ada.ADA(), chains=2)
        assert solver.calls == counted(result) < FEW_CALLS
        pm.compute_log_likelihood(result, progressbar=False)
        predictive = pm.sample_posterior_predictive(
            result, model, var_names=["y"], random_seed=1, progressbar=False
        )
    assert solver.calls == counted(result)
    assert_moments(draws(result), *exact())
    np.testing.assert_allclose(draws(result, "curve"), predictions(result), atol=0.01)
    assert result.attrs["ada_solver_results"] == "emulated" and ada.diagnose(result).is_trusted
    pointwise = stats.norm.logpdf(MEASURED, draws(result, "curve"), NOISE)
    np.testing.assert_allclose(result["log_likelihood"]["y"], pointwise)
    residuals = predictive["posterior_predictive"]["y"].values - predictions(result)
    assert_moments(residuals, np.zeros(len(MEASURED)), NOISE)


@pytest.mark.slow
@pytest.mark.pymc5
def test_da_records_true_results_in_any_process_and_from_a_checkpoint(tmp_path):
    def run(count=150, checkpoint=None, executor=None, **options):
        step = ada.DA(checkpoint=checkpoint, executor=executor)
        return sample(step, tune=100, draws=count, chains=2, **options)

    with linear_model(declared(solver := Linear())), ThreadPoolExecutor(2) as pool:
        first = run()
        assert solver.calls == counted(first)
        others = [run(cores=2), run(executor=pool)]
        run(100, path := tmp_path / "run.sqlite")
        before = solver.calls
        others.append(run(checkpoint=path))
    assert solver.calls - before < 2 * 50 + 5
    assert "ada_solver_results" not in first.attrs
    np.testing.assert_allclose(draws(first, "curve"), predictions(first), atol=1e-12)
    for other in others:
        np.testing.assert_array_equal(draws(other, "curve"), draws(first, "curve"))


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_a_biased_emulator_misleads_only_the_step_that_does_not_check_it(step):
    def shifted(*fields):
        emulator = Emulator(*fields)
        return emulator._replace(level=emulator.level + 0.1 * DESIGN[:, 0])

    unchecked = mock.patch("pymc_ada.tuning.learner._error", return_value=0.0)
    with linear_model(declared(Linear())), unchecked:
        with mock.patch("pymc_ada.surrogates.emulator.Emulator", shifted):
            with mock.patch(
                "pymc_ada.tuning.tuner.SurrogateChecks.after", lambda *given: given[-1]
            ):
                result = sample(step(), draws=1500)
    with pytest.raises(WrongAnswerError) if step is ada.ADA else contextlib.nullcontext():
        assert_moments(draws(result), *exact())


@pytest.mark.slow
def test_a_tail_at_the_edge_of_a_prior_is_learnt_from_counts():
    times, counts = np.arange(1.0, 7.0), np.array([18, 25, 19, 23, 27, 21])

    def saturation(rate):
        return 22 * -np.expm1(-rate * times)

    with pm.Model():
        rate = pm.Uniform("rate", 0, 5)
        pm.Poisson("y", ada.Solver("curve", saturation, rate), observed=counts)
        result = sample(ada.ADA(), draws=2000)
    grid = np.linspace(1e-3, 5, 2000)
    log_density = stats.poisson.logpmf(counts, saturation(grid[:, None])).sum(1)
    assert_moments(draws(result, "rate"), *grid_moments(grid, log_density))
    assert counted(result) < FEW_CALLS


@pytest.mark.slow
def test_a_solver_that_could_not_be_learnt_is_doubted():
    with linear_model(declared(lambda x: DESIGN @ x + 0.25 * np.sin(1e4 * DESIGN @ x))):
        found = ada.diagnose(sample(ada.DA(), draws=1500, initvals={"x": exact()[0]}))
    assert not found.is_trusted and "could not learn the solver" in " ".join(found.problems)


def with_a_black_box_beside(solve):
    x = pm.Normal("x", shape=2)
    pm.Normal("y", solve(x)[:3], NOISE, observed=MEASURED[:3])
    ada.BlackBox("rest", lambda x: -0.5 * (((DESIGN @ x - MEASURED)[3:] / NOISE) ** 2).sum(), x)


def with_a_deterministic(solve):
    curve = solve(pm.Normal("x", shape=2))
    pm.Deterministic("doubled", 2 * curve)
    pm.Normal("y", curve, NOISE, observed=MEASURED)


def with_a_second_observation(solve):
    curve = solve(pm.Normal("x", shape=2))
    pm.Normal("y", curve[:3], NOISE, observed=MEASURED[:3])
    pm.Normal("left_out", curve[3:], NOISE, observed=MEASURED[3:])
    return {"expensive": ["y"]}


def handed_to_a_black_box(solve):
    curve = solve(pm.Normal("x", shape=2))
    pm.Normal("y", curve[:3], NOISE, observed=MEASURED[:3])
    ada.BlackBox("rest", lambda y: -0.5 * (((y - MEASURED)[3:] / NOISE) ** 2).sum(), curve)


@pytest.mark.slow
@pytest.mark.parametrize(
    "declare",
    [
        with_a_black_box_beside,
        with_a_deterministic,
        with_a_second_observation,
        handed_to_a_black_box,
    ],
)
def test_every_call_of_an_op_is_counted(declare):
    with pm.Model():
        options = declare((solver := Linear()).as_op())
        result = sample(ada.ADA(**options or {}), chains=2)
    assert solver.calls == counted(result) < 1.5 * FEW_CALLS
    assert_moments(draws(result), *exact())
    if declare is with_a_deterministic:
        np.testing.assert_allclose(draws(result, "doubled"), 2 * predictions(result), atol=0.01)


@pytest.mark.slow
@pytest.mark.pymc5
def test_missing_data_are_drawn_from_the_recorded_results():
    with linear_model((solver := Linear()).as_op(), with_a_gap()):
        result = sample(ada.ADA(), chains=2)
    assert solver.calls < counted(result) + 5 < FEW_CALLS  # PyMC's own starts call it.
    assert_moments(draws(result), *exact(~np.isnan(with_a_gap())))
    assert_moments(draws(result, "y")[..., 2] - predictions(result)[..., 2], 0.0, NOISE)


@pytest.mark.slow
def test_missing_counts_need_no_other_step():
    with pm.Model():
        level = ada.Solver("level", lambda x: np.full(4, x), pm.Gamma("x", 2, 1))
        pm.Poisson("y", level, observed=np.array([3, np.nan, 5, 4]))
        result = sample(ada.ADA(), draws=1500)
    assert_moments(draws(result), 14 / 4, np.sqrt(14) / 4)
    assert_moments(draws(result, "y_unobserved"), 14 / 4, np.sqrt(14 / 4 + 14 / 16))


@pytest.mark.slow
def test_recorded_results_serve_another_model_only_if_a_call_confirms_them():
    with linear_model(declared(Linear())):
        result = sample(ada.ADA(), tune=100, draws=200, idata_kwargs={"log_likelihood": True})
    for factor, calls in (1, 1), (2, 201):
        solver = Linear()
        with linear_model(declared(lambda x, k=factor, f=solver: k * f(x))):
            found = pm.compute_log_likelihood(result, extend_inferencedata=False, progressbar=False)
        expected = stats.norm.logpdf(MEASURED, factor * predictions(result), NOISE)
        np.testing.assert_allclose(found["y"], expected, atol=0.05)
        assert solver.calls == calls


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra",
    [lambda x: max(x[0] - 1.2, 0.0), lambda x: x[0] if x[0] > 1 else np.nan],
    ids=["kink", "nan"],
)
def test_an_ignored_output_that_cannot_be_emulated_is_called_for(extra, warned):
    @wrap_py([pt.dvector], [pt.dvector, pt.dscalar])
    def solve(x):
        return DESIGN @ x, np.array(extra(x))

    with linear_model(lambda x: pm.Deterministic("curve", solve(x)[0])):
        assert stat(sample(ada.ADA(), tune=100, draws=100), "is_emulated").mean() > 0.5
    with pm.Model():
        curve, other = solve(pm.Normal("x", shape=2))
        pm.Deterministic("extra", other)
        pm.Normal("y", curve, NOISE, observed=MEASURED)
        result = sample(ada.ADA(), tune=100, draws=100)
    np.testing.assert_array_equal(draws(result, "extra")[0], list(map(extra, draws(result)[0])))
    assert any("its emulator is not sure" in text for text in warned())


@pytest.mark.slow
def test_what_is_computed_from_a_solver_gets_real_results_from_the_start():
    with linear_model(declared(Linear())) as model:
        ada.Solver("checked", np.asarray_chkfinite, model["curve"])
        starts = [{"x": np.zeros(2)}, {"x": np.ones(2)}]
        options = {"chains": 2, "initvals": starts, "discard_tuned_samples": False}
        tuning = sample(ada.DA(), tune=50, draws=5, **options)["warmup_posterior"]
    np.testing.assert_allclose(tuning["checked"], tuning["x"].values @ DESIGN.T, atol=1e-12)


@pytest.mark.slow
def test_twenty_subjects_each_have_a_solver():
    shifts, solver = np.linspace(-1, 1, 20), Linear()
    solve = solver.as_op()
    with pm.Model():
        x = pm.Normal("x", shape=(20, 2))
        for k, shift in enumerate(shifts):
            pm.Normal(f"y{k}", solve(x[k]) + shift, NOISE, observed=MEASURED + shift)
        result = sample(ada.ADA(), draws=600)
    assert solver.calls == 20 * counted(result) < 20 * 400
    assert_moments(draws(result)[:, :, ::9], *(np.tile(moment, 3) for moment in exact()))


@pytest.mark.slow
def test_solvers_in_a_row_with_several_results():
    @wrap_py([pt.dvector], [pt.dvector, pt.dvector])
    def halves(x):
        return DESIGN[:3] @ x, DESIGN[3:] @ x

    with pm.Model():
        first, second = halves(pm.Normal("x", shape=2))
        second = ada.Solver("negated", np.negative, second)
        pm.Normal("y", pt.concatenate([first, -second]), NOISE, observed=MEASURED)
        result = sample(ada.ADA(), draws=1000)
    assert_moments(draws(result), *exact())
    assert counted(result) < FEW_CALLS and stat(result, "ada_solvers").max() == 2


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_named_tensor_is_a_solver():
    def looped(x):
        rows, _ = pytensor.scan(lambda row, x: row @ x, sequences=[DESIGN], non_sequences=[x])
        return pm.Deterministic("curve", rows)

    with linear_model(looped):
        result = sample(ada.ADA(expensive="curve"), draws=1000)
    assert_moments(draws(result), *exact())
    np.testing.assert_allclose(draws(result, "curve"), predictions(result), atol=0.01)
    assert counted(result) < FEW_CALLS and result.attrs["ada_solver_results"] == "emulated"


@pytest.mark.slow
def test_a_solver_beside_a_state_space():
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Normal("y", ada.Solver("curve", Linear(), x)[:5], NOISE, observed=MEASURED[:5])
        level = DESIGN[5] @ x
        ada.StateSpace(
            "series",
            initial=0.0,
            transition=lambda: pm.Normal.dist(level, 0.3),
            observation=lambda x: pm.Normal.dist(x, 0.4),
            observed=MEASURED[5:],
            particles=128,
        )
        result = sample(ada.DA(), draws=1000)
    assert_moments(draws(result), *exact())
    np.testing.assert_allclose(draws(result, "curve"), predictions(result), atol=1e-12)


@pytest.mark.slow
def test_pymcs_own_step_pays_nothing_for_the_noise():
    with pm.Model():
        x, sigma = pm.Normal("x", shape=2), pm.HalfNormal("sigma")
        pm.Normal("y", ada.Solver("curve", solver := Linear(), x), sigma, observed=MEASURED)
        result = sample([pm.Metropolis([x]), pm.Slice([sigma])], tune=0, draws=100)
    assert solver.calls < 2 * 100 + 10
    np.testing.assert_allclose(draws(result, "curve"), predictions(result), atol=1e-12)


@pytest.mark.slow
def test_a_steps_surrogate_serves_another_step():
    with linear_model(Linear().as_op()):
        sample(first := ada.DA(), tune=80, draws=1)
        result = sample(ada.DA(surrogate=first.surrogate), tune=80, draws=50)
    assert stat(result, "accepted").mean() > 0.8


def test_a_copied_model_whose_deterministics_are_bare_can_be_sampled():
    with linear_model(declared(Linear())) as model:
        pm.Deterministic("constant", pt.constant(1.0))
    with model.copy():
        result = sample(pm.Metropolis(), tune=0, draws=5)
    np.testing.assert_allclose(draws(result, "curve"), predictions(result), atol=1e-12)


def test_arrays_may_lie_at_any_byte_as_dasks_do():
    def shifted(x):
        return np.frombuffer(b"." + x.tobytes(), offset=1)

    likelihood = Target(linear_model(declared(lambda x: DESIGN @ x))).split.likelihood()
    found = likelihood([[shifted(np.ones(2))]], (0,))
    assert found.value == pytest.approx(stats.norm.logpdf(MEASURED, DESIGN.sum(1), NOISE).sum())


def test_an_op_that_gives_a_log_likelihood_is_not_emulated():
    def learns(use):
        with pm.Model() as model:
            pm.Potential("fit", use(Linear().as_op()(pm.Normal("x", shape=2))))
        return Target(model).structure.solver_inputs() is not None

    assert not learns(lambda values: 0.5 * values.sum() - 3)
    assert learns(lambda values: -((values - MEASURED) ** 2).sum())


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["nan", "raise and hang"])
def test_calls_that_fail_are_rejected(failure):
    def fragile(x):
        if x[0] < -0.3 and failure == "nan":
            return np.nan
        if -0.3 > x[0] > -0.32:
            time.sleep(100)
        if x[0] < -0.3 or not x.any():
            raise ArithmeticError("the step size underflowed")
        return DESIGN @ x

    options = {} if failure == "nan" else {"timeout": 2, "on_error": "reject"}
    with linear_model(declared(lambda x: fragile(x + 1e-9 * (failure == "nan")), **options)):
        result = sample(ada.DA(), draws=600)
    assert_moments(draws(result), *exact())
    assert stat(result, "faults_so_far").max() > 0


@pytest.mark.parametrize(
    "solver, options, error, message",
    [
        (lambda x: DESIGN * x, {}, TypeError, r"shape \(6, 2\).*Pass shape=\(6, 2\)"),
        (lambda x: DESIGN @ x, {"shape": 5}, TypeError, r"declared to be of shape \(5,\)"),
        (lambda x: None, {}, TypeError, "returned None"),
        (lambda x: (x, DESIGN @ x), {}, TypeError, "a tuple.*np.concatenate"),
        (lambda x: 1j * DESIGN @ x, {}, TypeError, "complex"),
        (lambda x, rng: DESIGN @ x, {}, TypeError, "must not be random.*BlackBox"),
        (lambda x: x, {"shape": 0}, ValueError, "shape=0 is not allowed"),
        (lambda x: x, {"dims": "time"}, ValueError, "add .'time'. to the model's coords"),
    ],
)
def test_a_wrong_result_is_refused(solver, options, error, message):
    with pytest.raises(error, match=message), pm.Model():
        curve = ada.Solver("curve", solver, np.ones(2), **options)
        curve.owner.inputs[0].owner.op.solve([np.ones(2)])


@pytest.mark.slow
def test_a_run_refuses_a_random_solver_and_one_that_does_not_fit_the_data():
    rng, cases = np.random.default_rng(0), {}
    cases["Solver 'curve' is random.*BlackBox"] = lambda x: rng.normal(DESIGN @ x)
    cases[r"'curve' of shape \(5,\)\. Check"] = lambda x: DESIGN[1:] @ x
    cases["returned NaN.*pass shape="] = lambda x: np.nan
    for message, solver in cases.items():
        with linear_model(declared(solver)), pytest.raises(ValueError, match=message):
            sample(ada.DA())


@pytest.mark.slow
def test_too_many_inputs_are_refused_without_a_call():
    with pm.Model():
        field = ada.Solver("field", pytest.fail, pm.Normal("x", shape=201))
        pm.Normal("y", field, observed=np.zeros(3))
        with pytest.raises(ValueError, match="'field' depends on 201 parameters.*at most 200"):
            ada.DA()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, make",
    [
        ("checkpoint_v7_op.sqlite", lambda: linear_model(Linear().as_op(), with_a_gap())),
        ("checkpoint_v8.sqlite", lambda: linear_model(declared(Linear()))),
    ],
)
def test_a_stored_run_of_a_solver_resumes_and_trains(name, make, tmp_path):
    path = shutil.copy(FIXTURES / name, tmp_path)
    with contextlib.closing(sqlite3.connect(path)) as db:
        rows = db.execute("SELECT point FROM draws WHERE NOT tuning ORDER BY iteration").fetchall()
    with make():
        resumed = sample(ada.DA(checkpoint=path), tune=40, draws=80)
        trained = sample(ada.DA(training=path), tune=0, draws=20)
    np.testing.assert_array_equal(draws(resumed)[0, :60], [np.frombuffer(x)[:2] for [x] in rows])
    assert stat(trained, "accepted").mean() > 0.5
    if "curve" in resumed["posterior"]:
        np.testing.assert_allclose(draws(resumed, "curve"), predictions(resumed), atol=1e-12)


def test_the_stored_format_says_that_its_results_were_emulated():
    assert ada.read_run(FIXTURES / "run_v7.nc")._kept_results
    assert ada.diagnose(FIXTURES / "run_v7.nc").is_trusted


@pytest.mark.parametrize("tune", [1, 500])
def test_data_that_the_model_cannot_give_are_named_long_before_the_search_gives_up(tune, caplog):
    def solve(rate):
        said.append(caplog.text)
        return np.exp(-rate * np.arange(3))

    said = []
    with pm.Model(), pytest.raises(ValueError, match="No start.*'y': returned -inf.*a zero"):
        curve = ada.Solver("curve", solve, pm.LogNormal("rate"))
        pm.LogNormal("y", np.log(curve), 0.1, observed=[1.0, 0.4, 0.0])
        sample(ada.ADA(), tune=tune, chains=2)
    assert "'y': returned -inf" in said[120] and len(said) > 1000
    assert caplog.text.count("None of the first") == 1


@pytest.mark.parametrize("is_recorded", [False, True])
def test_a_result_that_changes_its_length_is_named(is_recorded, caplog):
    with pm.Model():
        curve = ada.Solver("curve", lambda x: np.full(3 + (x > 0.5), x), pm.Normal("x"))
        pm.Normal("y", curve[-1], 1, observed=1.0)
        if is_recorded:
            with pytest.raises(ValueError, match=r"'curve' returned shape \(4,\).*return np.nan"):
                sample(ada.DA(), tune=100)
        else:
            result = sample(ada.PMCMC(), tune=200, draws=2000, var_names=["x"])
            assert_moments(draws(result), 0.5, 0.5**0.5)
    assert caplog.text.count("Solver 'curve' returned an array of shape") == 1
