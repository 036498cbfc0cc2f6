"""Three fits to real epidemics, and a hierarchy of growth curves, with their right answers."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from problems import column

import pymc_ada as ada

# Means and sds, by importance sampling with an independent filter, at an effective size of 2,900.
EBOLA = {"R0": (1.189, 0.041), "k": (0.425, 0.122), "log_E0": (2.93, 0.75), "log_I0": (3.06, 0.78)}
# By NUTS with an adjoint, at an ESS of 364, so the means are good to 0.05 sd.
COVID = {"sigma": (0.157, 0.057), "tau": (22.0, 3.1), "drop": (0.87, 0.27), "seed": (102, 22)}
COVID |= {"alpha": (10.1, 1.5)}
# Each day by importance sampling.
CHANGE_DAY = dict(zip(range(22, 29), [0.006, 0.047, 0.188, 0.376, 0.307, 0.070, 0.006]))


def ebola(weeks=39):
    """Guinea in 2014, after King, Domenech de Celles, Magpantay and Rohani (2015)."""
    people, onset, recovery = 10628972, 0.619761, 1.005034
    with pm.Model() as model:
        R0, k = pm.Uniform("R0", 0.5, 3), pm.Uniform("k", 0, 2)
        E0, I0 = (pm.LogNormal(name, np.log(15), 1) for name in ("E0", "I0"))
        pm.Deterministic("log_E0", pt.log(E0))
        pm.Deterministic("log_I0", pt.log(I0))
        e, i = pt.round(E0 / 3), pt.round(I0)

        def transition(S, E1, E2, E3, I, C, dt):  # noqa: E741
            def leaving(count, rate):
                return pm.Binomial.dist(count, 1 - pt.exp(-rate * dt))

            new = leaving(S, R0 * recovery * I / people)
            a, b, c = (leaving(E, 3 * onset) for E in (E1, E2, E3))
            latent = {"E1": E1 + new - a, "E2": E2 + a - b, "E3": E3 + b - c}
            return {"S": S - new, **latent, "I": I + c - leaving(I, recovery), "C": C + c}

        ada.StateSpace(
            "cases",
            initial={"S": people - 3 * e - i, "E1": e, "E2": e, "E3": e, "I": i, "C": 0},
            transition=transition,
            observation=lambda C: pm.NegativeBinomial.dist(mu=0.2 * C, alpha=1 / k),
            observed=column("field/ebola_guinea.csv", "cases")[:weeks],
            dt=0.1,
            accumulators=["C"],
        )
    return model


@numba.njit
def daily_onsets(R, seed):
    """SEIR for 83 million people, by daily Runge-Kutta steps. `R` has a value for each half day."""
    state, onsets = np.array([2 * seed, seed, seed]), np.zeros(len(R) // 2)
    for day in range(len(onsets)):
        slope, change = np.zeros(3), np.zeros(3)
        for halves, weight in ((0, 1 / 6), (1, 1 / 3), (1, 1 / 3), (2, 1 / 6)):
            ever, exposed, infectious = state + halves / 2 * slope
            new = R[2 * day + halves] / 4 * (1 - ever / 83e6) * infectious
            slope = np.array([new, new - exposed / 3, exposed / 3 - infectious / 4])
            change += weight * slope
            onsets[day] += weight * exposed / 3
        state += change
    return onsets


def _dispersion():
    return pm.LogNormal("alpha", np.log(10), 1)


def covid():
    """Germany in spring 2020. The log of R is a random walk on 26 knots, less a lockdown's step."""
    cases = column("field/germany_covid.csv", "cases")
    grid, phase = np.arange(2 * len(cases) + 1) / 2, 2 * np.pi * np.arange(len(cases)) / 7

    def solve(knots, tau, drop, seed):
        walk = np.interp(grid, np.linspace(0, len(cases), 26), knots)
        return daily_onsets(np.exp(walk - drop / (1 + np.exp(tau - grid))), float(seed))

    with pm.Model() as model:
        first = pm.Normal("logR0", np.log(3), 0.3)[None]
        steps = pt.concatenate([first, pm.HalfNormal("sigma", 0.15) * pm.Normal("z", shape=25)])
        tau, drop = pm.Normal("tau", 20, 4), pm.LogNormal("drop", np.log(0.7), 0.5)
        seed = pm.LogNormal("seed", np.log(100), 1)
        onsets = ada.Solver(
            "onsets", solve, pm.Deterministic("knots", pt.cumsum(steps)), tau, drop, seed
        )
        weekday = np.column_stack([np.sin(phase), np.cos(phase)]) @ pm.Normal(
            "week", 0, 0.5, shape=2
        )
        pm.NegativeBinomial(
            "cases", mu=onsets * pt.exp(weekday), alpha=_dispersion(), observed=cases
        )
    return model


def change_day():
    """The first 60 of those days, with one R before a whole day and another from it on."""
    cases, grid = column("field/germany_covid.csv", "cases")[:60], np.arange(121) / 2

    def solve(R, tau, seed):
        return daily_onsets(np.where(grid < tau, *R), float(seed))

    with pm.Model() as model:
        R, tau = pm.LogNormal("R", np.log([3, 1]), 0.5), pm.DiscreteUniform("tau", 15, 32)
        onsets = ada.Solver("onsets", solve, R, tau, pm.LogNormal("seed", np.log(100), 1))
        pm.NegativeBinomial("cases", mu=onsets, alpha=_dispersion(), observed=cases)
    return model


def logistic_curves(seed, subjects=20, noise=0.03):
    """Each subject has a capacity and a rate, both non-centred, which its data pin down."""
    rng, times = np.random.default_rng(seed), np.arange(1.0, 11)

    def curves(effects):
        capacity, rate = np.exp(effects).T[..., None]
        return np.log(capacity / (1 + (capacity / 5 - 1) * np.exp(-rate * times)))

    def loglik(effects, sd, y):
        return -0.5 * (((y - curves(effects)) / sd) ** 2).sum() - len(y) * np.log(sd)

    y = curves(np.log([100, 0.8]) + [0.3, 0.2] * rng.standard_normal((subjects, 2)))
    y += noise * rng.standard_normal(y.shape)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", np.log([100, 0.8]), 0.5), pm.HalfNormal("tau", 0.5, shape=2)
        effects, sd = mu + tau * pm.Normal("z", shape=(subjects, 2)), pm.HalfNormal("sd", 0.2)
        for k in range(subjects):
            ada.BlackBox(f"y{k}", loglik, effects[k], sd, y[k])
    return model
