"""What compartment models need: covariates on a grid, competing exits, and coarse observations."""

import age_groups
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import Gaussian, assert_unbiased, drawn, estimates, gaussian_model, ll, series_model

import pymc_ada as ada
from pymc_ada.model.natural_likelihood import NaturalLikelihood

N = pm.Normal.dist
KNOTS, HEIGHTS = np.array([-1, 0.3, 0.9, 2.0, 3.0]), np.array([2.0, 5, -1, 4, 0])


def on_grid(**options):
    grid = {"covariates": {"u": HEIGHTS}, "covariate_times": KNOTS, "times": [1, 3], "t0": 0}
    return grid | {"dt": 0.1} | options


def read(t, interpolation):
    held = HEIGHTS[KNOTS.searchsorted(np.round(t, 9), "right") - 1]
    return np.interp(t, KNOTS, HEIGHTS) if interpolation == "linear" else held


@pytest.mark.parametrize("interpolation", ["linear", "constant"])
def test_covariates_are_read_at_the_start_every_step_and_the_observation(interpolation, both_paths):
    states = 10 * read(0, interpolation) + 0.1 * np.cumsum(read(np.arange(30) / 10, interpolation))
    means = states[[9, 29]] + 3 * read(np.array([1, 3]), interpolation)
    functions = (
        lambda x, u: N(x + 3 * u, 2),
        [1.0, 2.0],
        lambda u: 10 * u,
        lambda x, u, dt: x + u * dt,
    )
    found = ll(*functions, **on_grid(interpolation=interpolation))
    assert found == pytest.approx(stats.norm(means, 2).logpdf([1, 2]).sum())


def test_a_guide_sees_the_covariate_that_the_observation_will():
    exact, shifts = Gaussian(20, r=0.1), 30.0 * (-1) ** np.arange(21)
    grid = {"covariates": {"u": shifts}, "covariate_times": np.arange(21)}
    y = exact.simulate()
    values = estimates(
        gaussian_model(y + shifts[1:], observation=lambda x, u: N(x + u, 0.1), **grid)
    )
    assert_unbiased(values, exact.loglik(y), precision=0.01)


def test_daily_covariates_under_weekly_data_and_their_forecast():
    days = pd.date_range("2024-01-01", periods=29)
    weather = pd.DataFrame({"rain": np.arange(29.0)}, days)
    counts = pd.Series([21.0, 70], days[7:15:7])
    model = series_model(
        lambda x: N(x, 1), counts, 0.0, lambda x, rain: x + rain, times=counts.index, dt=1,
        covariates=weather[:21], covariate_times=days[:21], interpolation="constant",
        accumulators="x",
    )  # fmt: skip
    assert estimates(model, count=1)[0] == pytest.approx(2 * stats.norm.logpdf(0))
    with model:
        pm.Normal("unused")
        result = {"posterior": pm.sample_prior_predictive(1, var_names=["unused"])["prior"]}
        assert ada.forecast(result, steps=1)["x"].item() == sum(range(14, 21))
        with pytest.raises(ValueError, match="covers 2024-01-01.* to 2024-01-22.*2024-01-29"):
            ada.forecast(result, steps=2)
        wetter = ada.forecast(result, steps=2, covariates=2 * weather, covariate_times=days)
        labelled = ada.forecast(result, steps=2, covariates=2 * weather)
        with pytest.raises(ValueError, match="leaves a gap"):
            ada.forecast(result, steps=1, covariates=weather[25:])
    assert labelled["x"].equals(wetter["x"])
    assert wetter["x"].values.ravel().tolist() == [2 * sum(range(14, 21)), 2 * sum(range(21, 28))]


def test_hourly_covariates_over_a_change_of_the_clock():
    days = pd.date_range("2024-10-26", periods=3, tz="Europe/London")
    hours = pd.date_range("2024-10-25", periods=100, freq="h", tz="Europe/London")
    grid = {"covariates": {"u": np.arange(100.0)}, "covariate_times": hours, "times": days}
    assert ll(lambda u: N(u, 1), [24, 48, 73], **grid) == pytest.approx(3 * stats.norm.logpdf(0))


