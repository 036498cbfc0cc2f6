"""The log posterior, for algorithms that are written as generators of batches.

Such an algorithm yields points and is sent their log-likelihoods, so it does not care who computes
them, and can be paused between batches.
"""

import math
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.prior import Prior
from pymc_ada.tuning.training_set import Evaluations

T = TypeVar("T")
Batches = Generator[np.ndarray, np.ndarray, T]


class Stopped(Exception):
    """No more calls may be made: the budget is spent, or tuning has ended."""


class Objective:
    def __init__(self, prior: Prior, noisy: bool, evaluations: Evaluations, budget: float) -> None:
        self.prior, self.noisy, self.evaluations, self.budget = prior, noisy, evaluations, budget
        self.prior_cap = math.inf
        self.noise = NoiseMeter()
        self.particles = 0  # For the coming batch, where tuning chooses their number.
        self.calls = 0
        self.best: tuple[float, np.ndarray] | None = None  # The highest value so far, and where.

    def logliks(self, points: np.ndarray, trains: bool = True) -> Batches[tuple[np.ndarray, ...]]:
        """The log priors, and the log-likelihoods with NaN for a fault.

        Points that lie almost on top of others would only mislead a fit, so do not `train` it.
        """
        log_priors = np.array([self.prior(point) for point in points])
        wanted = np.flatnonzero((log_priors > -math.inf) & np.isfinite(points).all(1))
        allowed = wanted[: int(min(len(wanted), self.budget - self.calls))]
        logliks = np.full(len(points), -math.inf)
        if len(allowed):
            logliks[allowed] = yield points[allowed]
            self.calls += len(allowed)
        for k in allowed:
            if trains:
                self.evaluations.add(points[k], log_priors[k], logliks[k])
            value = logliks[k] + min(log_priors[k], self.prior_cap)
            if value > (self.best[0] if self.best else -math.inf):
                self.best = value, points[k]
        if len(allowed) < len(wanted):
            raise Stopped
        return log_priors, logliks

    def __call__(self, points: np.ndarray, trains: bool = True) -> Batches[np.ndarray]:
        """What the search maximises; -inf for a fault."""
        log_priors, logliks = yield from self.logliks(points, trains)
        return np.where(
            np.isnan(logliks), -math.inf, logliks + np.minimum(log_priors, self.prior_cap)
        )

    def at(self, point: np.ndarray) -> Batches[float]:
        return float((yield from self(point[None]))[0])
