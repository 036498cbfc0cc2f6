"""What the machinery costs: the sampler, the surrogate, checkpoints and starting up."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pymc as pm
from measures import sample
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from timing import interleaved, table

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


def mean_seconds(result):
    return float(result["sample_stats"]["seconds"].mean())


def sampler():
    rows = {}
    for dim in (3, 8):
        model = skewed_model(dim)
        steps = {"PMCMC": ada.PMCMC, "DA": ada.DA, "ADA": ada.ADA}
        rows[dim] = {
            k: 1000 * mean_seconds(sample(model, step(model=model), 0, tune=2000, draws=3000))
            for k, step in steps.items()
        }
    table("Milliseconds per draw on a free likelihood, by the number of parameters", rows)


def surrogate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 7))
    y = (X - np.exp(X / 2)).sum(1) + rng.normal(0, 0.3, len(X))
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(7)) + kernels.WhiteKernel()
    ours, theirs = ada.GaussianProcess(), GaussianProcessRegressor(kernel, normalize_y=True)
    rows = {}
    for name, model, count in (
        ("ours, 5,000", ours, 5000),
        ("ours", ours, 700),
        ("scikit-learn", theirs, 700),
    ):
        began = time.perf_counter()
        model.fit(X[:count], y[:count])
        rows[name] = {"points": count, "fit, s": time.perf_counter() - began}
        seconds, _ = interleaved(
            {"one": lambda m=model: m.predict(X[:1]), "batch": lambda m=model: m.predict(X)}, 1
        )
        rows[name]["one call, us"] = seconds["one"] * 1e6
        rows[name]["a point of a batch, us"] = seconds["batch"] * 1e6 / len(X)
    table("A Gaussian process in 7 dimensions", rows)


def checkpoint():
    model, extra = skewed_model(3), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(5):
            steps = (
                ada.PMCMC(model=model, checkpoint=path) for path in (Path(folder) / f"{seed}", None)
            )
            stored, plain = (
                mean_seconds(sample(model, step, seed, tune=100, draws=3000)) for step in steps
            )
            extra.append(stored - plain)
    print(f"\nA checkpoint adds {1000 * np.median(extra):.3f} ms to a call.")


def isolation():
    point, calls = {"x": np.full(3, 2.0)}, {}
    for name, options in {"plain": {}, "isolated": {"timeout": 10, "on_error": "reject"}}.items():
        loglik = ada.compile_loglik(skewed_model(3, **options))
        calls[name] = lambda loglik=loglik: [loglik(point) for _ in range(100)]
    seconds, _ = interleaved(calls, 3)
    print(f"\nIsolation adds {10 * (seconds['isolated'] - seconds['plain']):.3f} ms to a call.")


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYMC_ADA_CACHE": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for state in ("no cache", "a cache", "a cache"):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", FIRST_DRAW],
                env=os.environ | caches,
                check=True,
                capture_output=True,
            )
            print(f"To a script's first draw, with {state}: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    for part in (sampler, surrogate, checkpoint, isolation, start_up):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
