"""Each kind of fault that ada.diagnose finds, made on purpose and then cured.

Each function declares a model in the present context, and returns the arguments of pm.sample.
"""

import argparse
import logging

import numpy as np
import pymc as pm
from scipy.integrate import odeint, solve_ivp

import pymc_ada as ada

TIMES = np.arange(1.0, 7.0)
MEASURED = np.array([7.6, 5.3, 4.2, 3.1, 2.0, 1.7])


def add_decay(solver=lambda rate: 10 * np.exp(-rate * TIMES), sd=0.2):
    curve = ada.Solver("curve", solver, pm.LogNormal("rate", -1, 1))
    pm.Normal("y", curve, sd, observed=MEASURED)


def undeclared_noise(is_cured):
    """A function draws random numbers of its own. The cure draws them from `rng`."""
    own = np.random.default_rng(0)

    def noisy(x, rng):
        return -2 * x**2 + rng.normal(0, 0.3)

    ada.BlackBox("fit", noisy if is_cured else lambda x: noisy(x, own), pm.Normal("x"))
    return {"step": ada.DA()}


def failed_calls(is_cured):
    """A solver gives up where it needs too many steps. The cure allows it more."""

    def euler(rate):
        steps = int(100 * rate) + 1
        is_allowed = steps <= (1000 if is_cured else 30)
        return 10 * (1 - rate / steps) ** (steps * TIMES) if is_allowed else np.nan

    add_decay(euler)
    return {"step": ada.DA()}


def out_of_range(is_cured):
    """An ODE solver's error makes a mean count slightly negative. The cure clips it."""

    def prevalence(infection, recovery):
        def change(_, state):
            new = infection * state[0] * state[1] / 1000
            return -new, new - recovery * state[1]

        return odeint(change, (999, 1), np.arange(0.0, 101, 4), tfirst=True)[1:, 1]

    params = pm.LogNormal("infection", 0, 1), pm.LogNormal("recovery", -1, 1)
    ill, cases = ada.Solver("ill", prevalence, *params), [102, 234, 65, 15, 1, 1] + [0] * 19
    pm.Poisson("y", pm.math.maximum(ill, 1e-9) if is_cured else ill, observed=cases)
    return {"step": ada.DA()}


def too_much_noise(is_cured):
    """The estimate rests on one simulation. The cure averages a thousand."""

    def estimate(x, rng):
        return -2 * x**2 + np.log(rng.lognormal(0, 3, 1000 if is_cured else 1).mean())

    ada.BlackBox("fit", estimate, pm.Normal("x"))
    return {"step": ada.DA()}


def filter_collapse(is_cured):
    """One count has a typing error. The cure gives the observations heavier tails."""
    level = pm.Normal("level", 3, 0.3)
    ada.StateSpace(
        "counts",
        initial=20.0,
        transition=lambda x: pm.Poisson.dist(0.5 * x + 0.5 * pm.math.exp(level)),
        observation=lambda x: (
            pm.StudentT.dist(3, mu=x, sigma=4) if is_cured else pm.Poisson.dist(x + 1)
        ),
        observed=[18, 22, 25, 1900, 21, 17],
    )
    return {"step": ada.DA(), "draws": 1000 if is_cured else 100}


def short_search(is_cured):
    """A budget ends the search. The cure leaves it out."""
    add_decay()
    return {"step": ada.DA(training_budget=None if is_cured else 60)}


def many_modes(is_cured):
    """A wave at whole times looks the same at many frequencies. The cure narrows the prior."""
    frequency = pm.Uniform("frequency", 0, np.pi if is_cured else 60)
    wave = ada.Solver("wave", lambda f: np.cos(f * TIMES), frequency)
    pm.Normal("y", wave, 0.2, observed=np.cos(0.9 * TIMES))
    return {"step": ada.DA()}


def bad_fit(is_cured):
    """The noise is declared far too small. The cure estimates it."""
    add_decay(sd=pm.HalfNormal("sd", 1) if is_cured else 0.01)
    return {"step": ada.DA()}


def rough_solver(is_cured):
    """An adaptive solver's error jumps. The cure tightens its tolerance."""

    def solve(stiffness, friction, tolerance=1e-6 if is_cured else 0.03):
        def motion(_, state):
            return state[1], -stiffness * np.sin(state[0]) - friction * state[1]

        return solve_ivp(motion, (0, 6), (2, 0), t_eval=TIMES, rtol=tolerance).y[0]

    params = pm.LogNormal("stiffness", 1.5, 0.1), pm.LogNormal("friction", -1, 0.3)
    pm.Normal("y", ada.Solver("angle", solve, *params), 0.02, observed=solve(4.5, 0.4, 1e-8))
    return {"step": ada.DA()}


def poor_surrogate(is_cured):
    """A user's surrogate has a large and rough error. The cure lets the step learn its own."""

    def coarse(x):
        return -0.5 * x @ x + 1.5 * np.sin(20 * x.sum())

    ada.BlackBox("fit", lambda x: -0.5 * x @ x, pm.Normal("x", 0, 10, shape=2))
    return {"step": ada.DA(surrogate=None if is_cured else coarse)}


def funnel(is_cured):
    """The data say little about each subject. The cure writes the effects non-centred."""
    tau = pm.LogNormal("tau", -2, 3)
    effects = tau * pm.Normal("z", shape=8) if is_cured else pm.Normal("effects", 0, tau, shape=8)
    for k, y in enumerate([0.9, 0.3, -0.1, 0.2, 0.0, 0.1, 0.6, 0.4]):
        ada.BlackBox(f"subject {k}", lambda effect, y: -0.5 * (y - effect) ** 2, effects[k], y)
    return {"step": ada.DA(), "chains": 4}


def narrow_ridge(is_cured):
    """Training misses a ridge, which only a long run of ADA meets in a check. The cure is DA."""

    def with_ridge(x):
        return -0.5 * x @ x + np.log1p(8 * np.exp(-0.5 * ((x[0] - 1.5) / 0.02) ** 2))

    ada.BlackBox("fit", with_ridge, pm.Normal("x", 0, 10, shape=2))
    # One draw in a hundred is checked, and about one check in a hundred meets the ridge.
    return {"step": ada.DA(), "draws": 8000} if is_cured else {"step": ada.ADA(), "draws": 100_000}


def few_draws(is_cured):
    """A random walk has too few draws. The cure takes more."""
    add_decay(sd=pm.HalfNormal("sd", 1))
    return {"step": ada.PMCMC(), "draws": 3000 if is_cured else 300}


FAULTS = [undeclared_noise, failed_calls, out_of_range, too_much_noise, filter_collapse]
FAULTS += [short_search, many_modes, bad_fit, rough_solver, poor_surrogate, funnel, narrow_ridge]
FAULTS += [few_draws]


def diagnosed(fault, is_cured):
    with pm.Model():
        options = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
        return ada.diagnose(pm.sample(**options | fault(is_cured)))


def main():
    by_name = {fault.__name__: fault for fault in FAULTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fault", choices=by_name)
    fault = by_name[parser.parse_args().fault]
    logging.getLogger("pymc").setLevel(logging.ERROR)  # A run would log the same sentences.
    print(fault.__doc__, diagnosed(fault, False), "Cured:", diagnosed(fault, True), sep="\n")


if __name__ == "__main__":
    main()
