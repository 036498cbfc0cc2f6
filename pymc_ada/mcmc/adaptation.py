"""Generalised adaptive Metropolis (Andrieu and Thoms 2008, algorithm 4)."""

import math

import numpy as np

from pymc_ada.mcmc.region import Frame


def best_acceptance(dim: int, noise_sd: float = 0.0) -> float:
    """Noise caps the acceptance rate, even of a step of length zero."""
    return (0.234 + 0.206 / dim) * math.erfc(noise_sd / 2)


class AdaptiveMetropolis:
    """A running mean and covariance, and a log-scale driven to a target acceptance rate."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        dim = len(mean)
        self.mean, self.covariance = mean.astype(float), covariance.astype(float)
        # A random walk needs of the order of dim^2 steps to improve on a fair first guess.
        self._count = 30.0 + 8.0 * dim**2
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
        self._log_scale += (acceptance - target) * (self._scale_updates + 15) ** -0.6

    def frame(self) -> Frame:
        return Frame.of(self.mean, self.covariance)

    def step_root(self) -> np.ndarray:
        """Times a standard normal vector, one step of the random walk."""
        return math.exp(self._log_scale) * 2.38 / math.sqrt(len(self.mean)) * self.frame().root
