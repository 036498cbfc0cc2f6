"""The evidence from one half of a run, against a reference density fitted to the other half.

With g that density, Z = integral(g) x E[posterior / g under g] / P(g > 0 under the posterior). The
first factor needs no call, and the draws give the last. The middle one is nearly constant, and
the draws or the proposals give it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from pymc_ada.compat import arviz, pareto_smoothed
from pymc_ada.diagnostics.evaluated_run import EvaluatedRun, flat
from pymc_ada.diagnostics.importance import EVEN_SHARE, SOUND_K
from pymc_ada.diagnostics.reference_density import ReferenceDensity
from pymc_ada.surrogates.whitening import Whitening

_LOST = 5.0  # Below the typical log ratio. Such an estimate is too seldom accepted to be counted.
_FEWEST_VALUES, _FEWEST_CHECKS = 20, 8  # Fewer give no usable standard error.
_KNOWN_SHARE = 0.9  # Of the draws, whose values must be known for the draws to be used.
_MOST_IMPOSSIBLE = 0.01  # Of the reference's mass, before a wall must be feared.
_SHIFT = 0.1, 4.5  # In sds and in standard errors, between the reference's mean and the draws'.
_LARGEST_ERROR = 0.4  # The surrogate's sd, up to which proposals can pass for draws from it.
_WIDE_SHARE = 0.15, 0.8  # Of new calls: the least and the most that ignore the reference.
_MISMATCH = 0.25  # Of the surrogate's sd: allows for proposals not being draws from it.


class Factor(NamedTuple):
    """A log, its variance, and why it cannot be trusted, if so."""

    log: float
    variance: float
    flaw: str = ""

    def times(self, other: "Factor") -> "Factor":
        return Factor(self.log + other.log, self.variance + other.variance, self.flaw or other.flaw)


def _variance_of_mean(series: np.ndarray) -> float:
    """Estimate the Monte Carlo variance of the mean of (chain, draw) values."""
    if np.ptp(series) == 0:
        return 0.0
    return float(series.var() / min(float(arviz().ess(series, method="mean")), series.size))


def _log_mean(logs: np.ndarray, counts: np.ndarray) -> Factor:
    """Estimate log mean exp(`logs`) over the places that count, in (chain, draw) arrays."""
    if (counts & np.isfinite(logs)).sum() < _FEWEST_VALUES:
        value = logsumexp(logs[counts]) - math.log(counts.sum()) if counts.any() else math.nan
        return Factor(value, math.inf, "too few calls lie in the posterior's bulk")
    value = float(logsumexp(logs[counts]) - math.log(counts.sum()))
    ratios = np.exp(np.where(counts, logs, value) - value)
    flaw, weights = "", ratios[counts]
    if 1 / np.mean(weights**2) < EVEN_SHARE:
        if pareto_smoothed(logs[counts])[1] > SOUND_K:
            flaw = "the weights are too uneven, because of noise or a poor surrogate"
    return Factor(value, _variance_of_mean(ratios) / counts.mean() ** 2, flaw)


def stand_in_error(run: EvaluatedRun) -> Factor:
    """ADA's draws are of its surrogate's posterior, and its checks give the difference."""
    if not run.is_stand_in.any():
        return Factor(0.0, 0.0)
    ratios = np.exp((run.evaluated - run.decided_by)[run.is_stand_in & ~np.isnan(run.evaluated)])
    if (count := len(ratios)) < _FEWEST_CHECKS:
        return Factor(0.0, math.inf, "ADA checked too few of its decisions")
    share = run.is_stand_in.sum() / np.isfinite(run.decided_by).sum()
    mean = 1 + share * (ratios.mean() - 1)
    return Factor(math.log(mean), ratios.var() / (count - 3) / mean**2)  # That of Student's t.


class HalfEstimate:
    def __init__(
        self, run: EvaluatedRun, reference: ReferenceDensity, rng: np.random.Generator
    ) -> None:
        self._run, self._reference, self._pool = run, reference, reference.pool(rng)
        self._at_draws, self._at_proposals = (
            reference(flat(points)).reshape(run.held.shape) for points in (run.draws, run.proposals)
        )
        self._inside = self._at_draws > -np.inf
        self._is_called = (self._at_proposals > -np.inf) & ~np.isnan(run.evaluated)

    def _log_ratios(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return values - np.where(reference > -np.inf, reference, 0.0)

    def scale(self, is_exact: bool) -> Factor:
        """The first factor over the last. An approximate run's tails are only half believed."""
        share = _log_mean(np.where(self._inside, 0.0, -np.inf), np.ones_like(self._inside))
        allowance = 0.0 if is_exact else (share.log / 2) ** 2
        integral = Factor(float(logsumexp(self._pool.log_weights)), self._pool.variance + allowance)
        return integral.times(share._replace(log=-share.log))

    @property
    def knows_draws(self) -> bool:
        return bool(np.isfinite(self._run.held).mean() > _KNOWN_SHARE)

    def from_draws(self, is_noisy: bool) -> Factor:
        """Estimate the ratio to the reference from the draws, by reciprocal importance sampling.

        It holds under noise too, for a chain that keeps each estimate, but sees none that is zero.
        """
        run, counts = self._run, self._inside & np.isfinite(self._run.held)
        ratios = self._log_ratios(run.held, self._at_draws)
        floor = np.median(ratios[counts]) - _LOST if is_noisy and counts.any() else -np.inf
        inverse = _log_mean(np.where(ratios > floor, -ratios, -np.inf), counts)
        factor = inverse._replace(log=-inverse.log)
        factor = factor._replace(flaw=factor.flaw or self._gap(ratios, counts & (ratios > floor)))
        if self._is_called.any():
            is_seen = self._log_ratios(run.evaluated, self._at_proposals)[self._is_called] > floor
            lost = 1 - is_seen.mean()
            flaw = "the likelihood is zero within the posterior's bulk"
            flaw *= bool(lost > _MOST_IMPOSSIBLE and not is_noisy)
            # The proposals are only roughly draws from the reference.
            variance = lost / is_seen.size + (_MISMATCH * lost) ** 2
            factor = factor.times(Factor(math.log(max(1 - lost, 1 / is_seen.size)), variance, flaw))
        return factor

    def _gap(self, ratios: np.ndarray, counts: np.ndarray) -> str:
        """The draws, weighted, must fill the reference, or some of its mass goes uncounted."""
        if counts.sum() < _FEWEST_VALUES:
            return ""
        whitening = Whitening.around(flat(self._run.draws))
        weights, pool_weights = np.zeros(counts.shape), softmax(self._pool.log_weights)
        weights[counts] = softmax(-ratios[counts])
        z, pool_z = whitening.whitened(self._run.draws), whitening.whitened(self._pool.points)
        terms = weights.size * weights[..., None] * (z - pool_weights @ pool_z)
        variances = np.array([_variance_of_mean(terms[..., k]) for k in range(z.shape[-1])])
        shifts = np.abs(terms.mean((0, 1)))
        errors = np.sqrt(variances + pool_weights @ pool_weights)
        is_off = ((shifts > _SHIFT[0]) & (shifts > _SHIFT[1] * errors)).any()
        return "the surrogate has mass where the draws have none" * bool(is_off)

    def from_proposals(self, is_noisy: bool) -> Factor:
        """Estimate that ratio from the proposals, as if they were draws from the reference.

        That is harmless if the reference is accurate.
        """
        ratios = self._log_ratios(self._run.evaluated, self._at_proposals)
        factor = _log_mean(np.where(self._is_called, ratios, 0.0), self._is_called)
        if factor.flaw:
            return factor
        error = (
            self._smooth_sd(ratios)
            if is_noisy
            else np.exp(ratios[self._is_called] - factor.log).std()
        )
        flaw = "the run is approximate, and its surrogate is poor" * bool(error > _LARGEST_ERROR)
        return factor.times(Factor(0.0, (_MISMATCH * error) ** 2, flaw))

    def _smooth_sd(self, ratios: np.ndarray) -> float:
        """Estimate the sd of the log ratios without noise, from the covariance of neighbours."""
        rows = self._is_called & np.isfinite(ratios)
        z = Whitening.around(flat(self._run.draws)).whitened(self._run.proposals[rows])
        neighbours, centred = KDTree(z).query(z, 2)[1][:, 1], ratios[rows] - ratios[rows].mean()
        return math.sqrt(max(np.mean(centred * centred[neighbours]), 0.0))

    def from_calls(
        self,
        log_posterior: Callable[[np.ndarray], np.ndarray],
        count: int,
        rng: np.random.Generator,
    ) -> Factor:
        """The whole evidence, by importance sampling, which does not use the run's values.

        Some points come from a wide density, for the mass that the reference leaves out.
        """
        pool, wide = self._pool, float(np.clip(2 * (1 - self._inside.mean()), *_WIDE_SHARE))
        chances = (1 - wide) * softmax(pool.log_weights) + wide / len(pool.points)
        points = rng.choice(pool.points, count, p=chances)
        reference = self._reference(points)
        log_proposal = np.logaddexp(
            math.log1p(-wide) + reference - logsumexp(pool.log_weights),
            math.log(wide) + self._reference.log_wide(points),
        )
        ratios = log_posterior(points) - log_proposal
        factor = _log_mean(ratios[None], np.ones((1, count), bool))
        # Few points fall on the mass outside the reference, and their spread may show none of it.
        outside = ratios[(reference == -np.inf) & (ratios > -np.inf)]
        hits = 1 / (softmax(outside) ** 2).sum() if len(outside) else 0.0
        unseen = (1 - self._inside.mean()) ** 2 / (1 + hits)
        return factor.times(Factor(0.0, pool.variance + unseen))
