"""Weights and resampling, without branches in the loops over particles."""

from typing import Any

import numpy as np

from pymc_ada.compiler.native import (
    add_in_any_order,
    from_bits,
    inlined,
    jit,
    running_maximum_of_eight,
    to_bits,
)
from pymc_ada.compiler.streams import BLOCK, fill_uniform, next_uniform
from pymc_ada.compiler.vector_math import exp_or_zero

_ALL_BUT_SIGN = np.int64(2**63 - 1)
_FRACTION_BITS = np.uint64(27)  # With at most 2**24 particles, a share stays below 2**52.
_UNIT = 2.0**27


@inlined
def _in_float_order(bits: Any) -> Any:
    return bits ^ ((bits >> 63) & _ALL_BUT_SIGN)


@jit
def largest(values: np.ndarray, count: int) -> float:
    """Compared as integers, because LLVM will not vectorise a maximum of floats."""
    top = np.int64(-(2**63))
    for i in range(count):
        top = max(top, _in_float_order(np.int64(to_bits(values[i]))))
    return from_bits(np.uint64(_in_float_order(top)))


@jit
def exponentiate(log_weights: np.ndarray, top: float, weights: np.ndarray, count: int) -> float:
    """Fill `weights` with exp(log_weights - top) and return their sum."""
    total = 0.0
    for i in range(count):
        weights[i] = exp_or_zero(log_weights[i] - top)
        total = add_in_any_order(total, weights[i])
    return total


@jit
def effective_size(weights: np.ndarray, total: float, count: int) -> float:
    squares = 0.0
    for i in range(count):
        squares = add_in_any_order(squares, weights[i] * weights[i])
    return total * total / squares


@inlined
def _fixed_point(value: float) -> Any:
    """The nearest integer to a value in [0, 2**52)."""
    return to_bits(value + 2.0**52) - to_bits(2.0**52)


@jit
def choose_ancestors(
    weights: np.ndarray,
    total: float,
    count: int,
    stratified: bool,
    streams: np.ndarray,
    uniforms: np.ndarray,
    ancestors: np.ndarray,
) -> None:
    """Mark each particle's first offspring, then spread the marks by a running maximum.

    A particle with no offspring has its mark overwritten by the next one. Positions are summed
    as integers, which is quicker than as floats, in units of 2**-27 of an offspring; their
    rounding cannot add up to one, so no mark falls beyond `ancestors[count + 1]`. Spoils `weights`.
    """
    shares = weights.view(np.uint64)
    scale = _UNIT * count / total
    for i in range(count):
        shares[i] = _fixed_point(weights[i] * scale)
        ancestors[i] = 0
    last = count - 1
    while last > 0 and shares[last] == 0:
        last -= 1
    if stratified:
        for start in range(0, count + 1, BLOCK):
            fill_uniform(streams, uniforms, start)
        position = np.uint64(0)
        for i in range(last):
            position += shares[i]
            stratum = position >> _FRACTION_BITS
            inside = np.int64(position - (stratum << _FRACTION_BITS))
            ancestors[stratum + np.uint64(uniforms[stratum] * _UNIT < inside)] = i + 1
    else:
        position = np.uint64(next_uniform(streams) * _UNIT)
        for i in range(last):
            position += shares[i]
            ancestors[position >> _FRACTION_BITS] = i + 1
    running = np.uint32(0)
    for start in range(0, count, 8):
        running = running_maximum_of_eight(ancestors, start, running)


@jit
def gather_rows(
    source: np.ndarray, target: np.ndarray, rows: int, ancestors: np.ndarray, count: int
) -> None:
    for row in range(rows):
        old, new = source[row], target[row]
        for i in range(count):
            new[i] = old[ancestors[i]]
