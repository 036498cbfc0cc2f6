"""The steps as parts of pm.sample."""

import pickle
import random
import threading

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from support import (
    MEAN,
    SD,
    Counted,
    Gaussian,
    assert_moments,
    draws,
    gaussian_series,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.compiler.tape import Tape
from pymc_ada.mcmc.batch import InBatches
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.proposal import Variates
from pymc_ada.model.target import Target
from pymc_ada.steps.progress import _LiveColumn
from pymc_ada.tuning.tuner import Tuner

pytestmark = pytest.mark.pymc5
STEPS = [ada.PMCMC, ada.MCWM, ada.DA, ada.ADA]


@pytest.fixture(scope="module")
def filtered():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        sds = pm.HalfNormal("x", 1, dims="side")
        pm.Deterministic("ratio", sds[0] / sds[1])
        gaussian_series(Gaussian(10).simulate(), q=sds[0], r=sds[1] + 0.3, particles=100)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_a_seed_fixes_the_draws_sequential_parallel_and_on_reuse(filtered, step):
    with filtered:
        method = step()
        runs = [sample(method, tune=250, draws=50, chains=2, cores=cores) for cores in (1, 2, 1)]
        other = sample(method, tune=250, draws=50, seed=2)
    for run in runs[1:]:
        np.testing.assert_array_equal(draws(run), draws(runs[0]))
    first, second = draws(runs[0])
    assert not np.isin(first, second).any() and not np.isin(first, draws(other)).any()
    assert list(runs[0]["posterior"]["side"].values) == ["left", "right"]
    np.testing.assert_allclose(draws(runs[0], "ratio")[0], first[:, 0] / first[:, 1])
    for holder in (runs[1], runs[1]["posterior"], runs[1]["sample_stats"]):
        assert holder.attrs["ada_inference"] == (
            "exact" if step in (ada.PMCMC, ada.DA) else "approximate"
        )
    assert len(az.summary(runs[1])) == 3


@pytest.mark.slow
def test_spawn_gives_the_same_draws(filtered):
    with filtered:
        step = ada.ADA(training=sample(ada.PMCMC(), tune=200))
        runs = [
            sample(step, tune=40, draws=40, chains=2, **how)
            for how in ({}, {"cores": 2, "mp_ctx": "spawn"})
        ]
    np.testing.assert_array_equal(*map(draws, runs))


def uses_global_random_state(model):
    def states():
        return pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002

    np.random.random()  # noqa: NPY002  The next draw then only moves a position, not the key.
    before = states()
    sample(ada.ADA(model=model), model, tune=250, draws=20)
    return states() != before


def test_no_global_random_state_is_used(filtered):
    assert not uses_global_random_state(filtered)


@pytest.mark.parametrize("draw", [np.random.random, random.random])
def test_that_check_notices_one_global_draw(filtered, draw, monkeypatch):
    finish = Tuner.finish
    monkeypatch.setattr(Tuner, "finish", lambda self: (draw(), finish(self))[1])
    assert uses_global_random_state(filtered)


@pytest.mark.parametrize("step", STEPS)
def test_every_call_is_counted(step):
    calls = []

    def loglik(x, rng):
        calls.append(x)
        return with_noise(0.5)(x, rng)

    with normal_model(loglik):
        result = sample(step(), tune=300, draws=200, discard_tuned_samples=False)
    tuning = int(result["warmup_sample_stats"]["likelihood_calls"].sum())
    assert tuning + stat(result, "likelihood_calls").sum() == len(calls)
    assert ada.compare({"run": result})["training_calls"].item() == tuning


def test_the_record_holds_every_proposal_and_both_estimates():
    with normal_model():
        result = sample(ada.PMCMC(), tune=100, draws=100)
    run = ada.read_run(result)
    np.testing.assert_allclose(run.loglik, list(map(normal_loglik, run.proposals)))
    np.testing.assert_allclose(run.compared_loglik, list(map(normal_loglik, run.origins)))
    accepted = stat(result, "accepted")[0, :, None] > 0
    np.testing.assert_array_equal(draws(result)[0], np.where(accepted, run.proposals, run.origins))


def test_the_likelihood_is_never_called_where_the_prior_is_zero():
    def loglik(x):
        assert x > 0
        return -x

    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Exponential("x", 1, default_transform=None))
        assert_moments(draws(sample(ada.ADA(), draws=3000)), 0.5, 0.5)


def adapts_after_tuning(step, monkeypatch):
    """Whether the move that the chain is given ever answers the same questions differently."""

    def asking(chain, move, *args):
        if chain.iteration >= 200 and chain.iteration % 25 == 0:
            own = (move.subchain, move.plain) if isinstance(move, InBatches) else (move, move)
            proposals = [own[k % 2](MEAN, Variates.of(np.random.default_rng(k))) for k in range(60)]
            answers.append(repr([(*p.point, *p[1:]) for p in proposals]))
        return advance(chain, move, *args)

    answers, advance = [], Chain.advance
    monkeypatch.setattr(Chain, "advance", asking)
    with normal_model(with_noise(0.5)):
        sample(step(), tune=200, draws=101)
    assert len(answers) == 5
    return len(set(answers)) > 1


@pytest.mark.parametrize("step", STEPS)
def test_nothing_adapts_after_tuning(step, monkeypatch):
    assert not adapts_after_tuning(step, monkeypatch)


def test_that_check_notices_a_move_that_changes_in_place(monkeypatch):
    def adapting(tuner):
        if tuner.move is not None:
            tuner.move.plain.step_root[:] *= 1.0001
        return advance(tuner)

    advance = Tuner.advance
    monkeypatch.setattr(Tuner, "advance", adapting)
    assert adapts_after_tuning(ada.DA, monkeypatch)


