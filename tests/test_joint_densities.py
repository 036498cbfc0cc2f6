"""Observations and proposals are scored by the joint density of what the function draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.stats import binom, multivariate_normal, norm, poisson
from support import assert_unbiased, estimates, ll, series_model

N, nan = pm.Normal.dist, np.nan
COV = np.array([[1, 0.5], [0.5, 1]])
ROOT, JOINT = np.linalg.cholesky(COV), multivariate_normal(cov=COV)
pytestmark = [pytest.mark.usefixtures("both_paths"), pytest.mark.pymc5]


def mv(x):
    return pm.MvNormal.dist(x, COV)


def custom(x):
    return pm.CustomDist.dist(x, dist=lambda x, size: pt.exp(mv(x)), signature="(k)->(k)")


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation, row, exact",
    [
        (lambda x: pt.exp(mv(x)), [1, 2], JOINT.logpdf(np.log([1, 2])) - np.log(2)),
        (custom, [1, 2], JOINT.logpdf(np.log([1, 2])) - np.log(2)),
        (lambda x: pt.exp(mv(x)), [nan, 2], stats.lognorm(1).logpdf(2)),
        (lambda x: pt.exp(mv(x)), [-1, 2], -np.inf),
        (lambda x: x + mv(np.zeros(2)), [1, 2], JOINT.logpdf([1, 2])),
        (lambda x: (mv(x) * [1, 2])[::-1], [2, 3], JOINT.logpdf([3, 1]) - np.log(2)),
        (lambda x: x + ROOT @ N(size=2), [1, 2], JOINT.logpdf([1, 2])),
        (lambda x: dict(enumerate(mv(x))), [1, 2], JOINT.logpdf([1, 2])),
        (lambda x: pt.cumsum(N(x, 1)), [1, 3], norm.logpdf([1, 2]).sum()),
        (
            lambda x: 100 * pm.Dirichlet.dist(x + np.array([2, 3]))[:2] / 100,
            [0.25, 0.75],
            stats.beta(2, 3).logpdf(0.25),
        ),
        (
            lambda x: pm.Multinomial.dist(10, pt.concatenate([x + 0.2, [0.6]]))[:2],
            [1, 3],
            stats.multinomial(10, [0.2, 0.2, 0.6]).logpmf([1, 3, 6]),
        ),
    ],
)
def test_derived_multivariate_values(observation, row, exact):
    assert ll(observation, [row], np.zeros(2)) == pytest.approx(exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation, value, exact",
    [
        (lambda x: x + pm.Poisson.dist(3), 12, poisson(3).logpmf(2)),
        (lambda x: x + pm.Poisson.dist(3), 12.5, -np.inf),
        (lambda x: pm.Binomial.dist(30, 0.3) / 30 * x, 7 / 3, binom(30, 0.3).logpmf(7)),
        (lambda x: x * pm.LogNormal.dist(0, 1), 5, stats.lognorm(1, 0, 10).logpdf(5)),
        (lambda x: (x - 10) * pm.LogNormal.dist(0, 1), 0, 0.0),
        (lambda x: 10 ** N(x / 10, 1), 30, stats.lognorm(np.log(10), 0, 10).logpdf(30)),
        (lambda x: abs(N(x / 10, 1)), 0.4, stats.foldnorm(1).logpdf(0.4)),
        (lambda x: pt.maximum(N(x, 9), 0), 0, norm(10, 9).logcdf(0)),
        (lambda x: pt.minimum(N(x, 9), 1) / 4, 0.25, norm(10, 9).logsf(1)),
        (lambda x: 0.1 * pm.Censored.dist(N(x, 9), 3, None), 0.3, norm(10, 9).logcdf(3)),
        (lambda x: 0.1 * pm.Censored.dist(N(x, 9), 3, None), 0.5, norm(1, 0.9).logpdf(0.5)),
        (lambda x: 5 * pt.round(N(x, 1)), 50, np.log(2 * norm.cdf(0.5) - 1)),
        (lambda x: pt.maximum(pt.round(N(x, 9)), 0), 0, norm(10, 9).logcdf(0.5)),
        (lambda x: pt.floor(pt.clip(N(x, 9), 0, 5)), 5, norm(10, 9).logsf(5)),
        (lambda x: pt.ceil(pt.clip(N(x, 9), 0, 5)), 0, norm(10, 9).logcdf(0)),
        (lambda x: pt.round(pm.Censored.dist(N(x, 9), 0, 5)), 6, -np.inf),
        (lambda x: pt.round(x + N(0, 1)), 30, norm.logsf(19.5)),
        (lambda x: pt.round(N(x, 1)), 10.25, -np.inf),
        (lambda x: N(x, 1) > 11, 1, norm.logsf(1)),
        (lambda x: pt.clip(N(x, 1), 10, 19) >= 10, 1, 0.0),
        (lambda x: pm.Binomial.dist(x, 0.3) >= 0.25 * x, 1, binom(10, 0.3).logsf(2)),
        (lambda x: pm.Poisson.dist(x) < 1.5, 1, poisson(10).logcdf(1)),
        (lambda x: pm.Poisson.dist(x / 5) == 0, 0, np.log(1 - np.exp(-2))),
        (lambda x: pt.minimum(pm.Poisson.dist(x), 2.5), 2.5, poisson(10).logsf(2)),
        (lambda x: pm.Censored.dist(pm.Poisson.dist(x), 2, 12), 3, poisson(10).logpmf(3)),
        (lambda x: pm.Binomial.dist(3, x / 20) / 3, np.float32(1 / 3), np.log(3 / 8)),
        (
            lambda x: pm.Mixture.dist([0.3, 0.7], [pm.DiracDelta.dist(10.0), N(x, 0.2)]),
            10,
            np.log(0.3),
        ),
    ],
)
def test_derived_scalars(observation, value, exact):
    assert ll(observation, [value], 10.0) == pytest.approx(exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coarsen", "value", "exact"),
    [
        (lambda u: pt.minimum(u, 1), 0.5, norm.logpdf(0.5)),
        (lambda u: pt.minimum(u, 1), 1, norm.logsf(1)),
        (lambda u: pt.floor(pt.exp(u)), 0, np.log(0.5)),
    ],
)
def test_a_threshold_in_a_derived_density_stays_where_it_is(coarsen, value, exact):
    def observation(x):
        return coarsen(N(pt.switch(x / 10 > 0.3, 5.0, 0.0), 1))

    assert ll(observation, [value], 3.0) == pytest.approx(exact)


@pytest.mark.slow
def test_parameters_that_are_broadcast_together_are_not_taken_for_noise():
    def observation(x):
        return pm.Weibull.dist(3 + x + np.zeros(2), 1 + x + np.zeros(2))

    for _ in range(20):  # PyTensor orders their shapes by chance.
        model = series_model(observation, [[1.0, 2.0]])
    assert estimates(model, count=2) == pytest.approx(
        [stats.weibull_min.logpdf([1, 2], 3).sum()] * 2
    )


def thinned(x):
    cases = pm.Poisson.dist(x)
    return {"deaths": pm.Binomial.dist(cases, 0.5), "cases": cases}


def with_total(x):
    cases = pm.Poisson.dist(x)
    return {"cases": cases, "deaths": cases + pm.Poisson.dist(2)}


def split(x):
    total = pm.Poisson.dist(x)
    deaths = pm.Binomial.dist(total, 0.25)
    return {"cases": total - deaths, "deaths": deaths}


def shared_error(x):
    error = N(0, 1)
    return {"cases": x + error, "deaths": x + 2 * error + N(0, 3)}


def chained(x):
    columns = thinned(x)
    return pt.stack([columns["cases"], columns["deaths"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation, deaths, exact",
    [
        (thinned, 10, poisson(10).logpmf(20) + binom(20, 0.5).logpmf(10)),
        (chained, 10, poisson(10).logpmf(20) + binom(20, 0.5).logpmf(10)),
        (thinned, nan, poisson(10).logpmf(20)),
        (thinned, 21, -np.inf),
        (split, 3, poisson(7.5).logpmf(20) + poisson(2.5).logpmf(3)),
        (with_total, 23, poisson(10).logpmf(20) + poisson(2).logpmf(3)),
        (shared_error, 25, norm(10).logpdf(20) + norm(30, 3).logpdf(25)),
    ],
)
def test_columns_that_depend_on_each_other(observation, deaths, exact):
    assert ll(observation, {"cases": [20], "deaths": [deaths]}, 10.0) == pytest.approx(exact)


def common_factor(x):
    factor = N(0, 1)
    return {"cases": abs(N(x + factor, 1)), "deaths": x + factor + N(0, 1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation, row, exact",
    [
        (thinned, [nan, 4], poisson(5).logpmf(4)),
        (shared_error, [nan, 4], norm(10, np.sqrt(13)).logpdf(4)),
        (common_factor, [11, 8], multivariate_normal(cov=2 * COV).logpdf([1, -2])),
        (lambda x: x + N() + N(size=2), [11, 8], multivariate_normal(cov=2 * COV).logpdf([1, -2])),
        (
            lambda x: pm.Bernoulli.dist([0.3, 0.3]) * pm.Poisson.dist(x / 10, size=2),
            [0, 2],
            np.log((0.7 + 0.3 * np.exp(-1)) * 0.3 * poisson(1).pmf(2)),
        ),
        (
            lambda x: pm.Bernoulli.dist([0.3, 0.3]) * N(x / 10, 1, size=2),
            [0, 2],
            np.log(0.7 * 0.3 * norm.pdf(1)),
        ),
    ],
)
def test_draws_that_no_column_tells_are_integrated_out(observation, row, exact):
    observed = {"cases": row[:1], "deaths": row[1:]}
    assert_unbiased(estimates(series_model(observation, observed, 10.0), count=100), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation",
    [
        lambda x: x * N(1, 1),
        lambda x: pt.switch(x, N(1, 1), 0.0),
        lambda x: pt.switch(x == 0, 0, N(1, 1)),
        lambda: pt.switch(pm.Bernoulli.dist(0.4), N(1, 1), 0.0),
    ],
)
def test_an_atom_outweighs_any_density_at_it(observation):
    model = series_model(observation, [0.0, 2.0], 0, lambda: pm.Bernoulli.dist(0.4))
    assert_unbiased(estimates(model, count=100), np.log(0.6 * 0.4 * norm.pdf(1)))


def test_a_scale_makes_no_atom():
    assert ll(lambda x: pt.exp(x) * N(0, 1), [0.0], 1.0) == pytest.approx(norm(0, np.e).logpdf(0))


@pytest.mark.parametrize(
    "transition, proposal",
    [
        (lambda x: x + pm.Bernoulli.dist(0.7) * N(0, 1), lambda x: N(x, 1)),
        (lambda x: pt.maximum(N(x, 1), 0), lambda x: pt.maximum(N(x, 1), -1)),
    ],
)
def test_a_proposal_must_reach_every_atom(transition, proposal):
    with pytest.raises(TypeError, match="in the same way"):
        series_model(lambda x: N(x, 1), [0.0], 0.0, transition, proposal=proposal)


def twice(x):
    draw = N(x[0], 1)
    return {0: draw, 1: 2 * draw}


def rounded_and_used(x):
    draw = N(x[0], 1)
    return {0: pt.round(draw), 1: N(draw, 1)}


def sum_and_difference(x):
    a, b = N(x[0], 1), N(x[1], 1)
    return {0: a + b, 1: a - b}


@pytest.mark.parametrize(
    "observation",
    [
        twice,
        rounded_and_used,
        sum_and_difference,
        lambda x: x + N(0, 1),
        lambda x: abs(x + N(0, 1)),
        lambda x: abs(mv(x)),
        lambda x: pt.floor(2 * pt.clip(N(x, 1), 0, 5)),
        lambda x: pt.round(0.5 * pm.Poisson.dist(x + 1)),
        lambda x: pt.stack([N(x[0], 1), x[1]]),
    ],
)
def test_what_has_no_derived_density_is_refused_at_declaration(observation):
    with pytest.raises(TypeError, match="a .dist\\(\\) of its own"):
        series_model(observation, [[1.0, 2.0]], np.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "proposal",
    [
        lambda x: x + N(0, 2),
        lambda x, observed: x + 0.5 * (observed - x) + N(0, 2),
        lambda x: N(x, 2),
    ],
)
def test_a_broadcast_draw_is_scored_once_under_a_proposal(proposal):
    model = series_model(
        lambda x: N(x, 0.5), [[1.0, -1.0]], np.zeros(2), lambda x: x + N(0, 1), proposal=proposal
    )
    exact = multivariate_normal(cov=1 + 0.25 * np.eye(2)).logpdf([1, -1])
    assert exact == pytest.approx(-5.55, abs=0.005)
    assert_unbiased(estimates(model, count=100), exact)


def test_a_proposal_must_reach_every_drawn_element():
    with pytest.raises(TypeError, match="in the same way"):
        ll(
            lambda x: N(x, 0.5), [[1.0, -1.0]], np.zeros(2), lambda x: N(x, 1),
            proposal=lambda x: x + N(0, 2),
        )  # fmt: skip


@pytest.mark.slow
def test_a_proposal_for_a_derived_multivariate_move():
    model = series_model(
        lambda x: N(pt.log(x), 0.5), [[1.0, -1.0]], np.ones(2), lambda x: x * pt.exp(mv([0, 0])),
        proposal=lambda x: pm.LogNormal.dist(pt.log(x), 1.5),
    )  # fmt: skip
    exact = multivariate_normal(cov=COV + 0.25 * np.eye(2)).logpdf([1, -1])
    assert_unbiased(estimates(model, count=100), exact)


@pytest.mark.slow
def test_a_proposal_for_compartments_that_share_a_draw():
    def move(p):
        def step(S, C):
            new = pm.Binomial.dist(S, p)
            return {"S": S - new, "C": C + new}

        return step

    model = series_model(
        lambda S, C: pm.Poisson.dist(C + 1 + 100 * abs(S + C - 12)), [6], {"S": 12, "C": 0},
        move(0.2), proposal=move(0.4),
    )  # fmt: skip
    new = np.arange(13)
    exact = np.log(binom(12, 0.2).pmf(new) @ poisson(new + 1).pmf(6))
    assert_unbiased(estimates(model, count=100), exact)


def test_a_draw_is_not_shared_between_functions_in_silence():
    leaked, noise = [], N(0, 1)

    def transition(x):
        leaked.append(pm.Poisson.dist(x))
        return x + leaked[-1]

    with pytest.raises(ValueError, match="make it a component of the state"):
        series_model(lambda: pm.Poisson.dist(leaked[-1]), [1], 1.0, transition)
    with pytest.warns(UserWarning, match="each would draw it anew"):
        series_model(lambda x: x + noise, [1.0], 0.0, lambda x: x + noise)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transition, exact",
    [
        (lambda x: pm.Weibull.dist(2, x), stats.weibull_min(2)),
        (lambda x: pm.Truncated.dist(pm.Gamma.dist(1, x), upper=2), stats.truncexpon(2)),
        (
            lambda x: pm.Interpolated.dist(np.array([0, 1, 2.0]), np.array([0, 1, 0.0])),
            stats.triang(0.5, 0, 2),
        ),
        (
            lambda x: pm.CustomDist.dist(x, random=lambda m, rng, size: m + rng.normal(size=size)),
            norm(1),
        ),
        (lambda x: pm.CustomDist.dist(x, random=lambda m, rng, size: m + rng.normal()), norm(1)),
        (lambda x: pm.CustomDist.dist(x, dist=lambda m, size: m + N(size=size)), norm(1)),
    ],
)
def test_each_particle_gets_a_draw_of_its_own(transition, exact):
    model = series_model(lambda x: N(x, 0.5), [1.2], 1.0, transition, particles=200)
    values = estimates(model, count=30)
    assert_unbiased(values, np.log(exact.expect(norm(1.2, 0.5).pdf)))
    assert values.std() < 0.15
