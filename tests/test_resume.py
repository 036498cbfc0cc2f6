"""Checkpoints that the present tuning or arithmetic cannot replay."""

import contextlib
import functools
import sqlite3

import numpy as np
import pymc as pm
import pytest
from linear_solver import MEASURED, NOISE, Linear, exact
from support import (
    FIXTURES,
    MEAN,
    SD,
    STORED_SERIES,
    alter_tuning,
    assert_moments,
    departures,
    draws,
    gaussian_series,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada
from pymc_ada.filtering import particle_filter
from pymc_ada.reuse import checkpoint_match
from pymc_ada.surrogates import whitening
from pymc_ada.tuning.search import multistart

STEPS = [ada.PMCMC, ada.MCWM, ada.DA, ada.ADA]


class Cut(Exception):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


def query(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute(sql).fetchall()


def stored_chains(path):
    chains = {}
    for chain, point in query(path, "SELECT chain, point FROM draws ORDER BY chain, iteration"):
        chains.setdefault(chain, []).append(np.frombuffer(point))
    return sorted(map(np.array, chains.values()), key=len, reverse=True)


def whole(result, name="x", group="posterior"):
    return np.concatenate([result[g][name].values for g in (f"warmup_{group}", group)], axis=1)


def run(step, path, cut_at=None, **arguments):
    """`cut_at` is a chain and an iteration."""

    def cut(trace, draw):
        if (draw.chain, draw.draw_idx) == cut_at:
            raise Cut

    arguments = {"tune": 250, "draws": 100, "discard_tuned_samples": False} | arguments
    with pytest.raises(Cut) if cut_at else contextlib.nullcontext():
        return sample(step(checkpoint=path), callback=cut, **arguments)


def alter_arithmetic(monkeypatch):
    """Returns the relative change of the likelihood."""
    root = whitening.root
    monkeypatch.setattr(whitening, "root", lambda covariance: root(covariance) * (1 + 1e-8))
    return 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("alter", [alter_tuning, alter_arithmetic])
@pytest.mark.parametrize(
    "iteration",
    [8, pytest.param(150, marks=pytest.mark.long), 300],
    ids=["search", "tuning", "sampling"],
)
@pytest.mark.parametrize("step", STEPS)
def test_an_altered_run_keeps_its_draws_and_ends_at_the_posterior(
    step, iteration, alter, path, monkeypatch, warned
):
    """Of three chains, one has ended, one is cut off, and one has not begun."""
    with normal_model():
        run(step, path, (1, iteration), chains=3)
    before = stored_chains(path)
    evaluated = {row[0] for row in query(path, "SELECT point FROM evaluations")}
    factor, calls = 1 + (alter(monkeypatch) or 0), []
    with normal_model(lambda x: calls.append(x.tobytes()) or factor * normal_loglik(x)):
        result = run(step, path, chains=3, draws=900)

    assert list(map(len, before)) == [350, iteration + 1]
    for stored, returned in zip(before, whole(result)):
        np.testing.assert_array_equal(returned[: len(stored)], stored)
    assert evaluated.intersection(calls) == {calls[0]}  # The check of the function.
    assert warned() == departures(warned) and len(warned()) == 1
    assert_moments(draws(result), MEAN, SD)
    if step in (ada.DA, ada.ADA):
        assert (stat(result, "accepted")[:, -500:].mean(1) > 0.8).all()


@pytest.mark.slow
@pytest.mark.parametrize("iteration", [8, 150, 300], ids=["search", "tuning", "sampling"])
@pytest.mark.parametrize("step", [ada.PMCMC, ada.DA])
def test_a_noisy_run_goes_on_exactly_and_can_itself_be_resumed(
    step, iteration, path, monkeypatch, warned
):
    copy = path.with_name("copy.sqlite")
    with normal_model(with_noise(0.8)):
        run(step, path, (0, iteration))
        query(path, f"VACUUM INTO '{copy}'")
        alter_tuning(monkeypatch)
        result = run(step, path, draws=3000)
        run(step, copy, (0, iteration + 40), draws=3000)
        again = run(step, copy, draws=200)
    assert_moments(draws(result), MEAN, SD)
    np.testing.assert_array_equal(whole(again), whole(result)[:, :450])
    assert query(copy, "SELECT iteration FROM continuations") == [(iteration + 1,)]


def test_stats_and_the_accepted_estimate_come_back_as_stored(path, monkeypatch):
    with normal_model(with_noise(0.8)):
        first = run(ada.DA, path, draws=50)
        alter_tuning(monkeypatch)
        second = run(ada.DA, path, draws=51)
    for name in first["sample_stats"].data_vars:
        stored, returned = (whole(result, name, "sample_stats") for result in (first, second))
        np.testing.assert_array_equal(returned[:, :-1], stored, err_msg=name)
    [held] = stat(first, "proposal_loglik")[stat(first, "proposal:x[0]") == draws(first)[0, -1, 0]]
    assert stat(second, "compared_loglik")[0, -1] == held


@pytest.mark.slow
def test_parallel_chains_go_on_as_sequential_ones_do(path, monkeypatch):
    copy = path.with_name("copy.sqlite")
    with normal_model(with_noise(0.5)):
        run(ada.DA, path, (1, 150), chains=2)
        query(path, f"VACUUM INTO '{copy}'")
        alter_tuning(monkeypatch)
        results = [run(ada.DA, p, chains=2, cores=n, draws=150) for p, n in ((path, 1), (copy, 2))]
    np.testing.assert_array_equal(*map(whole, results))


@pytest.mark.slow
def test_other_steps_variables_come_back_with_the_draws(path, monkeypatch):
    def steps(checkpoint):
        return [pm.Metropolis([mu]), ada.DA([x], checkpoint=checkpoint)]

    with pm.Model() as model:
        mu = pm.Normal("mu")
        x = pm.Normal("x", mu, 1)
        ada.BlackBox("fit", lambda x: -0.5 * (x - 3) ** 2, x)
        first = run(steps, path)
        alter_tuning(monkeypatch)
        second = run(steps, path, draws=3000)
    np.testing.assert_array_equal(draws(second, "mu")[:, :100], draws(first, "mu"))
    assert_moments(draws(second), 2, np.sqrt(2 / 3))
    with model, pytest.raises(ValueError, match="another place among the steps"):
        run(lambda checkpoint: steps(checkpoint)[::-1], path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, step, fn, tune",
    [
        ("v1", ada.PMCMC, normal_loglik, 60),
        ("v1_noisy", ada.DA, with_noise(0.8), 150),
        ("v2_noisy", ada.DA, with_noise(0.8), 150),
        ("v3_noisy", ada.DA, with_noise(0.8), 150),
        ("v4_noisy", ada.DA, with_noise(0.8), 150),
    ],
)
def test_every_format_opens_whole(name, step, fn, tune, path, monkeypatch):
    def make_step(checkpoint):
        return step(checkpoint=checkpoint, **{"surrogate": normal_loglik} if step is ada.DA else {})

    path.write_bytes(content := (FIXTURES / f"checkpoint_{name}.sqlite").read_bytes())
    [stored], calls = stored_chains(path), ada.read_run(path).calls
    alter_tuning(monkeypatch)
    with normal_model(fn):
        with pytest.raises(ValueError, match="tune="):
            run(make_step, path, tune=tune + 1)
        assert path.read_bytes() == content
        result, again = (run(make_step, path, tune=tune, draws=n) for n in (2500, 200))
        assert ada.compare({"run": result})["calls"].item() > 2000
        ada.DA(training=again)
    np.testing.assert_array_equal(whole(result)[0, : len(stored)], stored)
    np.testing.assert_array_equal(draws(again), draws(result)[:, :200])
    assert_moments(draws(result), MEAN, SD)
    assert query(path, "PRAGMA user_version") == [(11,)] and ada.read_run(path).calls > calls

    old = {
        key: whole(result, key, "sample_stats")[0, tune : len(stored)]
        for key in ("route", "seconds", "accepted")
    }
    assert (old["route"] == -1).all() == np.isnan(old["seconds"]).all() == (name < "v3")
    np.testing.assert_array_equal(old["accepted"], np.diff(stored[tune - 1 :, 0]) != 0)


def test_the_restarts_of_a_stored_search_come_back(path, monkeypatch):
    path.write_bytes((FIXTURES / "checkpoint_v10.sqlite").read_bytes())
    stored = query(path, "SELECT point, log_posterior FROM restarts ORDER BY number")
    alter_tuning(monkeypatch)
    with normal_model():
        result = run(ada.DA, path, tune=40, draws=20)
    found = np.column_stack(
        [stat(result, f"restart{x}")[0] for x in (":x[0]", ":x[1]", "_log_posterior")]
    )
    expected = [[*np.frombuffer(point), value] for point, value in stored]
    np.testing.assert_array_equal(found[: len(stored)], expected)
    assert len(stored) >= 3 and np.isnan(found[len(stored) :]).all()


def filtered(path, r=0.7, draws=30, y=STORED_SERIES, **options):
    with pm.Model():
        gaussian_series(y, a=pm.Uniform("x", -1, 1), r=r, **options)
        return run(ada.PMCMC, path, tune=60, draws=draws)


@pytest.fixture
def other_release(monkeypatch):
    """One whose filter draws other random numbers."""

    def alter():
        now, streams = checkpoint_match.environment(), particle_filter.new_streams
        monkeypatch.setattr(checkpoint_match, "environment", lambda: now | {"release": "later"})
        monkeypatch.setattr(particle_filter.ParticleFilter, "stream", 99)
        monkeypatch.setattr(
            particle_filter, "new_streams", lambda rng, *rest: streams(rng.spawn(1)[0], *rest)
        )

    return alter


@pytest.mark.slow
@pytest.mark.parametrize("name", ["new", "v2_filter"])
def test_a_filter_that_draws_otherwise_is_told_from_a_changed_model(name, path, other_release):
    if name == "new":
        filtered(path)
    else:
        path.write_bytes((FIXTURES / f"checkpoint_{name}.sqlite").read_bytes())
    [stored], content = stored_chains(path), path.read_bytes()
    with pytest.raises(ValueError, match="function or its data have changed"):
        filtered(path, r=0.71)
    other_release()
    with pytest.raises(ValueError, match="function or its data have changed"):
        filtered(path, r=0.71 if name == "new" else 2.0)
    assert path.read_bytes() == content
    np.testing.assert_allclose(
        whole(filtered(path, draws=50))[0, : len(stored)], np.tanh(stored[:, 0] / 2)
    )


@pytest.mark.parametrize("shift", [0.05, 1, 10])
@pytest.mark.parametrize("name", ["v2_noisy", "v3_noisy"])
def test_a_changed_noisy_function_is_refused_on_any_machine(name, shift, path):
    path.write_bytes((FIXTURES / f"checkpoint_{name}.sqlite").read_bytes())
    with normal_model(lambda x, rng: with_noise(0.8)(x - shift, rng)):
        with pytest.raises(ValueError, match="function or its data have changed"):
            ada.DA(checkpoint=path, surrogate=normal_loglik)


def test_a_wrong_tune_cannot_spoil_a_chain_that_is_behind(path):
    with normal_model():
        first = run(ada.PMCMC, path, chains=2)
        with contextlib.closing(sqlite3.connect(path)) as db, db:
            start = whole(first)[0, 200].tobytes()
            [chain] = db.execute("SELECT chain FROM draws WHERE point = ?", [start]).fetchone()
            db.execute("DELETE FROM draws WHERE chain = ? AND iteration > 100", [chain])
        with pytest.raises(ValueError, match="more than 150 tuning"):
            run(ada.PMCMC, path, chains=2, tune=150)
        np.testing.assert_array_equal(whole(run(ada.PMCMC, path, chains=2)), whole(first))


def test_a_changed_default_is_no_change_by_the_user(path, other_release, monkeypatch):
    first = filtered(path, particles=None)
    other_release()
    monkeypatch.setitem(ada.StateSpace.__kwdefaults__, "particles", 200)
    with pytest.raises(ValueError, match="particle settings"):
        filtered(path, particles=300)
    np.testing.assert_array_equal(
        draws(filtered(path, particles=200, draws=40))[:, :30], draws(first)
    )


@pytest.mark.parametrize(
    "y", [STORED_SERIES, np.nextafter(STORED_SERIES, 9)], ids=["same", "rounded"]
)
def test_a_run_with_the_former_default_filter_resumes(path, y):
    path.write_bytes((FIXTURES / "checkpoint_v3_filter.sqlite").read_bytes())
    [stored] = stored_chains(path)
    for change in ({"r": 0.71}, {"y": STORED_SERIES + 1e-6 * (np.arange(10) == 4)}):
        with pytest.raises(ValueError, match="function or its data have changed"):
            filtered(path, particles=None, **change)
    result = filtered(path, particles=None, draws=50, y=y)
    np.testing.assert_allclose(whole(result)[0, : len(stored)], np.tanh(stored[:, 0] / 2))


@pytest.mark.slow
@pytest.mark.parametrize("iteration", [3, 70])
def test_a_tuned_number_of_particles_survives_a_resume(iteration, path, monkeypatch):
    def tuned(path, cut_at=None, draws=30):
        with pm.Model():
            gaussian_series(STORED_SERIES, a=pm.Uniform("x", -1, 1), particles=None)
            return run(ada.DA, path, cut_at, tune=60, draws=draws)

    tuned(path, (0, iteration))
    resumed, uncut = tuned(path), tuned(None)
    np.testing.assert_array_equal(whole(resumed), whole(uncut))
    alter_tuning(monkeypatch)
    assert np.unique(stat(tuned(path, draws=40), "particles")) == stat(uncut, "particles").max()
    assert ada.read_run(path)._particles == stat(uncut, "particles").max() < 1000


def cut_in(stage, step, path, monkeypatch):
    """An uninterrupted run, and one that is cut in that stage and goes on under another tuning."""
    uncut = run(step, None, draws=600)
    stages = whole(uncut, "stage", "sample_stats")[0]
    place = {"waiting": 240, "sampling": 400}.get(stage)
    run(step, path, (0, place or np.flatnonzero(stages == (stage == "training"))[-1]), draws=600)
    alter_tuning(monkeypatch)
    return uncut, run(step, path, draws=1500)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["search", "training", "waiting", "sampling"])
def test_two_modes_outlast_a_cut_in_any_stage(stage, path, monkeypatch):
    with pm.Model():
        ada.BlackBox("fit", lambda x: -50 * (x**2 - 1) ** 2, pm.Normal("x", initval=0.1))
        _, resumed = cut_in(stage, functools.partial(ada.DA, restarts=25), path, monkeypatch)
    assert stat(resumed, "modes")[0, -1] == 2 and stat(resumed, "restarts")[0, -1] >= 25
    assert_moments(1.0 * (draws(resumed)[:, 200:] < 0), 0.5, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["training", "waiting", "sampling"])
def test_the_doubts_of_a_search_outlast_a_cut(stage, path, monkeypatch):
    monkeypatch.setattr(multistart, "lone_ends", lambda counts, *_: 10 * counts.sum())
    with normal_model():
        uncut, resumed = cut_in(stage, ada.DA, path, monkeypatch)
    for name in ("restarts", "best_ends", "lone_ends", "ada_flags"):
        assert stat(resumed, name)[0, -1] == stat(uncut, name)[0, -1]
    assert "kept finding new local optima" in str(ada.diagnose(resumed))


@pytest.mark.slow
def test_a_training_that_cannot_be_replayed_goes_on_from_its_calls(path, monkeypatch):
    with pm.Model():
        mu = ada.Solver("mu", solver := Linear(), pm.Normal("x", shape=2))
        pm.Normal("y", mu, NOISE, observed=MEASURED)
        uncut, resumed = cut_in("training", ada.ADA, path, monkeypatch)
    assert_moments(draws(resumed), *exact())
    tuning = [x["warmup_sample_stats"]["calls_so_far"].max() for x in (uncut, resumed)]
    assert solver.calls and tuning[1] < tuning[0] + 35
