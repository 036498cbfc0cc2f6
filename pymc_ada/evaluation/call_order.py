"""Whether a function's result depends on the calls before it, or on those made at the same time.

The checks are generators, like the training whose calls they follow: they yield one point at a
time, and are sent its estimate. So their calls are shared, stored and counted like any others.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.sameness import SAME_FUNCTION, Difference, difference

_REPEATS = 8  # A random function gives so many values in order once in 20,000 times.
_SETTLED = 1e-3  # Of the first gap. Repeats that are closer count as equal.
_WIDE_BATCH = 8  # Calls. It has many in flight on any executor.
_MOST_TWINS = 2  # A plateau gives equal results too, and without end.
MOST_CALLS = _REPEATS + 3  # Of the checks after one batch.


class Call(NamedTuple):
    point: np.ndarray
    estimate: Estimate


class Repeat(NamedTuple):
    gap: float  # Between the log-likelihoods.
    scatter: Difference | None = None  # If the function seems to be random.


class CallOrderError(ValueError):
    """A step puts it into words."""

    def __init__(self, point: np.ndarray, found: Difference) -> None:
        super().__init__(point, found)
        self.point, self.found = point, found


def _all_results(estimate: Estimate) -> bytes:
    return b"".join(np.asarray(x).tobytes() for x in estimate.solved or [estimate.value])


def _last_result(estimate: Estimate) -> bytes:
    """What a solver that stops early leaves in a buffer. A whole number is more likely a limit."""
    last = np.ravel(estimate.solved[-1] if estimate.solved else [])[-1:]
    return last.tobytes() if last.dtype.kind == "f" and (last != last.round()).any() else b""


class CallOrder:
    """Follows the batches of one training, and makes `calls` of its own."""

    def __init__(self) -> None:
        self.calls = 0
        self._latest: list[Call] = []  # The last call, if it was finite.
        self._twins: set[bytes] = set()
        self._has_repeated = self._is_random = False

    def _call(self, point: np.ndarray) -> Generator[np.ndarray, Sequence[Estimate], Estimate]:
        [estimate] = yield point[None]
        self.calls += 1
        return estimate

    def repeat(self, call: Call) -> Generator[np.ndarray, Sequence[Estimate], Repeat]:
        """Makes it again, alone. Raises `CallOrderError` if its results then settle or drift."""
        again = yield from self._call(call.point)
        if not math.isfinite(again.value):  # A call near its time limit fails now and then.
            return Repeat(0.0)
        gap = abs(again.value - call.estimate.value)
        if not (found := difference(call.estimate, again, SAME_FUNCTION)):
            return Repeat(gap)
        numbers = [found.now]
        while not self._is_random and len(numbers) < _REPEATS:
            numbers.append(found.number_in((yield from self._call(call.point))))
            steps = np.diff(numbers) / found.gap
            self._is_random = not ((steps > -_SETTLED).all() or (steps < _SETTLED).all())
        if self._is_random:
            return Repeat(gap, found)
        raise CallOrderError(call.point, found)

    def _suspects(self, calls: list[Call]) -> list[Call]:
        """Two points with the very same results may have shared a file, or one call left it."""
        for key_of, of_coordinates in (_all_results, np.any), (_last_result, np.all):
            seen: dict[bytes, Call] = {}
            for call in self._latest + calls if len(self._twins) < _MOST_TWINS else ():
                twin = seen.setdefault(key := key_of(call.estimate), call)
                others = [other for other in seen.values() if other is not twin]
                if key and key not in self._twins and others:
                    if of_coordinates(twin.point != call.point):
                        self._twins.add(key)
                        return [others[-1], call, twin]  # The first leaves something else behind.
        if not self._has_repeated and len(calls) >= _WIDE_BATCH:
            self._has_repeated = True
            return [max(calls[1:-1], key=lambda call: call.estimate.value)]
        return []

    def follow(self, batch: Sequence[Call]) -> Generator[np.ndarray, Sequence[Estimate], None]:
        """Repeats one call of the first wide batch, and any that look like copies of others."""
        calls = [call for call in batch if math.isfinite(call.estimate.value)]
        suspects, self._latest = self._suspects(calls), calls[-1:]
        for call in suspects:
            if not self._is_random:
                yield from self.repeat(call)
