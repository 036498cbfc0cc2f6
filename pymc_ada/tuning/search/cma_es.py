"""CMA-ES (Hansen's tutorial, arXiv:1604.00772), which needs only the ranks of noisy values.

A library's version would shrink to a point. Here the caller stops the shrinking at the
posterior's own scale, and supplies the random numbers.
"""

import math

import numpy as np

from pymc_ada.surrogates.whitening import Whitening

_RANK_MANY_GAIN = 3  # Above the usual 2: an ascent has few generations in which to learn its shape.
_LEAST_GROWTH = 0.1  # Of log sigma, in a generation that is narrower than the posterior.


class CMAES:
    def __init__(self, mean: np.ndarray, covariance: np.ndarray, size: int) -> None:
        self.mean, self.size, self.sigma = mean, size, 1.0
        self._shape = covariance
        self._sigma_path, self._shape_path = np.zeros((2, len(mean)))

    @property
    def covariance(self) -> np.ndarray:
        return self.sigma**2 * self._shape

    def ask(self, rng: np.random.Generator) -> np.ndarray:
        return Whitening.of(self.mean, self.covariance).normal_draws(self.size, rng)

    def tell(self, points: np.ndarray, values: np.ndarray, may_shrink: bool) -> None:
        """Move towards the highest values; -inf marks a failure."""
        dim, parents = len(self.mean), min(self.size // 2, int(np.isfinite(values).sum()))
        if parents == 0:
            self.sigma *= 0.5
            return
        weights = math.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
        weights /= weights.sum()
        mass = float(1 / (weights @ weights))
        steps = (points[np.argsort(-values, kind="stable")[:parents]] - self.mean) / self.sigma
        step = weights @ steps
        white_step = Whitening.of(self.mean, self._shape).whitener @ step
        self.mean = self.mean + self.sigma * step

        sigma_rate = (mass + 2) / (dim + mass + 5)
        self._sigma_path *= 1 - sigma_rate
        self._sigma_path += math.sqrt(sigma_rate * (2 - sigma_rate) * mass) * white_step
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        length = float(np.linalg.norm(self._sigma_path)) / expected
        damping = 1 + sigma_rate + 2 * max(0.0, math.sqrt((mass - 1) / (dim + 1)) - 1)
        growth = min(1.0, sigma_rate / damping * (length - 1))
        self.sigma *= math.exp(growth if may_shrink else max(growth, _LEAST_GROWTH))

        path_rate = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        self._shape_path *= 1 - path_rate
        if length < 1.4 + 2 / (dim + 1):
            self._shape_path += math.sqrt(path_rate * (2 - path_rate) * mass) * step
        rank_one = 2 / ((dim + 1.3) ** 2 + mass)
        rank_many = min(
            1 - rank_one, _RANK_MANY_GAIN * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
        )
        self._shape = (
            (1 - rank_one - rank_many) * self._shape
            + rank_one * np.outer(self._shape_path, self._shape_path)
            + rank_many * (steps.T * weights) @ steps
        )
