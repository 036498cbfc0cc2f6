"""Quicker forms of division and powers, used wherever their rounding cannot matter.

3 / 10 > 0.3 is false, and 3 * (1 / 10) > 0.3 is true. So a value that may land exactly on a
threshold, or on the edge of a rounding, is computed as NumPy computes it.
"""

import math
from collections.abc import Iterable, Sequence

from pymc_ada.compiler.expressions import Expr, apply, as_expr, in_order, where

_COMPARISONS = ("less", "less_equal", "equal", "not_equal")
_ROUNDINGS = ("floor", "ceil", "trunc", "rint", "mod", "floor_divide", "float32")
_KEEPING_SIGN = ("multiply", "divide", "power", "negative", "abs", "sqrt", "with_log")
_EXACT = (*_KEEPING_SIGN, "add", "subtract", "log2", "log10")
_CONTINUOUS_DRAWS = ("normal", "uniform", "log_gamma")
_LONGEST_PRODUCT = 16  # Above this whole exponent, exp and log are quicker.


def continuously_random(outputs: Sequence[Expr], given: Iterable[Expr] = ()) -> set[Expr]:
    """Values that meet any threshold with probability zero, if the leaves `given` do."""
    found = set(given)
    for expr in in_order(outputs):
        if expr.op == "where":
            # A NaN marks invalid parameters, and is no value to compare.
            branches = [arg for arg in expr.args[1:] if not math.isnan(arg.value)]
            is_random = bool(branches) and found.issuperset(branches)
        else:
            carries = expr.op in (*_EXACT, "exp", "log")
            is_random = expr.op in _CONTINUOUS_DRAWS or (
                carries and not found.isdisjoint(expr.args)
            )
        if is_random:
            found.add(expr)
    return found


def needing_exactness(
    outputs: Sequence[Expr], exact_outputs: Iterable[Expr], random_leaves: Iterable[Expr]
) -> set[Expr]:
    """Find all values whose last digit can decide a comparison or a rounding."""
    ordered = in_order(outputs)
    random = continuously_random(outputs, random_leaves)
    exact = set(exact_outputs)
    signed: set[Expr] = set()  # Of these, only the sign matters.
    for expr in reversed(ordered):
        args = expr.args
        if expr.op in _COMPARISONS and args[0] is not args[1] and random.isdisjoint(args):
            by_sign = any(arg.is_constant(0.0) or math.isinf(arg.value) for arg in args)
            (signed if by_sign else exact).update(args)
        elif expr.op in _ROUNDINGS:
            exact.update(args)
        elif expr.op == "search":
            exact.add(args[2])
        elif expr.op == "binomial":
            exact.add(args[0])
        elif expr not in random and (expr in exact or expr in signed):
            if expr.op == "where":
                (exact if expr in exact else signed).update(args[1:])
            elif expr.op in _EXACT:
                (signed if expr not in exact and expr.op in _KEEPING_SIGN else exact).update(args)
    return exact - random


def accelerated(
    outputs: Sequence[Expr], exact_outputs: Iterable[Expr] = (), random_leaves: Iterable[Expr] = ()
) -> list[Expr]:
    exact = needing_exactness(outputs, exact_outputs, random_leaves)
    new: dict[Expr, Expr] = {}
    for expr in in_order(outputs):
        args = [new[arg] for arg in expr.args]
        is_free = expr.per_particle and expr not in exact
        if is_free and expr.op == "divide" and not args[1].per_particle:
            new[expr] = args[0] * (1.0 / args[1])
        elif is_free and expr.op == "power":
            new[expr] = _power(*args)
        elif is_free and expr.op in ("log2", "log10"):
            new[expr] = apply("log", *args) * (1 / math.log(int(expr.op.removeprefix("log"))))
        else:
            new[expr] = expr if tuple(args) == expr.args else apply(expr.op, *args)
    return [new[output] for output in outputs]


def _whole_power(x: Expr, n: int) -> Expr:
    if n < 0:
        return 1.0 / _whole_power(x, -n)
    if n <= 1:
        return x if n else as_expr(1.0)
    return _whole_power(x, n // 2) * _whole_power(x, n - n // 2)


def _power(x: Expr, y: Expr) -> Expr:
    if y.is_constant() and y.value.is_integer() and abs(y.value) <= _LONGEST_PRODUCT:
        return _whole_power(x, int(y.value))
    # As in NumPy, x**0 and 1**y are 1 even if the other is infinite or NaN.
    logarithm = where(y.equals(0.0), 0.0, apply("log", abs(x)))
    size = apply("exp", where(logarithm.equals(0.0), 0.0, y * logarithm))
    if x.op == "abs":
        return size
    # Whole numbers must come out whole, since they may go on to be counts.
    whole_y = apply("floor", y).equals(y)
    size = where(whole_y & (y > 0.0) & apply("floor", x).equals(x), apply("rint", size), size)
    signed = where(apply("floor", 0.5 * y).equals(0.5 * y), size, -size)
    return where(x < 0.0, where(whole_y, signed, where(x > -math.inf, math.nan, size)), size)
