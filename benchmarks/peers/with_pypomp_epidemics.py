"""pypomp's own vectorised models of Dhaka and London, in single or double precision."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp
from pypomp import functional
from pypomp.models.dacca import dhaka
from pypomp.models.measles import model_001
from serve import serve

KEYS = map(jax.random.key, itertools.count())
LONDON = {
    "R0": 56.8, "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": 0.488, "sigmaSE": 0.0878,
    "psi": 0.116, "cohort": 0.557, "amplitude": 0.554, "mu": 0.02, "alpha": 0.976,
    "S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97,
}  # fmt: skip


def london(folder):
    cases = pd.read_csv(f"{folder}/london_measles.csv", index_col="time").astype(float)
    return pp.Pomp(
        ys=cases,
        theta=pp.PompParameters(LONDON),
        covars=pd.read_csv(f"{folder}/london_covariates.csv", index_col="time"),
        t0=cases.index[0] - 7 / 365.25,
        nstep=7,
        accumvars=model_001.accumvars,
        statenames=model_001.statenames,
        rinit=model_001.rinit,
        rproc=model_001.rproc,
        dmeas=model_001.dmeas,
    )


@functools.cache
def estimate(name, folder, count, double):
    with jax.enable_x64(double):
        pomp = london(folder) if name == "London" else dhaka(dt=None, nstep=20)
        model, [theta] = pomp.to_struct(), pomp.theta.params(as_list=True)
        thetas = jnp.array([[theta[key] for key in pomp.canonical_param_names]])
        run = jax.jit(lambda at, keys: functional.pfilter(model, at, count, keys)["logLik"])

    def once():
        with jax.enable_x64(double):
            return np.ravel(run(thetas, jax.random.split(next(KEYS), (1, 1))))

    once()
    return once


serve(estimate)
