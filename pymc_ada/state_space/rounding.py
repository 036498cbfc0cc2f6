"""Allowing for times that were saved with few digits, as months are in decimal years."""

import numpy as np

_MOST_DIGITS = 12  # After the point, or in all. A number with more was not rounded by anyone.
_WHOLE = 1e-4  # Of a last digit, for the error of subtracting an origin from a rounded time.
_COARSEST = 0.13  # Of a gap. Months to two decimals are the worst that can still be told.
_NEGLIGIBLE = 0.02  # Of a gap. So small a change needs no sign that the times were rounded.
_FEWEST_SHORTER = 5  # Large values that lack a last decimal. Fewer may end in zero by chance.
_STRICTLY = 1 - 1e-3  # Two rounded times are less than one whole digit off together.
_ROUNDED_STEP = 0.01  # Of dt. If its last digit leaves a larger doubt, it is taken as it stands.


def _fewest_digits(values: np.ndarray, scales: np.ndarray | float) -> np.ndarray:
    """The largest `scales` over a power of ten of which each value is a multiple, or 0."""
    for digits in range(_MOST_DIGITS):
        units = values / (unit := scales * 10.0**-digits)
        if np.all(np.abs(units - np.round(units)) < _WHOLE):
            return np.broadcast_to(unit, values.shape)
    return np.zeros(values.shape)


def _last_digits(values: np.ndarray) -> np.ndarray:
    """Return the size of the last digit of values that were rounded, or in single precision."""
    if (values == np.round(values)).all():  # Whole numbers count days or rows, and are exact.
        return np.zeros(values.shape)
    magnitudes = 10.0 ** np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
    found, digits = _fewest_digits(values, 1.0), _fewest_digits(values, magnitudes) * (values != 0)
    if np.sum(digits > 2 * found) >= _FEWEST_SHORTER:
        found = np.maximum(found, digits)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.maximum(found, np.spacing(np.abs(single))) if (single == values).all() else found


def resolution(times: np.ndarray) -> np.ndarray:
    """The last digit of each of some increasing times, or 0 if they seem to be exact.

    Rounding shows in regular times as gaps that differ by that digit.
    """
    if len(times) < 2:
        return np.zeros(len(times))
    digits, gaps = _last_digits(times), np.diff(times)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    alike = gaps[np.abs(gaps - usual) < 1.5 * digits.max()]
    is_uneven = 2 * len(alike) >= max(len(gaps), 1) and np.ptp(alike) > _WHOLE * digits.max()
    return digits * (digits.max() <= usual * (_COARSEST if is_uneven else _NEGLIGIBLE))


def whole_steps(gaps: np.ndarray, dt: float, digits: np.ndarray) -> np.ndarray:
    """The number of steps in each gap that is a multiple of `dt` but for rounding, or else 0.

    `digits` is the resolution of each gap. `dt` may be rounded too, as 0.0833 is.
    """
    counts = np.round(gaps / dt)
    of_dt = counts * _fewest_digits(np.array([dt]), 1.0) / 2 * (dt != round(dt))
    doubt = digits * (digits <= dt / 2) * _STRICTLY + of_dt * (of_dt < _ROUNDED_STEP * dt)
    return counts * (np.abs(gaps - counts * dt) < doubt)


def snapped(times: np.ndarray, targets: np.ndarray, doubt: np.ndarray, slack: float) -> np.ndarray:
    """Move each time to a target that is within its `doubt`, though further off than `slack`."""
    after = np.clip(targets.searchsorted(times), 1, len(targets) - 1)
    before, next_one = targets[after - 1], targets[after]
    nearest = np.where(times - before < next_one - times, before, next_one)
    distances = np.abs(nearest - times)
    is_plain = doubt <= (next_one - before) / 4  # Or most times would be near some target.
    return np.where(
        is_plain & (slack < distances) & (distances < doubt * _STRICTLY), nearest, times
    )
