"""Calls far out on each parameter's profile, which follow a tail that the surrogate has missed."""

import math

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
    wide: np.ndarray, posterior: SurrogatePosterior, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return points for each end of each parameter, in the shape (2 d, count, d), and the first.

    Half are the outermost draws, and half lie a step beyond those. The first to be called is the
    least sure draw above the `floor`, since a false wall may begin there. Where the outermost are
    about as high as any, a wall has stopped them, and all points beyond are among the first too.
    """
    heights, count = posterior.at_each(wide)[:, 0], math.ceil(_OUTER_SHARE * len(wide))
    ranks = np.lexsort([-heights, -_sds(wide, posterior) * (heights > floor)]).argsort()
    order = np.argsort(np.hstack([wide, -wide]), axis=0, kind="stable").T
    outer, inner = order[:, :count], order[:, count : 2 * count]
    is_least_sure = ranks[outer] == ranks[outer].min(1, keepdims=True)
    is_abrupt = np.median(heights[outer], 1, keepdims=True) > np.median(heights) - _USUAL_FALL
    points = np.hstack([wide[outer], 2 * wide[outer] - wide[inner]])
    return points, np.hstack([is_least_sure, is_abrupt.repeat(count, 1)])


def _sds(points: np.ndarray, posterior: SurrogatePosterior) -> np.ndarray:
    return posterior.sds(points) if posterior.has_own_sd else np.zeros(len(points))


class TailProbes:
    """Probes one mode's tails, for as long as that finds mass further out."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._idle, self.calls = objective, 0, 0
        # Of the high probes, towards each end of each parameter.
        self._reach = np.full(2 * len(objective.prior.centre), -math.inf)

    def _call(self, points: np.ndarray) -> Batches[np.ndarray]:
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        self.calls += len(distinct)
        return np.add(*(yield from self._objective.logliks(distinct)))[places]

    def are_missed(
        self, posterior: SurrogatePosterior, sample: Sample, noise_sd: float
    ) -> Batches[bool]:
        """Whether the surrogate is wrong at a probe where it, or the posterior, holds mass.

        It has then often lost a ridge that bends. One low call would only tell it that the ridge
        ends, so that end gets several, which show where it leads.
        """
        if self._idle >= _PATIENCE:
            return False
        floor = (top := posterior.at_each(sample.draws)[:, 0].max()) - _TAIL_DEPTH
        points, is_first = _choices(sample.wide, posterior, floor)
        first, ends = points[is_first], is_first.nonzero()[0]
        values, expected = (yield from self._call(first)), posterior.at_each(first)[:, 0]
        errors = np.fmax(np.abs(values - expected), _SD_SHARE * _sds(first, posterior))
        depths = np.maximum(top - np.fmax(values, expected), 0.0)
        noise = noise_sd + _NOISE_PER_DEPTH * depths if self._objective.noisy else noise_sd
        is_wrong = errors > _TAIL_ERROR + NOISE_ALLOWANCE * noise
        is_wrong &= np.isfinite(values) & (depths < _TAIL_DEPTH)
        if not is_wrong.any():
            return False
        is_missed = np.isin(np.arange(len(points)), ends[is_wrong])
        more = points[is_missed[:, None] & ~is_first]
        more = more[self._objective.evaluations.are_new(more)]
        values = np.append(values, (yield from self._call(more)))
        high = np.vstack([first, more])[values > floor]
        reach = np.hstack([-high, high]).max(0, initial=-math.inf)
        has_advanced = reach > self._reach + _LEAST_ADVANCE * np.tile(sample.draws.std(0), 2)
        self._idle = 0 if (has_advanced & is_missed).any() else self._idle + 1
        self._reach = np.maximum(self._reach, reach)
        return True
