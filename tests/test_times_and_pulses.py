"""Times and covariates as people save them: rounded, finer than the steps, and pulsed."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import assert_moments, draws, ll, sample, series_model

import pymc_ada as ada
from pymc_ada.state_space import timing
from pymc_ada.state_space.rounding import resolution

pytestmark = pytest.mark.filterwarnings("error:StateSpace")
MONTHS = 2010.25 + np.arange(1, 13) / 12
RAIN = np.zeros(22)
RAIN[[0, 2, 3, 10, 17]] = 1, 4, 5, 8, 3
WEEKLY = {"times": [7, 14, 21], "t0": 0, "covariates": {"u": RAIN}, "covariate_times": range(22)}
SAVED = {
    "six decimals": lambda t: t.round(6),
    "three decimals": lambda t: t.round(3),
    "cut": lambda t: np.floor(t * 1000 + 1e-7) / 1000,
    "single precision": lambda t: t.astype(np.float32).astype(float),
    "seven digits": lambda t: np.array([float(f"{x:.7g}") for x in t]),
}


def near(x):
    return pm.Normal.dist(x, 0.5)


def assert_path(expected, transition, **options):
    """The state is exactly as `expected` at each row."""
    found = ll(near, expected, transition=transition, **options)
    assert found == pytest.approx(len(expected) * stats.norm.logpdf(0, 0, 0.5), abs=1e-7)


def steps(times, t0, dt):
    times = np.asarray(times, float)
    return timing.schedule(times, t0, dt, resolution(times))[1].tolist()


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_rounding_adds_no_step(saved):
    rng = np.random.default_rng(0)
    for origin, per_year, each in [(2010, 12, 1), (1891, 12, 20), (0, 52, 1), (1950, 26, 7)] * 10:
        counts = rng.choice([1, 2], 60, p=[0.9, 0.1])
        t0 = origin + rng.integers(per_year) / per_year
        times = saved(t0 + np.cumsum(counts) / per_year)
        for start in (t0, saved(np.array([t0]))[0]):
            assert steps(times, start, 1 / per_year / each) == (counts * each).tolist()


@pytest.mark.parametrize(
    "times, t0, dt, expected",
    [
        (MONTHS.round(2), 2010.25, 1 / 12, [1] * 12),
        (MONTHS.round(3) - 2010, None, 1 / 12, [1] * 12),
        (MONTHS.round(3), MONTHS[0], 1 / 12, [0] + [1] * 11),
        ((np.arange(1, 53) / 52).round(3), 0, 1 / 52, [1] * 52),
        ((np.arange(1, 241) / 24).round(3), 0, 1 / 24, [1] * 240),
        (MONTHS[[0, 1, 3, 6, 7, 11]].round(3), 2010.25, 1 / 12, [1, 1, 2, 3, 1, 4]),
        ([10, 21, 31, 41], 9.5, 0.1, [5, 110, 100, 100]),
        (MONTHS, 2010.25, 0.0833, [1] * 12),
        ([1, 2, 3], 0, 0.3, [4, 4, 4]),
        ([1, 2, 3], 0, 0.33, [4, 4, 4]),
        ([0.5, 1.0, 1.5], 0, 0.24, [3, 3, 3]),
        ([1.0, 2.01, 3.01], 0, 1, [1, 2, 1]),
        ([10, 20, 40], 0, 3.1, [4, 4, 7]),
        ([31, 59, 90, 120], 0, 30, [2, 1, 2, 1]),
    ],
)
def test_only_rounding_is_excused(times, t0, dt, expected):
    assert steps(times, t0, dt) == expected


@pytest.mark.slow
def test_rounded_months_give_the_right_posterior_and_forecast():
    with pm.Model():
        a = pm.Normal("a", 0, 10)
        ada.StateSpace(
            "y", initial=0.0, transition=lambda x: x + a, observed=np.arange(1.0, 13), dt=1 / 12,
            observation=lambda x: pm.Normal.dist(x, 0.3), times=MONTHS.round(3), t0=2010.25,
        )  # fmt: skip
        result = sample(ada.DA(), tune=100, draws=400)
        ahead = ada.forecast(result, times=MONTHS[:3] + 1, draws=1)
    assert_moments(draws(result, "a"), 1.0, 0.3 / np.sqrt(650))
    np.testing.assert_allclose(ahead["x"][0, 0] / draws(result, "a")[0, 0], [13, 14, 15])


@pytest.mark.parametrize("rounded", ["times", "covariate_times"])
def test_a_rounded_month_reads_its_own_value(rounded):
    options = {"times": MONTHS, "covariate_times": np.append(2010.25, MONTHS[:-1])}
    options[rounded] = options[rounded].round(3)
    options |= {"t0": 2010.25, "covariates": {"u": np.arange(12.0)}, "interpolation": "constant"}
    assert_path(np.arange(12.0), lambda u: u, **options)


def test_unequal_steps_of_a_transition_that_ignores_dt():
    def declare(transition, times, **options):
        series_model(near, np.zeros(len(times)), transition=transition, times=times, **options)

    month_ends = pd.date_range("2020-01-31", periods=6, freq="ME")
    for times, options in [([1, 2, 4], {}), (month_ends, {"dt": 30}), ([1, 2, 3.5], {"dt": 1})]:
        with pytest.warns(UserWarning, match="does not use dt, but its steps are from"):
            declare(lambda x, dt: x + 1, times, **options)
    declare(lambda x, dt: x + dt, [1, 2, 4])
    declare(lambda x: x + 1, [1, 2, 4], dt=1)
    declare(lambda x: x + 1, month_ends)


def grows(x, u, dt):
    return x + u * dt


@pytest.mark.parametrize("kind", ["constant", "linear"])
def test_values_that_no_step_reads_are_named(kind):
    with pytest.warns(UserWarning, match=r"'u'.*never read.*4.0 at 2.0, 5.0 at 3.0.*dt=.*piecew"):
        series_model(near, [10, 18, 21], transition=grows, interpolation=kind, **WEEKLY)


@pytest.mark.parametrize("remedy", [{"dt": 1}, {"interpolation": {"u": "piecewise"}}], ids=str)
def test_each_remedy_reads_them_all(remedy, both_paths):
    assert_path([10, 18, 21], grows, **WEEKLY | {"interpolation": "constant"} | remedy)


def test_no_alarm_for_a_smooth_covariate_or_one_that_steps_do_not_use(recwarn):
    smooth = WEEKLY | {"covariates": {"u": np.sin(np.arange(22) / 20)}}
    series_model(near, [1, 2, 3], transition=grows, **smooth)
    series_model(lambda x, u: near(x + u), [1, 2, 3], **WEEKLY)
    assert [str(warning.message) for warning in recwarn if "'u'" in str(warning.message)] == []


@pytest.mark.parametrize("end, problem", [(0.75, "never read"), (1.75, "read late")])
def test_an_infusion_between_the_steps(end, problem):
    options = {"covariates": {"u": [0, 2, 0, 0]}, "covariate_times": [0, 0.25, end, 3], "dt": 1}
    with pytest.warns(UserWarning, match=problem):
        series_model(near, [0, 0, 0], transition=grows, interpolation="constant", **options)
    given = 2 * (np.minimum([1, 2, 3], end) - 0.25)
    assert_path(given, grows, interpolation="piecewise", **options)


def test_doses_at_any_times_beside_a_linear_covariate():
    def transition(x, dose, k, dt):
        return (x + dose) * pm.math.exp(-k * dt)

    for seed, dt in enumerate([None, 0.3, 1.0, 0.07]):
        rng = np.random.default_rng(seed)
        at = np.unique([0.0, 2.0, 5.0, *rng.uniform(0, 5, 6)])
        doses, since = rng.choice([0.0, 1, 3], len(at)), np.arange(1.0, 6)[:, None] - at
        assert_path(
            (doses * np.exp(-0.4 * since) * (since > 0)).sum(1), transition, dt=dt,
            covariates={"dose": doses, "k": np.full(len(at), 0.4)}, covariate_times=at,
            interpolation={"dose": "impulse"},
        )  # fmt: skip


@pytest.mark.parametrize("unit", [1, 0.1])
def test_a_dose_just_before_an_observation_stays_there_and_one_before_t0_is_named(unit):
    options = {"times": unit * np.array([8, 16, 25, 33]), "interpolation": "impulse"}
    options |= {
        "covariates": {"u": [1] * 4},
        "covariate_times": unit * np.array([-1, 7.6, 15.75, 24.6]),
    }
    assert_path([2, 3, 4, 4], lambda x, u, dt: x + u + 0 * dt, t0=-unit, **options)
    with pytest.warns(UserWarning, match="impulse at -.*before the model starts at 0.*t0="):
        series_model(near, [0] * 4, transition=grows, **options)


def test_doses_need_not_cover_the_series_and_can_be_forecast():
    options = {"covariates": {"u": [3.0]}, "covariate_times": [0.4], "interpolation": "impulse"}
    with series_model(near, [3, 3], transition=lambda x, u, dt: x + u + 0 * dt, **options):
        pm.Normal("a")
        result = pm.sample_prior_predictive(1, var_names=["a"])
        run = {"posterior": result["prior"]}
        more = {"covariates": {"u": [1.0, 5.0]}, "covariate_times": [2, 3.5]}
        assert ada.forecast(run, steps=2)["x"].values.ravel().tolist() == [3, 3]
        assert ada.forecast(run, steps=2, **more)["x"].values.ravel().tolist() == [4, 9]


def test_interpolation_by_covariate():
    options = {"covariates": {"u": [0.0, 4.0], "on": [True, False]}, "covariate_times": [0, 4]}
    assert_path([0, 1, 2], lambda u, on: u * on, interpolation={"on": "constant"}, **options)
    for bad, message in [({"of": "constant"}, "names 'of'"), ({"on": "up"}, r"\['on'\]='up'")]:
        with pytest.raises(ValueError, match=message):
            series_model(near, [0], interpolation=bad, **options)


@pytest.mark.parametrize(
    "grid", [{}, {"covariate_times": [1, 2, 3], "t0": 1}], ids=["rows", "grid"]
)
def test_a_covariate_may_be_missing_with_its_observation(grid, both_paths):
    def model(observed):
        tested = {"n": [10, np.nan, 20]}
        return series_model(lambda n: pm.Binomial.dist(n, 0.5), observed, covariates=tested, **grid)

    with model([4, np.nan, 9]) as fitted:
        found = ada.compile_loglik(fitted)({}, 0)
        simulated = pm.draw(fitted["y"], random_seed=0)
    assert found == pytest.approx(stats.binom.logpmf([4, 9], [10, 20], 0.5).sum())
    assert np.isnan(simulated).tolist() == [False, True, False]
    with pytest.raises(ValueError, match=r"'n'\] has a gap in row 1.*observation needs it"):
        model([4, 5, 9])


def test_a_covariate_may_be_missing_with_its_column_alone():
    y, sd = np.array([[1, 2], [np.nan, 3.0]]), np.array([[1, 2], [np.nan, 4.0]])
    exact = np.nansum(stats.norm.logpdf(y, 0, sd))
    columns = {"s": sd[:, 0], "r": sd[:, 1]}
    by_column = ll(
        lambda s, r: {0: pm.Normal.dist(0, s), 1: pm.Normal.dist(0, r)}, y, covariates=columns
    )
    assert by_column == pytest.approx(exact)
    assert ll(lambda s: pm.Normal.dist(0, s), y, covariates={"s": sd}) == pytest.approx(exact)
    with pytest.raises(ValueError, match="observation needs it"):
        ll(lambda s: pm.Normal.dist(0, s[::-1]), y, covariates={"s": sd})
    with pytest.raises(ValueError, match="needed at every time"):
        ll(near, y[:, 0], transition=lambda s: s, covariates={"s": sd[:, 0]})
