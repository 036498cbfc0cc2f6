"""What a few points on the straight way from a start to a mode tell of the surface between."""

import numpy as np

from pymc_ada.tuning import constants
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode

_SCALE_GUESSES = 2  # Of the parameters that matter most at a start, one is a regression's scale.
_DIP_SHARE = 0.05  # Of the way still to go. Far below a mode, smaller dips mean nothing.
_SHARES = np.array([0.0, *constants.LINE_PROBES, 1.0])


class LineProbes:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._scale: int | None = None  # The parameter that was found to act as a noise scale.

    def _along(self, start: np.ndarray, value: float | None, mode: Mode) -> Batches[np.ndarray]:
        """From the start to the mode's peak."""
        way = start + _SHARES[:-1, None] * (mode.mean - start)
        known = [] if value is None else [value]
        return np.concatenate([known, (yield from self._objective(way[len(known) :])), [mode.peak]])

    def has_valley(self, start: np.ndarray, value: float | None, mode: Mode) -> Batches[bool]:
        values = yield from self._along(start, value, mode)
        passed = np.minimum(np.maximum.accumulate(values), mode.log_posterior)
        allowed = mode.slack / 2 + _DIP_SHARE * (mode.log_posterior - passed)
        return bool((passed - values > allowed).any())

    def _is_concave(self, start: np.ndarray, value: float | None, mode: Mode) -> Batches[bool]:
        values, gaps = (yield from self._along(start, value, mode)), np.diff(_SHARES)
        chords = (values[:-2] * gaps[1:] + values[2:] * gaps[:-1]) / (gaps[:-1] + gaps[1:])
        allowed = mode.slack / 2 + _DIP_SHARE * np.abs(mode.peak - chords)
        return bool(np.isfinite(values).all() and (chords - values[1:-1] < allowed).all())

    def _is_concave_but_for(self, axis: int, start: np.ndarray, mode: Mode) -> Batches[bool]:
        is_axis = np.arange(len(start)) == axis
        return (
            yield from self._is_concave(np.where(is_axis, mode.mean, start), None, mode)
        ) and not (yield from self.has_valley(np.where(is_axis, start, mode.mean), None, mode))

    def looks_concave(self, start: np.ndarray, value: float, mode: Mode) -> Batches[bool]:
        """A concave surface has one mode. Merely rising all the way says little: most do.

        A regression is concave only once its noise scale is fixed, so one parameter may be excused.
        """
        if self._scale is not None:
            return (yield from self._is_concave_but_for(self._scale, start, mode))
        if (yield from self._is_concave(start, value, mode)):
            return True
        moved = yield from self._objective(np.where(np.eye(len(start)), mode.mean, start))
        effects = np.abs(np.log1p(np.abs(mode.peak - moved)) - np.log1p(abs(mode.peak - value)))
        for axis in np.argsort(-effects, kind="stable")[:_SCALE_GUESSES].tolist():
            if (yield from self._is_concave_but_for(axis, start, mode)):
                self._scale = axis
                return True
        return False
