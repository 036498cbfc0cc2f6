"""What makes a run the same one: its data but for rounding, and any seed that PyMC accepts."""

import contextlib
import shutil
import sqlite3

import numpy as np
import pymc as pm
import pytest
from support import (
    FIXTURES,
    STORED_SERIES,
    draws,
    gaussian_series,
    normal_loglik,
    normal_model,
    sample,
    stat,
)

import pymc_ada as ada
from pymc_ada.evaluation.data_identity import DataIdentity
from pymc_ada.results.format import SKETCH
from pymc_ada.results.reading import sample_stats

LOGS = np.log([3.0, 1.0, 14, 131, 2, 68])


def identity(*arrays):
    return DataIdentity.of(arrays, arrays)


@pytest.mark.parametrize("shape", [(1,), (30,), (40, 3), (100_000,)], ids=str)
def test_rounding_is_no_change_and_a_sixth_digit_is(shape):
    rng = np.random.default_rng(0)
    for _ in range(3 if shape[0] > 100 else 100):
        data = rng.lognormal(0, 1, shape) * 10.0 ** rng.uniform(-12, 12, shape[1:])
        stored, place = identity(data), tuple(rng.integers(shape))
        assert identity(data * (1 + 1e-13 * rng.standard_normal(shape))).matches(stored)
        changed = data.copy()
        changed[place] *= 1 + 1e-6
        others = [changed, 2 * data, -data, np.where(data == data[place], np.nan, data)]
        others += [data[::-1]] * (shape[0] > 1)
        assert not any(identity(other).matches(stored) for other in others)


def test_a_difference_that_is_nearly_zero_may_change_its_sign():
    assert identity([1.0, 2e-16, -np.inf]).matches(identity([1.0, -1e-16, -np.inf]))


def test_the_stored_sketch_keeps_its_formula():
    np.testing.assert_allclose(identity([1.0, -2.0, np.nan]).sketch, [103.370913851, 181.072148724])


def logs_model(y, fn=lambda x, y: -0.5 * ((y - x) ** 2).sum()):
    with pm.Model() as model:
        ada.BlackBox("fit", fn, pm.Normal("x", y.mean(), 3), y)
    return model


def test_a_job_resumes_and_trains_on_a_processor_that_rounds_otherwise(tmp_path):
    def counted(x, y):
        calls.append(x)
        return -0.5 * ((y - x) ** 2).sum()

    path, calls, options = tmp_path / "run.sqlite", [], {"tune": 60, "draws": 30}
    with logs_model(LOGS):
        first = sample(ada.DA(checkpoint=path), **options)
    with logs_model(LOGS * (1 + 1e-15), counted):
        np.testing.assert_array_equal(
            draws(sample(ada.DA(checkpoint=path), **options)), draws(first)
        )
        assert len(calls) == 1
        assert all(ada.DA(training=run).surrogate is not None for run in (first, path))
    with logs_model(LOGS * [1, 1, 1.000001, 1, 1, 1]):
        with pytest.raises(ValueError, match="other data"):
            ada.DA(checkpoint=path)
        assert all(ada.DA(training=run).surrogate is None for run in (first, path))


def without_sketch(result):
    stats = sample_stats(result)
    return {"sample_stats": stats.drop_vars(SKETCH)}


def test_an_older_run_is_judged_by_its_calls(tmp_path):
    with logs_model(LOGS):
        older = without_sketch(sample(ada.PMCMC(), tune=60, draws=200))
    with logs_model(np.nextafter(LOGS, 9)):
        assert ada.DA(training=older).surrogate is not None
    with logs_model(LOGS * [1, 1, 1.000001, 1, 1, 1]):
        assert ada.DA(training=older).surrogate is None  # It is only a warm start.
    path = shutil.copy(FIXTURES / "checkpoint_v3_filter.sqlite", tmp_path)
    with pm.Model():
        gaussian_series(np.nextafter(STORED_SERIES, 9), a=pm.Uniform("x", -1, 1))
        assert ada.DA(training=path).surrogate is not None


