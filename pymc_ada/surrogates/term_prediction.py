"""The surrogates of all terms, with their gradients, in a form that compiled code can call."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.native import add_in_any_order, inlined, jit, stack_array
from pymc_ada.surrogates.coordinates import SMALLEST_GAP, Coordinates
from pymc_ada.surrogates.network import hidden_units
from pymc_ada.surrogates.prediction import BASIS_BLOCK, Predictor
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.surrogates.whitening import Whitening

_ROOM = MOST_INPUTS + 1
_FEATURES = _ROOM + hidden_units(MOST_INPUTS)
_LEAST_DEPTH = 2.0  # Even from a plateau it then falls by about 1 for each sd beyond its data.


class TermSurrogate(NamedTuple):
    """Beyond its ellipsoid it falls linearly, as a quadratic that peaks above `cap` begins to."""

    coordinates: Coordinates
    predictor: Predictor  # Any basis functions are rational quadratics.
    axes: np.ndarray  # Of the ellipsoid, in the predictor's own coordinates; may be infinite.
    cap: float
    feasibility: np.ndarray  # The log-odds that it is not zero, like the predictor's quadratic.

    @classmethod
    def zero(
        cls,
        own: Coordinates | None = None,
        whitening: Whitening | None = None,
        feasibility: np.ndarray | None = None,
    ) -> "TermSurrogate":
        """Make a surrogate that is zero wherever it is feasible, in those whitened coordinates."""
        own = own or Coordinates.plain(np.zeros(1, int))
        dim = len(own.rows)
        centre, _, projection = whitening or Whitening.of(np.zeros(dim), np.eye(dim))
        quadratic, basis = np.zeros((dim + 1, dim + 1)), np.zeros((0, 1, BASIS_BLOCK))
        predictor = Predictor(centre, projection, quadratic, basis)
        feasibility = np.empty((0, 0)) if feasibility is None else feasibility
        return cls(own, predictor, np.full(dim, math.inf), math.inf, feasibility)


class Terms(NamedTuple):
    """All terms' fields side by side, padded to the largest. The last three are scratch."""

    sizes: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centres: np.ndarray
    projections: np.ndarray
    quadratics: np.ndarray
    inverse_axes: np.ndarray
    caps: np.ndarray
    is_feasible: np.ndarray  # Everywhere, as far as is known.
    feasibilities: np.ndarray
    first_blocks: np.ndarray  # Of `basis`, and then their number.
    basis: np.ndarray
    has_network: np.ndarray
    hidden: np.ndarray
    outputs: np.ndarray
    tilts: np.ndarray
    values: np.ndarray
    radii: np.ndarray  # 1 on the ellipsoid.
    slopes: np.ndarray  # Of the terms' sum in each of the inputs.


def stacked(arrays: Sequence[np.ndarray], dtype: type = float) -> np.ndarray:
    out: np.ndarray = np.zeros((len(arrays), *np.max([a.shape for a in arrays], axis=0)), dtype)
    for k, array in enumerate(arrays):
        out[k][tuple(map(slice, array.shape))] = array
    return out


def pack(surrogates: Sequence[TermSurrogate], inputs: int) -> Terms:
    rows, lower, upper = zip(*(s.coordinates for s in surrogates))
    predictors, count = [s.predictor for s in surrogates], len(surrogates)
    blocks = [block for p in predictors for block in p.basis] or [np.zeros((1, BASIS_BLOCK))]
    return Terms(
        sizes=np.array(list(map(len, rows))),
        rows=stacked(rows, int),
        lower=stacked(lower),
        upper=stacked(upper),
        centres=stacked([p.centre for p in predictors]),
        projections=stacked([p.projection for p in predictors]),
        quadratics=stacked([p.quadratic for p in predictors]),
        inverse_axes=stacked([1 / s.axes for s in surrogates]),
        caps=np.array([s.cap for s in surrogates]),
        is_feasible=np.array([not len(s.feasibility) for s in surrogates]),
        feasibilities=stacked([s.feasibility for s in surrogates]),
        first_blocks=np.cumsum([0, *(len(p.basis) for p in predictors)]),
        basis=stacked(blocks),
        has_network=np.array([bool(p.network.hidden.size) for p in predictors]),
        hidden=stacked([p.network.hidden for p in predictors]),
        outputs=stacked([p.network.outputs for p in predictors]),
        tilts=stacked([p.network.tilt for p in predictors]),
        values=np.zeros(count),
        radii=np.zeros(count),
        slopes=np.zeros(inputs),
    )


@inlined
def to_scale(value: float, lower: float, upper: float) -> tuple[float, float]:
    """Return one value as `Coordinates` transforms it, and the slope of that."""
    if lower == -np.inf and upper == np.inf:
        return value, 1.0
    scaled = slope = 0.0
    if lower > -np.inf:
        gap = max(value - lower, SMALLEST_GAP)
        scaled, slope = math.log(gap), 1 / gap
    if upper < np.inf:
        gap = max(upper - value, SMALLEST_GAP)
        scaled, slope = scaled - math.log(gap), slope + 1 / gap
    return scaled, slope


@inlined
def _quadratic(forms: np.ndarray, k: int, d: int, u: np.ndarray, gradient: np.ndarray) -> float:
    total = 0.0
    for j in range(d + 1):
        gradient[j] = 0.0
    for j in range(d + 1):
        row = 0.0
        for i in range(j, d + 1):
            row += forms[k, j, i] * u[i]
            gradient[i] += forms[k, j, i] * u[j]
        gradient[j] += row
        total += row * u[j]
    return total


