import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import ll, series_model

import pymc_ada as ada

N, PEAK = pm.Normal.dist, stats.norm.logpdf(0)
AUTUMN = pd.date_range("2023-10-27", periods=5, tz="Europe/London")
WEEKS = pd.date_range("2024-01-07", periods=3, freq="W")


def has_times(times, expected, **options):
    value = ll(lambda t: N(1e6 * t, 1), 1e6 * np.array(expected), times=times, **options)
    return value == pytest.approx(PEAK * len(expected))


def test_a_long_day_is_one_step():
    value = ll(lambda x: N(x, 0.1), [1.0, 2, 3, 4, 5], 0.0, lambda x: x + 1, dt=1, times=AUTUMN)
    assert value == pytest.approx(6.918, abs=1e-3)


@pytest.mark.parametrize(
    "times, unit, expected",
    [
        (AUTUMN, None, [1, 2, 3, 4, 5]),
        (pd.Series(AUTUMN[[0, 1, 4]]), "D", [1, 2, 5]),
        ([date.isoformat() for date in AUTUMN], None, [1, 2, 3, 4, 5]),
        (pd.date_range("2023-10-27", periods=4, tz="UTC").tz_convert("CET"), None, [1, 2, 3, 4]),
        (pd.date_range("2023-10-29", periods=4, freq="h", tz="Europe/London"), "h", [1, 2, 3, 4]),
        (pd.date_range("2023-03-25", periods=3, freq="W", tz="US/Eastern"), "W", [1, 2, 3]),
        (["2024-01-01", " 2024-01-03", "2024-01-04 12:00"], None, [1, 3, 4.5]),
        (pd.Series(["2024-01-01", "2024-01-29"], dtype="category"), "2W", [1, 3]),
        (AUTUMN[1:4], "h", [1, 25, 50]),
        (AUTUMN[2:4] + pd.to_timedelta([0, 90], "min"), None, [1, 2.0625]),
        (AUTUMN[2:4], None, [1, 2]),
        (WEEKS, pd.Timedelta(hours=12), [1, 15, 29]),
        (pd.to_timedelta([1, 3], unit="W"), "weeks", [1, 3]),
        (["2024-01", "2024-02", "2024-04"], "M", [1, 2, 4]),
        (pd.date_range("2023-02-28", periods=3, freq="ME"), "M", [1, 2, 3]),
        (pd.period_range("2023Q4", periods=3, freq="Q"), "Y", [1, 1.25, 1.5]),
        (["2024-04-01", "2024-04-16"], "M", [1, 1.5]),
    ],
)
def test_dates_count_in_the_unit(times, unit, expected):
    assert has_times(times, expected, time_unit=unit)


@pytest.mark.parametrize(
    "times, t0, expected",
    [
        (["2024-01-02"], "2023-12-31", 2),
        (AUTUMN[3:], "2023-10-28", 2),
        (AUTUMN[3:], pd.Timestamp("2023-10-27 23:00", tz="UTC"), 2),
    ],
)
def test_the_start_may_be_a_date(times, t0, expected):
    observed = expected + np.arange(len(times))
    value = ll(lambda x: N(x, 1), observed, 0.0, lambda x, dt: x + dt, times=times, t0=t0)
    assert value == pytest.approx(PEAK * len(times))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"times": ["01/02/2024", "02/02/2024"]}, "'01/02/2024' in row 0.*to_datetime"),
        ({"times": ["2024-02-28", "2024-02-30"]}, "'2024-02-30' in row 1.*to_datetime"),
        ({"times": ["1", "2"]}, "to_numeric"),
        ({"times": ["2024-01-01", None]}, "has a gap in row 1"),
        ({"times": WEEKS[:2], "t0": "new year"}, "t0 holds 'new year'.*to_datetime"),
        ({"times": WEEKS[:2], "t0": AUTUMN[0]}, "with and without a time zone"),
        ({"times": WEEKS[:2], "time_unit": "m"}, "time_unit='m' is not known"),
        ({"times": WEEKS[:2], "time_unit": "M", "dt": pd.Timedelta(days=1)}, "calendar months"),
        ({"time_unit": "W"}, "there are none"),
    ],
)
def test_bad_dates_are_refused_with_the_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        series_model(lambda x: N(x, 1), [0.0, 0.0], **options)


def elapsed(index, observed, **options):
    series = pd.Series(observed, index)
    return ll(lambda x: N(x, 1), series, 0.0, lambda x, dt: x + dt, dt=1, **options)


@pytest.mark.parametrize("index", [WEEKS, WEEKS.astype(str), WEEKS.to_period(), [0, 7, 14]])
def test_an_index_whose_spacing_is_not_the_unit_warns_and_changes_nothing(index):
    with pytest.warns(UserWarning, match="7 .*apart.*per row.*times=data.index"):
        assert elapsed(index, [1, 2, 3]) == pytest.approx(3 * PEAK)


def test_no_warning_where_the_unit_is_stated_or_cannot_matter():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert elapsed(WEEKS, [1, 2, 3], time_unit="W") == pytest.approx(3 * PEAK)
        assert elapsed(WEEKS, [7, 14, 21], time_unit="D") == pytest.approx(3 * PEAK)
        assert elapsed(WEEKS, [7, 14, 21], times=WEEKS) == pytest.approx(3 * PEAK)
        assert elapsed(AUTUMN, [1, 2, 3, 4, 5]) == pytest.approx(5 * PEAK)
        series_model(lambda x: N(x, 1), pd.Series([1, 2, 3], WEEKS))


@pytest.mark.parametrize(
    "dates, unit",
    [
        (AUTUMN, None),
        (pd.date_range("2023-10-29", periods=5, freq="h", tz="Europe/London"), "h"),
        (pd.date_range("2023-11-30", periods=5, freq="ME"), "M"),
    ],
)
def test_paths_and_forecasts_are_labelled_with_the_dates(dates, unit):
    with pm.Model():
        a = pm.Normal("a")
        ada.StateSpace(
            "y", initial=0.0, transition=lambda x, dt: x + dt, observation=lambda x: N(x + a, 1),
            observed=[1.0, 2], times=dates[:2], time_unit=unit,
        )  # fmt: skip
        result = {"posterior": pm.sample_prior_predictive(1, var_names=["a"])["prior"]}
        assert list(ada.latent_paths(result).indexes["time"]) == list(dates[:2])
        for future in ({"steps": 3}, {"times": [date.isoformat() for date in dates[2:]]}):
            forecast = ada.forecast(result, **future)
            assert list(forecast.indexes["time"]) == list(dates[2:])
            np.testing.assert_allclose(forecast["x"].values.ravel(), [3, 4, 5])