def test_a_forecast_of_linear_covariates_leaves_the_past_alone():
    grid = on_grid(covariates={"u": [0.0, 8.0]}, covariate_times=[0, 4], dt=1)
    with series_model(lambda x: N(x, 1), [0.0, 3], 0.0, lambda x, u: x + u, **grid):
        pm.Normal("unused")
        result = {"posterior": pm.sample_prior_predictive(1, var_names=["unused"])["prior"]}
        future = ada.forecast(result, times=[5], covariates={"u": [1, 1]}, covariate_times=[3.5, 5])
    assert future["x"].item() == pytest.approx(0 + 2 + 4 + 6 + 1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"t0": -2}, "covers -1.0 to 3.0, and the model runs from t0, -2.0"),
        ({"times": [1, 3.5]}, "to 3.5"),
        ({"covariate_times": KNOTS[::-1]}, "covariate_times must increase"),
        ({"covariate_times": KNOTS[1:]}, "there are 4 covariate_times"),
        ({"covariate_times": None}, "their own times as covariate_times="),
        ({"covariate_times": None, "interpolation": "linear"}, "pass covariate_times= too"),
        ({"times": None}, "labelled 0 to 1 would be at times 1 to 2"),
        ({"interpolation": "cubic"}, "'cubic' is not known"),
        ({"covariates": None}, "has no covariates"),
        ({"covariates": {"u": HEIGHTS > 0}}, "interpolation='constant'"),
        ({"covariates": {"u": [1, np.nan, 1, 1, 1]}}, "gap in row 1"),
    ],
)
def test_a_bad_grid_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        series_model(lambda x: N(x, 1), pd.Series([1.0, 2.0]), **on_grid(**options))


def assert_multinomial(counts, n, p):
    covariance, errors = n * (np.diag(p) - np.outer(p, p)), 4.5 / np.sqrt(len(counts))
    sds = np.sqrt(np.diag(covariance))
    assert (np.abs(counts.mean(0) - n * np.array(p)) <= errors * sds + 1e-9).all()
    allowed = 2 * errors * np.outer(sds + 0.1, sds + 0.1)
    assert (np.abs(np.cov(counts.T) - covariance) <= allowed).all()


@pytest.mark.slow
def test_competing_exits_at_ordinary_zero_and_infinite_rates(both_paths):
    cases = {
        (1, 2, 0.5, 0.3): -np.expm1(-1.05) * np.array([1, 2, 0.5]) / 3.5,
        (0, 0, 0, 1): [0, 0, 0],
        (0, 3, 0, 1): [0, -np.expm1(-3), 0],
        (np.inf, 5, np.inf, 0.1): [0.5, 0, 0.5],
        (1, np.inf, 1, 0): [0, 0, 0],
    }
    results = drawn(lambda p: ada.competing_exits(np.array([7, 900]), p[:3], p[3]), 6, list(cases))
    for counts, chances in zip(results, cases.values()):
        assert_multinomial(counts[:, ::2], 7, chances)
        assert_multinomial(counts[:, 1::2], 900, chances)
        assert (counts >= 0).all() and (counts[:, ::2].sum(1) <= 7).all()


@pytest.mark.slow
def test_competing_exits_by_name_and_with_bad_rates():
    def transition(x, dt, rate=np.inf):
        return ada.competing_exits(x, {"ill": rate, "dead": 1.0}, dt)["ill"]

    assert ll(lambda x: N(x, 1), [9.0], 9, transition) == pytest.approx(stats.norm.logpdf(0))
    assert np.isnan(ll(lambda x: N(x, 1), [9.0], 9, lambda x, dt: transition(x, dt, -0.5)))
    found = ll(lambda x: N(x.sum(), 1), [12.0], np.array([9, 3]), transition)
    assert found == pytest.approx(stats.norm.logpdf(0))
    first, second = ada.competing_exits([9, 3], (rate for rate in ([0, np.inf], 0)), 1)
    assert pm.draw(first).tolist() == [0, 3] and not pm.draw(second).any()
    with pytest.raises(TypeError, match="pass a list"):
        ada.competing_exits(9, 0.5, 1)


def test_multinomial_and_dirichlet_draws_are_compiled(caplog):
    settings = [(12, 0.2, 0.5, 0.3), (5000, 0.7, 0.3, 0), (4, 0, 0, 1)]
    for counts, (n, *p) in zip(
        drawn(lambda p: pm.Multinomial.dist(p[0], p[1:]), 3, settings), settings
    ):
        assert_multinomial(counts, n, p)
        assert (counts.sum(1) == n).all()
    settings = [(1, 2, 3), (0.2, 0.3, 40)]
    for shares, a in zip(drawn(pm.Dirichlet.dist, 3, settings), settings):
        np.testing.assert_allclose(shares.sum(1), 1)
        for k in range(3):
            assert stats.kstest(shares[:, k], stats.beta(a[k], sum(a) - a[k]).cdf).pvalue > 1e-4
    assert "fallback" not in caplog.text


