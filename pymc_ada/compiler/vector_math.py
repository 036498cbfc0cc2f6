"""Elementary functions as branch-free polynomials, which LLVM turns into SIMD code.

Numba's own call the C library one value at a time, at several times the cost.
NaN, infinities, signed zeros and subnormal numbers behave as in NumPy.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx as exact_erfcx
from scipy.special import ndtri

from pymc_ada.compiler.native import (
    from_bits,
    inlined,
    multiply_add,
    polynomial,
    select,
    to_bits,
)

_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_SMALLEST_NORMAL = float(np.finfo(float).tiny)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE = np.float64(1).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_FRACTION = np.uint64(2**52 - 1)
_EXPONENT_SHIFT = np.uint64(52)


def _economised(taylor: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Fewer terms, as exact from `low` to `high`, by dropping the top Chebyshev components."""
    tail = np.polynomial.Polynomial([0.0] * (terms - 1) + taylor[terms:])
    series = tail.convert(kind=np.polynomial.Chebyshev, domain=[low, high])
    folded = series.truncate(terms - 1).convert(kind=np.polynomial.Polynomial).coef
    return taylor[0], *(a + b for a, b in zip(taylor[1:], folded.tolist()))


_INVERSE_FACTORIALS = [1 / math.factorial(k) for k in range(24)]
_ALTERNATING = [(-1) ** (k // 2) * value for k, value in enumerate(_INVERSE_FACTORIALS)]
_EXP_SERIES = _economised(_INVERSE_FACTORIALS, -math.log(2) / 2, math.log(2) / 2, 12)
_EXPM1_SERIES = tuple(_INVERSE_FACTORIALS[1:15])
_ATANH_SERIES = _economised([2 / (2 * k + 1) for k in range(1, 16)], 0.0, 0.0295, 7)
_SINE_SERIES = _economised(_ALTERNATING[1::2], 0.0, (math.pi / 4) ** 2, 6)
_COSINE_SERIES = _economised(_ALTERNATING[::2], 0.0, (math.pi / 4) ** 2, 7)
_QUANTILE_RANGE = (math.sqrt(3.0), math.sqrt(38.5))  # Of the root below, up to a tail of 2**-53.


def _quantile_ratio(x: Any) -> Any:
    """z / (2 u - 1), which is smooth in sqrt(3 - log(4 u (1 - u))), after Giles (2011)."""
    w = np.interp(x, (-1, 1), _QUANTILE_RANGE) ** 2 - 3
    width = np.sqrt(-np.expm1(-w))
    return -ndtri(np.exp(-w) / (2 + 2 * width)) / width


_QUANTILE_SERIES = tuple(
    chebyshev.cheb2poly(chebyshev.chebinterpolate(_quantile_ratio, 31)).tolist()
)


def _interpolating(function: Any, low: float, high: float, degree: int) -> tuple[float, ...]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef.tolist())


ROUGH_DEPTH = 8.0  # The largest that `rough_quantile` takes. One uniform in 6,000 lies deeper.
ROUGH_ERROR = 1e-5  # A bound on its error, which a test checks.
_ROUGH_LOG_SERIES = _interpolating(np.log1p, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 7)
_ROUGH_QUANTILE_SERIES = _interpolating(
    lambda w: _quantile_ratio(np.interp(np.sqrt(3 + w), _QUANTILE_RANGE, (-1, 1))),
    0.0,
    ROUGH_DEPTH,
    9,
)

_ERFCX_PIVOT = 3.75  # Of the map onto (-1, 1), on which a short series then fits.


def _scaled_erfcx(t: Any) -> Any:
    x = _ERFCX_PIVOT * (1 + t) / (1 - t)
    return (1 + 2 * x) * exact_erfcx(x)


_ERFCX_SERIES = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_erfcx, 21)).tolist())


@inlined
def _exp_parts(x: float) -> tuple[float, Any]:
    """exp(x) = series * 2**k. Returns the series, and a word with k in its low bits."""
    rounded = multiply_add(x, _LOG2_E, _ROUNDER)
    k = rounded - _ROUNDER
    r = multiply_add(k, -_LN2_LOW, multiply_add(k, -_LN2_HIGH, x))
    return polynomial(r, _EXP_SERIES), to_bits(rounded)


@inlined
def exp_or_zero(x: float) -> float:
    """Compute exp(x) for x <= 700 or NaN.

    It is zero below -700, since subnormal numbers are slow on some processors.
    """
    series, k = _exp_parts(x)
    return select(x < -700.0, 0.0, series * from_bits((k << _EXPONENT_SHIFT) + _ONE))


