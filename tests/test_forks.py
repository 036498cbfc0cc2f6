"""Forking beside other threads, locks and pools."""

import multiprocessing.forkserver
import os
import signal
import sys

import fork_habits
import pytest


@pytest.fixture(scope="module")
def context():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pymc_ada", "arviz"])  # Which saves each test some seconds.
    yield context
    multiprocessing.forkserver._forkserver._stop()


@pytest.mark.slow
@pytest.mark.pymc5
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows what a thread waits for")
@pytest.mark.parametrize("habit", fork_habits.HABITS)
def test_an_ordinary_habit_hangs_nothing(habit, context, tmp_path):
    (process := context.Process(target=fork_habits.run, args=(habit, tmp_path))).start()
    process.join(300)
    if process.is_alive():
        os.killpg(process.pid, signal.SIGKILL)
    assert process.exitcode == 0, (tmp_path / "output").read_text()
