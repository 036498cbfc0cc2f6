"""The log posterior, for algorithms that are written as generators of batches.

Such an algorithm yields points and is sent their estimates, so it does not care who computes
them, and can be paused between batches.
"""

import math
from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate, Particles, Solved
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.prior import Prior
from pymc_ada.tuning.training_set import Evaluations, term_table

T = TypeVar("T")
Batches = Generator[np.ndarray, Sequence[Estimate], T]


class Stopped(Exception):
    """No more calls may be made: the budget is spent, or tuning has ended."""


class Objective:
    def __init__(self, prior: Prior, noisy: bool, evaluations: Evaluations, budget: float) -> None:
        self.prior, self.noisy, self.evaluations, self.budget = prior, noisy, evaluations, budget
        self.prior_cap = math.inf
        self.noise = NoiseMeter()
        self.particles: Particles = 0  # For the coming batch, where tuning chooses their number.
        self.calls = 0
        self.best: tuple[float, np.ndarray] | None = None  # The highest value so far, and where.

    def _estimates(
        self, points: np.ndarray, trains: bool
    ) -> Batches[tuple[np.ndarray, dict[int, Estimate]]]:
        """The log priors, and by row an estimate wherever the prior is not zero."""
        log_priors = np.array([self.prior(point) for point in points])
        wanted = np.flatnonzero((log_priors > -math.inf) & np.isfinite(points).all(1))
        allowed = wanted[: int(min(len(wanted), self.budget - self.calls))]
        estimates = dict(zip(allowed.tolist(), (yield points[allowed]))) if len(allowed) else {}
        self.calls += len(allowed)
        for k, estimate in estimates.items():
            if trains:
                self.evaluations.add(
                    points[k], log_priors[k], estimate.value, estimate.terms, estimate.solved
                )
            value = estimate.value + min(log_priors[k], self.prior_cap)
            if value > (self.best[0] if self.best else -math.inf):
                self.best = value, points[k]
        if len(allowed) < len(wanted):
            raise Stopped
        return log_priors, estimates

    def logliks(self, points: np.ndarray, trains: bool = True) -> Batches[tuple[np.ndarray, ...]]:
        """The log priors, and the log-likelihoods with NaN for a fault.

        Pass `trains=False` for points almost on top of others, which would only mislead a fit.
        """
        log_priors, estimates = yield from self._estimates(points, trains)
        logliks = np.full(len(points), -math.inf)
        logliks[list(estimates)] = [estimate.value for estimate in estimates.values()]
        return log_priors, logliks

    def by_term(
        self, points: np.ndarray, count: int, trains: bool = True
    ) -> Batches[tuple[np.ndarray, np.ndarray]]:
        """The log priors, and a `term_table` of the `count` terms."""
        log_priors, estimates = yield from self._estimates(points, trains)
        rows = {k: estimate.terms or (estimate.value,) for k, estimate in estimates.items()}
        return log_priors, term_table([rows.get(k, ()) for k in range(len(points))], count)

    def __call__(self, points: np.ndarray, trains: bool = True) -> Batches[np.ndarray]:
        """What the search maximises; -inf for a fault."""
        log_priors, logliks = yield from self.logliks(points, trains)
        return np.where(
            np.isnan(logliks), -math.inf, logliks + np.minimum(log_priors, self.prior_cap)
        )

    def solved(self, points: np.ndarray) -> Batches[tuple[np.ndarray, list[Solved]]]:
        """The same, with the solvers' results."""
        values = yield from self(points)
        return values, list(map(self.evaluations.solved_at, points))

    def at(self, point: np.ndarray) -> Batches[float]:
        return float((yield from self(point[None]))[0])
