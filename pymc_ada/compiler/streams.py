"""Random numbers inside kernels: xoshiro256++ (Blackman and Vigna), one stream per lane.

A NumPy generator yields one value per call, so a loop over it cannot be vectorised.
"""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import from_bits, inlined, jit, select, to_bits
from pymc_ada.compiler.vector_math import log_of_normal, small_sine_cosine

BLOCK = 128  # Particles that a kernel handles at a time.
_LANES = BLOCK // 2
_WIDTH = _LANES + 8  # The spare lane after the last serves the one-at-a-time samplers.
_SHARED_LANE = _LANES + 1  # The same in all segments of a cloud, for the lattice's shifts.
_SHIFT_LANE, _FIRST_PARTICLE = _WIDTH - 2, _WIDTH - 1  # Two words that no lane uses.
LATTICE_AXES = 4  # Draws of a step. A few hundred points cannot cover more evenly.
_SHIFTS = 4 * _WIDTH
_STEPS = _SHIFTS + LATTICE_AXES
ROUTINE_ADDRESSES = _STEPS + LATTICE_AXES  # Of what kernels call. They follow if there are any.
_VECTOR = 8  # Lanes. A loop over a multiple of them has no slow remainder.
_ONE = np.float64(1).view(np.uint64)


def new_streams(
    rng: np.random.Generator, lattice_steps: np.ndarray | None = None, routines: Any = ()
) -> np.ndarray:
    """The generators' states, then the lattice's latest shifts, its steps, and the `routines`."""
    size = _STEPS + LATTICE_AXES
    if isinstance(rng.bit_generator, np.random.MT19937):  # Its raw words have only 32 bits.
        streams = rng.integers(0, 2**64, size=size, dtype=np.uint64)
    else:
        streams = rng.bit_generator.random_raw(size)
    if lattice_steps is not None:
        streams[_STEPS:] = lattice_steps
    streams[_SHIFT_LANE], streams[_FIRST_PARTICLE] = _LANES, 0
    return np.concatenate([streams, routines]) if len(routines) else streams


def segment_streams(rng: np.random.Generator, whole: np.ndarray, starts: range) -> np.ndarray:
    """Independent streams for the segments that begin at `starts`, on one lattice."""
    if not starts:
        return np.empty((0, len(whole)), np.uint64)
    streams, shared = np.tile(whole, (len(starts), 1)), slice(_SHARED_LANE, _SHIFTS, _WIDTH)
    streams[:, :_SHIFTS] = rng.integers(0, 2**64, (len(starts), _SHIFTS), np.uint64)
    streams[:, shared] = whole[shared]
    streams[:, _SHIFT_LANE], streams[:, _FIRST_PARTICLE] = _SHARED_LANE, starts
    return streams


@inlined
def padded(count: int) -> int:
    return -(-count // _VECTOR) * _VECTOR


@inlined
def _rotate(word: Any, places: int) -> Any:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inlined
def _next_word(streams: Any, lane: int) -> Any:
    a, b = streams[lane], streams[_WIDTH + lane]
    c, d = streams[2 * _WIDTH + lane], streams[3 * _WIDTH + lane]
    word = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    streams[lane] = a ^ d
    streams[_WIDTH + lane] = b ^ c
    streams[2 * _WIDTH + lane] = c ^ (b << np.uint64(17))
    streams[3 * _WIDTH + lane] = _rotate(d, 45)
    return word


@inlined
def _open_unit(word: Any) -> float:
    """Uniform strictly between 0 and 1, from the top 52 bits."""
    return from_bits((word >> np.uint64(12)) | _ONE) - (1.0 - 2.0**-53)


@inlined
def next_uniform(streams: Any) -> float:
    return _open_unit(_next_word(streams, _LANES))


@jit
def next_normal(streams: Any) -> float:
    radius = math.sqrt(-2.0 * math.log(next_uniform(streams)))
    return radius * math.cos(2.0 * math.pi * next_uniform(streams))


@inlined
def fill_uniform(streams: Any, out: Any, start: int) -> None:
    """Write BLOCK uniform draws from `out[start]` on."""
    for half in range(2):
        for lane in range(_LANES):
            out[start + half * _LANES + lane] = _open_unit(_next_word(streams, lane))


@inlined
def some_uniforms(streams: Any, out: Any, count: int) -> None:
    """Write up to BLOCK uniform draws."""
    for first in range(0, count, _LANES):
        for lane in range(min(count - first, _LANES)):
            out[first + lane] = _open_unit(_next_word(streams, lane))


@inlined
def fill_lattice(streams: Any, out: Any, start: int, first: int, axis: float) -> None:
    """Write the lattice's points for BLOCK particles from `first`. The first block shifts it."""
    if first == 0:
        streams[_SHIFTS + int(axis)] = _next_word(streams, np.int64(streams[_SHIFT_LANE]))
    step = streams[_STEPS + int(axis)]
    word = streams[_SHIFTS + int(axis)] + (streams[_FIRST_PARTICLE] + np.uint64(first)) * step
    for i in range(BLOCK):
        out[start + i] = _open_unit(word)
        word += step


@inlined
def fill_normal(streams: Any, out: Any, start: int) -> None:
    """Write BLOCK standard normal draws from `out[start]` on, by Box-Muller."""
    second = start + _LANES
    for lane in range(_LANES):
        out[start + lane] = _open_unit(_next_word(streams, lane))
        out[second + lane] = from_bits(_next_word(streams, lane))
    for lane in range(_LANES):
        out[start + lane] = -2.0 * log_of_normal(out[start + lane], 0.0)
    for lane in range(_LANES):
        # An angle within one quarter of the circle; two spare bits choose the quarter.
        word = to_bits(out[second + lane])
        sine, cosine = small_sine_cosine((_open_unit(word) - 0.5) * (math.pi / 2))
        radius = from_bits(to_bits(math.sqrt(out[start + lane])) | (word << np.uint64(63)))
        swap = (word & np.uint64(2)) == np.uint64(0)
        out[start + lane] = radius * select(swap, sine, cosine)
        out[second + lane] = radius * select(swap, cosine, sine)
