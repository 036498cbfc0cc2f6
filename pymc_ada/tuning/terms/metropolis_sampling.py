"""Drawing from the surrogate posterior of a lone number by Metropolis moves, without a call.

In so few dimensions they are quicker than Hamiltonian ones, and they need no gradient.
"""

import math

import numpy as np

from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.whitening import Whitening

_PILOTS, _KEPT_DRAWS = 2, 1000  # They show a tail of a few in a thousand.
_WALL_FIRMNESS = 0.2  # For the wide points, which must get past a wall that is not there.


class MetropolisTuner:
    """Follows a surrogate posterior as it changes. Its likelihood's noise has that sd."""

    divergences = 0.0

    def __init__(self, draws: np.ndarray, noise_sd: float, rng: np.random.Generator) -> None:
        self.draws, self._rng = draws, rng
        # The variance of points that best show a posterior's shape, as a multiple of its own.
        self._temperature = 1 + min(max(5 * noise_sd, 2.0) / math.sqrt(draws.shape[1]), 3.0)

    @property
    def covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.draws.T))

    def _begin(self, posterior: SurrogatePosterior, length: int | None) -> None:
        self._start = self.draws[posterior.at_each(self.draws[:_KEPT_DRAWS])[:, 0].argmax()]
        whitening = Whitening.around(self.draws)
        self._subchain = Subchain(posterior, whitening, length, self._start, self._rng)

    def _path(self, power: float) -> np.ndarray:
        steps = _PILOTS * self._subchain.pilot_length
        path = self._subchain.pilot(self._start, steps, self._rng, power)[steps // 10 :]
        return path[:: max(1, len(path) // _KEPT_DRAWS)]

    def sample(self, posterior: SurrogatePosterior, count: int) -> np.ndarray:
        """As a rule far more than `count`."""
        self._begin(posterior, None if posterior.compiled else 1)
        path = self._path(1.0)
        if len(np.unique(path[:, 0])) > 2 * path.shape[1]:
            self.draws = path
        return path

    def widened(self, posterior: SurrogatePosterior, draws: np.ndarray) -> np.ndarray:
        """After `sample`, draws at a higher temperature."""
        self._subchain.posterior = posterior.with_softer_walls(_WALL_FIRMNESS)
        return self._path(1 / self._temperature)

    def settle(self, posterior: SurrogatePosterior) -> np.ndarray:
        return self.draws

    def frozen(self, posterior: SurrogatePosterior, length: int | None) -> Subchain:
        """The move for the kept draws. Unless it is given, a pilot run sets the length."""
        self._begin(posterior, length)
        return self._subchain
