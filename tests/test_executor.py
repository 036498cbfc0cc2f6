import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pymc as pm
import pytest
from support import (
    Counted,
    Gaussian,
    draws,
    gaussian_series,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada

SHORT = {"tune": 160, "draws": 100}


@pytest.fixture(scope="module")
def filtered():
    with pm.Model() as model:
        a = pm.Uniform("x", -1, 1)
        gaussian_series(Gaussian(6).simulate(), "first", a=a, replicates=2, particles=50)
        gaussian_series(Gaussian(4).simulate(1), "second", a=a, particles=50)
    return model


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, ada.MCWM, ada.DA, ada.ADA])
def test_draws_do_not_depend_on_the_number_of_workers(step):
    with normal_model(with_noise(0.5)):
        alone = sample(step(), chains=2, **SHORT)
        for workers in (1, 3, 8):
            with ThreadPoolExecutor(workers) as pool:
                result = sample(step(executor=pool), chains=2, **SHORT)
            np.testing.assert_array_equal(draws(result), draws(alone))
            np.testing.assert_array_equal(
                stat(result, "likelihood_calls"), stat(alone, "likelihood_calls")
            )
    assert (stat(result, "discarded_calls").sum() > 0) == (step in (ada.PMCMC, ada.MCWM))


@pytest.mark.slow
def test_the_model_goes_to_each_process_about_once(filtered):
    class Watched(ProcessPoolExecutor):
        sent = 0

        def submit(self, fn, token, payload, *task):
            self.sent += payload is not None
            return super().submit(fn, token, payload, *task)

    with filtered, Watched(2) as pool:
        alone, spread = (sample(ada.DA(executor=executor), **SHORT) for executor in (None, pool))
    np.testing.assert_array_equal(draws(spread), draws(alone))
    assert 1 <= pool.sent <= 8 < stat(spread, "calls_so_far").max() / 20


@pytest.mark.slow
def test_dask_by_client_and_by_address(filtered, client):
    with filtered:
        options = {"tune": 10, "draws": 20, "chains": 2}
        alone = sample(ada.PMCMC(), **options)
        by_client = sample(ada.PMCMC(executor=client), **options)
        by_address = sample(
            ada.PMCMC(executor=client.scheduler.address), cores=2, mp_ctx="spawn", **options
        )
    np.testing.assert_array_equal(draws(by_client), draws(alone))
    np.testing.assert_array_equal(draws(by_address), draws(alone))


def dying_once(marker):
    def loglik(x):
        if multiprocessing.parent_process() and abs(x[0] - 1) < 0.02 and not marker.exists():
            marker.touch()
            os._exit(1)
        return -2.0 * ((x - [1, -2]) ** 2).sum()

    return loglik


@pytest.mark.slow
def test_a_dask_worker_killed_mid_run(client, tmp_path):
    with normal_model(dying_once(tmp_path / "died")):
        alone, spread = (sample(ada.DA(executor=executor), **SHORT) for executor in (None, client))
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(draws(spread), draws(alone))


def test_a_broken_pool_loses_no_finished_evaluation(tmp_path):
    path = tmp_path / "run.sqlite"
    with normal_model(counted := Counted(dying_once(tmp_path / "died"))):
        with ProcessPoolExecutor(2) as pool, pytest.raises(BrokenProcessPool):
            sample(ada.DA(executor=pool, checkpoint=path), **SHORT)
        resumed, repeated = sample(ada.DA(checkpoint=path), **SHORT), counted.calls
        np.testing.assert_array_equal(draws(resumed), draws(sample(ada.DA(), **SHORT)))
    assert repeated < stat(resumed, "calls_so_far").max() - 10


def test_parallel_chains_with_a_live_executor_say_what_to_change():
    with normal_model(), ThreadPoolExecutor(2) as pool, pytest.raises(Exception, match="cores=1"):
        sample(ada.DA(executor=pool), chains=2, cores=2)


def test_what_cannot_be_pickled_is_refused_at_once():
    lock = threading.Lock()
    with normal_model(lambda x: lock and 0.0), ProcessPoolExecutor(1) as pool:
        with pytest.raises(TypeError, match="'fit' cannot be pickled"):
            ada.DA(executor=pool)


def test_the_totals_count_work_that_was_thrown_away():
    calls = []
    with normal_model(lambda x: calls.append(x) or -2.0 * x @ x), ThreadPoolExecutor(16) as pool:
        result = sample(ada.PMCMC(executor=pool), chains=2, **SHORT)
    row = ada.compare({"run": result}).iloc[0]
    assert stat(result, "calls_so_far")[:, -1].sum() == len(calls)
    assert row["calls"] - row["discarded_calls"] == stat(result, "likelihood_calls").sum()
    assert row["discarded_calls"] > 200
    assert row["calls"] + row["training_calls"] == pytest.approx(len(calls), abs=2 * 16)


def test_later_batches_run_while_a_slow_call_is_awaited():
    """The first call of the draws ends only when calls of four more batches have."""

    def loglik(x):
        if is_drawing:
            with lock:
                calls.append(x)
                is_first = len(calls) == 1
            if len(calls) > 200:
                enough.set()
            if is_first:
                waited.append(enough.wait(20))
        return normal_loglik(x)

    def note(trace, draw):
        is_drawing[:] = [True] * (draw.draw_idx >= 99)

    is_drawing, calls, waited, lock, enough = [], [], [], threading.Lock(), threading.Event()
    with normal_model(loglik), ThreadPoolExecutor(32) as pool:
        wide = sample(ada.DA(executor=pool), tune=100, draws=600, callback=note)
    with normal_model():
        alone = sample(ada.DA(), tune=100, draws=600)
    assert waited == [True]
    np.testing.assert_array_equal(draws(wide), draws(alone))
    assert stat(wide, "calls_so_far").max() == stat(alone, "calls_so_far").max()
