"""PyTensor's scalar operations as expressions, by the name of their class."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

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


def _power(x: Expr, y: Expr) -> Expr:
    """The special cases are NumPy's own."""
    special = {0.0: as_expr(1.0), 0.5: sqrt(x), 1.0: x, 2.0: x * x, -1.0: 1.0 / x}
    return special[y.value] if y.is_constant() and y.value in special else apply("power", x, y)


def _round_half_away(x: Expr) -> Expr:
    whole = apply("trunc", x)
    return where(abs(x - whole) >= 0.5, whole + _sign(x), whole)


def _variadic(combine: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    def combined(*terms: Expr) -> Expr:
        # A pair in a fixed order is shared more often. Reordering more would change the rounding.
        is_pair = len(terms) == 2
        return reduce(combine, sorted(terms, key=lambda term: is_pair and term.per_particle))

    return combined


def _cast(input_dtype: str, output_dtype: str, x: Expr) -> Expr:
    if output_dtype == "bool":
        return apply("not_equal", x, 0.0)
    if output_dtype.startswith("float"):
        return x if output_dtype == "float64" else apply("float32", x)
    if input_dtype.startswith("float"):
        x = apply("trunc", x)
    if np.can_cast(input_dtype, output_dtype) or output_dtype == "int64":
        return x
    limits = np.iinfo(output_dtype)
    period = float(limits.max - limits.min + 1)
    return x - period * apply("floor", (x - float(limits.min)) / period)


_SAME_NAME = "Abs Sqrt Floor Ceil Trunc Exp Log Log1p Expm1 Sin Cos Tan ArcSin ArcCos ArcTan"
_SAME_NAME += " ArcTan2 Sinh Cosh Mod GammaLn Erf Erfc Erfcx Log2 Log10"
_SAME_NAME += " GammaInc GammaIncC BetaInc"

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
    "RoundHalfAwayFromZero": _round_half_away,
    "Invert": lambda x: -1.0 - x,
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
        return partial(_cast, input_dtype, output_dtype)
    if output_dtype == "bool" and name in _ON_TRUTH_VALUES:
        return _ON_TRUTH_VALUES[name]
    if name not in _RULES:
        raise UnsupportedError(str(scalar_op))
    return _RULES[name]
