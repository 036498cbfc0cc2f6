"""The few numbers that each expensive term depends on, found by probing the model's cheap graphs.

Nothing here needs to be right for DA to be exact: a wrong finding only gives a poorer surrogate.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from pymc_ada.surrogates.angles import UNBOUNDED, Window
from pymc_ada.surrogates.lattice import rounded

if TYPE_CHECKING:
    from pymc_ada.surrogates.solver_inputs import Solvers

MOST_INPUTS = 30  # A quadratic in so many has 500 coefficients, each of which costs a call.
_MANY_TERMS = 4  # One ascent then tries as many subjects as the joint search would make restarts.
_FEWER_INPUTS = 2  # One fewer saves too little to give up a lone number's probes of the tails.
_BASE_POINTS = 3  # A switch can hide a dependence at any one.
_DIFFERENCE = 1e-5  # The step of a Jacobian, in prior sds.
_DEPENDENT = 1e-6  # A unit row with a smaller residual is a combination of the chosen ones.
_MOST_SORTED = 200  # Inputs. No surrogate takes more, and choosing them one by one takes seconds.
_WIDE = 3.0  # On a log scale, more would hand a solver absurd values.
_FAR, _FAR_PROBES = 300.0, 64  # Twice as far, exp still does not overflow.
_SATURATED = 1e-6  # Of its distance from usual values: a limit that moves less is a bound.
_MOST_NEWTON_STEPS = 200  # Enough for a nearly singular map, such as a Gaussian process's factor.
SMALLEST_GAP = 1e-300  # To a bound, which only rounding can close.


class Differentiable(Protocol):
    """A function from a point to a vector."""

    def __call__(self, point: np.ndarray) -> np.ndarray: ...

    def pullback(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of its values' weighted sum."""

    def select(self, rows: np.ndarray) -> "Differentiable": ...


