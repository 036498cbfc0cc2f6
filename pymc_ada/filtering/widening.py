"""Wider noise with heavier tails in place of normal draws, which bounds a proposal's weights."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from pymc_ada.compiler.derivatives import ZERO
from pymc_ada.compiler.elementwise import exp
from pymc_ada.compiler.expressions import Expr, apply, in_order, substituted

_MOST_WIDENED = 4  # Draws of a user's proposal. Each adds a fiftieth to the weights' variance.
_LOGISTIC_SCALE = 0.59  # Of the logistic distribution that is closest to a standard normal.
# The extra width, shared among the draws. On a lattice, weights that fade towards both ends make
# the integrand periodic, and particles in the tails serve the observations after the next.
_EXTRA_WIDTH = {True: 0.5, False: 0.1}


class Logistic(NamedTuple):
    """Wider draws in place of standard normal ones, with heavier tails."""

    scale: float

    @classmethod
    def for_draws(cls, count: int, is_lattice: bool) -> "Logistic":
        return cls(_LOGISTIC_SCALE * (1 + _EXTRA_WIDTH[is_lattice] / count))

    def quantiles(self, uniforms: Sequence[Expr]) -> tuple[list[Expr], Expr]:
        """Return the quantiles of these uniforms, and their joint density."""
        values = [self.scale * apply("log_of_positive", u / (1.0 - u)) for u in uniforms]
        return values, product([u * (1.0 - u) * (1 / self.scale) for u in uniforms])

    def density(self, values: Sequence[Expr]) -> Expr:
        decays = [exp(abs(value) * (-1 / self.scale)) for value in values]
        return product([e / (self.scale * (1.0 + e) * (1.0 + e)) for e in decays])


def product(factors: Sequence[Expr]) -> Expr:
    return reduce(operator.mul, factors)


def total(terms: Sequence[Expr]) -> Expr:
    return sum(terms, ZERO)


def dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return total([x * y for x, y in zip(a, b) if x is not ZERO and y is not ZERO])


def log_normal(values: Sequence[Expr]) -> Expr:
    return -0.5 * dot(values, values) - 0.5 * len(values) * math.log(2 * math.pi)


def with_heavy_tails(proposal: Sequence[Expr], is_lattice: bool) -> list[Expr]:
    """A user's proposal, whose last output is its log-weight, with its normal noise widened."""
    normals = [expr for expr in in_order(proposal) if expr.op == "normal"]
    if not 0 < len(normals) <= _MOST_WIDENED:
        return list(proposal)
    logistic = Logistic.for_draws(len(normals), is_lattice)
    values, density = logistic.quantiles([apply("uniform") for _ in normals])
    *rows, log_weight = substituted(proposal, dict(zip(normals, values)))
    return [*rows, log_weight + (log_normal(values) - apply("log_of_positive", density))]
