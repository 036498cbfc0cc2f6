"""An exponential decay, whose posterior is known by quadrature."""

import numpy as np
import pymc as pm

import pymc_ada as ada

DAYS = np.arange(1.0, 9)
AMOUNTS = np.array([7.6, 5.3, 4.2, 3.1, 2, 1.7, 1.3, 0.8])
RATE = 0.307, 0.0126  # Its mean and sd.


def decay(a, k):
    return a * np.exp(-k * DAYS)


def priors():
    return pm.LogNormal("a", 2, 1), pm.LogNormal("k", -1, 1)


def decay_model(fn=decay, use=lambda curve: curve, **options):
    with pm.Model(coords={"day": DAYS}) as model:
        pm.Normal("y", use(ada.Solver("curve", fn, *priors(), **options)), 0.2, observed=AMOUNTS)
    return model


class Calls:
    """Counts those of a function."""

    def __init__(self, fn=decay):
        self.fn, self.count = fn, 0

    def __call__(self, *arguments):
        self.count += 1
        return self.fn(*arguments)


def reported(result):
    return int(result["sample_stats"]["calls_so_far"].max("draw").sum())