class Coordinates(NamedTuple):
    """Some of `TermInputs.values`, each on a log or logit scale if it has one or two bounds."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def plain(cls, rows: np.ndarray) -> "Coordinates":
        return cls(rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))

    @property
    def is_plain(self) -> bool:
        return bool(np.isinf([self.lower, self.upper]).all())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        own = values[..., self.rows]
        below, above = (
            np.where(np.isinf(bound), 0.0, np.log(np.clip(gap, SMALLEST_GAP, 1 / SMALLEST_GAP)))
            for bound, gap in ((self.lower, own - self.lower), (self.upper, self.upper - own))
        )
        return np.where(np.isinf(self.lower) & np.isinf(self.upper), own, below - above)

    def admitting(self, values: np.ndarray) -> "Coordinates":
        """Without any bound that these values pass."""
        own = values[:, self.rows]
        lower = np.where((own < self.lower).any(0), -np.inf, self.lower)
        return Coordinates(
            self.rows, lower, np.where((own > self.upper).any(0), np.inf, self.upper)
        )


@dataclass(frozen=True)
class TermInputs:
    function: Differentiable  # Its first values are the point itself.
    choices: list[list[Coordinates]]  # For each term. The first are the fewest.
    touches: np.ndarray  # (terms, parameters): whether the term depends on the parameter.
    scales: np.ndarray  # Rough prior sds, as if no prior were vague.
    wide_scales: np.ndarray  # The same, with more allowed to a vague one.
    summaries: list[Coordinates]  # Of which a lone term may be a function.
    prior: Differentiable | None = None
    solvers: "Solvers | None" = None  # Of the last term, whose own coordinates then mean nothing.
    window: Window = UNBOUNDED
    is_integer: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # Empty in an ascent.
    is_whole: bool = False  # Whether the one term is the whole likelihood, of all parameters.

    def with_prior(self, prior: Differentiable) -> "TermInputs":
        return replace(self, prior=prior)

    def within(self, window: Window, is_integer: np.ndarray) -> "TermInputs":
        return replace(self, window=window, is_integer=is_integer)

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """As the model sees them. Its functions here are smooth between whole numbers."""
        return rounded(points, self.is_integer)

    def through(self, summary: Coordinates) -> "TermInputs":
        plain = [] if summary.is_plain else [Coordinates.plain(summary.rows)]
        return replace(self, choices=[[summary, *plain]], summaries=[])

    @property
    def sizes(self) -> list[int]:
        return [len(choices[0].rows) for choices in self.choices]

    @property
    def largest(self) -> int:
        return max(self.sizes)

    @property
    def largest_solver(self) -> int:
        return self.solvers.largest if self.solvers else 0

    @property
    def has_many_terms(self) -> bool:
        """So that one call tells of many parameters, and one ascent tries many subjects."""
        count, dim = self.touches.shape
        return dim > MOST_INPUTS or (count >= _MANY_TERMS and 2 * self.largest <= dim)

    @property
    def is_sparse(self) -> bool:
        """Whether each term's surrogate would have clearly fewer inputs than one for all."""
        return self.has_many_terms or self.largest + _FEWER_INPUTS <= len(self.scales)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.function(point) for point in points])

    @functools.cached_property
    def rescalings(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters that are the log of a scale of others, and for each a row of rates.

        No block's inputs change if e is added to it, and the point is multiplied by exp(e * rates).
        """
        own = [choices[0] for choices in self.choices[: len(self.choices) - bool(self.solvers)]]
        blocks = [*own, *(self.solvers.inputs if self.solvers else ())]
        rows, dim = np.unique(np.concatenate([block.rows for block in blocks])), len(self.scales)
        bases = 0.5 * self.scales * np.random.default_rng(0).standard_normal((_BASE_POINTS, dim))
        steps = _DIFFERENCE * self.scales
        with np.errstate(all="ignore"):
            slopes = (
                np.array([_jacobian(self.function, x, steps)[rows].toarray() for x in bases])
                / steps
            )
        slopes /= np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), SMALLEST_GAP)
        stretches, slopes = np.vstack(slopes * bases[:, None]), np.vstack(slopes)
        rates = -scipy.linalg.lstsq(stretches, slopes, _DEPENDENT, lapack_driver="gelsy")[
            0
        ].T.round()
        misses, sizes = (np.linalg.norm(x, axis=0) for x in (slopes + stretches @ rates.T, slopes))
        is_scale = (misses < _DEPENDENT**0.5 * sizes) & (np.diag(rates) == 0)
        return np.flatnonzero(is_scale), rates[is_scale]

    def point_with(
        self, own: Coordinates, goal: np.ndarray, start: np.ndarray
    ) -> np.ndarray | None:
        """A point, near `start`, that has these coordinates."""

        def misfit(steps: np.ndarray) -> np.ndarray:
            return np.nan_to_num(own(self.function(start + self.scales * steps)) - goal, nan=1e9)

        found = scipy.optimize.least_squares(
            misfit, np.zeros(len(start)), "3-point", max_nfev=_MOST_NEWTON_STEPS
        )
        is_met = np.abs(found.fun).max() < 1e-6 * (1 + np.abs(goal).max())
        return start + self.scales * found.x if is_met else None


def as_one_term(
    function: Differentiable, prior: Differentiable, is_logit: np.ndarray
) -> TermInputs:
    """`function` gives the point, and then its parameters with each logit on its declared scale.

    A logit turns the edge of a prior into a long bent tail, which no surrogate follows. On the
    declared scale that edge is one more place where the likelihood is smooth.
    """
    dim, rows = len(is_logit), np.arange(len(is_logit))
    choices = [Coordinates.plain(dim + rows)] * int(is_logit.any()) + [Coordinates.plain(rows)]
    touches, scales = np.ones((1, dim), bool), np.ones(dim)
    return TermInputs(function, [choices], touches, scales, scales, [], prior, is_whole=True)


def _prior_scales(log_prior: Callable[[np.ndarray], float], centre: np.ndarray) -> list[np.ndarray]:
    """From its curvature. A vague prior says little of the scale, so the start's own limits it."""
    widest = np.maximum(1.0, np.abs(centre))
    steps, level = np.diag(1e-2 * widest), log_prior(centre)
    bends = np.array([log_prior(centre + s) + log_prior(centre - s) - 2 * level for s in steps])
    curvatures = np.where(np.isfinite(bends), np.abs(bends), 0.0) / np.diag(steps) ** 2
    return [np.maximum(curvatures, (k * widest) ** -2.0) ** -0.5 for k in (1, _WIDE)]


def _jacobian(
    function: Differentiable, point: np.ndarray, steps: np.ndarray, is_integer: Sequence[bool] = ()
) -> scipy.sparse.csr_array:
    """A whole number may be an index, so a value that fails as it moves counts as changed."""
    rows, columns, changes = [], [], []
    for axis, step in enumerate(np.diag(steps)):
        change = function(point + step) - function(point - step)
        if len(is_integer) and is_integer[axis]:
            change = np.nan_to_num(change, nan=1.0)
        [moved] = np.nonzero(np.isfinite(change) & (change != 0))
        rows.append(moved)
        columns.append(np.full(len(moved), axis))
        changes.append(change[moved])
    places = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(changes), places), (len(change), len(point)))


