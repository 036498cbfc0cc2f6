"""The lattice, the order and the derived guide: unbiased in every combination, and less noisy."""

import itertools
import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import (
    Gaussian,
    WrongAnswerError,
    assert_unbiased,
    estimates,
    gaussian_model,
    gaussian_series,
    series_model,
)

import pymc_ada as ada
from pymc_ada.compiler import lattice
from pymc_ada.compiler.derivatives import derivative
from pymc_ada.compiler.expressions import apply, as_expr, leaf, substituted, where
from pymc_ada.filtering import guide

Y = Gaussian(12).simulate()
GAPPY = np.where(np.isin(np.arange(12), [0, 5, 6, 11]), np.nan, Y)


def normal_loglik(loadings, y):
    """Each row gives an observation in terms of independent standard normal draws."""
    seen = np.array(loadings)[~np.isnan(y)]
    return stats.multivariate_normal(cov=seen @ seen.T).logpdf(y[~np.isnan(y)])


def with_memory(y, substeps, **options):
    """A state, an accumulator and the previous state, all observed; and the exact answer."""

    def move(x, total, dt, observed=None):
        mean = (1 - 0.3 * dt) * x
        new = pm.Normal.dist(mean if observed is None else mean + 0.2 * dt * observed, pt.sqrt(dt))
        return {"x": new, "total": total + dt * new}

    def observation(x, total, previous):
        return pm.Normal.dist(x + 0.5 * total - 0.3 * previous["x"] + 0.2 * previous["total"], 0.7)

    if options.pop("proposal", False):
        options["proposal"] = move
    start, dt = {"x": pm.Normal.dist(0, 1), "total": 0.0}, 1 / substeps
    options |= {"accumulators": ["total"], "dt": dt}
    model = series_model(observation, y, start, lambda x, total, dt: move(x, total, dt), **options)
    draws = iter(np.eye(1 + len(y) * (substeps + 1)))
    x, total, rows = next(draws), 0.0, []
    for _ in y:
        before, total = 0.2 * total - 0.3 * x, 0.0
        for _ in range(substeps):
            x = (1 - 0.3 * dt) * x + np.sqrt(dt) * next(draws)
            total = total + dt * x
        rows.append(x + 0.5 * total + before + 0.7 * next(draws))
    return model, normal_loglik(rows, y)


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [False, True])
@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ess_threshold": 0.5, "resampling": "stratified"},
        {"ess_threshold": 0.1, "replicates": 2, "threads": 1},
    ],
    ids=str,
)
def test_unbiased_with_gaps_substeps_accumulators_and_previous(options, substeps, proposal):
    model, exact = with_memory(GAPPY, substeps, particles=100, proposal=proposal, **options)
    assert_unbiased(estimates(model, count=2000), exact, precision=0.015)


def check_against_kalman(particles=256):
    values = estimates(gaussian_model(Y, particles=particles), count=2000)
    assert_unbiased(values, Gaussian(12).loglik(Y), precision=0.0003 if particles > 100 else 0.1)


@pytest.mark.parametrize("particles", [2, 7, 256])
def test_unbiased_to_three_parts_in_ten_thousand(particles):
    check_against_kalman(particles)


def test_that_check_finds_a_weight_that_is_off_by_a_thousandth(monkeypatch):
    log_normal = guide.log_normal
    monkeypatch.setattr(guide, "log_normal", lambda z: log_normal([1.0005 * x for x in z]))
    with pytest.raises(WrongAnswerError):
        check_against_kalman()


def vector_model(size, **options):
    mix, y = 0.6 * np.eye(size) + 0.2 * np.eye(size, k=1), Y[:8]
    weights = np.linspace(1, 0.3, size)
    model = series_model(
        lambda x: pm.Normal.dist(x @ weights, 0.7), y, np.zeros(size),
        lambda x: pm.Normal.dist(mix @ x, 1), particles=128, **options,
    )  # fmt: skip
    draws, x, rows = iter(np.eye(8 * (size + 1))), np.zeros((size, 8 * (size + 1))), []
    for _ in y:
        x = mix @ x + np.array([next(draws) for _ in range(size)])
        rows.append(weights @ x + 0.7 * next(draws))
    return model, normal_loglik(rows, y)


@pytest.mark.slow
@pytest.mark.parametrize("size, noise", [(3, "sorted on 3 components"), (5, "independent noise")])
def test_a_vector_state_and_the_line_that_says_what_was_chosen(size, noise, caplog):
    caplog.set_level(logging.INFO, "pymc.ada")
    model, exact = vector_model(size)
    assert_unbiased(estimates(model, count=1000), exact, precision=0.006)
    [line] = caplog.messages
    assert noise in line and "a guide derived from the model" in line


