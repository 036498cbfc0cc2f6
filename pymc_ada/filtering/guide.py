"""A proposal that is derived from the model: the Laplace approximation of a step's normal noise.

Given the coming observation, that noise e has the log-density h(e) - |e|^2 / 2. Newton's method
finds its mode, and the noise is proposed around it and weighted exactly. Where h is quadratic, one
step gives the locally optimal proposal.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from pymc_ada.compiler.derivatives import ZERO, NotDifferentiableError, derivative
from pymc_ada.compiler.elementwise import log, sqrt
from pymc_ada.compiler.expressions import Expr, apply, as_expr, in_order, leaf, substituted, where
from pymc_ada.filtering.widening import Logistic, dot, log_normal, product, total

_MOST_GUIDED = 8  # Draws of a step. The work grows as their cube.
_DEFENSIVE_SHARE = 1 / 16  # Of the particles. They ignore the guide, and find what it misses.
_NEWTON_STEPS = 3  # From within a few sds, these reach the mode to a tenth of its width.
_LONGEST_STEP = 2.5  # In sds of the noise. A log-link would have a full step overshoot.
_LEAST_CURVATURE = 0.5  # The noise alone gives 1. Far less is the valley between two modes.
_UNSETTLED_STEP = 4.0  # The squared length of a last step, in widths, that shows no mode was found.
_REMOTE = 4.0  # In sds of the noise. A particle with its mode beyond needs no accurate guide.
_NEARLY_ONE = 1 - 2.0**-53  # Rescaling a uniform draw can round it to 0 or 1.
_LARGEST = 1e30  # Beyond it, a product of pivots could overflow.


class Guide(NamedTuple):
    noise: dict[Expr, Expr]  # What stands for each guided normal draw.
    log_weight: Expr  # Of that noise: its density under the model, over the proposal's.
    uniforms: list[Expr]  # The draws behind it.
    look_ahead: Expr  # About the log of the coming weight; NaN where the guide cannot be trusted.
    gain: Expr  # The proposal's divergence from the model's own noise; NaN likewise.
    given: list[Expr]  # What all this depends on, and the move cannot read again: draws, or rows.
    reached: list[Expr]  # Where Newton's method would go on; NaN if in vain. Empty if it cannot.


class _Precision:
    """I - hessian as L D L', with every pivot at least the 1 that a concave h would give it."""

    def __init__(self, hessian: Sequence[Sequence[Expr]]) -> None:
        self._lower: list[list[Expr]] = []
        self.pivots: list[Expr] = []
        self.is_concave = as_expr(1.0)
        for row in hessian:
            scaled: list[Expr] = []
            for entry, above in zip(row, self._lower):
                scaled.append(ZERO - entry - dot(scaled, above))
            self._lower.append([x * (1.0 / pivot) for x, pivot in zip(scaled, self.pivots)])
            pivot = 1.0 - row[-1] - dot(scaled, self._lower[-1])
            self.is_concave &= pivot > _LEAST_CURVATURE
            self.pivots.append(where(pivot > 1.0, pivot, 1.0))

    def reset_unless(self, is_trusted: Expr) -> None:
        """Reset to the identity where it is not trusted.

        What all particles share stays so, which saves rows of the cloud.
        """

        def kept(value: Expr, otherwise: float) -> Expr:
            return where(
                is_trusted if value.per_particle else abs(value) < _LARGEST, value, otherwise
            )

        self._lower = [[kept(entry, 0.0) for entry in row] for row in self._lower]
        self.pivots = [kept(pivot, 1.0) for pivot in self.pivots]

    def times_upper(self, right: Sequence[Expr]) -> list[Expr]:
        rows = self._lower
        return [
            x + dot([row[k] for row in rows[k + 1 :]], right[k + 1 :]) for k, x in enumerate(right)
        ]

    def solve_upper(self, right: Sequence[Expr]) -> list[Expr]:
        solution: list[Expr] = []
        for k in reversed(range(len(right))):
            solution.insert(0, right[k] - dot([row[k] for row in self._lower[k + 1 :]], solution))
        return solution

    def solve(self, right: Sequence[Expr]) -> list[Expr]:
        forward: list[Expr] = []
        for value, row in zip(right, self._lower):
            forward.append(value - dot(row, forward))
        return self.solve_upper([x * (1.0 / pivot) for x, pivot in zip(forward, self.pivots)])


def _gradient(h: Expr) -> dict[Expr, Expr]:
    """Differentiate h with respect to each normal draw in which h varies smoothly."""
    gradient = {}
    for draw in (expr for expr in in_order([h]) if expr.op == "normal"):
        try:
            if (slope := derivative(h, draw)) is not ZERO:
                gradient[draw] = slope
        except NotDifferentiableError:
            continue
    return gradient


def _without_divisions(outputs: Sequence[Expr], noise: Sequence[Expr]) -> list[Expr]:
    """Derivatives divide by the same few values many times. Other draws must stay as they are."""
    new: dict[Expr, Expr] = {draw: draw for draw in noise}
    for expr in in_order(outputs):
        if expr not in new and not new.keys().isdisjoint(expr.args):
            args = [new.get(arg, arg) for arg in expr.args]
            new[expr] = args[0] * (1.0 / args[1]) if expr.op == "divide" else apply(expr.op, *args)
    return [new.get(output, output) for output in outputs]


def _has_pieces(h: Expr, noise: Sequence[Expr]) -> bool:
    """Whether it takes other forms for other noise, apart from being impossible."""
    varying = set(noise)
    for expr in in_order([h]):
        if not varying.isdisjoint(expr.args):
            varying.add(expr)
            is_check = any(a.is_constant() and not math.isfinite(a.value) for a in expr.args[1:])
            if expr.op == "abs" or (
                expr.op == "where" and expr.args[0] in varying and not is_check
            ):
                return True
    return False


