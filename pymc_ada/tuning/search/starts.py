"""The points from which the search's ascents begin."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.tuning.evaluations import without_penalties
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import Mode

Candidate = tuple[float, np.ndarray]  # A log posterior, and its point.

_CANDIDATES = (30, 2)  # a + b d draws in a batch. With 16, a light mode was missed once in ten.
_MOST_FAILED_BATCHES = 30  # Of ever wider prior draws, before there is said to be no start.
_MOST_PENALISED_BATCHES = 6  # They find a hundredth of the prior, 49 times in 50.
_TURNS = 4  # Of so many starts two are chosen. Random ones show how large the basins are.
_SCANNED_POINTS = 12  # Along the one direction that a mode leaves to the prior.


class NoStartError(Exception):
    """No point with a finite posterior density was found."""


class Starts:
    """Draws of the prior, and a `chosen` start that goes before them. `size` is as for a search."""

    def __init__(
        self, objective: Objective, spread: PriorSpread, size: int, rng: np.random.Generator
    ) -> None:
        self._objective, self._spread, self._rng = objective, spread, rng
        self._count = _CANDIDATES[0] + _CANDIDATES[1] * min(size, MOST_INPUTS)
        self.candidates: list[Candidate] = []
        self.chosen: Candidate | None = None

    @property
    def are_all_penalised(self) -> bool:
        """Say whether all finite calls so far have one round value, as under a penalty."""
        evaluations = self._objective.evaluations
        if not len(evaluations) or without_penalties(evaluations.best, 0.0) > -math.inf:
            return False
        logliks = evaluations.arrays()[2]
        return bool((logliks[np.isfinite(logliks)] == evaluations.best).all())

    def draw(self, insists: bool) -> Batches[None]:
        """Draw candidates. If it `insists`, it raises `NoStartError` rather than leave none."""
        for attempt in range(_MOST_FAILED_BATCHES):
            count = self._count * (1 + (attempt > 0))
            values = yield from self._objective(
                points := self._spread.draws(count, 1 + attempt / 10)
            )
            # A higher call can show that an earlier one was a penalty.
            best, pairs = self._objective.evaluations.best, [*self.candidates, *zip(values, points)]
            self.candidates = [x for x in pairs if without_penalties(x[0], best) > -math.inf]
            is_penalised = attempt < _MOST_PENALISED_BATCHES and self.are_all_penalised
            if not insists or (self.candidates and not is_penalised):
                return
        raise NoStartError

    def choose_along(self, mode: Mode, is_scanned: np.ndarray) -> Batches[None]:
        """A clearly better fit than the mode's, if a scan of those parameters meets one."""
        scan = np.where(is_scanned, self._spread.draws(_SCANNED_POINTS, 1.0), mode.mean)
        log_priors, logliks = yield from self._objective.logliks(np.vstack([mode.mean, scan]))
        best = int(np.nan_to_num(logliks, nan=-np.inf).argmax())
        if logliks[best] > logliks[0] + mode.slack:
            log_prior = min(log_priors[best], self._objective.prior_cap)
            self.chosen = logliks[best] + log_prior, scan[best - 1]

    def take(self, number: int, modes: Sequence[Mode]) -> Candidate:
        """First the highest, then the least explained, then the most isolated, then at random."""
        if start := self.chosen:
            self.chosen = None
            return start
        values, points = map(np.array, zip(*self.candidates))
        is_high = values >= np.median(values)  # An ascent from lower is long, and is often dropped.
        merits = self._rng.random(len(values)) * is_high if number else values
        if number % _TURNS == 1 and modes:
            radii = np.min([mode.whitening.squared_radii(points) for mode in modes], axis=0)
            merits = (values - max(mode.log_posterior for mode in modes)) / (1 + radii)
        elif number % _TURNS == 2:
            merits = self._distances_to_higher(points) * is_high
        return self.candidates.pop(int(np.argmax(merits)))

    def _distances_to_higher(self, points: np.ndarray) -> np.ndarray:
        """Measure each point's distance to the nearest higher call. A basin's top has none near."""
        calls, heights = self._objective.so_far()
        distances = cdist(points / self._spread.scales, calls / self._spread.scales)
        is_higher = heights > heights[distances.argmin(1), None]
        return np.where(is_higher, distances, distances.max()).min(1)