def test_the_check_finds_draws_that_share_an_axis_of_the_lattice(monkeypatch):
    shared = apply("lattice", 0)
    monkeypatch.setattr(
        lattice, "apply", lambda op, *a: shared if op == "lattice" else apply(op, *a)
    )
    model, exact = vector_model(2)
    with pytest.raises(WrongAnswerError):
        assert_unbiased(estimates(model, count=300), exact)


def on_a_grid(grid, start, mean, sd, log_density, y):
    """The likelihood of a scalar state with normal noise."""
    moves = stats.norm.pdf(grid, mean(grid)[:, None], sd) * (grid[1] - grid[0])
    mass = stats.norm.pdf(grid, mean(start), sd) * (grid[1] - grid[0])
    for value in y:
        mass = (mass * np.exp(log_density(value, grid))) @ moves
    return np.log(mass.sum())


NONLINEAR = {
    "counts": (
        lambda x: pm.Poisson.dist(20 * pt.exp(x)),
        lambda y, x: stats.poisson.logpmf(y, 20 * np.exp(x)),
        [31, 0, 4, 160, 75, 9],
        30,
    ),
    "two modes": (
        lambda x: pm.Normal.dist(x**2, 0.5),
        lambda y, x: stats.norm.logpdf(y, x**2, 0.5),
        [2.2, 0.1, 3.9, 4.4, -0.3, 1.5],
        2,
    ),
    "outliers": (
        lambda x: pm.StudentT.dist(2, mu=x, sigma=0.3),
        lambda y, x: stats.t.logpdf(y, 2, x, 0.3),
        [0.2, 9.0, -0.4, 1.1, -6.0, 0.3],
        2,
    ),
    "a fold": (
        lambda x: pm.Normal.dist(abs(x), 0.1),
        lambda y, x: stats.norm.logpdf(y, abs(x), 0.1),
        [1.2, 0.1, 0.9, 1.4, 0.3, 0.5],
        2,
    ),
    "a fold inside a density": (
        lambda x: pm.CustomDist.dist(x, logp=lambda y, x: -12.5 * (y - abs(x)) ** 2),
        lambda y, x: -12.5 * (y - abs(x)) ** 2,
        [1.2, 0.4, 0.9],
        0.2,
    ),
    "a floor": (
        lambda x: pm.Poisson.dist(30 * pt.maximum(x, 0) + 0.5),
        lambda y, x: stats.poisson.logpmf(y, 30 * np.maximum(x, 0) + 0.5),
        [31, 0, 1, 0, 45, 2],
        2,
    ),
    "a bound": (
        lambda x: x + pm.Exponential.dist(2),
        lambda y, x: np.log(np.where(x <= y, 2 * np.exp(2 * (x - y)), 0) / (1 + (x == y))),
        [0.25, 1.5, -0.5, 1.0, 2.0, 0.5],
        1,
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", NONLINEAR)
def test_observations_that_are_not_normal(name):
    observation, log_density, y, gain = NONLINEAR[name]
    auto, plain = (
        estimates(gaussian_model(y, initial=0.3, observation=observation, filter=kind), count=1000)
        for kind in ("auto", "bootstrap")
    )
    exact = on_a_grid(np.arange(-1024, 1025) / 128, 0.3, lambda x: 0.8 * x, 1, log_density, y)
    assert_unbiased(auto, exact, slack=3e-4, precision=0.01)
    assert gain * auto.var() < plain.var()


def test_a_guide_that_depends_on_another_draw():
    sds, y = np.array([0.3, 2.0]), Y[:6]
    model = gaussian_model(
        y, initial=0.0, transition=lambda x: pm.Normal.dist(x, 0.3 + 1.7 * pm.Bernoulli.dist(0.3))
    )
    total = 0.0
    for regimes in map(list, itertools.product((0, 1), repeat=6)):
        loadings = np.hstack([np.tri(6) * sds[regimes], 0.7 * np.eye(6)])
        total += np.array([0.7, 0.3])[regimes].prod() * np.exp(normal_loglik(loadings, y))
    assert_unbiased(estimates(model, count=2000), np.log(total), precision=0.003)


def test_a_guide_that_declines_does_not_select_among_other_draws():
    model = series_model(
        lambda x: pm.Normal.dist(x**2, 0.5), [3.0], particles=128,
        transition=lambda x: pm.Normal.dist(x, 0.1 + 1.9 * pm.Bernoulli.dist(0.1)),
    )  # fmt: skip
    grid = np.linspace(-4, 4, 2001)
    prior = 0.9 * stats.norm.pdf(grid, 0, 0.1) + 0.1 * stats.norm.pdf(grid, 0, 2)
    exact = np.log(np.trapezoid(prior * stats.norm.pdf(3, grid**2, 0.5), grid))
    assert_unbiased(estimates(model, count=6000), exact, precision=0.015)


def test_a_reflected_state_gets_no_guide(caplog):
    caplog.set_level(logging.INFO, "pymc.ada")
    gaussian_model(Y, transition=lambda x: abs(pm.Normal.dist(0.5 * x, 1)))
    assert "no guide" in caplog.text


def test_an_outlier_shows_in_the_particles_ess():
    model = gaussian_model(Y + 12 * (np.arange(12) == 6), particles=1000)
    ess = ada.filter_diagnostics({}, model=model, random_seed=0)["ess"].values
    assert ess.argmin() in (6, 7) and ess.min() < 0.3 * np.median(ess)


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw, moment",
    [
        (lambda: pm.Poisson.dist(80) / 40, np.exp(80 * np.expm1(-1 / 40))),
        (lambda: pm.Binomial.dist(200, 0.4) / 40, (0.6 + 0.4 * np.exp(-1 / 40)) ** 200),
        (lambda: pm.Gamma.dist(2.5, 2), 1.5**-2.5),
    ],
    ids=["poisson", "binomial", "gamma"],
)
def test_rejection_samplers_on_the_lattice(draw, moment):
    auto, plain = (
        estimates(
            series_model(lambda x: pm.Poisson.dist(x), [0], 1.0, draw, filter=kind), count=500
        )
        for kind in ("auto", "bootstrap")
    )
    assert_unbiased(auto, np.log(moment), precision=0.001)
    assert 2 * auto.var() < plain.var()


def test_a_proposal_that_is_too_narrow_gets_heavier_tails():
    def narrow(x, observed):
        return pm.Normal.dist(0.8 * x + (observed - 0.8 * x) / 1.49, 0.3)

    auto, plain = (
        estimates(gaussian_model(Y, proposal=narrow, filter=kind), count=500)
        for kind in ("auto", "bootstrap")
    )
    assert_unbiased(auto, Gaussian(12).loglik(Y), precision=0.003)
    assert 30 * auto.var() < plain.var()


@pytest.mark.slow
@pytest.mark.parametrize("start, is_valid", [(6.5, True), (1.0, False)])
def test_only_a_nan_that_the_model_itself_would_meet_is_a_fault(start, is_valid):
    model = series_model(
        lambda x: pm.Normal.dist(pt.sqrt(x), 0.25),
        [start**0.5],
        start,
        lambda x: pm.Normal.dist(x, 0.8),
    )
    assert (np.isfinite(estimates(model, count=100)) == is_valid).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dt": 0.5}, {"ess_threshold": 0.3}], ids=str)
def test_paths_follow_their_particles_through_every_reordering(options):
    with pm.Model():
        ada.StateSpace(
            "y", initial={"x": pm.Normal.dist(0, 1), "tag": pm.Uniform.dist()}, observed=GAPPY,
            transition=lambda x, tag: {"x": pm.Normal.dist(0.8 * x, 1), "tag": tag},
            observation=lambda x: pm.Normal.dist(x, 0.7), particles=50, **options,
        )  # fmt: skip
        pm.Normal("unused")
        prior = pm.sample_prior_predictive(20, random_seed=0)["prior"]
        tags = ada.latent_paths({"posterior": prior}, random_seed=0)["tag"]
    assert np.ptp(tags.values, axis=-1).max() == 0 < tags.values.std()


@pytest.mark.parametrize("count", [1, 2, 128, 1000])
def test_each_axis_of_the_lattice_is_evenly_spaced(count):
    for step in lattice.lattice_steps(count):
        places = np.rint(np.arange(count, dtype=np.uint64) * step / 2.0**64 * count) % count
        assert sorted(places) == list(range(count))


@pytest.mark.parametrize(
    "op",
    [
        "abs",
        "sqrt",
        "exp",
        "expm1",
        "log",
        "log1p",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "arctan",
        "erf",
        "erfc",
        "erfcx",
    ],
)
def test_derivatives_agree_with_differences(op):
    x = leaf("row", 0)
    inner = where(x > 0.0, 1.0 / (1.0 + x * x), 3.0) - 0.2 * -x
    output = apply(op, inner) / x

    def at(expr, value):
        return substituted([expr], {x: as_expr(value)})[0].value

    expected = (at(output, 0.700001) - at(output, 0.699999)) / 2e-6
    assert at(derivative(output, x), 0.7) == pytest.approx(expected, rel=1e-6)


def test_an_unknown_filter_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="filter='sqmc'.*bootstrap"):
        gaussian_series(Y, filter="sqmc")
