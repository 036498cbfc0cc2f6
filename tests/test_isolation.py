"""Solvers that hang, raise or crash."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pymc as pm
import pytest
from support import (
    MEAN,
    SD,
    assert_moments,
    draws,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)
from unruly_solver import EXACT, guarded_model, solver

import pymc_ada as ada
from pymc_ada.evaluation import isolation

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="the solver needs Linux's C library"
)
PLACES = {
    "ran for more than 0.5 s": ([9, -2], TimeoutError),
    "ran for more than 0.5": ([1, -9], TimeoutError),
    "the step size underflowed": ([-9, -2], ArithmeticError),
    "signal 11": ([1, 9], ChildProcessError),
}


@pytest.fixture(autouse=True)
def leaves_no_process():
    isolation.end_idle_processes()
    before = set(psutil.Process().children(recursive=True))
    yield
    isolation.end_idle_processes()
    left = set(psutil.Process().children(recursive=True)) - before
    assert [p for p in left if "resource_tracker" not in " ".join(p.cmdline())] == []


def has_ended(process, seconds=5):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if psutil.Process(process).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.02)
    return False


def fails_below(edge):
    def fn(x):
        if x[0] < edge:
            raise ValueError("stiff")
        return normal_loglik(x)

    return fn


@pytest.mark.parametrize("cause", PLACES)
def test_each_failure_is_a_rejection_or_an_error_and_the_next_call_works(cause, caplog):
    place, error = PLACES[cause]
    timeout = 0.5 if error is TimeoutError else 60  # A busy machine must not change the cause.
    rejecting, raising = (
        ada.compile_loglik(guarded_model(on_error=k, timeout=timeout)) for k in ("reject", "raise")
    )
    assert rejecting({"x": place}) == -np.inf and cause in caplog.text
    with pytest.raises(error, match=cause):
        raising({"x": place})
    assert rejecting({"x": MEAN}) == raising({"x": MEAN}) == normal_loglik(MEAN)


def check_exact(result, warned):
    assert_moments(draws(result), EXACT.mean(), EXACT.std())
    assert stat(result, "faults_so_far").max() > 10
    assert sum("Such calls are rejected" in text and "x=[" in text for text in warned()) == 1
    assert sum("cuts the posterior off" in text for text in warned()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("cores", [pytest.param(1, marks=pytest.mark.long), 2])
def test_the_posterior_is_exact_within_four_kinds_of_failure(cores, warned):
    with guarded_model():
        result = sample(ada.DA(), chains=2, cores=cores, tune=200, draws=500)
    assert not [p for p in psutil.Process().children() if "tracker" not in " ".join(p.cmdline())]
    check_exact(result, warned)


@pytest.mark.long
def test_the_same_on_dask(warned):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with guarded_model():
            check_exact(sample(ada.DA(executor=client), chains=2, tune=200, draws=500), warned)
        workers = [psutil.Process(number) for number in client.run(os.getpid).values()]
        assert all(has_ended(p.pid, 10) for worker in workers for p in worker.children())


def test_failures_far_from_the_posterior_are_reported_once_and_no_more(warned):
    with guarded_model(fails_below(-1.5), timeout=None):
        result = sample(ada.DA(), chains=2, tune=200, draws=400)
    assert_moments(draws(result), MEAN, SD)
    [text] = warned()
    assert "raised ValueError (stiff), at x=[" in text


def test_a_resumed_run_keeps_failures_that_would_not_recur(tmp_path):
    def run(fn, count):
        with guarded_model(fn, timeout=None):
            return sample(ada.PMCMC(checkpoint=tmp_path / "run.sqlite"), tune=100, draws=count)

    first, resumed = run(fails_below(0.5), 150), run(normal_loglik, 200)
    np.testing.assert_array_equal(draws(resumed)[:, :150], draws(first))
    assert stat(resumed, "faults")[:, :150].sum() == stat(first, "faults").sum() > 0


def test_isolation_changes_no_draw_and_needs_no_pickling():
    lock, noisy = threading.Lock(), with_noise(0.5)

    def fn(x, rng):
        with lock:
            return noisy(x, rng)

    options = {"tune": 60, "draws": 60}
    with normal_model(fn):
        plain = sample(ada.PMCMC(), **options)
    with guarded_model(fn, timeout=60), ThreadPoolExecutor(3) as pool:
        for executor in (None, pool):
            np.testing.assert_array_equal(
                draws(sample(ada.PMCMC(executor=executor), **options)), draws(plain)
            )


def test_a_new_run_sees_the_program_as_it_now_is():
    centre = [0.0]
    with guarded_model(lambda x: -50 * (x[0] - centre[0]) ** 2, timeout=60):
        step = ada.PMCMC()
        for centre[0] in (-3.0, 3.0):
            assert abs(draws(sample(step, tune=60, draws=20))[..., 0].mean() - centre[0]) < 0.5


def test_a_solvers_own_children_end_with_it(tmp_path):
    def fn(x):
        command = f"sleep 1000 & echo $! > {tmp_path}/orphan"
        subprocess.run(command, shell=True, start_new_session=True)
        (tmp_path / "child").write_text(str((child := subprocess.Popen(["sleep", "1000"])).pid))
        child.wait()

    assert ada.compile_loglik(guarded_model(fn, timeout=1))({"x": MEAN}) == -np.inf
    assert not any(psutil.pid_exists(int(path.read_text())) for path in tmp_path.iterdir())


def test_a_solver_ends_when_its_owner_is_killed(tmp_path):
    def fn(x):
        (tmp_path / "solver").write_text(str(os.getpid()))
        os.kill(owner, signal.SIGKILL)
        return solver([1, -9])

    loglik = ada.compile_loglik(guarded_model(fn, timeout=None))
    if not (child := os.fork()):
        try:
            owner = os.getpid()
            loglik({"x": MEAN})
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    assert has_ended(int((tmp_path / "solver").read_text()))


def test_an_error_keeps_its_type_its_traceback_and_its_parameters():
    with guarded_model(fails_below(99), on_error="raise", timeout=60):
        with pytest.raises(ValueError, match="stiff") as caught:
            sample(ada.PMCMC())
    notes = " ".join(caught.value.__notes__)
    assert "in fn" in notes and "evaluated at x=[" in notes


@pytest.mark.slow
@pytest.mark.usefixtures("short_search_for_a_start")
def test_mistakes_are_not_taken_for_rejections():
    with guarded_model(lambda x: x, timeout=None), pytest.raises(TypeError, match="one number"):
        sample(ada.PMCMC())
    with guarded_model(lambda x: x.mispelt, timeout=None):
        with pytest.raises(ValueError, match="No start.*AttributeError.*mispelt"):
            sample(ada.PMCMC())


def test_pymcs_own_steps_reject_too():
    with guarded_model(fails_below(-0.2), timeout=None):
        assert draws(sample(pm.Metropolis(), tune=20, draws=100))[..., 0].min() >= -0.2


def test_an_interruption_names_the_parameters(caplog):
    calls = []

    def fn(x):
        if len(calls) == 300:
            calls.append(x)
            raise KeyboardInterrupt
        calls.append(x)
        return normal_loglik(x)

    with normal_model(fn):
        sample(ada.PMCMC(), tune=50, draws=1000)
    assert (
        f"Interrupted while the likelihood was evaluated at x={calls[-1].tolist()}" in caplog.text
    )


@pytest.mark.parametrize(
    "options", [{"timeout": 0}, {"timeout": "5"}, {"timeout": np.nan}, {"on_error": "ignore"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        guarded_model(**options)
