"""Derivatives of expressions, for the guide of a filter.

PyTensor's own gradient cannot be taken with respect to a draw's underlying noise, which exists
only here. A guide is weighted exactly however it was made, so these need only be close.
"""

import math
from collections.abc import Callable

from pymc_ada.compiler.elementwise import exp, log
from pymc_ada.compiler.expressions import Expr, apply, as_expr, in_order, where

ZERO = as_expr(0.0)


class NotDifferentiableError(Exception):
    pass


def _bell(x: Expr) -> Expr:
    return 2 / math.sqrt(math.pi) * exp(-(x * x))


# The slope, from the argument and the value.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "abs": lambda x, _: where(x < 0.0, -1.0, 1.0),
    "sqrt": lambda _, y: 0.5 / y,
    "exp": lambda _, y: y,
    "expm1": lambda _, y: y + 1.0,
    "log": lambda x, _: 1.0 / x,
    "log1p": lambda x, _: 1.0 / (1.0 + x),
    "sin": lambda x, _: apply("cos", x),
    "cos": lambda x, _: -apply("sin", x),
    "tan": lambda _, y: 1.0 + y * y,
    "sinh": lambda x, _: apply("cosh", x),
    "cosh": lambda x, _: apply("sinh", x),
    "arctan": lambda x, _: 1.0 / (1.0 + x * x),
    "erf": lambda x, _: _bell(x),
    "erfc": lambda x, _: -_bell(x),
    "erfcx": lambda x, y: 2.0 * x * y - 2 / math.sqrt(math.pi),
    "erfcx_of_size": lambda x, y: 2.0 * x * y - 2 / math.sqrt(math.pi),  # x is a size.
    "gammaln": lambda x, _: log(x + 0.5) - 1.0 / x,  # The digamma function, to within 0.12.
}
_AS_IDENTITY = ("with_log", "float32", "rint")  # A power is rounded where it is whole.


def _times(a: Expr, b: Expr) -> Expr:
    return ZERO if a is ZERO or b is ZERO else a * b


def _minus(a: Expr, b: Expr) -> Expr:
    return -b if a is ZERO and b is not ZERO else a - b


def _chain_rule(expr: Expr, slopes: list[Expr]) -> Expr:
    """`slopes` are those of the arguments. ZERO stands for one that is zero everywhere."""
    first, last = expr.args[0], expr.args[-1]
    match expr.op:
        case "add":
            return slopes[0] + slopes[1]
        case "subtract":
            return _minus(*slopes)
        case "negative":
            return -slopes[0]
        case "multiply":
            return _times(slopes[0], last) + _times(first, slopes[1])
        case "divide":
            return _minus(slopes[0], _times(expr, slopes[1])) * (1.0 / last)
        case "where":
            return slopes[1] if slopes[1] is slopes[2] else where(first, slopes[1], slopes[2])
        case op if op in _AS_IDENTITY:
            return slopes[0]
        case op if op in _SLOPES:
            return _SLOPES[op](first, expr) * slopes[0]
    raise NotDifferentiableError


def derivative(output: Expr, variable: Expr) -> Expr:
    """ZERO if `output` does not vary with it. The jumps of a `where` are ignored."""
    slopes: dict[Expr, Expr | None] = {variable: as_expr(1.0)}  # None where there is none.
    for expr in in_order([output]):
        if expr is variable:
            continue
        inner = [slopes[arg] for arg in expr.args]
        if expr.op == "where":
            inner[0] = ZERO
        known = [slope for slope in inner if slope is not None]
        try:
            if len(known) < len(inner):
                raise NotDifferentiableError
            slopes[expr] = ZERO if all(s is ZERO for s in known) else _chain_rule(expr, known)
        except NotDifferentiableError:
            slopes[expr] = None
    if (slope := slopes[output]) is None:
        raise NotDifferentiableError
    return slope
