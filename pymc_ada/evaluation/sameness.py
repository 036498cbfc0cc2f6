"""Whether two calls at one point are calls of the same likelihood."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate, Solved

_OF_SD = 1e-3  # An output that moves by less of its sd over the posterior changes no answer.


class Tolerance(NamedTuple):
    """An adaptive solver can turn a last digit of its input into its own tolerance."""

    value: float  # Between two log-likelihoods,
    of_value: float  # or this share of them.
    of_size: float  # Between two outputs: this share of their size,
    of_largest: float  # and this one of the largest beside them.


SAME_MACHINE = Tolerance(1e-5, 1e-9, 1e-9, 1e-9)
OTHER_MACHINE = Tolerance(1e-3, 1e-7, 1e-4, 1e-7)
SAME_DATA = Tolerance(1e-9, 1e-12, math.inf, 0.0)  # A datum's sixth digit moves a value further.
SAME_SOLVER = Tolerance(math.inf, 0.0, 1e-6, 1e-13)  # Under any data, at a point that was rounded.
# Neither threads that add in any order, nor a solver that starts from its last answer, go so far.
SAME_FUNCTION = Tolerance(0.1, 1e-2, 0.0, 1e-3)


class Difference(NamedTuple):
    """`part` is the number of a solver's result, the name of an output, or None for the value."""

    part: int | str | None
    place: int  # In that part, flattened.
    before: float
    now: float

    @property
    def gap(self) -> float:
        return abs(self.now - self.before)

    def number_in(self, estimate: Estimate) -> float:
        """The same number of another call, or NaN if that failed."""
        if self.part is None:
            return estimate.value
        found = _parts(estimate).get(self.part, np.zeros(0)).ravel()
        return float(found[self.place]) if self.place < len(found) else math.nan


def _parts(estimate: Estimate) -> dict[int | str, np.ndarray]:
    named: list[tuple[Any, Any]] = [*enumerate(estimate.solved), *(estimate.outputs or {}).items()]
    return {key: np.asarray(x) for key, x in named if np.asarray(x).dtype.kind in "biuf"}


def sds_of(calls: Sequence[Solved]) -> list[np.ndarray]:
    """Compute the sd of each result, over those calls that have the shapes of the first."""
    shapes = [[np.shape(x) for x in solved] for solved in calls]
    alike = [solved for solved, own in zip(calls, shapes) if own == shapes[0]]
    return [np.nan_to_num(np.std(results, axis=0)) for results in zip(*alike)]


def difference(
    before: Estimate, now: Estimate, tolerance: Tolerance, sds: Sequence[np.ndarray] = ()
) -> Difference | None:
    """The largest in the first part that has one. Only what `before` holds is compared."""
    if tolerance.value < math.inf and not math.isclose(
        before.value, now.value, rel_tol=tolerance.of_value, abs_tol=tolerance.value
    ):
        return Difference(None, 0, before.value, now.value)
    parts, slack = _parts(now), dict[int | str, np.ndarray](enumerate(sds))
    for key, old in _parts(before).items() if tolerance.of_size < math.inf else ():
        if key not in parts or parts[key].shape != old.shape:
            return Difference(key, 0, math.nan, math.nan)
        old, new = old.astype(float), parts[key].astype(float)
        sizes = np.abs(np.nan_to_num(old, posinf=0, neginf=0))
        allowed = tolerance.of_size * sizes + tolerance.of_largest * sizes.max(initial=0)
        is_close = np.isclose(old, new, 0, allowed + _OF_SD * slack.get(key, 0.0), equal_nan=True)
        if not is_close.all():
            with np.errstate(invalid="ignore"):
                place = int(np.where(is_close, 0, np.abs(new - old)).argmax())
            return Difference(key, place, float(old.flat[place]), float(new.flat[place]))
    return None
