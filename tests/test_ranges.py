"""Solvers whose outputs have a range or a sum to keep, which an emulator can step outside."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from decay import reported
from scipy import stats
from scipy.integrate import odeint
from support import assert_moments, draws, grid_moments, sample

import pymc_ada as ada
from pymc_ada.compiler.graph_tools import quick_function
from pymc_ada.model import structure
from pymc_ada.model.ranges import relaxed
from pymc_ada.model.structure import kernel_graph

AGES, POSITIVE = np.array([1.0, 2, 4, 8, 15, 25, 40, 60]), [10, 19, 41, 50, 49, 50, 50, 50]
TIMES = np.arange(1.0, 9)


def seroprevalence(rate, delay):
    return 1 - np.exp(-rate * (AGES - delay))


def serology():
    with pm.Model() as model:
        shares = ada.Solver("p", seroprevalence, pm.LogNormal("l", -1, 1), pm.Uniform("m", 0, 1))
        pm.Binomial("y", 50, shares, observed=POSITIVE)
    return model


def rate_moments():
    rates, delays = np.linspace(0.2, 0.9, 200), np.linspace(0.002, 0.998, 200)
    shares = seroprevalence(rates[:, None, None], delays[:, None])
    marginal = np.exp(stats.binom.logpmf(POSITIVE, 50, shares).sum(-1)).sum(1)
    return grid_moments(rates, np.log(marginal) + stats.lognorm.logpdf(rates, 1, scale=np.exp(-1)))


@pytest.mark.slow
@pytest.mark.pymc5
@pytest.mark.parametrize("step", [ada.DA, ada.ADA])
def test_shares_that_reach_one(step):
    with serology():
        result = sample(step(), seed=2, draws=1000)
        pointwise = pm.compute_log_likelihood(result, progressbar=False)["log_likelihood"]["y"]
    assert_moments(draws(result, "l"), *rate_moments())
    assert draws(result, "p").max() <= 1 and np.isfinite(pointwise).all()
    assert reported(result) < (400 if step is ada.ADA else 1300)


@pytest.mark.slow
def test_that_check_fails_if_emulated_shares_may_pass_one(monkeypatch):
    monkeypatch.setattr(structure, "relaxed", lambda logp, results: logp)
    with serology(), pytest.raises(AssertionError):  # It is wrong, or too stuck to tell.
        for seed in range(1, 11):  # That shows in about half of the runs.
            result = sample(ada.DA(), seed=seed, draws=1000)
            assert_moments(draws(result, "l"), *rate_moments())


def species(a, b):
    first = np.exp(-a * TIMES)
    second = a / (b - a) * (first - np.exp(-b * TIMES))
    return np.stack([first, second, 1 - first - second], -1)


@pytest.mark.slow
@pytest.mark.pymc5
def test_shares_that_sum_to_one():
    counts = np.random.default_rng(0).multinomial(100, species(0.5, 0.2))
    with pm.Model():
        rates = pm.LogNormal("a", -1, 1), pm.LogNormal("b", -1.5, 1)
        pm.Multinomial("y", 100, ada.Solver("p", species, *rates, shape=(8, 3)), observed=counts)
        result = sample(ada.ADA(), seed=2, draws=1000)
    a, b = np.linspace(0.35, 0.65, 150), np.linspace(0.13, 0.28, 150)
    shares = species(*(x[..., None] for x in np.meshgrid(a, b, indexing="ij")))
    joint = (counts * np.log(shares)).sum((-1, -2)) + stats.lognorm.logpdf(b, 1, scale=np.exp(-1.5))
    marginal = np.logaddexp.reduce(joint, 1) + stats.lognorm.logpdf(a, 1, scale=np.exp(-1))
    assert_moments(draws(result, "a"), *grid_moments(a, marginal))
    np.testing.assert_allclose(draws(result, "p").sum(-1), 1, atol=1e-5)
    assert reported(result) < 300


@pytest.mark.slow
def test_a_bound_that_the_solver_really_crosses_is_kept():
    counts, days = np.array([9, 7, 4, 1, 0, 0]), np.arange(6.0)
    with pm.Model():
        mean = ada.Solver("mean", lambda slope: 8 - slope * days, pm.Normal("x", 1, 1))
        pm.Poisson("y", mean, observed=counts)
        result = sample(ada.ADA(), draws=1000, initvals={"x": 1.0})
    grid = np.linspace(0, 1.6, 2001)
    log_density = stats.poisson.logpmf(counts, np.maximum(8 - grid[:, None] * days, 0)).sum(1)
    assert_moments(draws(result), *grid_moments(grid, log_density + stats.norm.logpdf(grid, 1)))
    assert draws(result).max() < 1.6 + 1e-3 and ada.diagnose(result).is_trusted


@pytest.mark.pymc5
@pytest.mark.parametrize(
    ("dist", "data", "inside", "step"),
    [
        (lambda y: pm.Binomial.dist(5, y / 100), [5, 2], [100, 40], [1e-4, 0]),
        (lambda y: pm.Bernoulli.dist(1 - pt.exp(-y)), [0, 1], [0, 1], [-1e-7, 0]),
        (lambda y: pm.Poisson.dist(pt.diff(y)), [3, 0], [0, 3, 3], [0, 0, -1e-7]),
        (lambda y: pm.NegativeBinomial.dist(mu=y, alpha=3), [0, 2], [1e-9, 2], [-1e-7, 0]),
        (lambda y: pm.Multinomial.dist(4, y), [0, 1, 3], [0, 0.3, 0.7], [-1e-7, 0, 1e-4]),
        (lambda y: pm.Categorical.dist(y), 1, [0, 0.3, 0.7], [-1e-7, 0, 0]),
        (lambda y: pm.Normal.dist(pt.sqrt(y), 1), [0.1, 1], [0, 1], [-1e-9, 0]),
    ],
    ids=["percent", "hazard", "increments", "overdispersed", "sum", "category", "root"],
)
def test_a_relaxed_density_goes_on_beyond_an_edge(dist, data, inside, step):
    y = pt.tensor(shape=(len(inside),), dtype="float64")
    logp = pm.logp(dist(y), np.array(data)).sum()
    both = quick_function([y], [kernel_graph(logp), kernel_graph(relaxed(logp, [y]))])
    with np.errstate(all="ignore"):
        (exact, within), (strict, beyond) = (
            both(np.array(inside, float)),
            both(np.add(inside, step)),
        )
    assert within == pytest.approx(exact) and not np.isfinite(strict)
    assert beyond == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_mean_that_an_integrator_makes_negative_is_named_with_its_cure():
    days, counts = np.arange(0.0, 101, 4), [102, 234, 65, 15, 1, 1] + [0] * 19

    def prevalence(b, g):
        def slopes(state, _):
            infections = b * state[0] * state[1] / 1000
            return -infections, infections - g * state[1]

        return odeint(slopes, [999, 1], days)[1:, 1]

    def run(use):
        with pm.Model():
            ill = ada.Solver("ill", prevalence, pm.LogNormal("b", 0, 1), pm.LogNormal("g", -1, 1))
            pm.Poisson("y", use(ill), observed=counts)
            return sample(ada.ADA(training_budget=400), draws=400)

    diagnosis = ada.diagnose(run(lambda ill: ill))
    assert not diagnosis.is_trusted
    assert "negative" in diagnosis.problems[0] and "maximum" in diagnosis.problems[0]
    assert_moments(draws(run(lambda ill: pm.math.maximum(ill, 1e-9)), "g"), 0.513, 0.021)


def dying_out(x):
    return np.array([x, 1e-9 * (1 - x)])


def rounded_shares(x):
    return (np.array([x, x * x, 1]) / (x + x * x + 1)).round(4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "observe", "cause"),
    [
        (
            dying_out,
            lambda y: pm.NegativeBinomial("y", mu=y, alpha=9, observed=[1, 0]),
            "negative",
        ),
        (dying_out, lambda y: pm.Normal("y", pt.sqrt(y), 0.2, observed=[1, 0]), "negative"),
        (rounded_shares, lambda y: pm.Multinomial("y", 30, y, observed=[9, 10, 11]), "add to 1"),
    ],
    ids=["overdispersed", "root", "rounded"],
)
def test_other_rejections_by_the_solvers_error_are_named(solve, observe, cause):
    with pm.Model():
        observe(ada.Solver("mean", solve, pm.LogNormal("x", 0, 0.5)))
        diagnosis = ada.diagnose(sample(ada.DA(training_budget=300), draws=50))
    assert not diagnosis.is_trusted and cause in diagnosis.problems[0]
