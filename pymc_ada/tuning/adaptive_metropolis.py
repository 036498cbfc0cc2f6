"""Generalised adaptive Metropolis (Andrieu and Thoms 2008, algorithm 4)."""

import math

import numpy as np

from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE
from pymc_ada.surrogates.whitening import Whitening

# Above this sd, aiming at the acceptance that is left freezes the walk.
_LARGEST_USEFUL_NOISE = 2.5
_PRIOR_STEPS = (30.0, 8.0)  # The first covariance counts as a + b d^2 steps: a walk needs as many.
_SCALE_GAIN = (15, 0.6)  # The n-th change of scale is (n + a)^-b: large early, and vanishing.


def best_acceptance(dim: int, noise_sd: float = 0.0) -> float:
    """Return a random walk's best acceptance rate: without noise, 0.234 + 0.206 / dim."""
    ceiling = math.erfc(min(noise_sd, _LARGEST_USEFUL_NOISE) / 2)  # Of a step of length zero.
    return (0.234 + 0.206 / dim) * ceiling


class AdaptiveMetropolis:
    """A running mean and covariance, and a log-scale driven to a target acceptance rate."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        dim = len(mean)
        self.mean, self.covariance = mean.astype(float), covariance.astype(float)
        self._count = _PRIOR_STEPS[0] + _PRIOR_STEPS[1] * dim**2
        self._scale_updates = 0
        self._log_scale = 0.0

    def observe(self, point: np.ndarray, worth: float = 1.0) -> None:
        """`worth` counts in steps of a random walk. Early points fade with this gain."""
        self._count += worth
        gain = 2.0 * worth / self._count
        offset = point - self.mean
        self.mean += gain * offset
        self.covariance += gain * (np.outer(offset, offset) - self.covariance)

    def steer(self, acceptance: float, target: float) -> None:
        self._scale_updates += 1
        delay, decay = _SCALE_GAIN
        self._log_scale += (acceptance - target) * (self._scale_updates + delay) ** -decay

    def whitening(self) -> Whitening:
        return Whitening.of(self.mean, self.covariance)

    def step_root(self) -> np.ndarray:
        """Times a standard normal vector, one step of the random walk."""
        scale = math.exp(self._log_scale) * OPTIMAL_SCALE / math.sqrt(len(self.mean))
        return scale * self.whitening().root
