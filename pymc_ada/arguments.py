"""Checks of the arguments that users pass."""

import datetime
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    whole = is_number and math.isfinite(value) and value == int(value)
    if not whole or value < low or (high is not None and value > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{name}={value!r} is not allowed: pass a whole number {allowed}.")
    return int(value)


def share(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name}={value!r} is not allowed: pass a number from 0 to 1.")
    return float(value)


def seconds(name: str, value: Any) -> float:
    number = value.total_seconds() if isinstance(value, datetime.timedelta) else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number) > 0:
        raise ValueError(f"{name}={value!r} is not allowed: pass a positive number of seconds.")
    return float(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} is not allowed: pass True or False.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known: pass one of {list(choices)}.")
    return value
