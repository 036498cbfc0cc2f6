"""The log posterior, for algorithms that are written as generators of batches.

Such an algorithm yields points and is sent their estimates, so it does not care who computes
them, and can be paused between batches.
"""

import functools
import math
from collections.abc import Generator, Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from pymc_ada.evaluation.call_order import MOST_CALLS, Call, CallOrder
from pymc_ada.evaluation.likelihood import Estimate, Particles, Solved
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.angles import Window
from pymc_ada.surrogates.lattice import rounded
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning.constants import BATCH_SIZE, REPEAT_TOLERANCE
from pymc_ada.tuning.evaluations import Evaluations, term_table, without_penalties

T = TypeVar("T")
Batches = Generator[np.ndarray, Sequence[Estimate], T]
_PARTS_PER_PARAMETER = 4  # With fewer, the spread of their slopes hardly shows a matrix.


class Stopped(Exception):
    """No more calls may be made: the budget is spent, or tuning has ended."""


class Objective:
    def __init__(self, prior: Prior, noisy: bool, evaluations: Evaluations, budget: float) -> None:
        self.prior, self.noisy, self.evaluations, self.budget = prior, noisy, evaluations, budget
        self.prior_cap = math.inf
        self.width = BATCH_SIZE  # The calls that a batch should hold, where it has the choice.
        self.noise = NoiseMeter()
        self.particles: Particles = 0  # For the coming batch, where tuning chooses their number.
        self.calls = self.failures = 0
        self.parts = 0  # Of an estimate, if any has shown them.
        self.best: tuple[float, np.ndarray] | None = None  # The highest value so far, and where.
        self.best_loglik = -math.inf  # There.
        self._order = CallOrder()

    @functools.cached_property
    def solver_inputs(self) -> TermInputs | None:
        """Return the solvers' inputs, if their outputs are all that is expensive."""
        inputs = self.prior.solver_inputs()
        return inputs if inputs and len(inputs.choices) == 1 else None

    def noise_sd(self, guess: float) -> float:
        return self.noise.sd if self.noise.is_informed else max(self.noise.sd, guess)

    def wrap(self, window: Window) -> None:
        self.evaluations.wrap(window)
        self.best = self.best and (self.best[0], window.wrapped(self.best[1]))

    def _estimates(
        self, points: np.ndarray, trains: bool
    ) -> Batches[tuple[np.ndarray, dict[int, Estimate]]]:
        """The log priors, and by row an estimate wherever the prior is not zero."""
        points = rounded(points, self.prior.is_integer)
        log_priors = without_penalties(np.array([self.prior(point) for point in points]), 0.0)
        wanted = np.flatnonzero((log_priors > -math.inf) & np.isfinite(points).all(1))
        allowed = wanted[: int(min(len(wanted), self.budget - self.calls))]
        estimates = dict(zip(allowed.tolist(), (yield points[allowed]))) if len(allowed) else {}
        self.calls += len(allowed)
        for k, estimate in estimates.items():
            self.failures += not math.isfinite(estimate.value)
            self.parts = self.parts if estimate.parts is None else len(estimate.parts)
            if trains:
                self.evaluations.add(
                    points[k], log_priors[k], estimate.value, estimate.terms, estimate.solved
                )
            value = estimate.value + min(log_priors[k], self.prior_cap)
            if value > (self.best[0] if self.best else -math.inf):
                self.best, self.best_loglik = (value, points[k]), estimate.value
        if len(allowed) < len(wanted):
            raise Stopped
        if not self.noisy and self.budget - self.calls >= MOST_CALLS:
            logliks = np.array([estimate.value for estimate in estimates.values()])
            is_real = without_penalties(logliks, self.evaluations.best) > -math.inf
            calls = [Call(points[k], x) for k, x in compress(estimates.items(), is_real)]
            yield from self._counting(self._order.follow(calls))
        return log_priors, estimates

    def _counting(self, check: Batches[T]) -> Batches[T]:
        before = self._order.calls
        try:
            return (yield from check)
        finally:
            self.calls += self._order.calls - before

    def irreproducibility(self) -> Batches[float]:
        """How far the best call is from itself when it is made again, unless that is harmless."""
        if self.noisy or not self.best or self.budget - self.calls < MOST_CALLS:
            return 0.0
        best = Call(self.best[1], Estimate(self.best_loglik))
        gap = (yield from self._counting(self._order.repeat(best))).gap
        return gap * (gap > max(REPEAT_TOLERANCE, 1e-9 * abs(self.best_loglik)))

    def logliks(self, points: np.ndarray, trains: bool = True) -> Batches[tuple[np.ndarray, ...]]:
        """The log priors, and the log-likelihoods with NaN for a fault.

        Pass `trains=False` for points almost on top of others, which would only mislead a fit.
        """
        log_priors, estimates = yield from self._estimates(points, trains)
        logliks = np.full(len(points), -math.inf)
        logliks[list(estimates)] = [estimate.value for estimate in estimates.values()]
        return log_priors, without_penalties(logliks, self.evaluations.best)

    def by_term(
        self, points: np.ndarray, count: int, trains: bool = True
    ) -> Batches[tuple[np.ndarray, np.ndarray]]:
        """The log priors, and a `term_table` of the `count` terms."""
        log_priors, estimates = yield from self._estimates(points, trains)
        rows = {k: e.terms if count > 1 else (e.value,) for k, e in estimates.items()}
        table = term_table([rows.get(k, ()) for k in range(len(points))], count)
        return log_priors, without_penalties(table, self.evaluations.best)

    def by_part(
        self, points: np.ndarray, trains: bool = True
    ) -> Batches[tuple[np.ndarray, np.ndarray]]:
        """What the search maximises, and the parts of each log-likelihood, or a row of NaN."""
        log_priors, estimates = yield from self._estimates(points, trains)
        values, table = np.full(len(points), -math.inf), np.full((len(points), self.parts), np.nan)
        for k, estimate in estimates.items():
            values[k] = -math.inf if math.isnan(estimate.value) else estimate.value
            if estimate.parts is not None and len(estimate.parts) == self.parts:
                table[k] = estimate.parts
        values = without_penalties(values, self.evaluations.best)
        table[values == -math.inf] = np.nan
        return values + np.minimum(log_priors, self.prior_cap), table

    def so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """The points of the evaluations, and what the search maximises at each."""
        points, log_priors, logliks = self.evaluations.arrays()
        return points, np.minimum(log_priors, self.prior_cap) + logliks

    def shows_scores(self, dim: int) -> bool:
        return self.parts >= _PARTS_PER_PARAMETER * (dim + 1)

    def __call__(self, points: np.ndarray, trains: bool = True) -> Batches[np.ndarray]:
        """What the search maximises; -inf for a fault."""
        return (yield from self.by_part(points, trains))[0]

    def results(self, points: np.ndarray) -> Batches[list[Solved]]:
        """Return the solvers' results at the points, from calls that train nothing."""
        estimates = (yield from self._estimates(points, False))[1]
        return [estimate.solved for estimate in estimates.values()]

    def at(self, point: np.ndarray) -> Batches[float]:
        return float((yield from self(point[None]))[0])