def used_generator():
    rng = np.random.default_rng(1)
    rng.spawn(3)
    return rng


SEEDS = {
    "spawned": lambda: np.random.default_rng(1).spawn(2)[1],
    "spawned twice": lambda: np.random.SeedSequence(1).spawn(1)[0].spawn(3)[2],
    "has spawned": used_generator,
    "another generator": lambda: np.random.Generator(np.random.Philox(2)),
}


def seeded(seed, path=None, compound=False, **options):
    with normal_model() as model:
        others = [pm.Metropolis([pm.Normal("other")])] if compound else []
        steps = [*others, ada.DA([model["x"]], checkpoint=path)]
        return sample(steps, seed=seed, tune=60, draws=5, chains=2, **options)


@pytest.mark.parametrize("compound", [False, True])
@pytest.mark.parametrize("name", SEEDS)
def test_any_seed_is_as_good_as_an_integer(name, compound, tmp_path):
    path, starts = tmp_path / "run.sqlite", {"initvals": {"x": [1.0, -1.0]}}
    result = seeded(SEEDS[name](), path, compound, **starts)
    parallel = seeded(SEEDS[name](), None, compound, cores=2, **starts)
    np.testing.assert_array_equal(draws(parallel), draws(result))
    assert stat(result, "origin:x[0]")[0, 0] != stat(result, "origin:x[0]")[1, 0] or compound
    with pytest.raises(ValueError, match="another seed") as caught:
        seeded(1, path, compound, **starts)
    written = str(caught.value).partition("random_seed=")[2].partition(" to pm.sample")[0]
    again = seeded(SEEDS[name]() if "another" in name else eval(written), path, compound, **starts)
    np.testing.assert_array_equal(draws(again), draws(result))


def test_spawned_seeds_search_apart_and_number_their_chains(monkeypatch):
    def run(seed):
        with normal_model(lambda x: points.append(x[0]) or normal_loglik(x)):
            points.clear()
            sample(ada.DA(), seed=seed, tune=60, draws=1, chains=2)
        return set(points)

    points, chains, real = [], [], ada.steps.chain_run.Tuner
    monkeypatch.setattr(ada.steps.chain_run, "Tuner", lambda *a: chains.append(a[-1]) or real(*a))
    first, second = map(run, np.random.default_rng(1).spawn(2))
    assert len(first & second) < len(first) / 2 and chains == [0, 1, 0, 1]


def stored_run(path, y=STORED_SERIES, count=20):
    with logs_model(y):
        return sample(ada.DA(checkpoint=path), seed=SEEDS["spawned"](), tune=40, draws=count)


def test_the_stored_format_with_a_sketch_and_a_spawn_key_opens_whole(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v7.sqlite", tmp_path)
    with contextlib.closing(sqlite3.connect(path)) as db:
        rows = db.execute("SELECT point FROM draws WHERE NOT tuning ORDER BY iteration").fetchall()
    with pytest.raises(ValueError, match="other data"):
        stored_run(path, STORED_SERIES * np.where(np.arange(10) == 7, 1.000001, 1))
    result = stored_run(path, np.nextafter(STORED_SERIES, 9), count=30)
    np.testing.assert_array_equal(draws(result)[0, :20], [np.frombuffer(x)[0] for [x] in rows])


def test_one_chain_of_a_spawned_seed_resumes_from_an_older_checkpoint(tmp_path):
    def run():
        return sample(ada.PMCMC(checkpoint=path), seed=SEEDS["spawned"](), tune=30, draws=5)

    path = tmp_path / "run.sqlite"
    with normal_model():
        first = run()
        with contextlib.closing(sqlite3.connect(path)) as db, db:
            db.execute("DELETE FROM run WHERE key = 'spawn'")
            db.execute("UPDATE run SET value = '[0]' WHERE key = 'place'")
        np.testing.assert_array_equal(draws(run()), draws(first))