@inlined
def exp(x: float) -> float:
    x = select(x < -746.0, -746.0, x)
    series, k = _exp_parts(select(x > 710.0, 710.0, x))
    # 2**k in two factors, so that overflow and gradual underflow come out right.
    exponents = k - to_bits(_ROUNDER) + np.uint64(2046)
    half = exponents >> np.uint64(1)
    series *= from_bits(half << _EXPONENT_SHIFT)
    return series * from_bits((exponents - half) << _EXPONENT_SHIFT)


@inlined
def _log_parts(x: float, exponent_offset: float) -> tuple[float, float]:
    """x / 2**exponent_offset = 2**k (1 + f), with 1 + f near 1. Returns k and f."""
    bits = to_bits(x) + (_ONE - _ROOT_HALF)
    k = from_bits((bits >> _EXPONENT_SHIFT) | _TWO_TO_52) - (2.0**52 + 1023.0 + exponent_offset)
    return k, from_bits((bits & _FRACTION) + _ROOT_HALF) - 1.0


@inlined
def log_of_normal(x: float, exponent_offset: float) -> float:
    """log(x / 2**exponent_offset) for a positive, finite x that is not subnormal."""
    k, f = _log_parts(x, exponent_offset)
    s = f / (2.0 + f)
    z = s * s
    log_fraction = multiply_add(s, multiply_add(z, polynomial(z, _ATANH_SERIES), -f), f)
    return multiply_add(k, _LN2_HIGH, multiply_add(k, _LN2_LOW, log_fraction))


@inlined
def log(x: float) -> float:
    subnormal = x < _SMALLEST_NORMAL
    result = log_of_normal(x * select(subnormal, 2.0**54, 1.0), select(subnormal, 54.0, 0.0))
    result = select(x < np.inf, result, x)
    return select(x <= 0.0, select(x == 0.0, -np.inf, np.nan), result)


@inlined
def log1p(x: float) -> float:
    total = 1.0 + x
    rounding = select((total > 0.0) & (total < np.inf), (x - (total - 1.0)) / total, 0.0)
    return select(x == 0.0, x, log(total) + rounding)


@inlined
def expm1(x: float) -> float:
    return select(abs(x) < 0.4, x * polynomial(x, _EXPM1_SERIES), exp(x) - 1.0)


@inlined
def erfcx_of_size(x: float) -> float:
    t = 1.0 - 2 * _ERFCX_PIVOT / (abs(x) + _ERFCX_PIVOT)
    return 0.5 * polynomial(t, _ERFCX_SERIES) / (0.5 + abs(x))


@inlined
def erfcx(x: float) -> float:
    """Compute exp(x^2) erfc(x), to about 1e-13 of its value."""
    tail = erfcx_of_size(x)
    return select(x < 0.0, 2.0 * exp(x * x) - tail, tail)


@inlined
def erfc(x: float) -> float:
    tail = select(x == 0.0, 1.0, erfcx_of_size(x) * exp(-(x * x)))
    return select(x < 0.0, 2.0 - tail, tail)


@inlined
def small_sine_cosine(angle: float) -> tuple[float, float]:
    """Compute the sine and the cosine to 1e-13, for |angle| <= pi / 4."""
    square = angle * angle
    return angle * polynomial(square, _SINE_SERIES), polynomial(square, _COSINE_SERIES)


@inlined
def normal_quantile(u: float, root: float) -> float:
    """Compute the normal quantile of 2**-53 <= u <= 1 - 2**-53, by one polynomial for all of it.

    `root` is sqrt(3 - log(4 u (1 - u))), which is quicker in a loop of its own.
    """
    low, high = _QUANTILE_RANGE
    x = multiply_add(root, 2 / (high - low), -(high + low) / (high - low))
    return (2.0 * u - 1.0) * polynomial(x, _QUANTILE_SERIES)


@inlined
def rough_depth(u: float) -> float:
    """-log(4 u (1 - u)), to six digits."""
    k, f = _log_parts(u * (1.0 - u), -2.0)
    return multiply_add(k, -1 / _LOG2_E, -polynomial(f, _ROUGH_LOG_SERIES))


@inlined
def rough_quantile(u: float, depth: float) -> float:
    """The normal quantile, for a third of the work of `normal_quantile`."""
    return (2.0 * u - 1.0) * polynomial(depth, _ROUGH_QUANTILE_SERIES)
