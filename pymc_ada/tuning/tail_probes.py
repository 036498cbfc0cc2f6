"""Calls far out on each parameter's profile, which follow a tail that the surrogate has missed."""

import math
from collections.abc import Callable

import numpy as np

from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.tuning.constants import NOISE_ALLOWANCE
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.terms.population import Sample

_OUTER_SHARE = 0.01  # Of the wide draws. For a normal posterior, those lie over 3.3 sds out.
_TAIL_DEPTH = 10.0  # A tail that is further below the mode holds no mass worth a round.
_TAIL_ERROR = 0.5  # In log. A smaller one moves no sd, so far out.
_NOISE_PER_DEPTH = 0.1  # The growth of its sd. A filter is noisier where the model fits worse.
_USUAL_FALL = 1.5  # From the wide draws to the outermost. For a normal posterior it is about 5.
_SD_SHARE = 0.5  # Of the surrogate's own sd at a probe. A smaller error there is only luck.
_LEAST_ADVANCE = 0.1  # In sds.
_PATIENCE = 3  # Beside a kink or a step, some probe is missed however long it trains.


def _choices(
    wide: np.ndarray, heights: np.ndarray, sds: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return points for each end of each parameter, in the shape (2 d, count, d), and the first.

    Half are the outermost draws, and half lie a step beyond those. The first to be called is the
    least sure draw above the `floor`, since a false wall may begin there. Where the outermost are
    about as high as any, a wall has stopped them, and all points beyond are among the first too.
    """
    count = math.ceil(_OUTER_SHARE * len(wide))
    ranks = np.lexsort([-heights, -sds * (heights > floor)]).argsort()
    order = np.argsort(np.hstack([wide, -wide]), axis=0, kind="stable").T
    outer, inner = order[:, :count], order[:, count : 2 * count]
    is_least_sure = ranks[outer] == ranks[outer].min(1, keepdims=True)
    is_abrupt = np.median(heights[outer], 1, keepdims=True) > np.median(heights) - _USUAL_FALL
    points = np.hstack([wide[outer], 2 * wide[outer] - wide[inner]])
    return points, np.hstack([is_least_sure, is_abrupt.repeat(count, 1)])


class TailProbes:
    """Probes one mode's tails, for as long as that finds mass further out.

    `sds` gives the own sds of the latest surrogate.
    """

    def __init__(self, objective: Objective, sds: Callable[[np.ndarray], np.ndarray]) -> None:
        self._objective, self._sds, self._idle = objective, sds, 0
        # Of the high probes, towards each end of each parameter.
        self._reach = np.full(2 * len(objective.prior.centre), -math.inf)

    def _call(self, points: np.ndarray) -> Batches[np.ndarray]:
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        return np.add(*(yield from self._objective.logliks(distinct)))[places]

    def _are_wrong(
        self, points: np.ndarray, values: np.ndarray, expected: np.ndarray, noise_sd: float
    ) -> np.ndarray:
        """Mark the probes at which mass is misjudged. Log densities are relative to the top."""
        errors = np.fmax(np.abs(values - expected), _SD_SHARE * self._sds(points))
        depths = np.maximum(-np.fmax(values, expected), 0.0)
        noise = noise_sd + _NOISE_PER_DEPTH * depths * self._objective.noisy
        is_wrong = errors > _TAIL_ERROR + NOISE_ALLOWANCE * noise
        return is_wrong & np.isfinite(values) & (depths < _TAIL_DEPTH)

    def _advance(self, high: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Extend the reach to the `high` probes, and mark the ends at which it grew."""
        before, reach = self._reach, np.hstack([-high, high]).max(0, initial=-math.inf)
        self._reach = np.maximum(before, reach)
        return reach > before + _LEAST_ADVANCE * np.tile(sds, 2)

    def are_missed(
        self, posterior: SurrogatePosterior, sample: Sample, noise_sd: float
    ) -> Batches[bool]:
        """Whether the surrogate is wrong at a probe where it, or the posterior, holds mass.

        It has then often lost a ridge that bends. One low call would only tell it that the ridge
        ends, so that end gets several, which show where it leads.
        """
        if self._idle >= _PATIENCE:
            return False
        top, wide = posterior.at_each(sample.draws)[:, 0].max(), sample.wide
        floor, heights = top - _TAIL_DEPTH, posterior.at_each(wide)[:, 0]
        points, is_first = _choices(wide, heights, self._sds(wide), floor)
        first, ends = points[is_first], is_first.nonzero()[0]
        values, expected = (yield from self._call(first)), posterior.at_each(first)[:, 0]
        if not (is_wrong := self._are_wrong(first, values - top, expected - top, noise_sd)).any():
            return False
        is_missed = np.isin(np.arange(len(points)), ends[is_wrong])
        more = points[is_missed[:, None] & ~is_first]
        more = more[self._objective.evaluations.are_new(more)]
        values = np.append(values, (yield from self._call(more)))
        has_advanced = self._advance(np.vstack([first, more])[values > floor], sample.draws.std(0))
        self._idle = 0 if (has_advanced & is_missed).any() else self._idle + 1
        return True
