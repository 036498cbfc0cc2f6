import os
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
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
)

import pymc_ada as ada

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and process groups")
@pytest.mark.parametrize(
    "cores, signal, moments",
    [
        (1, "SIGKILL", 3),
        pytest.param(1, "SIGKILL", 20, marks=pytest.mark.long),
        pytest.param(2, "SIGKILL", 20, marks=pytest.mark.long),
        pytest.param(1, "SIGINT", 2, marks=pytest.mark.pymc5),
        (2, "SIGINT", 2),
    ],
)
def test_a_killed_run_resumes_to_the_same_draws(tmp_path, cores, signal, moments):
    shares = [0.0, *np.random.default_rng(cores).uniform(0, 0.95, moments - 1)]
    command = [
        sys.executable,
        HERE / "crash_script.py",
        tmp_path,
        str(cores),
        signal,
        *map(str, shares),
    ]
    environment = os.environ | {"PYTHONPATH": str(HERE.parent)}
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
    rows = [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("result")]
    assert len(rows) == moments, done.stderr
    for was_cut_short, same_draws, repeated in rows:
        assert was_cut_short == same_draws == "True"
        assert int(repeated) <= cores + 1  # The calls in flight, and the check of the function.


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, ada.MCWM, ada.DA, ada.ADA])
def test_an_exception_loses_nothing_and_more_draws_extend_the_run(step, path):
    def failing(x):
        if counted.calls == 2 * needed // 3:
            raise RuntimeError("the solver broke")
        return normal_loglik(x)

    with normal_model(counted := Counted()):
        expected, needed = sample(step(), tune=200, draws=300), counted.calls
    with normal_model(counted := Counted(failing)):
        with pytest.raises(RuntimeError, match="the solver broke"):
            sample(step(checkpoint=path), tune=200, draws=300)
        sample(step(checkpoint=path), tune=200, draws=200)
        extended = sample(step(checkpoint=path), tune=200, draws=300)
    np.testing.assert_array_equal(draws(extended), draws(expected))
    assert counted.calls == needed + 3  # The failed call, and two checks of the function.
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_parallel_chains_share_one_file_which_can_train(path):
    with normal_model():
        sample(ada.PMCMC(checkpoint=path), tune=200, draws=200, chains=2, cores=2)
        assert [file.name for file in path.parent.iterdir()] == [path.name]
        assert_moments(draws(sample(ada.DA(training=path), tune=0)), MEAN, SD)


def series(y=0.0, name="a", prior_sd=1, r=0.7, particles=50, step=ada.PMCMC, path=None, **options):
    with pm.Model():
        gaussian_series(
            Gaussian(5).simulate() + y, a=pm.Normal(name, 0, prior_sd), r=r, particles=particles
        )
        sample(step(checkpoint=path), **{"tune": 20, "draws": 20} | options)


def test_any_change_is_refused_and_leaves_the_file_alone(path):
    series(path=path)
    stored = path.read_bytes()
    changes = {
        "other data": {"y": 1e-3},
        "the variables": {"name": "b"},
        "priors have changed": {"prior_sd": 2},
        "function or its data have changed": {"r": 0.71},
        "particle settings": {"particles": 51},
        "sampler settings": {"step": ada.DA},
        "random_seed=1 ": {"seed": 2},
        "another seed": {"seed": None},
        "more than 10 tuning": {"tune": 10},
        "exactly 20 tuning": {"tune": 30},
        "another start": {"initvals": {"a": 0.5}},
    }
    for reason, change in changes.items():
        with pytest.raises(ValueError, match=reason):
            series(path=path, **change)
        assert path.read_bytes() == stored


@pytest.mark.parametrize("kind", ["Solver", "BlackBox"])
def test_a_change_in_an_output_that_is_not_observed_is_refused(kind, path):
    def run(horizon):
        with pm.Model():
            a = pm.Normal("a")
            if kind == "Solver":
                curve = ada.Solver("curve", lambda a: a * np.array([1.0, horizon]), a)
                pm.Normal("y", curve[0], observed=1.0)
            else:
                ada.BlackBox("fit", lambda a: {"loglik": -a * a, "curve": horizon * a}, a)
            return sample(ada.PMCMC(checkpoint=path), tune=10, draws=10)

    np.testing.assert_array_equal(draws(run(3), "curve"), draws(run(3), "curve"))
    with pytest.raises(ValueError, match="have changed: the (result of Solver|output) 'curve'"):
        run(6)


def test_a_run_made_without_a_seed_can_be_resumed(path):
    with normal_model():
        first = sample(ada.PMCMC(checkpoint=path), seed=None, tune=20, draws=20)
        with pytest.raises(ValueError, match="random_seed=") as caught:
            sample(ada.PMCMC(checkpoint=path), seed=None)
        seed = int(str(caught.value).split("random_seed=")[1].split()[0])
        again = sample(ada.PMCMC(checkpoint=path), seed=seed, tune=20, draws=20)
    np.testing.assert_array_equal(draws(first), draws(again))


def test_foreign_truncated_and_newer_files(path):
    whole = (HERE / "fixtures" / "checkpoint_v1.sqlite").read_bytes()
    with sqlite3.connect(path) as other:
        other.execute("CREATE TABLE mine (x)")
    other.close()
    newer = whole[:60] + (99).to_bytes(4, "big") + whole[64:]
    files = [
        (path.read_bytes(), "not a pymc_ada"),
        (b"x", "not a pymc_ada"),
        (b"text " * 99, "not a pymc_ada"),
    ]
    files += [
        (whole[: len(whole) // 2], "truncated"),
        (whole[:-10], "truncated"),
        (newer, "newer pymc_ada"),
    ]
    for content, reason in files:
        path.write_bytes(content)
        with normal_model(), pytest.raises(ValueError, match=reason):
            ada.PMCMC(checkpoint=path)
        assert path.read_bytes() == content


def test_paths_that_cannot_be_written(path, monkeypatch):
    with normal_model():
        with pytest.raises(ValueError, match="folder that exists"):
            ada.PMCMC(checkpoint=path / "inside")
        path.parent.chmod(0o500)
        if os.access(path.parent, os.W_OK):  # Permissions do not bind root.
            monkeypatch.setattr(os, "access", lambda *_: False)
        with pytest.raises(ValueError, match="read-only"):
            ada.PMCMC(checkpoint=path)
    path.parent.chmod(0o700)


def test_a_full_disk_is_explained_and_loses_nothing(path, monkeypatch):
    def cramped(*args, **kwargs):
        connection = connect(*args, **kwargs)
        connection.execute("PRAGMA max_page_count = 20")  # SQLite then fails as on a full disk.
        return connection

    connect = sqlite3.connect
    with normal_model(counted := Counted()):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="the disk is full"):
            patch.setattr(sqlite3, "connect", cramped)
            sample(ada.PMCMC(checkpoint=path))
        result = sample(ada.PMCMC(checkpoint=path))
    assert counted.calls == result["sample_stats"]["calls_so_far"].max() + 2


def test_reading_a_live_checkpoint_keeps_its_locks(path):
    reader = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); "
    reader += "db.execute('SELECT * FROM run').fetchall(); db.close()"

    def look(trace, draw):
        if draw.draw_idx == 60:
            assert ada.read_run(path).calls > 60
            # The last connection to close removes the log, and knows the others by their locks.
            subprocess.run([sys.executable, "-c", reader, path], check=True)
            kept.append(Path(f"{path}-wal").exists())

    kept = []
    with normal_model():
        sample(ada.PMCMC(checkpoint=path), tune=50, draws=20, callback=look)
    assert kept == [True]
