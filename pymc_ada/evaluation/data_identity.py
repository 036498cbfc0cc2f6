"""Telling whether a stored run had the present data, although processors round them differently.

A digest tells equal bits. A sketch, which is a few sums of the values with fixed random weights,
changes little if they change little. Stored runs hold both, so neither formula may ever change.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

SKETCH_SIZE = 2  # Changes can cancel in one sum by chance, but hardly in two.
_ROUNDING = 1e-10  # Of each value. Up to ten million of them, one sixth digit still stands out.
_SMALL = 1e-4  # Of a column's largest. Smaller values may be differences, with its rounding error.
_NOT_FINITE = {"nan": 100.0, "posinf": 200.0, "neginf": -200.0}  # Beyond any that is finite.


def digest(arrays: Sequence[Any]) -> float:
    """A whole number that a float holds."""
    found = hashlib.sha256()
    for array in arrays:
        values = np.asarray(array, dtype="<f8") + 0.0  # Adding zero turns -0.0 into 0.0.
        found.update(np.where(np.isnan(values), np.nan, values).tobytes())
    return float(int.from_bytes(found.digest()[:6], "big"))


def _on_log_scale(array: Any) -> np.ndarray:
    """Return the log of each column's largest magnitude, and the values relative to that."""
    values = np.atleast_1d(np.asarray(array, dtype=float))
    largest = np.abs(values).max(axis=0, where=np.isfinite(values), initial=0.0)
    largest = np.where(largest > 0, largest, 1.0)
    relative = np.nan_to_num(np.arcsinh(values / largest / _SMALL), **_NOT_FINITE)  # type: ignore[call-overload]
    return np.append(np.log(largest), relative)


def _weights(count: int, row: int) -> np.ndarray:
    """Make fixed weights of size 1 to 2, with either sign. NumPy's streams may change."""
    uniform = np.frombuffer(hashlib.shake_128(bytes([row])).digest(2 * count), "<i2") / 2**15
    return uniform + np.copysign(1.0, uniform)


class DataIdentity(NamedTuple):
    digest: float
    sketch: tuple[float, ...] = ()  # Older formats have none.
    size: int = 0  # Of the values in the sketch. It is not stored.

    @classmethod
    def of(cls, digested: Sequence[Any], sketched: Sequence[Any]) -> "DataIdentity":
        values = np.concatenate([[], *map(_on_log_scale, sketched)])
        sums = (float((values * _weights(len(values), row)).sum()) for row in range(SKETCH_SIZE))
        return cls(digest(digested), tuple(sums), len(values))

    def matches(self, stored: "DataIdentity") -> bool | None:
        """Say whether the data match.

        None if they differ, but the stored ones cannot show how much.
        """
        if stored.digest == self.digest:
            return True
        if not stored.sketch:
            return None
        tolerance = _ROUNDING * math.sqrt(self.size)
        return bool(np.allclose(self.sketch, stored.sketch, rtol=0, atol=tolerance))
