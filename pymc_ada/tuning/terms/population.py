"""Drawing from a surrogate posterior of few parameters with a tempered population, without a call.

This is parallel tempering. Walkers on low powers of the posterior cross bent sheets, funnels and
thin tails, and swap places with those on higher powers. Their moves are differential evolution, and
independence moves from a mixture that is fitted to them, which carry mass between distant parts. No
move needs a gradient. The hot walkers go on from one fit to the next, since a tail fills slowly.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_ada.mcmc.moves.independence import Independence, StudentMixture
from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.posterior import SurrogatePosterior

_WALKERS = 200
# On a surrogate that runs in Python: a number's, and solvers', whose whole numbers need the jumps.
_SLOW_WALKERS = 24, 72
_SWEEPS = 12  # Plus d, of each stage. Its draws then show a tail of a few in a thousand.
_LOWEST_POWER = 0.4  # A tail with a thousandth of the mass then has several in a hundred.
_WITHIN_REACH = 0.5  # A power of the wide draws that needs no lower one beside it.
_SWEEPS_PER_SWAP = 4  # A swap costs as much as two sweeps.
_MOST_STAGES, _SPREADING = 6, 1.5  # They go on while a variance grows by more than chance.
_FITTED_DRAWS = 300  # Times d + 1. More would only slow the fit of a mixture.
_SHORTEST_STEP = 0.03  # Of the best for a normal posterior. It fits a neck that is so much thinner.
_WALL_FIRMNESS = 0.2  # At the high temperature, which must get past a wall that is not there.


class Sample(NamedTuple):
    """Draws of the surrogate posterior."""

    draws: np.ndarray
    wide: np.ndarray  # With about twice the variance.


class _Walkers:
    """Chains on a `power` of the posterior. They start from the `archive`, which shapes steps."""

    def __init__(
        self,
        posterior: SurrogatePosterior,
        power: float,
        archive: np.ndarray,
        mixture: StudentMixture | None,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._power, self._rng = posterior, power, rng
        self._archive, self._mixture = archive, mixture
        count = _WALKERS if posterior.compiled else _SLOW_WALKERS[posterior.emulation is not None]
        self.points = archive[rng.integers(len(archive), size=count)]
        self._levels = self._at(self.points)
        if len(possible := np.flatnonzero(self._levels > -np.inf)):
            rows = rng.choice(possible, count)
            self._move(self._levels == -np.inf, self.points[rows], self._levels[rows])

    def _at(self, points: np.ndarray) -> np.ndarray:
        return self._power * self._posterior.at_each(points)[:, 0]

    def _move(self, moves: np.ndarray, ends: np.ndarray, levels: np.ndarray) -> None:
        self.points = np.where(moves[:, None], ends, self.points)
        self._levels = np.where(moves, levels, self._levels)

    def _try(self, ends: np.ndarray, correction: np.ndarray | float = 0.0) -> None:
        levels, slack = self._at(ends), self._rng.standard_exponential(len(ends))
        self._move(levels + correction + slack > self._levels, ends, levels)

    def step(self) -> None:
        """Propose differences of earlier draws, of any length, half of them in a few parameters."""
        rng, (count, dim) = self._rng, self.points.shape
        a, b = self._archive[rng.integers(len(self._archive), size=(2, count))]
        is_moved = rng.random((count, dim)) < rng.choice([1 / dim, 1.0], (count, 1))
        is_moved[np.arange(count), rng.integers(dim, size=count)] = True
        scales = OPTIMAL_SCALE / np.sqrt(2 * is_moved.sum(1))
        scales *= _SHORTEST_STEP ** rng.random(count) ** 2
        self._try(self.points + scales[:, None] * is_moved * (a - b))

    def jump(self) -> None:
        """Propose draws of the mixture, or a step if there is none."""
        if (mixture := self._mixture) is None:
            return self.step()
        ends = mixture.draws(len(self.points), self._rng)
        self._try(ends, mixture.log_density(self.points) - mixture.log_density(ends))

    def swap(self, other: "_Walkers") -> None:
        """Propose to each walker the place of a random one of the `other` walkers."""
        order = self._rng.permutation(len(self.points))
        self.points, self._levels = self.points[order], self._levels[order]
        mine, theirs = self.points, other.points
        here, there = self._at(theirs), other._at(mine)
        slack = self._rng.standard_exponential(len(mine))
        swaps = here + there + slack > self._levels + other._levels
        self._move(swaps, theirs, here)
        other._move(swaps, mine, there)


class Population:
    """Follows a surrogate posterior as it changes. Its likelihood's noise has that sd."""

    def __init__(self, dim: int, noise_sd: float, rng: np.random.Generator) -> None:
        self._rng, self._sweeps = rng, _SWEEPS + dim
        # Points best show a posterior's shape at a multiple of its variance that grows with noise.
        self.power = 1 / (1 + min(max(5 * noise_sd, 2.0) / math.sqrt(dim), 3.0))
        self._powers = [1.0, self.power] + [_LOWEST_POWER] * (self.power > _WITHIN_REACH)
        self.mixture: StudentMixture | None = None  # Like the latest draws.
        self.hot: list[np.ndarray] = []  # The latest draws on each power below 1.

    def _mixtures(self, archives: list[np.ndarray]) -> list[StudentMixture | None]:
        """Fit a mixture for each power. It includes the hotter draws, which show thin tails."""
        most = _FITTED_DRAWS * (archives[0].shape[1] + 1)
        fits = [StudentMixture.around(x[spaced_rows(len(x), most)], self._rng) for x in archives]
        parts = [list(filter(None, fits[k:])) for k in range(len(fits))]
        return [StudentMixture.of_all(own) if own else None for own in parts]

    def _stage(self, posterior: SurrogatePosterior, archives: list[np.ndarray]) -> list[np.ndarray]:
        """Return the draws of all sweeps on each power."""
        soft, mixtures = posterior.with_softer_walls(_WALL_FIRMNESS), self._mixtures(archives)
        self.mixture, path = mixtures[0], []
        ladder = [
            _Walkers(soft if power < 1 else posterior, power, archive, mixture, self._rng)
            for power, archive, mixture in zip(self._powers, archives, mixtures)
        ]
        for sweep in range(self._sweeps):
            for walkers in ladder:
                walkers.step() if sweep % 2 else walkers.jump()
            if sweep % _SWEEPS_PER_SWAP == 0:
                for colder, hotter in itertools.pairwise(ladder):
                    colder.swap(hotter)
            path.append([walkers.points for walkers in ladder])
        return list(map(np.vstack, zip(*path[self._sweeps // 4 :])))

    def sample(self, posterior: SurrogatePosterior, start: np.ndarray) -> Sample:
        """Thousands of draws. Those to `start` from need only lie near the posterior."""
        draws = [start, *(self.hot or [start] * (len(self._powers) - 1))]
        for turn in range(_MOST_STAGES):  # Each mixture sees the tails that the last one found.
            before, draws = draws, self._stage(posterior, draws)
            if turn and not (draws[-1].var(0) > _SPREADING * before[-1].var(0)).any():
                break
        self.hot = draws[1:]
        return Sample(*draws[:2])

    def jump(self, posterior: SurrogatePosterior) -> Independence | None:
        """Return a move from the latest mixture, if there is one."""
        return Independence(self.mixture, posterior.at_each) if self.mixture else None

    def log_mass(
        self, posterior: SurrogatePosterior, is_own: Callable[[np.ndarray], np.ndarray]
    ) -> float:
        """Estimate the log mass of the region that `is_own` marks, by importance sampling."""
        if self.mixture is None or posterior.compiled is None:
            return math.nan
        count = _WALKERS * _SWEEPS
        points = self.mixture.draws(count, self._rng)
        points = points[is_own(points)]
        log_weights = posterior.at_each(points)[:, 0] - self.mixture.log_density(points)
        return float(logsumexp(np.append(log_weights, -np.inf))) - math.log(count)