def _independent(
    jacobians: Sequence[scipy.sparse.csr_array], rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that determine all of `rows`, and the parameters that they depend on."""
    parts = [jacobian[rows] for jacobian in jacobians]
    columns = np.unique(np.concatenate([part.indices for part in parts]))
    blocks = np.array([part[:, columns].toarray() for part in parts])
    if min(blocks.shape[1:]) > _MOST_SORTED:
        unit = blocks[0].T / np.maximum(np.linalg.norm(blocks[0], axis=1), SMALLEST_GAP)
        triangle, pivots = scipy.linalg.qr(unit, mode="r", pivoting=True)
        if (rank := (np.abs(np.diag(triangle)) > _DEPENDENT).sum()) > _MOST_SORTED:
            return rows[np.sort(pivots[:rank])], columns
    # A row that is monotone and simple is the likeliest to determine the others everywhere.
    turns = ((blocks > 0).any(0) & (blocks < 0).any(0)).sum(1)
    order = np.lexsort([(blocks != 0).any(0).sum(1), turns])
    chosen: list[int] = []
    for block in blocks:
        left = block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), SMALLEST_GAP)
        waiting = np.concatenate([chosen, order]).astype(int)
        while len(waiting := waiting[np.linalg.norm(left[waiting], axis=1) > _DEPENDENT]):
            chosen += [] if waiting[0] in chosen else [waiting[0]]
            direction = left[waiting[0]] / np.linalg.norm(left[waiting[0]])
            left -= np.outer(left @ direction, direction)
    return rows[sorted(chosen)], columns


def _inputs_of(
    jacobians: Sequence[scipy.sparse.csr_array], coarse: scipy.sparse.csr_array, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A stepwise input has no slope, so its term gets the sampler's coordinates instead."""
    chosen, columns = _independent(jacobians, rows)
    reached = np.union1d(columns, coarse[rows].indices).astype(int)
    return reached if len(columns) < len(reached) <= MOST_INPUTS else chosen, reached


def _bounds(
    function: Differentiable, centre: np.ndarray, usual: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Of each value: limits that it approaches as the parameters go far out, or else infinite."""
    signs = rng.choice([-_FAR, _FAR], (_FAR_PROBES, len(centre))) * np.maximum(1.0, np.abs(centre))
    far, further = (np.array([function(centre + k * s) for s in signs]) for k in (1, 2))
    bounds = []
    for side in (1, -1):
        near, limit, least = (np.fmin.reduce(side * x) for x in (far, further, usual))
        is_bound = np.abs(near - limit) < _SATURATED * (least - limit)
        bounds.append(side * np.where(is_bound, np.minimum(near, limit), -np.inf))
    return bounds


def examine(
    function: Differentiable,
    term_rows: Sequence[np.ndarray],
    summary_rows: Sequence[np.ndarray],
    log_prior: Callable[[np.ndarray], float],
    centre: np.ndarray,
    is_integer: np.ndarray,
) -> TermInputs:
    """`function` gives the point and then, in those rows, what each term receives."""
    rng, dim = np.random.default_rng(0), len(centre)
    with np.errstate(all="ignore"):
        scales, wide_scales = _prior_scales(log_prior, centre)
        bases = centre + 0.5 * scales * rng.standard_normal((_BASE_POINTS, dim))
        is_possible = np.isfinite(list(map(log_prior, bases)))[:, None]
        bases = np.where(is_integer & ~is_possible, centre, bases)
        jacobians = [_jacobian(function, base, _DIFFERENCE * scales) for base in bases]
        coarse = _jacobian(function, bases[0], _WIDE * wide_scales, is_integer.tolist())
        found = [_inputs_of(jacobians, coarse, rows) for rows in [*term_rows, *summary_rows]]
        used = np.unique(np.concatenate([np.arange(dim), *(rows for rows, _ in found)]))
        function = function.select(used)
        lower, upper = _bounds(function, centre, np.array(list(map(function, bases))), rng)

    choices, touches = [], np.zeros((len(found), dim), bool)
    for k, (rows, columns) in enumerate(found):
        touches[k, columns] = True
        # A term that is constant still gets a coordinate, so that it needs no special case.
        rows = np.searchsorted(used, rows) if len(rows) else np.zeros(1, int)
        own = [Coordinates(rows, lower[rows], upper[rows])]
        own += [] if own[0].is_plain else [Coordinates.plain(rows)]
        if 0 < len(columns) <= MOST_INPUTS and not np.array_equal(rows, columns):
            own.insert(len(own) * (len(columns) >= len(rows)), Coordinates.plain(columns))
        choices.append(own)
    count = len(term_rows)
    summaries = [own[0] for own in choices[count:] if len(own[0].rows) < len(choices[0][0].rows)]
    return TermInputs(function, choices[:count], touches[:count], scales, wide_scales, summaries)