def _longest(values: Sequence[Expr]) -> Expr:
    return reduce(lambda a, b: where(a > b, a, b), map(abs, values))


class _Laplace(NamedTuple):
    mode: list[Expr]
    precision: _Precision
    peak: Expr  # The log-density at the mode.
    is_concave: Expr  # And finite, at every step.
    is_settled: Expr
    is_exact: bool  # But for the width of the proposal.


def _laplace(h: Expr, gradient: dict[Expr, Expr], start: Sequence[Expr]) -> _Laplace:
    """A quadratic `h` needs no `start`."""
    noise = list(gradient)
    hessian = [[derivative(gradient[a], b) for b in noise[: k + 1]] for k, a in enumerate(noise)]
    entries = [entry for row in hessian for entry in row]
    is_quadratic = all(derivative(entry, draw) is ZERO for entry in entries for draw in noise)
    rough = _without_divisions([h, *gradient.values(), *entries], noise)
    mode = [ZERO] * len(noise) if is_quadratic else list(start)
    is_concave = is_settled = share = as_expr(1.0)
    for _ in range(1 if is_quadratic else _NEWTON_STEPS):
        at = iter(substituted(rough, dict(zip(noise, mode))))
        peak, slopes = next(at) - 0.5 * dot(mode, mode), [next(at) - x for x in mode]
        precision = _Precision([[next(at) for _ in row] for row in hessian])
        step = precision.solve(slopes)
        rise = dot(slopes, step)
        if not is_quadratic:
            share = where(_longest(step) > _LONGEST_STEP, _LONGEST_STEP / _longest(step), 1.0)
            is_remote = (_longest(mode) > _REMOTE) & (dot(mode, step) > 0.0)
            is_settled = (rise < _UNSETTLED_STEP) | is_remote
        peak += share * (1.0 - 0.5 * share) * rise
        mode = [x + share * change for x, change in zip(mode, step)]
        is_concave &= precision.is_concave
    is_concave &= total([abs(peak), rise, *precision.pivots]) < _LARGEST
    return _Laplace(
        mode, precision, peak, is_concave, is_settled, is_quadratic and not _has_pieces(h, noise)
    )


def _proposed(
    mode: Sequence[Expr],
    precision: _Precision,
    uniforms: Sequence[Expr],
    logistic: Logistic,
    share: float,
) -> tuple[list[Expr], Expr]:
    """The noise, and its density. A `share` of it is drawn around zero, as wide as the model's."""
    first, roots = uniforms[0], [sqrt(pivot) for pivot in precision.pivots]
    is_defensive = first < share
    if share:
        first = where(is_defensive, first * (1 / share), (first - share) * (1 / (1 - share)))
        first = where(first < _NEARLY_ONE, where(first > 1 - _NEARLY_ONE, first, 0.5), 0.5)
    z, density = logistic.quantiles([first, *uniforms[1:]])
    offsets = precision.solve_upper([x * (1.0 / root) for x, root in zip(z, roots)])
    guided, height = [x + offset for x, offset in zip(mode, offsets)], product(roots)
    if not share:
        return guided, height * density
    whitened = map(operator.mul, roots, precision.times_upper([x - m for x, m in zip(z, mode)]))
    other = logistic.density([where(is_defensive, *pair) for pair in zip(whitened, guided)])
    near, wide = where(is_defensive, other, density), where(is_defensive, density, other)
    noise = [where(is_defensive, *pair) for pair in zip(z, guided)]
    return noise, (1 - share) * height * near + share * wide


def derived_guide(h: Expr, is_lattice: bool, first_row: int) -> Guide | None:
    """`h` is the observation's log-density, in terms of the step's draws. None if it has none.

    Newton's method may start from the rows from `first_row` on, so that it can be continued.
    """
    gradient = _gradient(h)
    given = [expr for expr in in_order([h]) if expr.is_draw and expr not in gradient]
    if not 0 < len(gradient) <= _MOST_GUIDED or not gradient.keys().isdisjoint(in_order(given)):
        return None
    # To continue would be to make the other draws again, until they suit the guide.
    start = [ZERO if given else leaf("row", first_row + k) for k in range(len(gradient))]
    try:
        mode, precision, peak, is_concave, is_settled, is_exact = _laplace(h, gradient, start)
    except NotDifferentiableError:
        return None
    is_trusted, can_continue = is_settled & is_concave, not given and start[0] in in_order(mode)
    reached = [where(is_concave, x, math.nan) for x in mode] if can_continue else []
    precision.reset_unless(is_trusted)
    mode, uniforms = [where(is_trusted, x, 0.0) for x in mode], [apply("uniform") for _ in mode]
    logistic, share = Logistic.for_draws(len(mode), is_lattice), _DEFENSIVE_SHARE * (not is_exact)
    noise, density = _proposed(mode, precision, uniforms, logistic, share)
    log_volume = -0.5 * log(product(precision.pivots))
    variances = [1.0 / pivot for pivot in precision.pivots]
    gain = 0.5 * (dot(mode, mode) + total(variances) - len(mode)) - log_volume
    return Guide(
        noise=dict(zip(gradient, noise)),
        log_weight=log_normal(noise) - apply("log_of_positive", density),
        uniforms=uniforms,
        look_ahead=where(is_trusted, peak + log_volume, math.nan),
        gain=where(is_trusted, gain, math.nan),
        given=[*given, *start * can_continue],
        reached=reached,
    )
