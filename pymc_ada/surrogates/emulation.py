"""The emulators of all solvers, with their gradients, in a form that compiled code can call."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.native import add_in_any_order, inlined, jit
from pymc_ada.compiler.vector_math import exp_or_zero
from pymc_ada.surrogates.emulator import Emulator
from pymc_ada.surrogates.input_scales import on_scale
from pymc_ada.surrogates.term_prediction import stacked


class Emulators(NamedTuple):
    """All emulators' fields side by side, padded to the largest. From `u` on they are scratch."""

    sizes: np.ndarray  # Of the inputs, the basis, the components and the outputs.
    parts: np.ndarray  # Their number in each kernel.
    rows: np.ndarray
    input_logs: np.ndarray
    centres: np.ndarray
    shares: np.ndarray
    projections: np.ndarray  # These four are as in `_shared_basis`.
    metrics: np.ndarray
    bases: np.ndarray
    half_squares: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    loadings: np.ndarray
    levels: np.ndarray
    is_log: np.ndarray
    is_local: np.ndarray
    u: np.ndarray
    stretches: np.ndarray  # The slope of each coordinate in its input.
    decays: np.ndarray  # Of each part: minus its slope in half the squared distance.
    by_input: np.ndarray
    by_point: np.ndarray
    by_output: np.ndarray
    by_part: np.ndarray


def _shared_basis(emulator: Emulator) -> tuple[np.ndarray, ...]:
    """Return R, each part's metric G for u = R x, the basis b as columns of u, and each b'Gb / 2.

    One copy of the basis then serves all parts, and stays in the cache.
    """
    own = emulator.kernel.projections
    factors, projection = np.linalg.qr(np.vstack(list(own)))
    factors, basis = factors.reshape(own.shape), projection @ emulator.basis.T
    metrics = np.swapaxes(factors, 1, 2) @ factors
    return projection, metrics, basis, ((factors @ basis) ** 2).sum(1) / 2


def pack_emulators(emulators: Sequence[Emulator]) -> Emulators:
    sizes = np.array([(*e.basis.shape[::-1], *e.loadings.shape) for e in emulators])
    parts = np.array([len(e.kernel.shares) for e in emulators])
    count, (inputs, points, _, outputs) = len(emulators), sizes.max(0)
    projections, metrics, bases, half_squares = map(stacked, zip(*map(_shared_basis, emulators)))
    return Emulators(
        sizes=sizes,
        parts=parts,
        rows=stacked([e.coordinates.rows for e in emulators], int),
        input_logs=stacked([e.coordinates.is_log for e in emulators]),
        centres=stacked([e.centre for e in emulators]),
        shares=stacked([e.kernel.shares for e in emulators]),
        projections=projections,
        metrics=metrics,
        bases=bases,
        half_squares=half_squares,
        weights=stacked([e.weights for e in emulators]),
        linear=stacked([e.linear for e in emulators]),
        loadings=stacked([e.loadings for e in emulators]),
        levels=stacked([e.level for e in emulators]),
        is_log=stacked([e.is_log for e in emulators], bool),
        is_local=np.array([e.is_local for e in emulators]),
        u=np.zeros((count, inputs)),
        stretches=np.zeros((count, inputs)),
        decays=np.zeros((count, parts.max(), points)),
        by_input=np.zeros(inputs),
        by_point=np.zeros(points),
        by_output=np.zeros(outputs),
        by_part=np.zeros((parts.max(), inputs)),
    )


@inlined
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total = add_in_any_order(total, a[i] * b[i])
    return total


@inlined
def _add(out: np.ndarray, factor: float, values: np.ndarray, count: int) -> None:
    for i in range(count):
        out[i] += factor * values[i]


