"""Common pieces of epidemic models, each timed beside the plain model that it would replace."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from timing import interleaved, table

import pymc_ada as ada

N, DAYS = pm.Normal.dist, np.arange(201.0)
LEVEL = {
    "initial": 3.0,
    "transition": lambda x: N(0.5 + 0.8 * x, 1),
    "observation": lambda x: N(x, 1),
}


def by_binomials(x):
    first = pm.Binomial.dist(x, 0.1)
    return x - first - pm.Binomial.dist(x - first, 0.1 / 0.9) + 20


COUNTS = {"initial": 100, "transition": by_binomials, "observation": lambda x: N(x / 30, 1)}
PIECES = {
    "Multinomial exits": (
        COUNTS,
        {"transition": lambda x: pm.Multinomial.dist(x, [0.1, 0.1, 0.8])[2] + 20},
    ),
    "Multinomial in initial": (COUNTS, {"initial": pm.Multinomial.dist(200, [0.5, 0.3, 0.2])[0]}),
    "Censored": (LEVEL, {"observation": lambda x: pm.Censored.dist(N(x, 1), lower=1, upper=None)}),
    "TruncatedNormal": (LEVEL, {"observation": lambda x: pm.TruncatedNormal.dist(x, 1, lower=0)}),
    "rounded Normal": (LEVEL, {"observation": lambda x: pt.round(N(x, 1))}),
    "mixture": (LEVEL, {"observation": lambda x: pm.Mixture.dist([0.9, 0.1], [N(x, 1), N(x, 5)])}),
    "pt.interp": (
        LEVEL,
        {"transition": lambda x, t: N(pt.interp(t, DAYS, np.sin(DAYS)) + 0.8 * x, 1)},
    ),
}


def times_slower(plain, piece, kind, rng):
    observed, filters = rng.integers(1, 5, 200), []
    for functions in (plain, plain | piece):
        with pm.Model():
            ada.StateSpace("y", **functions, observed=observed, particles=1000, filter=kind)
            filters.append(lambda loglik=ada.compile_loglik(): loglik({}, rng))  # noqa: B008
    times, _ = interleaved(dict(enumerate(filters)), 0.5)
    return times[1] / times[0]


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    rows = {
        name: {kind: times_slower(*pair, kind, generator) for kind in ("bootstrap", "auto")}
        for name, pair in PIECES.items()
    }
    table("Times slower than the plain model", rows)
