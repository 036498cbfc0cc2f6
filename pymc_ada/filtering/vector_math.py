"""Elementary functions as branch-free polynomials, which LLVM turns into SIMD code.

Numba's own call the C library one value at a time, at several times the cost.
NaN, infinities, signed zeros and subnormal numbers behave as in NumPy.
"""

import math

import numpy as np

from pymc_ada.filtering.native import (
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

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 13))
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(1, 15))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(1, 10))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))


@inlined
def exp(x: float) -> float:
    x = select(x < -746.0, -746.0, x)
    x = select(x > 710.0, 710.0, x)
    rounded = multiply_add(x, _LOG2_E, _ROUNDER)
    k = rounded - _ROUNDER
    r = multiply_add(k, -_LN2_LOW, multiply_add(k, -_LN2_HIGH, x))
    series = 1.0 + multiply_add(r * r, polynomial(r, _EXP_SERIES), r)
    # 2**k in two factors, so that overflow and gradual underflow come out right.
    exponents = to_bits(rounded) - to_bits(_ROUNDER) + np.uint64(2046)
    half = exponents >> np.uint64(1)
    series *= from_bits(half << _EXPONENT_SHIFT)
    return series * from_bits((exponents - half) << _EXPONENT_SHIFT)


@inlined
def log_of_normal(x: float, exponent_offset: float) -> float:
    """log(x / 2**exponent_offset) for a positive, finite x that is not subnormal."""
    bits = to_bits(x) + (_ONE - _ROOT_HALF)
    k = from_bits((bits >> _EXPONENT_SHIFT) | _TWO_TO_52) - (2.0**52 + 1023.0 + exponent_offset)
    f = from_bits((bits & _FRACTION) + _ROOT_HALF) - 1.0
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
def small_sine_cosine(angle: float) -> tuple[float, float]:
    """For |angle| <= pi / 4."""
    square = angle * angle
    return angle * polynomial(square, _SINE_SERIES), polynomial(square, _COSINE_SERIES)