def test_more_draws_leave_the_first_ones_as_they_were():
    with normal_model():
        short, long = (draws(sample(ada.DA(), tune=200, draws=n)) for n in (50, 100))
    np.testing.assert_array_equal(short, long[:, :50])


def test_an_existing_black_box_op_works_unchanged():
    counted = Counted()
    op = wrap_py([pt.dvector], [pt.dscalar])(lambda x: np.array(counted(x)))
    with pm.Model():
        pm.Potential("fit", op(pm.Normal("x", 0, 2, shape=2)))
        result = sample(ada.DA())
    assert_moments(draws(result), MEAN, SD)
    assert counted.calls == stat(result, "calls_so_far").max()


def test_the_progress_bar_shows_acceptance_and_calls(monkeypatch):
    shown, render = {}, _LiveColumn.render

    def watched(column, task):
        text = render(column, task)
        shown[column.get_table_column().header] = str(text)
        return text

    monkeypatch.setattr(_LiveColumn, "render", watched)
    monkeypatch.setenv("COLUMNS", "200")  # A narrow terminal leaves out the acceptance.
    with normal_model():
        result = sample(ada.DA(), tune=60, draws=10, progressbar=True)
    assert int(shown["Calls"]) == stat(result, "calls_so_far").max()
    assert shown["Phase"] == "ready" and float(shown["Error"]) < 0.1
    assert float(shown["Accept rate"]) == pytest.approx(stat(result, "accepted").mean())


@pytest.mark.parametrize("step", [lambda: None, pm.Metropolis, pm.Slice, pm.DEMetropolisZ])
def test_pymcs_own_steps_refuse_a_noisy_likelihood(step):
    with normal_model(with_noise(1)), pytest.raises(TypeError, match=r"ada\.DA\(\)"):
        sample(step(), tune=5, draws=5)


def test_pymcs_own_steps_work_on_an_exact_black_box():
    with normal_model():
        assert_moments(draws(sample(pm.Slice(), tune=100)), MEAN, SD)


def test_another_method_may_not_move_an_input_of_a_noisy_likelihood():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        ada.BlackBox("fit", lambda a, b, rng: 0.0, a, b)
        with pytest.raises(ValueError, match=r"leaves its inputs \['b'\]"):
            ada.PMCMC([a])
        with pytest.raises((TypeError, ValueError), match="wrong posterior"):
            sample([ada.PMCMC(), pm.Metropolis([b])], tune=20, draws=20)


def test_too_many_parameters_get_a_message():
    with pm.Model(), pytest.raises(ValueError, match="31 parameters.*at most 30"):
        ada.BlackBox("fit", lambda x: 0.0, pm.Normal("x", shape=31))
        ada.DA()


@pytest.mark.parametrize(
    "option",
    [
        {"subchain": 0},
        {"beta_mh": 1.5},
        {"training_budget": 0},
        {"refresh": "no"},
        {"selector": "forest"},
        {"surrogate": "gp"},
        {"expensive": "nothing"},
        {"executor": 4},
        {"checkpoint": 3},
        {"training": [1, 2]},
    ],
    ids=lambda option: next(iter(option)),
)
def test_bad_options_are_named(option):
    with normal_model(), pytest.raises((ValueError, TypeError), match=f"{next(iter(option))}="):
        ada.ADA(**option)


def test_an_exception_propagates_with_the_parameters():
    with normal_model(lambda x: 1 / 0), pytest.raises(ZeroDivisionError) as caught:
        sample(ada.PMCMC())
    assert "x=[0.0, 0.0]" in caught.value.__notes__[0]


def test_no_finite_start_names_the_time_and_the_function():
    with pm.Model(), pytest.raises(ValueError, match="No start.*`transition` gave NaN at time 3"):
        a = pm.Normal("a")
        gaussian_series(np.zeros(5), transition=lambda x, t: pm.Normal.dist(a + pt.log(1.5 - t), 1))
        sample(ada.DA())


def test_a_black_box_that_cannot_be_pickled_says_so_under_spawn():
    lock = threading.Lock()
    with (
        normal_model(lambda x: lock and 0.0),
        pytest.raises(TypeError, match="cannot be pickled.*cores=1"),
    ):
        sample(ada.PMCMC(), chains=2, cores=2, mp_ctx="spawn")


@pytest.mark.parametrize("returned", [None, np.zeros(3), "1.0"])
def test_a_black_box_must_return_one_number(returned):
    with pytest.raises(TypeError, match="return one number"):
        ada.compile_loglik(normal_model(lambda x: returned))({"x": [0, 0]}, None)


def test_common_priors_compile_to_what_pymc_computes():
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        scale = pm.HalfCauchy("scale", pm.Data("width", 2.0))
        pm.Normal("normal", 0, scale, dims="k")
        pm.TruncatedNormal("cut", 1, 0.5, lower=0)
        pm.StudentT("t", 4, mu=0, sigma=1)
        pm.Beta("beta", 2, 3)
        pm.InverseGamma("inverse", 2, 3)
        pm.Uniform("uniform", 0, scale)
        pm.Dirichlet("simplex", np.ones(3))
        pm.MvNormal("joint", np.zeros(2), cov=[[1, 0.5], [0.5, 2]])
        ada.BlackBox("fit", lambda scale: 0.0, scale)
    target = Target(model)
    tape = target.prior.whole_inputs().prior
    assert isinstance(tape, Tape)
    for point in np.random.default_rng(0).normal(0, 2, (50, len(target.labels))):
        assert tape(point)[0] == pytest.approx(target.prior(point))