@inlined
def _add_kernel(packed: Emulators, k: int, kernels: np.ndarray) -> None:
    """Add the kernel between u and the basis, and keep each part's decays."""
    d, n, u, pulls = packed.sizes[k, 0], packed.sizes[k, 1], packed.u[k], packed.by_part
    decays = packed.decays[k]  # At first they hold minus half the squared distances.
    for part in range(packed.parts[k]):
        for j in range(d):
            pulls[part, j] = _dot(packed.metrics[k, part, j], u, d)
        half_square = 0.0 if packed.is_local[k] else 0.5 * _dot(pulls[part], u, d)
        for i in range(n):
            decays[part, i] = -half_square - packed.half_squares[k, part, i]
    for j in range(d):
        for part in range(packed.parts[k]):
            _add(decays[part], pulls[part, j], packed.bases[k, j], n)
    for part in range(packed.parts[k]):
        own, share = decays[part], packed.shares[k, part]
        if packed.is_local[k]:
            for i in range(n):
                own[i] = share * exp_or_zero(min(own[i], 700.0))
                kernels[i] += own[i]
        else:
            for i in range(n):
                root = 2 / (2 - min(own[i], 0.0))
                kernels[i] += share * root * root
                own[i] = share * root * root * root


@inlined
def _pull_kernel(packed: Emulators, k: int, by_point: np.ndarray, by_input: np.ndarray) -> None:
    """Add the slopes in x of the kernel times `by_point`. It uses the decays up."""
    d, n, pulls, moments = packed.sizes[k, 0], packed.sizes[k, 1], packed.decays[k], packed.by_part
    for part in range(packed.parts[k]):
        total = 0.0 if packed.is_local[k] else _dot(by_point, pulls[part], n)
        for i in range(n):
            pulls[part, i] *= by_point[i]
        for j in range(d):
            moments[part, j] = -total * packed.u[k, j]
    for j in range(d):
        for part in range(packed.parts[k]):
            moments[part, j] += _dot(pulls[part], packed.bases[k, j], n)
    for j in range(d):
        slope = 0.0
        for part in range(packed.parts[k]):
            slope += _dot(packed.metrics[k, part, j], moments[part], d)
        _add(by_input, slope, packed.projections[k, j], d)


@jit
def emulate(packed: Emulators, slots: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Write their outputs one after another, where the inputs are `slots[places]`."""
    first = 0
    for k in range(len(packed.sizes)):
        d, n, r, m = packed.sizes[k, 0], packed.sizes[k, 1], packed.sizes[k, 2], packed.sizes[k, 3]
        kernels, x, y = packed.by_point, packed.by_input, out[first:]
        for j in range(d):
            value = slots[places[packed.rows[k, j]]]
            x[j], packed.stretches[k, j] = on_scale(value, packed.input_logs[k, j])
            x[j] -= packed.centres[k, j]
        for i in range(n):
            kernels[i] = 0.0
        for j in range(d):
            packed.u[k, j] = _dot(packed.projections[k, j], x, d)
        _add_kernel(packed, k, kernels)
        for i in range(m):
            y[i] = packed.levels[k, i]
        for c in range(r):
            score = _dot(packed.linear[k, c], x, d) + _dot(packed.weights[k, c], kernels, n)
            _add(y, score, packed.loadings[k, c], m)
        for i in range(m):
            if packed.is_log[k, i]:
                y[i] = math.exp(y[i])
        first += m


@jit
def pull_back(
    packed: Emulators, outputs: np.ndarray, gradient: np.ndarray, out: np.ndarray
) -> None:
    """After `emulate`, add to the slopes in the inputs those of a `gradient` in the outputs."""
    by_input, by_point, by_output = packed.by_input, packed.by_point, packed.by_output
    first = 0
    for k in range(len(packed.sizes)):
        d, n, r, m = packed.sizes[k, 0], packed.sizes[k, 1], packed.sizes[k, 2], packed.sizes[k, 3]
        for i in range(m):
            by_output[i] = gradient[first + i] * (
                outputs[first + i] if packed.is_log[k, i] else 1.0
            )
        for j in range(d):
            by_input[j] = 0.0
        for i in range(n):
            by_point[i] = 0.0
        for c in range(r):
            slope = _dot(packed.loadings[k, c], by_output, m)
            _add(by_input, slope, packed.linear[k, c], d)
            _add(by_point, slope, packed.weights[k, c], n)
        _pull_kernel(packed, k, by_point, by_input)
        for j in range(d):
            out[packed.rows[k, j]] += by_input[j] * packed.stretches[k, j]
        first += m
