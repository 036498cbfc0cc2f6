"""Inverse problems as scientists write them, each made from a seed.

The truth is drawn from the prior and the data are simulated, so no reference run is needed. Each
family gives a `Family`: a solver, and a function that declares the model around it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.linalg import expm
from scipy.special import softmax

import pymc_ada as ada


class Family(NamedTuple):
    forward: Callable | None  # It returns NaN where it fails. A state-space model has none.
    build: Callable  # From a tensor function that stands for `forward`, and the data, to a model.
    size: int  # Of the data.
    penalty: float = np.nan  # What a scalar log-likelihood returns where the solver fails.
    suits: Callable = lambda y: True  # Choosing by the data alone keeps the truth's ranks uniform.


def in_a_model(declare):
    def build(solver, y):
        with pm.Model() as model:
            declare(solver, y)
        return model

    return build


def _amounts(links, rates, times):
    """Of each species at each time, under first-order reactions that start from the first."""
    species = np.max(links) + 1
    matrix = np.zeros((species, species))
    for (a, b), rate in zip(links, rates):
        matrix[[b, a], a] += rate, -rate
    return expm(times[:, None, None] * matrix)[:, :, 0].ravel()


def _chain(species):
    return [(k, k + 1) for k in range(species - 1)]


def kinetics(rng):
    """A chain of first-order reactions with some reverse ones, and rates over three decades."""
    links = _chain(species := int(rng.integers(2, 6)))
    links += [(b, a) for a, b in links if rng.random() < 0.3]
    times = np.geomspace(0.05, 50, 8)

    def declare(solver, y):
        rates = 10 ** pm.Uniform("log10_k", -2, 1, shape=len(links))
        pm.Normal("y", solver(rates), pm.LogNormal("sigma", -3.5, 0.5), observed=y)

    return Family(partial(_amounts, links, times=times), in_a_model(declare), len(times) * species)


def compartments(rng):
    """SIR or SEIR in daily steps, whose new cases are counted in part."""
    has_latency, is_overdispersed, days = rng.random() < 0.5, rng.random() < 0.5, 40

    def forward(theta):
        r0, recovery, seeds, onset = [*theta.tolist(), 50.0][:4]
        s, e, i, cases = 1e4, 0.0, seeds, []
        for _ in range(days):
            infected = s * (1 - 2.718281828 ** (-r0 * recovery * i / 1e4))
            ill = (e + infected) * (1 - 2.718281828**-onset)
            s, e, i = s - infected, e + infected - ill, (i + ill) * 2.718281828**-recovery
            cases.append(ill)
        return np.array(cases)

    def declare(solver, y):
        theta = [pm.LogNormal("r0", 1, 0.3), pm.LogNormal("recovery", -1.2, 0.4)]
        theta += [pm.LogNormal("seeds", 2, 1)] + [
            pm.LogNormal("onset", -1, 0.4) for _ in range(has_latency)
        ]
        mean = pm.Beta("reported", 2, 2) * solver(pt.stack(theta)) + 0.1
        if is_overdispersed:
            pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("size", 3, 0.7), observed=y)
        else:
            pm.Poisson("y", mean, observed=y)

    return Family(forward, in_a_model(declare), days)


def bounds(rng):
    """Abundances of overlapping lines, most of them near zero, which absorb."""
    count, x = int(rng.integers(2, 9)), np.linspace(0, 1, 40)
    lines = np.exp(-(((x[:, None] - rng.random(count)) / 0.12) ** 2))

    def declare(solver, y):
        pm.Normal("y", solver(pm.Beta("amount", 1, 4, shape=count)), 0.1, observed=y)

    return Family(lambda amounts: np.exp(-lines @ amounts), in_a_model(declare), len(x))


def ridge(rng):
    """A smoothing operator and a mild saturation, which leave narrow and wide directions."""
    count = int(rng.integers(2, 21))
    left, right = (np.linalg.qr(rng.standard_normal((n, count)))[0] for n in (30, count))
    operator = left * np.geomspace(1, 10 ** -rng.uniform(1, 2.5), count) @ right

    def declare(solver, y):
        pm.Normal("y", solver(pm.Normal("field", 0, 1, shape=count)), 0.02, observed=y)

    return Family(lambda field: 2 * np.tanh(operator @ field / 2), in_a_model(declare), 30)


def oscillation(rng):
    """A damped wave, with a phase that may lie anywhere on the circle."""
    times = np.sort(rng.uniform(0, rng.uniform(4, 12), 40))

    def forward(theta):
        return np.exp(-theta[2] * times) * np.cos(theta[0] * times + theta[1])

    def declare(solver, y):
        theta = [pm.Uniform("frequency", 0.5, 4), pm.Uniform("phase", -np.pi, np.pi)]
        wave = solver(pt.stack([*theta, pm.LogNormal("damping", -2, 0.7)]))
        pm.Normal("y", pm.LogNormal("amplitude", 0, 0.5) * wave, 0.25, observed=y)

    return Family(forward, in_a_model(declare), len(times))


def exponentials(rng):
    """Decays whose priors overlap, so that they can change places."""
    count, times = int(rng.integers(1, 4)), np.geomspace(0.02, 20, 25)

    def declare(solver, y):
        rates = pm.LogNormal("rate", np.linspace(1, -2, count), 0.6, shape=count)
        theta = pt.concatenate([rates, pm.LogNormal("weight", 0, 0.7, shape=count)])
        pm.Normal("y", solver(theta), pm.LogNormal("sigma", -3, 0.5), observed=y)

    return Family(
        lambda theta: np.exp(-times[:, None] * theta[:count]) @ theta[count:],
        in_a_model(declare),
        len(times),
    )


def _growth(theta, times):
    capacity, rate, start = theta
    return capacity / (1 + (capacity / start - 1) * np.exp(-rate * times))


def _declare_growth(solver, y):
    theta = pm.LogNormal("theta", [2, -0.5, -1], [0.7, 0.5, 0.7])
    pm.LogNormal("y", pt.log(solver(theta)), pm.LogNormal("sigma", -2, 0.5), observed=y)


def failures(rng):
    """Logistic growth, whose solver gives up in a corner of the prior."""
    times, normal, edge = np.linspace(1, 12, 12), rng.standard_normal(3), rng.uniform(0.5, 1.5)

    def forward(theta):
        z = (np.log(theta) - [2, -0.5, -1]) / [0.7, 0.5, 0.7]
        has_failed = z @ normal > edge * np.linalg.norm(normal)
        return np.full(len(times), np.nan) if has_failed else _growth(theta, times)

    penalty = rng.choice([np.nan, -np.inf, -1e10])
    return Family(forward, in_a_model(_declare_growth), len(times), penalty)


def jitter(rng):
    """The same growth from an adaptive solver, whose error jumps about."""
    times, tolerance = np.linspace(1, 12, 12), 10 ** rng.uniform(-6, -2.5)

    def forward(theta):
        return _growth(theta, times) * (1 + tolerance * np.sin(1e7 * theta.sum() * times))

    return Family(forward, in_a_model(_declare_growth), len(times))


def nuisance(rng):
    """A dose-response curve, read by instruments with their own gains, offsets and noise."""
    count, doses = int(rng.integers(1, 5)), np.geomspace(0.01, 100, 12)
    instrument = np.repeat(np.arange(count), len(doses))

    def forward(theta):
        return np.tile(1 / (1 + (theta[0] / doses) ** theta[1]), count)

    def declare(solver, y):
        curve = solver(pt.stack([10 ** pm.Uniform("log10_ec50", -1, 1), pm.Gamma("hill", 6, 4)]))
        gain, offset = pm.LogNormal("gain", 0, 0.7, shape=count), pm.Normal("offset", shape=count)
        sd = pm.LogNormal("sigma", -2.5, 0.5, shape=count)
        pm.Normal("y", gain[instrument] * curve + offset[instrument], sd[instrument], observed=y)

    return Family(forward, in_a_model(declare), len(instrument))


def state_space(rng):
    """An autoregression that is seen through counts, or with normal errors."""
    is_counted = rng.random() < 0.5

    def declare(_, y):
        memory, sd = pm.Beta("memory", 4, 2), pm.LogNormal("sd", -1, 0.4)
        level = pm.Normal("level", 2, 0.7)
        error = None if is_counted else pm.LogNormal("error", -1, 0.4)
        ada.StateSpace(
            "y",
            initial=0.0,
            transition=lambda x: pm.Normal.dist(memory * x, sd),
            observation=lambda x: (
                pm.Poisson.dist(pt.exp(level + x))
                if is_counted
                else pm.Normal.dist(level + x, error)
            ),
            observed=y,
        )

    return Family(None, in_a_model(declare), 30)


def _binomial_shares(rng):
    """The share that has been infected by each age, which comes within rounding of 1."""
    ages, size = np.geomspace(1, rng.uniform(20, 80), 8), int(rng.integers(20, 200))

    def declare(solver, y):
        theta = pt.stack([pm.LogNormal("force", -1, 1), pm.Uniform("protected", 0, 1)])
        pm.Binomial("y", size, solver(theta), observed=y)

    return Family(lambda x: -np.expm1(-x[0] * (ages - x[1])), in_a_model(declare), len(ages))


def _multinomial_shares(rng):
    """The shares in each stage of a chain, which the model takes as the solver gives them."""
    stages, size, times = int(rng.integers(3, 6)), int(rng.integers(30, 300)), np.arange(1.0, 9)

    def declare(solver, y):
        rates = pm.LogNormal("rate", -1, 0.8, shape=stages - 1)
        shape = len(times), stages
        pm.Multinomial("y", size, solver(rates).reshape(shape), observed=np.reshape(y, shape))

    forward = partial(_amounts, _chain(stages), times=times)
    return Family(forward, in_a_model(declare), len(times) * stages)


def shares(rng):
    """Outputs with a range or a sum to keep."""
    return (_binomial_shares if rng.random() < 0.5 else _multinomial_shares)(rng)


def plateaus(rng):
    """A response with a threshold or a ceiling, beyond which 10% to 90% of the posterior lies."""
    edge, sign, sd = rng.uniform(-1, 1), rng.choice([-1, 1]), 10 ** rng.uniform(-2, -1)
    sharpness, has_rate = rng.choice([20 / sd, 1e9]), rng.random() < 0.5
    times, offset_sd, log_rate = np.linspace(0, 4, 8), 0.3, stats.norm(-0.5, 0.5)

    def response(drive, rate=0.6):
        level = sign * np.logaddexp(0, sharpness * sign * (drive - edge)) / sharpness
        return level * np.exp(-rate * times)

    def declare(solver, y):
        theta = [pm.Normal("drive")]
        theta += [pm.LogNormal("rate", *log_rate.args)] if has_rate else []
        pm.Normal("y", solver(pt.stack(theta)) + pm.Normal("offset", 0, offset_sd), sd, observed=y)

    # Equal steps in the priors' quantiles, with the offset integrated out.
    drives = stats.norm.ppf(np.linspace(0, 1, 2001)[1:-1])
    rates = np.exp(log_rate.ppf(np.linspace(0, 1, 21)[1:-1, None])) if has_rate else 0.6
    curves = response(drives[:, None, None], rates)
    noise = stats.multivariate_normal(cov=sd**2 * np.eye(len(times)) + offset_sd**2)

    def suits(y):
        masses = softmax(noise.logpdf(y - curves))
        return 0.1 < masses[sign * (drives - edge) < 0].sum() < 0.9

    return Family(lambda theta: response(*theta), in_a_model(declare), len(times), suits=suits)


def sloppy(rng):
    """Six to ten rates, which act only through the two or three rates of a chain of reactions."""
    count, steps = int(rng.integers(6, 11)), int(rng.integers(2, 4))
    groups, times = np.array_split(rng.permutation(count), steps), np.geomspace(0.05, 100, 10)
    # Paths side by side, steps one after another, and a power law.
    rules = rng.choice(
        [np.sum, lambda k: 1 / np.sum(1 / k), lambda k: np.exp(np.log(k).mean())], steps
    )

    def forward(rates):
        return _amounts(_chain(steps + 1), [f(rates[own]) for f, own in zip(rules, groups)], times)

    def declare(solver, y):
        pm.Normal("y", solver(10 ** pm.Uniform("log10_k", -2, 1, shape=count)), 0.03, observed=y)

    return Family(forward, in_a_model(declare), len(times) * (steps + 1))


def swapped_rates(rng):
    """SEIR in which the rates of onset and recovery nearly swap roles, under unlike priors."""
    days, widths = 36, rng.permutation([0.9, float(rng.uniform(0.3, 0.6))])

    def forward(theta):
        r0, onset, recovery, seeds = theta.tolist()
        s, e, i, cases = 1e5, seeds, 0.0, []
        for _ in range(days):
            infected = s * -math.expm1(-r0 * -math.expm1(-recovery) * i / 1e5)
            ill, recovered = e * -math.expm1(-onset), i * -math.expm1(-recovery)
            s, e, i = s - infected, e + infected - ill, i + ill - recovered
            cases.append(recovered)
        return np.array(cases[2:])

    def declare(solver, y):
        rates = [pm.LogNormal(name, -1, sd) for name, sd in zip(("onset", "recovery"), widths)]
        theta = pt.stack([pm.LogNormal("r0", 1.2, 0.2), *rates, pm.LogNormal("seeds", 4, 0.5)])
        pm.NegativeBinomial("y", mu=solver(theta) + 0.1, alpha=200, observed=y)

    return Family(forward, in_a_model(declare), days - 2)


FAMILIES = [kinetics, compartments, bounds, ridge, oscillation, exponentials, failures]
FAMILIES += [jitter, nuisance, state_space, shares, plateaus, sloppy, swapped_rates]


def simulate(family, solver, rng):
    """The truth by name, and its data. Data that exist show that the solver did not fail."""
    model = family.build(solver, np.ones(family.size))
    variables = [*model.free_RVs, model["y"]]
    draw = pm.compile([], variables, random_seed=int(rng.integers(2**32)), mode="FAST_COMPILE")
    while True:
        *truth, y = draw()
        if np.isfinite(y).all() and family.suits(y):
            return {variable.name: value for variable, value in zip(variables, truth)}, y
