"""Forking beside other threads, locks and pools."""

import multiprocessing
import os
import signal
import sys

import fork_habits
import pytest


@pytest.mark.slow
@pytest.mark.pymc5
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows what a thread waits for")
@pytest.mark.parametrize("habit", fork_habits.HABITS)
def test_an_ordinary_habit_hangs_nothing(habit, tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pymc_ada", "arviz"])  # Which saves each some seconds.
    (process := context.Process(target=fork_habits.run, args=(habit, tmp_path))).start()
    process.join(300)
    if process.is_alive():
        os.killpg(process.pid, signal.SIGKILL)
    assert process.exitcode == 0, (tmp_path / "output").read_text()
