"""Finding each term's inputs, by probing the model's cheap graphs.

Nothing here needs to be right for DA to be exact: a wrong finding only gives a poorer surrogate.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from pymc_ada.surrogates.coordinates import SMALLEST_GAP, Coordinates, Differentiable
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.surrogates.solver_inputs import Heads, Solvers
from pymc_ada.surrogates.term_inputs import (
    BASE_POINTS,
    DEPENDENT,
    DIFFERENCE,
    MOST_INPUTS,
    TermInputs,
    jacobian,
)

_MOST_SORTED = 200  # Inputs. No surrogate takes more, and choosing them one by one takes seconds.
_WIDE = 3.0  # On a log scale, more would hand a solver absurd values.
_FAR, _FAR_PROBES = 300.0, 64  # Twice as far, exp still does not overflow.
_SATURATED = 1e-6  # Of its distance from usual values: a limit that moves less is a bound.
_DECADES = 100.0  # Positive bounds that are further apart come from a prior on the log.


def _prior_scales(log_prior: Callable[[np.ndarray], float], centre: np.ndarray) -> list[np.ndarray]:
    """Estimate the prior's sds from its curvature. The start's own size limits a vague one's."""
    widest = np.maximum(1.0, np.abs(centre))
    steps, level = np.diag(1e-2 * widest), log_prior(centre)
    bends = np.array([log_prior(centre + s) + log_prior(centre - s) - 2 * level for s in steps])
    curvatures = np.where(np.isfinite(bends), np.abs(bends), 0.0) / np.diag(steps) ** 2
    return [np.maximum(curvatures, (k * widest) ** -2.0) ** -0.5 for k in (1, _WIDE)]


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
        if (rank := (np.abs(np.diag(triangle)) > DEPENDENT).sum()) > _MOST_SORTED:
            return rows[np.sort(pivots[:rank])], columns
    # A row that is monotone and simple is the likeliest to determine the others everywhere.
    turns = ((blocks > 0).any(0) & (blocks < 0).any(0)).sum(1)
    order = np.lexsort([(blocks != 0).any(0).sum(1), turns])
    chosen: list[int] = []
    for block in blocks:
        left = block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), SMALLEST_GAP)
        waiting = np.concatenate([chosen, order]).astype(int)
        while len(waiting := waiting[np.linalg.norm(left[waiting], axis=1) > DEPENDENT]):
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
    """Find each value's limits as the parameters go far out. They are infinite if it has none."""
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
        bases = centre + 0.5 * scales * rng.standard_normal((BASE_POINTS, dim))
        is_possible = np.isfinite(list(map(log_prior, bases)))[:, None]
        bases = np.where(is_integer & ~is_possible, centre, bases)
        jacobians = [jacobian(function, base, DIFFERENCE * scales) for base in bases]
        coarse = jacobian(function, bases[0], _WIDE * wide_scales, is_integer.tolist())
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


def _declared(own: Coordinates) -> InputScales:
    """Logs where the priors suggest them. Never logits, which turn an edge into a bent tail."""
    is_positive = own.lower >= 0
    spans_decades = np.isinf(own.upper) | ((own.lower > 0) & (own.upper > _DECADES * own.lower))
    return InputScales(own.rows, is_positive & spans_decades, is_positive)


def with_solvers(inputs: TermInputs, counts: list[int], head: Heads) -> TermInputs:
    """The last terms of `inputs` are the solvers, and then all that their term depends on."""
    first = len(inputs.choices) - len(counts) - 1
    declared = [_declared(own[0]) for own in inputs.choices[first:-1]]
    return replace(
        inputs,
        choices=[*inputs.choices[:first], [Coordinates.plain(np.zeros(1, int))]],
        touches=np.vstack([inputs.touches[:first], inputs.touches[-1]]),
        solvers=Solvers(declared, inputs.touches[first:-1], counts, head),
    )
