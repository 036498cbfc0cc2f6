"""The models, data and reference values that the benchmarks and the long tests share."""

import functools
import json
from pathlib import Path

import double_well_model as double_well
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from csv_data import read_columns
from data_folder import data_file
from lotka_volterra import log_likelihood
from lynx_hare import dynamics
from ricker import ricker_model
from sir import sir_model

import pymc_ada as ada

# Posterior means, then sds. docs/case-studies.md gives their sources.
RICKER = np.array([[3.687, 2.304, -1.679], [0.088, 0.033, 0.320]])
RICKER_AS_AUTHORS = np.array([[3.745, 2.291, -1.470], [0.119, 0.038, 0.334]])
LYNX_HARE = np.array([
    [0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510],
    [0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436],
])  # fmt: skip
PROTEIN = np.array([
    [1.111, 0.4523, 3.0954, 3.332, 0.4497, -0.0438, 0.7092],
    [0.107, 0.0130, 0.0016, 0.066, 0.0161, 0.0263, 0.0179],
])  # fmt: skip
SIMULATED_WELL = np.array([
    [-1.081, -0.196, 3.3493, 1.402, 0.407, 0.614, 0.738],
    [0.058, 0.037, 0.0019, 0.055, 0.032, 0.072, 0.040],
])  # fmt: skip


def reference(collection, name):
    """Read a problem's reference posterior from references/<collection>.json."""
    path = Path(__file__).parent / "references" / f"{collection}.json"
    return json.loads(path.read_text())[name]


def column(file, name):
    return read_columns(data_file(file), name)[name].to_numpy()


def lynx_hare_data():
    data = read_columns(data_file("lynx_hare.csv"), "year", "hare", "lynx")
    return data["year"].to_numpy(), data[["hare", "lynx"]].to_numpy()


def lynx_hare_black_box(years, pelts, likelihood=log_likelihood):
    """As the peers get it: one number for each call."""
    with pm.Model() as model:
        parameters = *dynamics(), pm.LogNormal("s1", -1, 1), pm.LogNormal("s2", -1, 1)
        ada.BlackBox("pelts", functools.partial(likelihood, years, pelts), *parameters)
    return model


def volatility_model(returns, particles, **options):
    with pm.Model() as model:
        mu, rho = pm.Normal("mu", 0, 2), pm.Uniform("rho", -1, 1)
        sigma = pm.HalfNormal("sigma", 1)
        ada.StateSpace(
            "returns",
            initial=pm.Normal.dist(mu, sigma / pt.sqrt(1 - rho**2)),
            transition=lambda x: pm.Normal.dist(mu + rho * (x - mu), sigma),
            observation=lambda x: pm.Normal.dist(0, pt.exp(x / 2)),
            observed=returns,
            particles=particles,
            **options,
        )
    return model


# For each filter: its model, a point, its data's file and column, and the steps per row.
FILTERS = {
    "ricker": (
        lambda y, n, **k: ricker_model(y, particles=n, **k),
        [3.75, 2.29, -1.47], ("ricker.csv", "y"), 1,
    ),
    "protein": (
        lambda z, n, **k: double_well.filter_model(z, double_well.PROTEIN, n, **k),
        [1.111, 0.452, 3.095, 3.332, 0.450, -0.044, 0.709], ("protein.csv", "z"), 1,
    ),
    "volatility": (volatility_model, [-0.9, 0.97, 0.17], ("gbpusd_returns.csv", "ret"), 1),
    "measles": (
        lambda y, n, **k: sir_model(y, particles=n, **k),
        [3.629251, 0.0556942, 0.6125641], ("consett_measles.csv", "cases"), 7,
    ),
}  # fmt: skip


def our_filter(name, data, particles, filter="bootstrap"):
    """A function of a generator that returns one estimate, through the public interface."""
    build, theta, _, _ = FILTERS[name]
    model = build(data, particles, filter=filter)
    loglik, point = ada.compile_loglik(model), {v.name: x for v, x in zip(model.free_RVs, theta)}
    return lambda rng: loglik(point, rng)