def test_interpolation_inside_a_function_is_compiled(caplog):
    times = np.array([-3, -1, 0.3, 1.5, 3, 8])
    with pm.Model() as model:
        knots = pm.Data("knots", KNOTS)
        ada.StateSpace(
            "y", initial=0.0, observed=np.zeros(6), times=times,
            transition=lambda t, dt: pt.interp(t + dt, KNOTS, HEIGHTS),
            observation=lambda x: N(x + pt.interp(x, knots, HEIGHTS), 1),
        )  # fmt: skip
    states = np.interp(times, KNOTS, HEIGHTS)
    expected = stats.norm.logpdf(states + np.interp(states, KNOTS, HEIGHTS)).sum()
    assert estimates(model, count=1)[0] == pytest.approx(expected) and "fallback" not in caplog.text


@pytest.mark.slow
def test_lorenz_96_follows_numpy(caplog):
    def step(x, roll=np.roll):
        return x + 0.01 * ((roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + 8)

    end = start = np.sin(np.arange(100.0))
    for _ in range(50):
        end = step(end)
    found = ll(lambda x: N(x, 1), np.zeros((1, 100)), start, lambda x: step(x, pt.roll), dt=0.02)
    assert found == pytest.approx(stats.norm.logpdf(end).sum(), rel=1e-12)
    assert "fallback" not in caplog.text


@pytest.mark.slow
def test_age_groups_agree_with_a_filter_in_numpy():
    rng = np.random.default_rng(0)
    cases = age_groups.simulated_cases(20, 3, rng)
    other = age_groups.in_numpy(20, cases, 0.4, 20_000, rng)[0]
    values = estimates(age_groups.age_model(20, cases, particles=200), {"beta": 0.4}, 60)
    assert_unbiased(values, other, slack=0.03, precision=0.02)


@pytest.mark.long
def test_a_large_linear_state_agrees_with_the_kalman_filter(caplog):
    rng, size = np.random.default_rng(0), 45
    matrix, covariance = rng.normal(0, 0.1, (size, size)), np.eye(size)
    y, mean, exact = [0.3, -1.2, 0.8], np.ones(size), 0.0
    for value in y:
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + 0.25 * np.eye(size)
        gain = covariance[0] / (variance := covariance[0, 0] + 1)
        exact += stats.norm(mean[0], variance**0.5).logpdf(value)
        mean, covariance = (
            mean + gain * (value - mean[0]),
            covariance - variance * np.outer(gain, gain),
        )
    model = series_model(lambda x: N(x[0], 1), y, N(np.ones(size), 1), lambda x: N(matrix @ x, 0.5))
    assert_unbiased(estimates(model), exact, precision=0.005)
    assert "fallback" not in caplog.text


@pytest.mark.parametrize(
    "stage, function, named",
    [
        ("initial", lambda: pm.SkewNormal.dist(mu=0, sigma=1, alpha=0), "skewnormal"),
        ("observation", lambda x: N(x * pt.i0(1e-9 * x), 0.7), "in the density of its Normal"),
    ],
)
def test_one_stage_with_no_compiled_form_leaves_the_others_compiled(stage, function, named, caplog):
    y = Gaussian(10).simulate()
    model = gaussian_model(y, **{stage: function})
    assert f"runs `{stage}` through" in caplog.text and named in caplog.text
    assert_unbiased(estimates(model, count=100), Gaussian(10).loglik(y))
    [term] = NaturalLikelihood(model).split.likelihood().terms
    program = term.filters.for_parameters(np.empty(0))._program
    assert "transition" in program.kernels.sources and program.has_compiled_loop == (
        stage == "initial"
    )


STATES = np.linspace(-8, 10, 3001)


@pytest.mark.long
@pytest.mark.parametrize(
    "observation, density",
    [
        (
            lambda x: pm.Censored.dist(N(x, 0.5), lower=2, upper=None),
            stats.norm(STATES, 0.5).cdf(2),
        ),
        (
            lambda x: pm.TruncatedNormal.dist(x, 0.5, lower=1),
            stats.truncnorm((1 - STATES) / 0.5, np.inf, STATES, 0.5).pdf(2),
        ),
        (
            lambda x: pt.round(N(x, 0.5)),
            np.diff(stats.norm(STATES, 0.5).cdf([[1.5], [2.5]]), axis=0)[0],
        ),
    ],
    ids=["censored", "truncated", "rounded"],
)
def test_coarse_normal_observations_are_compiled(observation, density, caplog):
    model = series_model(observation, [2.0], 0.0, lambda: N(1, 1.5))
    exact = np.trapezoid(stats.norm.pdf(STATES, 1, 1.5) * density, STATES)
    assert_unbiased(estimates(model), np.log(exact), precision=0.003)
    assert "fallback" not in caplog.text


def _mass(exact, low, high):
    return np.log(exact.sf(low) - exact.sf(high))


def censored(dist):
    return pm.Censored.dist(dist, lower=1, upper=4)


POISSON, GAMMA = stats.poisson(2.5), stats.gamma(2, 0, 2.5)
PIECES = {  # An observation of the state 2.5, and the log-density of the rows 1, 3 and 4.
    "censored Poisson": (
        lambda x: censored(pm.Poisson.dist(x)),
        POISSON.logcdf(1) + POISSON.logpmf(3) + POISSON.logsf(3),
    ),
    "censored gamma": (
        lambda x: censored(pm.Gamma.dist(2, 1 / x)),
        GAMMA.logcdf(1) + GAMMA.logpdf(3) + GAMMA.logsf(4),
    ),
    "censored negative binomial": (
        lambda x: censored(pm.NegativeBinomial.dist(x, 2.5)),
        sum(_mass(stats.nbinom(2.5, 0.5), *ends) for ends in [(-1, 1), (2, 3), (3, np.inf)]),
    ),
    "truncated Poisson": (
        lambda x: pm.Truncated.dist(pm.Poisson.dist(x), lower=1),
        POISSON.logpmf([1, 3, 4]).sum() - 3 * POISSON.logsf(0),
    ),
    "mixture": (
        lambda x: pm.Mixture.dist([0.9, 0.1], [N(x, 1), N(x, 5)]),
        np.log(stats.norm(2.5, [1, 5]).pdf([[1], [3], [4]]) @ [0.9, 0.1]).sum(),
    ),
    "truncated far above": (
        lambda x: pm.TruncatedNormal.dist(x - 60, 1, lower=1, upper=4),
        stats.truncnorm(58.5, 61.5, -57.5).logpdf([1, 3, 4]).sum(),
    ),
    "truncated far below": (
        lambda x: pm.TruncatedNormal.dist(x + 60, 1, upper=4),
        stats.truncnorm(-np.inf, -58.5, 62.5).logpdf([1, 3, 4]).sum(),
    ),
    "rounded in both tails": (
        lambda x: pt.round(N(x, 0.04)),
        stats.norm.logsf(25) + np.log(0.5) + stats.norm.logsf(25),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PIECES)
def test_other_coarse_observations_are_compiled_and_exact(name, caplog):
    observation, exact = PIECES[name]
    found = ll(observation, [1, 3, 4], 2.5, filter="bootstrap")
    assert found == pytest.approx(exact, rel=1e-9) and "fallback" not in caplog.text


@pytest.mark.slow
def test_a_compared_or_clipped_normal_in_its_far_tails_and_at_an_infinite_mean(both_paths):
    found = ll(lambda u: N(u, 1) > 0, [1, 1, 0], covariates={"u": [-6.0, -20.0, 12.0]})
    assert found == pytest.approx(stats.norm.logsf([6, 20, 12]).sum(), rel=1e-11)
    assert ll(lambda x: pt.maximum(pt.round(N(pt.log(x), 1)), 0), [0]) == 0
    assert ll(lambda x: N(pt.log(x), 1) > 1, [0]) == 0
    assert ll(lambda x: pt.round(N(x, pt.sqrt(x))), [0]) == 0  # No cases, and so no noise.


@pytest.mark.long
@pytest.mark.parametrize("name, reference, error", [("dhaka", -3748, 0.7), ("london", -3823, 1.5)])
def test_the_standard_models_have_their_known_likelihoods(name, reference, error, caplog):
    import epidemics

    values = estimates(getattr(epidemics, f"{name}_model")(particles=5000), count=12)
    found, spread = np.logaddexp.reduce(values) - np.log(12), values.std() / np.sqrt(3)
    print(f"{name}: {found:.1f}, with an sd of {values.std():.1f} in one filter")
    assert abs(found - reference) < 3 * np.hypot(error, spread) and "fallback" not in caplog.text
