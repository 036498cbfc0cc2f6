"""What a likelihood returns besides its value: checking it, keeping it, and storing it."""

import json
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

Outputs = Mapping[str, np.ndarray]
POINTWISE = "/"  # Before a term's name, for its value by observation. No other name may hold it.
_MOST_BYTES = 2**27  # Of a cache. One that forgets too soon costs a call for each chain.
_ENTRY_BYTES = 500  # Of Python's objects, for each array.
_FEWEST_ENTRIES = 8  # The calls of one iteration.


class OutputError(ValueError):
    pass


def saveable(name: str) -> str:
    """netCDF reads a slash as a path."""
    return name.replace("/", "|")


def _shown(name: str) -> str:
    return f'"loglik" of {name[1:]!r}' if name.startswith(POINTWISE) else f"output {name!r}"


def merged(by_term: Mapping[str, Outputs]) -> Outputs | None:
    """An output that several terms return gets each one's name before its own."""
    counts = Counter(name for own in by_term.values() for name in own)
    outputs: dict[str, np.ndarray] = {}
    for term, own in by_term.items():
        for name, array in own.items():
            if counts[name] > 1:
                name = saveable(f"{term}_{name.rpartition('::')[2]}")
            check_names({name: array}, outputs)
            outputs[name] = array
    return outputs or None


def check_names(outputs: Outputs, taken: Collection[str]) -> None:
    for name in filter(taken.__contains__, outputs):
        raise OutputError(
            f"A BlackBox returns the output {name!r}, but the result already has a variable or a "
            f"dimension of that name: return it as, say, '{name}_output'."
        )


def check_alike(first: Outputs, later: Outputs) -> None:
    for name in {**first, **later}:
        before, now = (
            f"had shape {o[name].shape}" if name in o else "was absent" for o in (first, later)
        )
        if before != now:
            raise OutputError(
                f"The {_shown(name)} {before} in one call and {now} in another. Return the same "
                "keys and shapes whenever the log-likelihood is finite, padded with NaN if need be."
            )


class OutputCache:
    """The outputs of the latest calls, by their points and values."""

    def __init__(self, most_bytes: int = _MOST_BYTES) -> None:
        self._entries: dict[tuple[bytes, float], Outputs] = {}
        self._most_bytes = most_bytes
        self.first: Outputs | None = None  # Those that all others must be like.

    def add(self, point: np.ndarray, value: float, outputs: Outputs) -> None:
        self._entries[point.tobytes(), value] = outputs
        size = sum(array.nbytes + _ENTRY_BYTES for array in outputs.values())
        if len(self._entries) > max(self._most_bytes // size, _FEWEST_ENTRIES):
            del self._entries[next(iter(self._entries))]

    def find(self, point: np.ndarray, value: float | None) -> Outputs | None:
        return None if value is None else self._entries.get((point.tobytes(), value))


def encoded(outputs: Outputs) -> bytes:
    """A line of JSON with each array's name, type and shape, and then their bytes in C order."""
    header = [[name, array.dtype.str, array.shape] for name, array in outputs.items()]
    return b"".join([json.dumps(header).encode(), b"\n", *(a.tobytes() for a in outputs.values())])


def decoded(blob: bytes | None) -> Outputs | None:
    if blob is None:
        return None
    header, _, data = blob.partition(b"\n")
    outputs, start = {}, 0
    for name, dtype, shape in json.loads(header):
        outputs[name] = np.frombuffer(data, dtype, int(np.prod(shape)), start).reshape(shape)
        start += outputs[name].nbytes
    return outputs
