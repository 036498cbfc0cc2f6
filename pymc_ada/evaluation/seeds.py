"""A generator for each iteration and each call, made from a few whole numbers."""

import enum
import hashlib
import struct
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

# The seed of a call is (chain, iteration, slot).
PROPOSAL_SLOT, CURRENT_SLOT, FIRST_SPARE_SLOT = range(3)
CONTINUATION_SLOTS = 2**32  # Each continuation from a checkpoint shifts the slots by as many.


class Stream(enum.IntEnum):
    """Slots for the sampler's own random numbers, far above those of any call."""

    MOVE = CONTINUATION_SLOTS - 1
    SEARCH = MOVE - 1
    FIT = MOVE - 2
    SELECTOR = MOVE - 3
    LAPLACE = MOVE - 4
    OUTPUTS = MOVE - 5  # For a call that is made only for its outputs.
    MISFIT = MOVE - 6
    IMPUTATION = MOVE - 7
    BATCH = MOVE - 8


class _Digest(ISpawnableSeedSequence):
    """NumPy's SeedSequence takes 50 microseconds, a tenth of a small filter's run."""

    def __init__(self, words: tuple[int, ...]) -> None:
        self._words, self._children = words, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        code, size = ("Q", 8) if np.dtype(dtype).itemsize == 8 else ("I", 4)
        digest = hashlib.shake_128(struct.pack(f"<{len(self._words)}Q", *self._words))
        return np.array(struct.unpack(f"<{n_words}{code}", digest.digest(n_words * size)), dtype)

    def spawn(self, n_children: int) -> list[Any]:
        first, self._children = self._children, self._children + n_children
        return [_Digest((*self._words, child)) for child in range(first, self._children)]


def generator(*words: int) -> np.random.Generator:
    """The same stream for the same words. Checkpoints depend on this staying so."""
    return np.random.Generator(np.random.PCG64(_Digest(words)))  # type: ignore[arg-type]
