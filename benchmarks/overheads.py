"""What the machinery costs: the sampler, the surrogate, checkpoints and starting up."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import _examples  # noqa: F401
import numpy as np
import pymc as pm
import tables
from measures import sample
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from timing import interleaved, timed

import pymc_ada as ada

FIRST_DRAW = """
import os, numpy, pymc as pm, pymc_ada as ada, ricker
with ricker.ricker_model(ricker.simulate(numpy.random.default_rng(0))):
    pm.sample(step=ada.ADA(), chains=1, progressbar=False, callback=lambda **_: os._exit(0))
"""


def skewed_model(dim, **options):
    def loglik(x):
        return (10 * x - np.exp(x)).sum()

    with pm.Model() as model:
        ada.BlackBox("fit", loglik, pm.Normal("x", 2, 1, shape=dim), **options)
    return model


def seconds_of_a_draw(model, step, seed, **options):
    """By the clock, so that PyMC's recording and a checkpoint's writing count."""
    times = []

    def note(draw, **_):
        if not draw.tuning:
            times.append(time.perf_counter())

    sample(model, step, seed, draws=3000, callback=note, **options)
    return np.diff(times).mean()


def sampler():
    model = skewed_model(8)
    for step in ("DA", "ADA"):
        seconds = [seconds_of_a_draw(model, getattr(ada, step)(model=model), k) for k in range(3)]
        what = f"A draw of `{step}`, on a free likelihood of 8 parameters"
        yield what, 1000 * np.median(seconds), "ms"


def surrogate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 7))
    y = (X - np.exp(X / 2)).sum(1) + rng.normal(0, 0.3, len(X))
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(7)) + kernels.WhiteKernel()
    ada.GaussianProcess().fit(X, y).predict(X)  # Compiles.
    theirs = GaussianProcessRegressor(kernel, normalize_y=True)
    for name, model in {"Our": ada.GaussianProcess(), "scikit-learn's": theirs}.items():
        seconds, _ = timed(lambda model=model: model.fit(X, y))
        yield f"{name} Gaussian process: a fit to 700 points in 7 dimensions", seconds, "s"
        seconds = interleaved({name: lambda model=model: model.predict(X)}, 1)[0][name]
        yield "Its prediction, for each point of a batch", 1e6 * seconds / len(X), "µs"


def checkpoint():
    model, extra = skewed_model(3), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(5):
            steps = (
                ada.PMCMC(model=model, checkpoint=path) for path in (Path(folder) / f"{seed}", None)
            )
            stored, plain = (seconds_of_a_draw(model, step, seed, tune=100) for step in steps)
            extra.append(stored - plain)
    yield "A checkpoint, for each draw and its call", 1000 * np.median(extra), "ms"


def isolation():
    point, calls = {"x": np.full(3, 2.0)}, {}
    for name, options in {"plain": {}, "isolated": {"timeout": 10, "on_error": "reject"}}.items():
        loglik = ada.compile_loglik(skewed_model(3, **options))
        calls[name] = lambda loglik=loglik: [loglik(point) for _ in range(100)]
    seconds, _ = interleaved(calls, 3)
    extra = 10 * (seconds["isolated"] - seconds["plain"])
    yield 'A `timeout` or `on_error="reject"`, for each call', extra, "ms"


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYMC_ADA_CACHE": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command, options = [sys.executable, "-c", FIRST_DRAW], {"capture_output": True}
        run = functools.partial(subprocess.run, command, env=os.environ | caches, check=True)
        for state in ("no cache", "a cache"):
            seconds, _ = timed(lambda: run(**options))
            yield (
                f"From a script's start to its first iteration on Ricker, with {state}",
                seconds,
                "s",
            )


if __name__ == "__main__":
    writes = tables.parser(__doc__).parse_args().write
    parts = sampler, surrogate, checkpoint, isolation, start_up
    rows = [dict(zip(("What", "Time", "Unit"), row)) for part in parts for row in part()]
    tables.report("overheads", rows, writes)
