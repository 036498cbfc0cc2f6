"""The example's own server, on loopback, with a worker and then the server killed in mid-run."""

import os
import signal

import numpy as np
import pytest
from support import draws, sample, stat

import pymc_ada as ada

umbridge = pytest.importorskip("umbridge")
requests = pytest.importorskip("requests")
example = pytest.importorskip("um_bridge")
SHORT = {"tune": 100, "draws": 200}


class Counting:
    def __init__(self, url):
        self.remote, self.calls = umbridge.HTTPModel(url, "rod"), 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.remote(*arguments)


@pytest.mark.slow
def test_a_run_outlives_a_worker_and_resumes_after_its_server(tmp_path):
    path = tmp_path / "run.sqlite"
    with example.server() as (server, url), example.cluster() as client:
        remote = umbridge.HTTPModel(url, "rod")
        data, workers = example.simulate(remote, 0), list(client.run(os.getpid).values())

        def kill(draw, **_):
            if draw.draw_idx == SHORT["tune"] + 10:
                os.kill(workers[0], signal.SIGKILL)
            if draw.draw_idx == SHORT["tune"] + 110:
                server.kill()

        with example.rod_model(remote, *data), pytest.raises(OSError):
            sample(ada.DA(checkpoint=path, executor=client), callback=kill, **SHORT)
    with example.server() as (_, url), example.rod_model(counting := Counting(url), *data):
        resumed, repeated = sample(ada.DA(checkpoint=path), **SHORT), counting.calls
        whole = sample(ada.DA(), **SHORT)
    np.testing.assert_array_equal(draws(resumed, "temperature"), draws(whole, "temperature"))
    assert repeated <= 55 < stat(whole, "calls_so_far").max() / 4


@pytest.mark.parametrize("word", ["NaN", "nan", "None", "-inf", "Infinity"])
def test_an_answer_that_is_no_json_number_becomes_nan(word):
    def remote(*_):
        raise requests.JSONDecodeError("Expecting value", f'{{"output": [[{word}, 1.0]]}}', 13)

    np.testing.assert_array_equal(example.evaluate(remote, 0.05, 0.1, np.ones(2)), [np.nan, 1])


def test_a_model_that_gives_no_numbers_rejects_its_point():
    times = np.array([1.0, 2.0])
    with example.server() as (_, url):
        remote = umbridge.HTTPModel(url, "rod")
        unstable, stable = (example.evaluate(remote, 0.05, loss, times) for loss in (100, 0.1))
    assert np.isnan(unstable).all() and np.isfinite(stable).all()
