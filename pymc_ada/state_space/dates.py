"""Reading dates, and counting time between them."""

import datetime
import numbers
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pymc_ada.state_space.columns import Table, index_of, read_table, where_in

_DAY = pd.Timedelta(days=1)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?")
_DATE_KINDS = ("datetime64", "datetime", "date", "period")
_MONTHS = {"M": 1, "MS": 1, "ME": 1, "month": 1, "Q": 3, "QS": 3, "QE": 3, "quarter": 3}
_MONTHS |= {"Y": 12, "YS": 12, "YE": 12, "year": 12}
_LENGTHS = {"w": "W", "week": "W", "d": "D", "day": "D", "H": "h", "hour": "h", "minute": "min"}


def read_unit(unit: Any) -> pd.Timedelta | int:
    """A fixed length, or a number of calendar months."""
    length = None
    if isinstance(unit, datetime.timedelta | np.timedelta64):
        length = pd.Timedelta(unit)
    elif isinstance(unit, str) and (found := re.fullmatch(r"(\d*) ?([a-zA-Z]+)", unit)):
        count, name = int(found[1] or 1), found[2]
        name = name.removesuffix("s") if len(name) > 2 else name
        if name in _MONTHS and count:
            return count * _MONTHS[name]
        if (name := _LENGTHS.get(name, name)) in ("W", "D", "h", "min", "s", "ms"):
            length = pd.Timedelta(count, name)
    if length is None or not length > pd.Timedelta(0):
        raise ValueError(
            f"time_unit={unit!r} is not known: pass 's', 'min', 'h', 'D', 'W', 'M' (a calendar "
            "month), 'Q' or 'Y', a multiple such as '2W', or a Timedelta."
        )
    return length


def _parsed(name: str, index: pd.Index) -> list[pd.Timestamp] | None:
    texts = [None if pd.isna(item) else item.strip() for item in index]
    if pd.to_numeric(pd.Series(texts).dropna(), errors="coerce").notna().all():
        return None
    for row, text in enumerate(texts):
        try:
            if text is None or (_ISO_DATE.fullmatch(text) and pd.Timestamp(text)):
                continue
        except ValueError:
            pass
        place = f" in {where_in(None, row)}" if len(texts) > 1 else ""
        raise ValueError(
            f"{name} holds {text!r}{place}, which is neither a number nor a date such as "
            "'2023-12-31'. Convert dates with pandas.to_datetime, and give it their format."
        )
    return [pd.Timestamp(text) for text in texts]


def as_dates(name: str, values: Any) -> pd.Index | None:
    """A DatetimeIndex, or an index of Timestamps in several zones. None if they are not dates."""
    if np.ndim(values) != 1 or np.ma.isMaskedArray(values):
        return None
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist())
    if index.inferred_type == "string":
        if (dates := _parsed(name, index)) is None:
            return None
        index = pd.Index(dates)
    if index.inferred_type not in _DATE_KINDS:
        return None
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return (
        index if isinstance(index, pd.DatetimeIndex) else pd.Index(list(map(pd.Timestamp, index)))
    )


def _local(dates: pd.Index) -> pd.DatetimeIndex:
    if isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None)
    return pd.DatetimeIndex([date.tz_localize(None) for date in dates])


def _elapsed(dates: pd.Index) -> pd.DatetimeIndex:
    return pd.to_datetime(dates, utc=True).tz_localize(None)


def _grid(dates: pd.DatetimeIndex) -> pd.Timedelta:
    """The longest step of which all gaps are multiples."""
    gaps = np.diff(dates.dropna().as_unit("us").asi8)
    return pd.Timedelta(int(np.gcd.reduce(gaps, initial=0)), "us")


def _keep_local_time(dates: pd.Index) -> bool:
    local, elapsed = _grid(_local(dates)), _grid(_elapsed(dates))
    if not local % _DAY or not elapsed % _DAY:
        return not local % _DAY
    return local > elapsed or bool((np.diff(_local(dates)) > _DAY / 2).all())


