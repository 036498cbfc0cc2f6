"""Scalar models with normal noise, put together at random, against quadrature.

`python tests/test_random_guides.py FIRST STOP` tries any range of seeds.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import assert_unbiased, estimates, series_model

GRID = np.linspace(-14, 14, 1401)
# Functions of the state, for NumPy or PyTensor.
DRIFTS = [
    lambda m, x: 0.8 * x,
    lambda m, x: 2 * m.tanh(x),
    lambda m, x: 0.5 * x + m.sin(2 * x),
    lambda m, x: 1.5 * m.exp(-(x**2)) - 0.5,
]
SDS = [lambda m, x: 0.3, lambda m, x: 1.0, lambda m, x: 0.4 + 0.6 / (1 + x**2)]
LINKS = [
    lambda m, x: x,
    lambda m, x: 0.5 * x**2,
    lambda m, x: x + 0.1 * x**3,
    lambda m, x: 2 * m.sin(x),
    lambda m, x: m.sqrt(1 + x**2) + 0.5 * x,
    lambda m, x: m.sqrt(0.01 + x**2),
    lambda m, x: abs(x - 0.31),
]
# Each for PyMC and for SciPy, given the link's value.
FAMILIES = [
    (lambda u: pm.Normal.dist(u, 0.3), lambda u: stats.norm(u, 0.3)),
    (lambda u: pm.Normal.dist(0, 0.2 + u**2), lambda u: stats.norm(0, 0.2 + u**2)),
    (lambda u: pm.StudentT.dist(3, mu=u, sigma=0.3), lambda u: stats.t(3, u, 0.3)),
    (lambda u: pm.Logistic.dist(u, 0.3), lambda u: stats.logistic(u, 0.3)),
    (lambda u: pm.Binomial.dist(40, logit_p=u), lambda u: stats.binom(40, special.expit(u))),
    (
        lambda u: pm.Poisson.dist(30 * pt.softplus(u)),
        lambda u: stats.poisson(30 * np.logaddexp(0, u)),
    ),
    (
        lambda u: pm.Gamma.dist(3 + 4 * u**2, 2),
        lambda u: stats.gamma(3 + 4 * u**2, scale=0.5),
    ),
]


def check(seed):
    rng = np.random.default_rng(seed)
    drift, sd, link, (dist, frozen) = (
        choices[rng.integers(len(choices))] for choices in (DRIFTS, SDS, LINKS, FAMILIES)
    )
    substeps, x, y = int(rng.choice([1, 1, 2])), 0.5, np.empty(6)
    for row in range(6):
        for _ in range(substeps):
            x = rng.normal(drift(np, x), sd(np, x))
        y[row] = frozen(link(np, x)).rvs(random_state=rng) if rng.random() > 0.15 else np.nan

    column = GRID[:, None]
    moves = stats.norm.pdf(GRID, drift(np, column), sd(np, column)) * (GRID[1] - GRID[0])
    mass, at_grid = 1.0 * np.isclose(GRID, 0.5), frozen(link(np, GRID))
    for value in y:
        for _ in range(substeps):
            mass = mass @ moves
        if not np.isnan(value):
            mass *= at_grid.pdf(value) if hasattr(at_grid, "pdf") else at_grid.pmf(value)

    model = series_model(
        lambda x: dist(link(pt, x)), y, 0.5, lambda x: pm.Normal.dist(drift(pt, x), sd(pt, x)),
        dt=1 / substeps, particles=256, ess_threshold=rng.choice([1, 1, 0.5]),
    )  # fmt: skip
    assert_unbiased(estimates(model, count=500), np.log(mass.sum()), slack=1e-4, precision=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_guides(seed):
    check(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3, 60))
def test_more_random_guides(seed):
    check(seed)


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
            print(f"Seed {seed} passed", flush=True)
        except AssertionError as error:
            print(f"Seed {seed}: {error}", flush=True)
