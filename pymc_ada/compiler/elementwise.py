"""PyTensor's scalar operations as expressions, by the name of their class."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from pymc_ada.compiler.expressions import Expr, UnsupportedError, apply, as_expr, where

exp = partial(apply, "exp")
log = partial(apply, "log")
log1p = partial(apply, "log1p")
sqrt = partial(apply, "sqrt")


def maximum(a: Expr, b: Expr | float) -> Expr:
    return where((a > b) | a.is_nan(), a, b)


def minimum(a: Expr, b: Expr | float) -> Expr:
    return where((a < b) | a.is_nan(), a, b)


def sigmoid(x: Expr) -> Expr:
    return 1.0 / (1.0 + exp(-x))


def _sign(x: Expr) -> Expr:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


def _tanh(x: Expr) -> Expr:
    decay = apply("expm1", -2.0 * abs(x))
    return -_sign(x) * decay / (2.0 + decay)


def _whole_power(x: Expr, n: int) -> Expr:
    if n < 0:
        return 1.0 / _whole_power(x, -n)
    if n <= 1:
        return x if n else as_expr(1.0)
    return _whole_power(x, n // 2) * _whole_power(x, n - n // 2)


def _power(x: Expr, y: Expr) -> Expr:
    if y.is_constant() and y.value.is_integer() and abs(y.value) <= 16:
        return _whole_power(x, int(y.value))
    if y.is_constant(0.5):
        return sqrt(x)
    # As in NumPy, x**0 and 1**y are 1 even if the other is infinite or NaN.
    logarithm = where(y.equals(0.0), 0.0, log(abs(x)))
    size = exp(where(logarithm.equals(0.0), 0.0, y * logarithm))
    # Whole numbers must come out whole, since they may go on to be counts.
    whole_y = apply("floor", y).equals(y)
    if x.op == "abs":
        return size
    size = where(whole_y & (y > 0.0) & apply("floor", x).equals(x), apply("rint", size), size)
    signed = where(apply("floor", 0.5 * y).equals(0.5 * y), size, -size)
    return where(x < 0.0, where(whole_y, signed, where(x > -math.inf, math.nan, size)), size)


def _variadic(combine: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    # Terms common to all particles go first, so that they combine outside the loop.
    return lambda *terms: reduce(combine, sorted(terms, key=lambda term: term.per_particle))


_SAME_NAME = "Abs Sqrt Floor Ceil Trunc Exp Log Log1p Expm1 Sin Cos Tan ArcSin ArcCos ArcTan"
_SAME_NAME += " ArcTan2 Sinh Cosh Mod GammaLn Erf Erfc"

_RULES: dict[str, Callable[..., Expr]] = {
    **{name: partial(apply, name.lower()) for name in _SAME_NAME.split()},
    "Add": _variadic(operator.add),
    "Mul": _variadic(operator.mul),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "IntDiv": partial(apply, "floor_divide"),
    "Neg": operator.neg,
    "Reciprocal": lambda x: 1.0 / x,
    "Sqr": lambda x: x * x,
    "Pow": _power,
    "Sign": _sign,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "EQ": Expr.equals,
    "NEQ": partial(apply, "not_equal"),
    "IsNan": Expr.is_nan,
    "IsInf": lambda x: abs(x).equals(math.inf),
    "Switch": where,
    "Clip": lambda x, low, high: where(x < low, low, where(x > high, high, x)),
    "Maximum": _variadic(maximum),
    "Minimum": _variadic(minimum),
    "Identity": lambda x: x,
    "Second": lambda _, x: x,
    "RoundHalfToEven": partial(apply, "rint"),
    "RoundHalfAwayFromZero": lambda x: _sign(x) * apply("floor", abs(x) + 0.5),
    "Log2": lambda x: log(x) / math.log(2),
    "Log10": lambda x: log(x) / math.log(10),
    "Exp2": lambda x: _power(as_expr(2.0), x),
    "Tanh": _tanh,
    "Sigmoid": sigmoid,
    "Softplus": lambda x: maximum(x, 0.0) + log1p(exp(-abs(x))),
    "Log1mexp": lambda x: where(x < -math.log(2), log1p(-exp(x)), log(-apply("expm1", x))),
}
_ON_TRUTH_VALUES: dict[str, Callable[..., Expr]] = {
    "AND": operator.and_,
    "OR": operator.or_,
    "XOR": partial(apply, "not_equal"),
    "Invert": lambda x: x.equals(0.0),
    "Add": _variadic(operator.or_),
}


def scalar_rule(scalar_op: Any, input_dtype: str, output_dtype: str) -> Callable[..., Expr]:
    name = type(scalar_op).__name__.removeprefix("Scalar")
    if name == "Cast":
        if output_dtype == "bool":
            return lambda x: apply("not_equal", x, 0.0)
        truncates = "int" in output_dtype and "float" in input_dtype
        return partial(apply, "trunc") if truncates else _RULES["Identity"]
    if output_dtype == "bool" and name in _ON_TRUTH_VALUES:
        return _ON_TRUTH_VALUES[name]
    if name not in _RULES:
        raise UnsupportedError(str(scalar_op))
    return _RULES[name]
