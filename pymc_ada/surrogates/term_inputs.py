"""The few numbers that each expensive term depends on, and the function that gives them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from pymc_ada.surrogates.angles import UNBOUNDED, Window
from pymc_ada.surrogates.coordinates import SMALLEST_GAP, Coordinates, Differentiable
from pymc_ada.surrogates.lattice import rounded
from pymc_ada.surrogates.solver_inputs import Solvers

MOST_INPUTS = 30  # A quadratic in so many has 500 coefficients, each of which costs a call.
_MANY_TERMS = 4  # One ascent then tries as many subjects as the joint search would make restarts.
_FEWER_INPUTS = 2  # One fewer saves too little to give up a lone number's probes of the tails.
BASE_POINTS = 3  # A switch can hide a dependence at any one.
DIFFERENCE = 1e-5  # The step of a Jacobian, in prior sds.
DEPENDENT = 1e-6  # A unit row with a smaller residual is a combination of the chosen ones.
_MOST_NEWTON_STEPS = 200  # Enough for a nearly singular map, such as a Gaussian process's factor.


@dataclass(frozen=True)
class TermInputs:
    function: Differentiable  # Its first values are the point itself.
    choices: list[list[Coordinates]]  # For each term. The first are the fewest.
    touches: np.ndarray  # (terms, parameters): whether the term depends on the parameter.
    scales: np.ndarray  # Rough prior sds, as if no prior were vague.
    wide_scales: np.ndarray  # The same, with more allowed to a vague one.
    summaries: list[Coordinates]  # Of which a lone term may be a function.
    prior: Differentiable | None = None
    solvers: Solvers | None = None  # Of the last term, whose own coordinates then mean nothing.
    window: Window = UNBOUNDED
    is_integer: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # Empty in an ascent.
    is_whole: bool = False  # Whether the one term is the whole likelihood, of all parameters.

    def with_prior(self, prior: Differentiable) -> "TermInputs":
        return replace(self, prior=prior)

    def within(self, window: Window, is_integer: np.ndarray) -> "TermInputs":
        return replace(self, window=window, is_integer=is_integer)

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Round whole numbers as the model does. The functions here are smooth between them."""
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
        """Say whether one call tells of many parameters, so that one ascent tries many subjects."""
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
        bases = 0.5 * self.scales * np.random.default_rng(0).standard_normal((BASE_POINTS, dim))
        steps = DIFFERENCE * self.scales
        with np.errstate(all="ignore"):
            slopes = (
                np.array([jacobian(self.function, x, steps)[rows].toarray() for x in bases]) / steps
            )
        slopes /= np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), SMALLEST_GAP)
        stretches, slopes = np.vstack(slopes * bases[:, None]), np.vstack(slopes)
        rates = -scipy.linalg.lstsq(stretches, slopes, DEPENDENT, lapack_driver="gelsy")[
            0
        ].T.round()
        misses, sizes = (np.linalg.norm(x, axis=0) for x in (slopes + stretches @ rates.T, slopes))
        is_scale = (misses < DEPENDENT**0.5 * sizes) & (np.diag(rates) == 0)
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


def jacobian(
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
