"""Drawing from a surrogate posterior of few parameters with a tempered population, without a call.

The walkers first sample a power of the posterior below 1, at which they cross bent sheets, funnels
and thin tails. They are then resampled by the rest of that power, and sample the posterior itself.
Their moves are differential evolution, and independence moves from a mixture that is fitted to
them, which carry mass between distant parts. No move needs a gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_ada.mcmc.batch import resampled
from pymc_ada.mcmc.moves.independence import StudentMixture
from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.posterior import SurrogatePosterior

_WALKERS = 200
# On a surrogate that runs in Python: a number's, and solvers', whose whole numbers need the jumps.
_SLOW_WALKERS = 24, 72
_SWEEPS = 12  # Plus d, of each stage. Its draws then show a tail of a few in a thousand.
_MOST_HOT_STAGES, _SPREADING = 6, 1.5  # They go on while a variance grows by more than chance.
_FITTED_DRAWS = 300  # Times d + 1. More would only slow the fit of a mixture.
_SHORTEST_STEP = 0.03  # Of the best for a normal posterior. It fits a neck that is so much thinner.
_WALL_FIRMNESS = 0.2  # At the high temperature, which must get past a wall that is not there.


class Sample(NamedTuple):
    """Draws of the surrogate posterior."""

    draws: np.ndarray
    wide: np.ndarray  # With about twice the variance.


class Population:
    """Follows a surrogate posterior as it changes. Its likelihood's noise has that sd."""

    def __init__(self, dim: int, noise_sd: float, rng: np.random.Generator) -> None:
        self._rng, self._sweeps = rng, _SWEEPS + dim
        # Points best show a posterior's shape at a multiple of its variance that grows with noise.
        self.power = 1 / (1 + min(max(5 * noise_sd, 2.0) / math.sqrt(dim), 3.0))
        self.mixture: StudentMixture | None = None  # Like the latest draws.

    def _proposals(self, points: np.ndarray, archive: np.ndarray) -> np.ndarray:
        """Differences of earlier draws, of any length, and half the time in a few parameters."""
        rng, (count, dim) = self._rng, points.shape
        a, b = archive[rng.integers(len(archive), size=(2, count))]
        is_moved = rng.random((count, dim)) < rng.choice([1 / dim, 1.0], (count, 1))
        is_moved[np.arange(count), rng.integers(dim, size=count)] = True
        scales = (
            OPTIMAL_SCALE / np.sqrt(2 * is_moved.sum(1)) * _SHORTEST_STEP ** rng.random(count) ** 2
        )
        return points + scales[:, None] * is_moved * (a - b)

    def _fitted(self, draws: np.ndarray) -> StudentMixture | None:
        rows = spaced_rows(len(draws), _FITTED_DRAWS * (draws.shape[1] + 1))
        return StudentMixture.around(draws[rows], self._rng)

    def _stage(
        self, posterior: SurrogatePosterior, power: float, archive: np.ndarray
    ) -> np.ndarray:
        """The draws of all sweeps on that power, by walkers that start from the `archive`."""
        rng, count, mixture = self._rng, _WALKERS, self.mixture
        if posterior.compiled is None:
            count = _SLOW_WALKERS[posterior.emulation is not None]
        points = archive[rng.integers(len(archive), size=count)]
        here, path = power * posterior.at_each(points)[:, 0], []
        if (is_possible := here > -np.inf).any():
            rows = np.where(
                is_possible, np.arange(count), rng.choice(np.flatnonzero(is_possible), count)
            )
            points, here = points[rows], here[rows]
        for sweep in range(self._sweeps):
            slack = rng.standard_exponential(count)
            if mixture and sweep % 2 == 0:
                ends = mixture.draws(count, rng)
                slack += mixture.log_density(points) - mixture.log_density(ends)
            else:
                ends = self._proposals(points, archive)
            there = power * posterior.at_each(ends)[:, 0]
            moves = there + slack > here
            points, here = np.where(moves[:, None], ends, points), np.where(moves, there, here)
            path.append(points)
        return np.vstack(path[self._sweeps // 4 :])

    def sample(self, posterior: SurrogatePosterior, start: np.ndarray) -> Sample:
        """Thousands of draws. Those to `start` from need only lie near the posterior."""
        soft, wide = posterior.with_softer_walls(_WALL_FIRMNESS), start
        for turn in range(_MOST_HOT_STAGES):  # Each mixture sees the tails that the last one found.
            self.mixture = self._fitted(wide)
            before, wide = wide, self._stage(soft, self.power, wide)
            if turn and not (wide.var(0) > _SPREADING * before.var(0)).any():
                break
        log_weights = posterior.at_each(wide)[:, 0] - self.power * soft.at_each(wide)[:, 0]
        weights = softmax(np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300))
        draws = wide[resampled(weights, len(wide), self._rng.random())]
        hot = self._fitted(wide)  # Thin tails hold too few of the other draws to be fitted.
        for _ in range(2):
            self.mixture = cold = self._fitted(draws)
            if cold and hot:
                self.mixture = StudentMixture.of_all([cold, hot])
            draws = self._stage(posterior, 1.0, draws)
        return Sample(draws, wide)

    def log_mass(
        self, posterior: SurrogatePosterior, own: Callable[[np.ndarray], np.ndarray]
    ) -> float:
        """Estimate the log mass of the region that is a mode's `own`, by importance sampling."""
        if self.mixture is None or posterior.compiled is None:
            return math.nan
        count = _WALKERS * _SWEEPS
        points = own(self.mixture.draws(count, self._rng))
        log_weights = posterior.at_each(points)[:, 0] - self.mixture.log_density(points)
        return float(logsumexp(np.append(log_weights, -np.inf))) - math.log(count)
