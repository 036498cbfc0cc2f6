"""The mean of a fitted Gaussian process, in a form that compiled code can call."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import OPTIONS, jit, stack_array
from pymc_ada.compiler.vector_math import exp_or_zero
from pymc_ada.surrogates.declared_scale import NO_LOGITS, write_declared

MOST_FEATURES = 64
BASIS_BLOCK = 64
_ROOM = MOST_FEATURES + 1


class Predictor(NamedTuple):
    """A quadratic plus Gaussian basis functions, in the coordinates u = projection (x - centre)."""

    centre: np.ndarray  # (d,)
    projection: np.ndarray  # (d, d)
    quadratic: np.ndarray  # (d + 1, d + 1), upper triangular, acting on (u, 1).
    basis: np.ndarray  # (blocks, d + 2, BASIS_BLOCK): the centres b, then -|b|^2 / 2, then weights.
    is_logit: np.ndarray = NO_LOGITS  # Those of x that are first put on their declared scale.

    def __call__(self, point: np.ndarray) -> float:
        return float(self.at_each(point[None])[0])

    def at_each(self, points: np.ndarray) -> np.ndarray:
        out = np.empty(len(points))
        _predict_each(self, np.array(points, dtype=float, order="C"), out)
        return out


@jit
def _predict(model: Predictor, point: np.ndarray) -> float:
    d = len(point)
    u, exponents, sums = stack_array(_ROOM), stack_array(BASIS_BLOCK), stack_array(BASIS_BLOCK)
    x, half_square = stack_array(_ROOM), 0.0
    write_declared(point, model.is_logit, x)
    for j in range(d):
        coordinate = 0.0
        for k in range(d):
            coordinate += model.projection[j, k] * (x[k] - model.centre[k])
        u[j] = coordinate
        half_square += 0.5 * coordinate * coordinate
    u[d] = 1.0
    total = 0.0
    for j in range(d + 1):
        row = 0.0
        for k in range(j, d + 1):
            row += model.quadratic[j, k] * u[k]
        total += row * u[j]
    for i in range(BASIS_BLOCK):
        sums[i] = 0.0
    for block in model.basis:
        for i in range(BASIS_BLOCK):
            exponents[i] = block[d, i] - half_square
        for j in range(d):
            for i in range(BASIS_BLOCK):
                exponents[i] += u[j] * block[j, i]
        for i in range(BASIS_BLOCK):
            sums[i] += block[d + 1, i] * exp_or_zero(exponents[i])
    for i in range(BASIS_BLOCK):
        total += sums[i]
    return total


@cached_kernel
def _predict_each(model: Predictor, points: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(points)):
        out[k] = _predict(model, points[k])


def value_at(surrogate: Any, point: np.ndarray) -> float:
    """Call any surrogate from Python, or a `Predictor` from compiled code."""
    return surrogate(point)


@overload(value_at, jit_options=OPTIONS)
def _value_at_compiled(surrogate, point):  # type: ignore[no-untyped-def]
    return lambda surrogate, point: _predict(surrogate, point)
