"""pypomp in float64, through its functional interface, with vectorised transitions."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp
from jax.scipy.special import gammaln, xlogy
from pypomp import functional
from serve import serve

jax.config.update("jax_enable_x64", True)
KEYS = map(jax.random.key, itertools.count())
BATCH_PARTICLES = 20_000  # Small filters are fastest side by side.


def noise(key, like):
    return jax.random.normal(key, like.shape)


def ricker(p, data):
    def move(state, key):
        x = state["x"]
        return {"x": p["a"] + x - jnp.exp(x) + jnp.exp(p["c"]) * noise(key, x)}

    def score(y, state):
        return y["y"] * (p["b"] + state["x"]) - jnp.exp(p["b"] + state["x"]) - gammaln(y["y"] + 1)

    return lambda key: {"x": jnp.log(7.0)}, move, score


def protein(p, data):
    kappa, gamma, c, d, p1, p2, sigma = (jnp.exp(p[name]) for name in "abcdefg")
    rho = jnp.exp(-kappa)

    def move(state, key):
        x = state["x"]
        rise = jnp.exp((p1 - 1) * jnp.log(jnp.abs(x - c)))
        inner = rise * jnp.abs(x - c) / 2 - d
        size = p1 * p2 / 4 * jnp.exp((p2 - 1) * jnp.log(jnp.abs(inner))) * rise
        slope = size * jnp.sign(inner * (x - c)) - 0.0025 * x
        return {"x": x - 0.35 * slope + sigma * 0.35**0.5 * noise(key, x), "before": x}

    def score(y, state):
        mean = state["x"] + rho * (y["before"] - state["before"])
        return jax.scipy.stats.norm.logpdf(y["y"], mean, gamma * jnp.sqrt(1 - rho**2))

    return lambda key: {"x": data[0] + gamma * jax.random.normal(key), "before": 0.0}, move, score


def volatility(p, data):
    return (
        lambda key: {"x": p["a"] + p["c"] / jnp.sqrt(1 - p["b"] ** 2) * jax.random.normal(key)},
        lambda state, key: {
            "x": p["a"] + p["b"] * (state["x"] - p["a"]) + p["c"] * noise(key, state["x"])
        },
        lambda y, state: (
            -0.5 * (state["x"] + y["y"] ** 2 * jnp.exp(-state["x"]) + jnp.log(2 * jnp.pi))
        ),
    )


def measles(p, data):
    def move(state, key):
        first, second = jax.random.split(key)
        chance = -jnp.expm1(-p["a"] * state["I"] / (7 * 38_000))
        a = pp.random.fast_binomial(first, state["S"], chance)
        c = pp.random.fast_binomial(second, state["I"], jnp.full_like(chance, -np.expm1(-2 / 7)))
        return {"S": state["S"] - a, "I": state["I"] + a - c, "H": state["H"] + c}

    def score(y, state):
        mean = p["b"] * state["H"]
        constant = gammaln(y["y"] + 10) - gammaln(10.0) - gammaln(y["y"] + 1)
        return constant + xlogy(y["y"], mean / (mean + 10)) - 10 * jnp.log1p(mean / 10)

    return lambda key: {"S": jnp.round(p["c"] * 38_000), "I": 1.0, "H": 0.0}, move, score


@functools.cache
def structure(name, theta, data):
    parts = functools.partial(globals()[name], data=data)
    ys = pd.DataFrame({"y": data[1:], "before": data[:-1]} if name == "protein" else {"y": data})
    theta = dict(zip("abcdefg", theta))
    return pp.Pomp(
        ys=ys.set_axis(np.arange(1.0, len(ys) + 1)),
        theta=pp.PompParameters(theta),
        statenames=list(parts(theta)[0](next(KEYS))),
        t0=0.0,
        rinit=lambda theta_, key, covars, t0: parts(theta_)[0](key),
        rproc=pp.vectorized(lambda X_, theta_, key, covars, t, dt: parts(theta_)[1](X_, key)),
        dmeas=lambda Y_, X_, theta_, covars, t: parts(theta_)[2](Y_, X_),
        nstep=7 if name == "measles" else 1,
        accumvars=["H"] if name == "measles" else None,
    ).to_struct()


@functools.cache
def compiled_filter(name, theta, data, count):
    model, batch = structure(name, theta, data), min(20, max(1, BATCH_PARTICLES // count))
    batch = batch if name == "ricker" or count < 1000 else 1
    run = jax.jit(lambda thetas, keys: functional.pfilter(model, thetas, count, keys)["logLik"])
    return lambda: np.ravel(run(jnp.array([theta]), jax.random.split(next(KEYS), (1, batch))))


def estimate(name, theta, data, count):
    return compiled_filter(name, tuple(theta), tuple(data), count)


def infer(data, mean, step_covariance, iterations):
    def dprior(theta_):
        inside = [
            (low < theta_[k]) & (theta_[k] < high)
            for k, low, high in zip("abc", (0, 0, -10), (10, 4, 1))
        ]
        return jnp.where(jnp.all(jnp.array(inside)), 0.0, -jnp.inf)

    model = structure("ricker", tuple(mean), tuple(data))
    proposal = pp.MVNRWFull(np.array(step_covariance), list("abc"))

    def chain(keys):
        return functional.pmcmc(
            model, jnp.array([mean]), proposal, 1000, iterations, keys, dprior=dprior
        )[2]

    keys = jax.random.split(next(KEYS), 1)
    compiled = jax.jit(chain).lower(keys).compile()
    return lambda: np.asarray(compiled(keys))


serve(estimate, infer)
