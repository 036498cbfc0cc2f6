"""Weights and resampling, without branches in the loops over particles."""

from typing import Any

import numpy as np

from pymc_ada.filtering.native import from_bits, inlined, jit, select, to_bits
from pymc_ada.filtering.streams import BLOCK, fill_uniform, next_uniform
from pymc_ada.filtering.vector_math import exp

_ALL_BUT_SIGN = np.int64(2**63 - 1)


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
    for i in range(count):
        # Subnormal weights are slow on some processors, and could never be drawn.
        gap = log_weights[i] - top
        weights[i] = select(gap < -700.0, 0.0, exp(select(gap < -700.0, 0.0, gap)))
    a = b = c = d = 0.0
    for quad in range((count + 3) // 4):  # The padding past `count` stays zero.
        a += weights[4 * quad]
        b += weights[4 * quad + 1]
        c += weights[4 * quad + 2]
        d += weights[4 * quad + 3]
    return (a + b) + (c + d)


@jit
def effective_size(weights: np.ndarray, total: float, count: int) -> float:
    squares = 0.0
    for i in range(count):
        squares += weights[i] * weights[i]
    return total * total / squares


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

    A particle with no offspring has its mark overwritten by the next one.
    """
    last = count - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    for i in range(count):
        ancestors[i] = 0
    scale, end = count / total, np.uint32(count)
    if stratified:
        for start in range(0, count + 1, BLOCK):
            fill_uniform(streams, uniforms, start)
        position = 0.0
        for i in range(last):
            position += weights[i] * scale
            stratum = min(np.uint32(np.int64(position)), end)
            first = stratum + np.uint32(uniforms[stratum] < position - stratum)
            ancestors[min(np.uint32(first), end)] = i + 1
    else:
        position = next_uniform(streams)
        for i in range(last):
            position += weights[i] * scale
            ancestors[min(np.uint32(np.int64(position)), end)] = i + 1
    running = np.uint32(0)
    for i in range(count):
        running = max(running, ancestors[i])
        ancestors[i] = running


@jit
def gather_rows(
    source: np.ndarray, target: np.ndarray, rows: int, ancestors: np.ndarray, count: int
) -> None:
    for row in range(rows):
        old, new = source[row], target[row]
        for i in range(count):
            new[i] = old[ancestors[i]]
