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
    rows: np.ndarray
    input_logs: np.ndarray
    centres: np.ndarray
    projections: np.ndarray
    bases: np.ndarray  # A column for each point.
    weights: np.ndarray
    linear: np.ndarray
    loadings: np.ndarray
    levels: np.ndarray
    is_log: np.ndarray
    is_local: np.ndarray
    u: np.ndarray
    stretches: np.ndarray  # The slope of each coordinate in its input.
    kernels: np.ndarray
    by_input: np.ndarray
    by_point: np.ndarray
    by_output: np.ndarray


def pack_emulators(emulators: Sequence[Emulator]) -> Emulators:
    coordinates, centres, projections, bases, weights, *rest, is_log, is_local = zip(*emulators)
    rows, input_logs, _ = zip(*coordinates)
    sizes = np.array([(*e.basis.shape[::-1], *e.loadings.shape) for e in emulators])
    count, (inputs, points, _, outputs) = len(sizes), sizes.max(0)
    arrays = input_logs, centres, projections, [basis.T for basis in bases], weights, *rest
    work = (count, inputs), (count, inputs), (count, points), inputs, points, outputs
    return Emulators(
        sizes,
        stacked(rows, int),
        *map(stacked, arrays),
        stacked(is_log, bool),
        np.array(is_local),
        *map(np.zeros, work),
    )  # type: ignore[call-arg]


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


@jit
def emulate(packed: Emulators, slots: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Write their outputs one after another, where the inputs are `slots[places]`."""
    first = 0
    for k in range(len(packed.sizes)):
        d, n, r, m = packed.sizes[k, 0], packed.sizes[k, 1], packed.sizes[k, 2], packed.sizes[k, 3]
        u, kernels, own, y = packed.u[k], packed.kernels[k], packed.by_input, out[first:]
        for j in range(d):
            value = slots[places[packed.rows[k, j]]]
            own[j], packed.stretches[k, j] = on_scale(value, packed.input_logs[k, j])
            own[j] -= packed.centres[k, j]
        for i in range(n):
            kernels[i] = 0.0
        for j in range(d):
            u[j] = coordinate = _dot(packed.projections[k, j], own, d)
            basis, growth = packed.bases[k, j], packed.is_local[k] * 0.5 * coordinate**2
            for i in range(n):
                kernels[i] += growth - 0.5 * (basis[i] - coordinate) * (basis[i] - coordinate)
        if packed.is_local[k]:
            for i in range(n):
                kernels[i] = exp_or_zero(min(kernels[i], 700.0))
        else:
            for i in range(n):
                kernels[i] = 4 / ((2 - kernels[i]) * (2 - kernels[i]))
        for i in range(m):
            y[i] = packed.levels[k, i]
        for c in range(r):
            score = _dot(packed.linear[k, c], u, d) + _dot(packed.weights[k, c], kernels, n)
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
    first, by_input, by_point, by_output = 0, packed.by_input, packed.by_point, packed.by_output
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
        for i in range(0 if packed.is_local[k] else n):
            by_point[i] *= math.sqrt(packed.kernels[k, i])
        total = 0.0 if packed.is_local[k] else _dot(by_point, packed.kernels[k], n)
        for i in range(n):
            by_point[i] *= packed.kernels[k, i]
        for j in range(d):
            by_input[j] += _dot(by_point, packed.bases[k, j], n) - total * packed.u[k, j]
        for i in range(d):
            slope = 0.0
            for j in range(d):
                slope += by_input[j] * packed.projections[k, j, i]
            out[packed.rows[k, i]] += slope * packed.stretches[k, i]
        first += m