@inlined
def _add_basis(terms: Terms, k: int, d: int, u: np.ndarray, gradient: np.ndarray) -> float:
    basis, parts, half_square, total = terms.basis, stack_array(BASIS_BLOCK), 0.0, 0.0
    decay = 0.0
    for j in range(d):
        half_square += 0.5 * u[j] * u[j]
    for block in range(terms.first_blocks[k], terms.first_blocks[k + 1]):
        own = basis[block]
        for i in range(BASIS_BLOCK):
            parts[i] = own[d, i] - half_square
        for j in range(d):
            for i in range(BASIS_BLOCK):
                parts[i] += u[j] * own[j, i]
        for i in range(BASIS_BLOCK):
            root = 2 / (2 - min(parts[i], 0.0))
            total = add_in_any_order(total, own[d + 1, i] * root * root)
            parts[i] = own[d + 1, i] * root * root * root
            decay = add_in_any_order(decay, parts[i])
        for j in range(d):
            moment = 0.0
            for i in range(BASIS_BLOCK):
                moment = add_in_any_order(moment, parts[i] * own[j, i])
            gradient[j] += moment
    for j in range(d):
        gradient[j] -= decay * u[j]
    return total


@inlined
def _add_network(terms: Terms, k: int, d: int, u: np.ndarray, gradient: np.ndarray) -> float:
    """Return minus a `Network`'s value, and add its slopes to the `gradient`."""
    hidden, outputs, width, total = terms.hidden[k], terms.outputs[k], d + 1, 0.0
    units, sums, features = len(hidden), stack_array(_FEATURES), stack_array(_FEATURES)
    slopes, tilt = stack_array(_FEATURES), 0.0
    for j in range(width):
        features[j], slopes[j] = u[j], 0.0
        tilt += terms.tilts[k, j] * u[j]
    for i in range(units):
        sums[i] = slopes[width + i] = 0.0
        for j in range(width):
            sums[i] += hidden[i, j] * u[j]
        features[width + i] = math.sqrt(1 + sums[i] * sums[i])
    for row in range(width):
        root = 0.0
        for j in range(width + units):
            root = add_in_any_order(root, outputs[row, j] * features[j])
        total -= 0.5 * root * root
        for j in range(width + units):
            slopes[j] -= root * outputs[row, j]
    for i in range(units):
        slope = slopes[width + i] * sums[i] / features[width + i]
        for j in range(d):
            slopes[j] += slope * hidden[i, j]
    factor, rate = math.exp(2 * math.asinh(tilt)), 2 / math.sqrt(1 + tilt * tilt)
    for j in range(d):
        gradient[j] += factor * (slopes[j] + total * rate * terms.tilts[k, j])
    return factor * total


@inlined
def _inside(terms: Terms, k: int, d: int, u: np.ndarray, gradient: np.ndarray) -> float:
    value = _quadratic(terms.quadratics, k, d, u, gradient)
    value += _add_basis(terms, k, d, u, gradient)
    if terms.has_network[k]:
        value += _add_network(terms, k, d, u, gradient)
    if value > terms.caps[k]:
        value = terms.caps[k]
        for j in range(d):
            gradient[j] = 0.0
    if not terms.is_feasible[k]:
        more = stack_array(_ROOM)
        odds = _quadratic(terms.feasibilities, k, d, u, more)
        if odds < 0.0:
            value += odds
            for j in range(d):
                gradient[j] += more[j]
    return value


@inlined
def _term(terms: Terms, k: int, slots: np.ndarray, places: np.ndarray) -> None:
    d, square = terms.sizes[k], 0.0
    own, slopes = stack_array(_ROOM), stack_array(_ROOM)
    u, gradient = stack_array(_ROOM), stack_array(_ROOM)
    for j in range(d):
        value = slots[places[terms.rows[k, j]]]
        own[j], slopes[j] = to_scale(value, terms.lower[k, j], terms.upper[k, j])
    for j in range(d):
        coordinate = 0.0
        for i in range(d):
            coordinate += terms.projections[k, j, i] * (own[i] - terms.centres[k, i])
        u[j] = coordinate
        square += (coordinate * terms.inverse_axes[k, j]) ** 2
    radius, u[d] = math.sqrt(square), 1.0
    for j in range(d if radius > 1.0 else 0):
        u[j] /= radius
    value = _inside(terms, k, d, u, gradient)
    if radius > 1.0:
        depth, stretch, outward = terms.caps[k] + _LEAST_DEPTH - value, 2 * radius - 1, 0.0
        value -= depth * (stretch - 1)
        for j in range(d):
            outward += gradient[j] * u[j]
        for j in range(d):
            normal = u[j] * terms.inverse_axes[k, j] ** 2
            gradient[j] = stretch * (gradient[j] - outward * normal) / radius - 2 * depth * normal
    terms.values[k], terms.radii[k] = value, radius
    for i in range(d):
        slope = 0.0
        for j in range(d):
            slope += gradient[j] * terms.projections[k, j, i]
        terms.slopes[terms.rows[k, i]] += slope * slopes[i]


@jit
def predict_terms(terms: Terms, slots: np.ndarray, places: np.ndarray) -> float:
    """Sum the terms at the inputs `slots[places]`, and fill in their values, radii and slopes."""
    total = 0.0
    for row in range(len(terms.slopes)):
        terms.slopes[row] = 0.0
    for k in range(len(terms.sizes)):
        _term(terms, k, slots, places)
        total += terms.values[k]
    return total
