"""Habits that once hung a run. Each is a process of its own, so that a hang can be ended."""

import multiprocessing
import os
import platform
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor
from rich.console import Console
from rich.live import Live
from support import MEAN, draws, normal_loglik, normal_model, sample
from unruly_solver import guarded_model

import pymc_ada as ada


def holding(lock, seconds):
    def hold():
        with lock:
            is_held.set()
            time.sleep(seconds)

    is_held = threading.Event()
    threading.Thread(target=hold, daemon=True).start()
    is_held.wait()


def at_the_mean(fn, **options):
    return ada.compile_loglik(guarded_model(fn, **{"timeout": None} | options))


def printing_under_a_progress_bar(folder):
    """The bar's thread holds the console's lock at every fork."""

    def fork():
        if os.getpid() == owner:
            holding(console._lock, 0.3)
        return real_fork()

    loglik = at_the_mean(lambda x: print("solving") or print(x, file=sys.stderr) or 1.0)
    console, owner, real_fork = Console(force_terminal=True), os.getpid(), os.fork
    with Live("bar", console=console):
        os.fork = fork
        assert loglik({"x": MEAN}) == 1.0
    assert "solving" in (folder / "output").read_text()


def a_lock_that_another_thread_holds_for_a_while(folder):
    def fn(x):
        with lock:
            return 1.0

    lock, loglik = threading.Lock(), at_the_mean(fn, timeout=30)
    holding(lock, 0.5)
    assert loglik({"x": MEAN}) == 1.0


def a_lock_that_is_never_released(folder):
    ada.evaluation.isolation._PAUSES = (0.0, 0.0)
    holding(lock := threading.Lock(), 1e6)
    with guarded_model(lambda x: lock.acquire(), timeout=None):
        with pytest.raises(RuntimeError, match="no thread could release.*inside the function"):
            sample(ada.PMCMC())


def a_function_that_blocks_for_some_parameters(folder):
    loglik = at_the_mean(lambda x: threading.Event().wait(None if x[0] > 5 else 0.2) + 1.0)
    assert [loglik({"x": [x, 0]}) for x in (0, 9, 9, 0)] == [1, -np.inf, -np.inf, 1]


def threads_that_fork_beside_a_checkpoint(folder):
    def fn(x):
        subprocess.run(["true"], preexec_fn=os.setsid, check=True)
        return normal_loglik(x)

    with normal_model(fn), ThreadPoolExecutor(4) as pool:
        step = ada.PMCMC(executor=pool, checkpoint=folder / "run.sqlite")
        result = sample(step, tune=20, draws=10)
    with normal_model():
        np.testing.assert_array_equal(draws(result), draws(sample(ada.PMCMC(), tune=20, draws=10)))


def pools_made_beforehand(folder):
    def with_joblib(f, x):
        return joblib.Parallel(2)(map(joblib.delayed(f), x))

    with multiprocessing.Pool(1) as a, ThreadPoolExecutor(1) as b, ProcessPoolExecutor(1) as c:
        for mapper in (a.map, b.map, c.map, with_joblib):
            assert list(mapper(abs, [-1])) == [1]
            with guarded_model(lambda x, mapper=mapper: -sum(mapper(abs, x)), timeout=None):
                with pytest.raises(RuntimeError, match="pool.*made before.*inside the function"):
                    sample(ada.PMCMC())
        with normal_model(lambda x: -sum(a.map(abs, x))):
            with pytest.raises(Exception, match="made before.*cores=1"):
                sample(ada.PMCMC(), chains=2, cores=2, mp_ctx="fork")
            sample(ada.PMCMC(), tune=3, draws=3)
    get_reusable_executor().shutdown()


def a_pool_made_inside_the_function(folder):
    def fn(x):
        if not pools:
            pools.append(multiprocessing.get_context("fork").Pool(1))
        return pools[0].apply(normal_loglik, [x])

    pools = []
    with guarded_model(fn, timeout=None):
        result = sample(ada.PMCMC(), chains=2, cores=2, tune=20, draws=10)
    assert not result["sample_stats"]["faults_so_far"].any()


def a_pool_made_for_each_call(folder):
    def fn(x):
        with ThreadPoolExecutor(2) as pool:
            return -sum(pool.map(np.square, x))

    with normal_model(fn):
        sample(ada.PMCMC(), chains=2, cores=2, tune=100, draws=3000, mp_ctx="fork")


def a_chain_that_is_killed(folder):
    def fn(x):
        is_chain = multiprocessing.current_process().name.endswith("_1")
        if is_chain and not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return normal_loglik(x)

    def run(path):
        return sample(ada.DA(checkpoint=path), chains=2, cores=2, tune=60, draws=5, mp_ctx="fork")

    with normal_model(fn):
        for path, advice in [(None, "Pass checkpoint="), (folder / "a.sqlite", "a.sqlite.*resume")]:
            (folder / "killed").unlink(missing_ok=True)
            with pytest.raises(ChildProcessError, match=f"chain 1 ended with signal 9.*{advice}"):
                run(path)
        np.testing.assert_array_equal(draws(run(folder / "a.sqlite")), draws(run(None)))


def a_system_where_forks_are_unsafe(folder):
    def fn(x):
        if x[0] > 5:
            os.abort()
        return float(platform.system() != "Darwin")

    platform.system, lock = lambda: "Darwin", threading.Lock()
    loglik = at_the_mean(fn, timeout=1)  # Which is less than a new interpreter needs to start.
    assert [loglik({"x": [x, 0]}) for x in (0, 9, 0)] == [1, -np.inf, 1]
    with pytest.raises(RuntimeError, match="On macOS.*pickled"):
        at_the_mean(lambda x: lock.locked())({"x": MEAN})


HABITS = [
    printing_under_a_progress_bar,
    a_lock_that_another_thread_holds_for_a_while,
    a_lock_that_is_never_released,
    a_function_that_blocks_for_some_parameters,
    threads_that_fork_beside_a_checkpoint,
    pools_made_beforehand,
    a_pool_made_inside_the_function,
    a_pool_made_for_each_call,
    a_chain_that_is_killed,
    a_system_where_forks_are_unsafe,
]


def run(habit, folder):
    """What it prints goes to a file."""
    os.setpgid(0, 0)
    multiprocessing.set_start_method("fork", force=True)
    with (folder / "output").open("w") as output:
        for descriptor in (1, 2):
            os.dup2(output.fileno(), descriptor)
    habit(folder)
