"""Two classic ODEs: an outbreak of influenza, and the isomerisation of alpha-pinene."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from data_folder import data_file

from published.problem import Problem, fed_decay, jit


@jit
def sir_forward(days, theta):
    """Return the number infected each day, by Runge-Kutta steps in the logs of S and I."""
    beta, gamma, h = theta[0] / 763, theta[1], 0.1
    s, i, out = np.log(762.0), 0.0, np.empty(days)
    for day in range(days):
        for _ in range(10):
            ds = di = total_s = total_i = 0.0
            for reach, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                ds, di = (
                    -beta * np.exp(i + reach * h * di),
                    beta * np.exp(s + reach * h * ds) - gamma,
                )
                total_s, total_i = total_s + weight * ds, total_i + weight * di
            s, i = s + h * total_s, i + h * total_i
        out[day] = np.exp(i)
    return out


def sir():
    """A boarding school in 1978: SIR with negative-binomial counts, as in Stan's case study."""
    y = np.array(pd.read_csv(data_file("field/boarding_school.csv")).in_bed)

    def build(solver):
        with pm.Model() as model:
            theta = pt.stack(
                [
                    pm.TruncatedNormal("beta", 2, 1, lower=0),
                    pm.TruncatedNormal("gamma", 0.4, 0.5, lower=0),
                ]
            )
            pm.NegativeBinomial(
                "y", mu=solver(theta), alpha=1 / pm.Exponential("phi_inv", 5), observed=y
            )
        return model

    return Problem(functools.partial(sir_forward, len(y)), build)


@jit
def pinene_forward(times, theta):
    """Return the five species at each time, in closed form."""
    k1, k2, k3, k4, k5 = theta
    gap = np.sqrt((k3 + k4 - k5) ** 2 + 4 * k4 * k5)
    fast = (k3 + k4 + k5 + gap) / 2
    slow = k3 * k5 / fast
    out = np.empty((len(times), 5))
    for i, t in enumerate(times):
        by_slow, by_fast = fed_decay(k1 + k2, slow, t), fed_decay(k1 + k2, fast, t)
        pinene, dipentene = np.exp(-(k1 + k2) * t), k1 * fed_decay(k1 + k2, 0.0, t)
        alloocimene = k2 * ((k5 - slow) * by_slow + (fast - k5) * by_fast) / gap
        dimer = k2 * k4 * (by_slow - by_fast) / gap
        out[i] = pinene, dipentene, alloocimene, 1 - pinene - dipentene - alloocimene - dimer, dimer
    return 100 * out.ravel()


def pinene():
    """Box and others (1973): five first-order rates, per minute, and a noise sd."""
    columns = ["minutes", "pinene", "dipentene", "alloocimene", "pyronene", "dimer"]
    data = pd.read_csv(data_file("field/alpha_pinene.csv"))[columns].to_numpy(float)
    times, y = data[:, 0].copy(), data[:, 1:].ravel()

    def build(solver):
        with pm.Model() as model:
            rates = 10 ** pm.Uniform("log10_k", -8, 0, shape=5)
            pm.Normal("y", solver(rates), pm.HalfNormal("sigma", 5), observed=y)
        return model

    return Problem(functools.partial(pinene_forward, times), build)