@dataclass(frozen=True)
class Clock:
    """Counts dates in `unit`, the first observation being at 1."""

    unit: pd.Timedelta | int = _DAY
    first_date: pd.Timestamp | None = None
    # Data taken at one local hour are whole days apart, even where a day has 23 or 25 hours.
    keeps_local_time: bool = True
    at_month_ends: bool = False

    @classmethod
    def of(cls, times: Any, unit: Any = None) -> "Clock":
        unit = _DAY if unit is None else read_unit(unit)
        dates = as_dates("times", times)
        if dates is None or dates.isna().all():
            return cls(unit)
        # Hours are hours, whatever the clock says.
        is_local = (isinstance(unit, int) or unit >= _DAY) and _keep_local_time(dates.dropna())
        first = dates.dropna()[0]
        return cls(unit, first, is_local, bool(_local(dates.dropna()).is_month_end.all()))

    def _naive(self, name: str, dates: pd.Index) -> pd.DatetimeIndex:
        """Put dates on the scale that is counted. One with no zone is taken to be in the data's."""
        zone = self.first_date.tz  # type: ignore[union-attr]
        zones = {date.tz is None for date in dates.dropna()[: None if dates.dtype == object else 1]}
        if len(zones) > 1 or (zone is None and False in zones):
            raise ValueError(
                f"{name} mixes dates with and without a time zone: give all of them one, or none."
            )
        if True in zones:
            is_plain = zone is None or self.keeps_local_time
            return _local(dates) if is_plain else _elapsed(dates.tz_localize(zone))
        if not self.keeps_local_time:
            return _elapsed(dates)
        has_rules = zone.utcoffset(None) is None  # A bare offset does not know when it changes.
        return _local(pd.to_datetime(dates, utc=True).tz_convert(zone) if has_rules else dates)

    @property
    def _origin(self) -> pd.Timestamp:
        return self._naive("times", pd.Index([self.first_date]))[0]

    def _month_marks(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
        """Whole numbers of months from the first date, and the days to each."""
        months, origin = np.arange(low, high + 1), self._origin
        offset = pd.offsets.MonthEnd if self.at_month_ends else lambda n: pd.DateOffset(months=n)
        return months, np.array([(origin + offset(int(k)) - origin) / _DAY for k in months])

    def length(self, name: str, lengths: Any) -> Any:
        """Timedeltas in units."""
        if isinstance(self.unit, int):
            raise ValueError(
                f"{name} is a fixed length of time, and time_unit= counts calendar months, which "
                f"differ in length. Pass {name} as a number of those units."
            )
        return lengths / self.unit

    def _count(self, name: str, dates: pd.Index) -> np.ndarray:
        if self.first_date is None:
            raise TypeError(
                f"{name} holds a date, but the model's times are numbers: pass numbers, or pass "
                "dates as times= too."
            )
        since = self._naive(name, dates) - self._origin
        if not isinstance(self.unit, int):
            return np.asarray(since / self.unit) + 1.0
        days = np.asarray(since / _DAY)
        reach = [int(days[np.isfinite(days)].min(initial=0)), int(np.nanmax([*days, 0]))]
        months, marks = self._month_marks(reach[0] // 28 - 1, reach[1] // 28 + 1)
        return np.interp(days, marks, months) / self.unit + 1.0

    def read(self, name: str, times: Any) -> Table:
        numeric = times
        if (dates := as_dates(name, times)) is not None:
            numeric = self._count(name, dates)
        elif np.ndim(times) == 1 and pd.Index(times).inferred_type.startswith("timedelta"):
            numeric = self.length(name, pd.TimedeltaIndex(times))
        return Table(read_table(name, numeric).values, index_of(times))

    def moment(self, name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
        kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period
        if (not is_number and not isinstance(value, kinds | str)) or pd.isna(value):
            raise ValueError(f"{name}={value!r} is not allowed: pass a finite number or a date.")
        return float(self.read(name, [value]).values[0])

    def labels(self, times: np.ndarray) -> pd.Index:
        if self.first_date is None:
            return pd.Index(times)
        if isinstance(self.unit, int):
            counts = (times - 1.0) * self.unit
            days = np.interp(
                counts, *self._month_marks(int(counts.min()) - 1, int(counts.max()) + 1)
            )
        else:
            days = (times - 1.0) * (self.unit / _DAY)
        dates, zone = self._origin + pd.to_timedelta(days, "D").round("ms"), self.first_date.tz
        if zone is None or self.keeps_local_time:
            summer = np.ones(len(dates), bool)
            return dates.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        return dates.tz_localize("UTC").tz_convert(zone)


def frequency_of(dates: pd.DatetimeIndex) -> Any:
    """The offset between three dates or more, or None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a coming change to the type, which to_offset absorbs.
        return to_offset(pd.infer_freq(dates))
