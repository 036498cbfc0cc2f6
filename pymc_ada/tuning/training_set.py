"""From evaluations of the likelihood to the data that a surrogate is fitted to."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri
from sklearn.linear_model import GammaRegressor

from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.declared_scale import NO_LOGITS, Region, declared
from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.linear_algebra import leave_one_out, quadratic_features
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations

VARIANCE_SHARE = 0.7  # Added to a log estimate. 0.5 removes its bias; the rest prevents sticking.
_CLIFF_DEPTH = 1e8  # No smooth likelihood falls so far among its own draws, but a penalty may.
_MOST_POINTS = 6000  # More cost time, and no longer improve a fit.
_TOP_QUANTILE = 0.98  # Of the log posterior, as its top; the maximum is mostly noise.
_DEPTH_SCALE = 200.0  # Depths below the floor are compressed beyond it: they only say "deep".
_TAIL_NOISE = 0.5  # A filter that is quiet at the mode can have this sd in a tail of the posterior.
_NOISE_UNDERESTIMATE = 1.5  # The most by which repeats can understate the sd at a typical point.
_LARGEST_RESIDUAL = 5.0  # In sds, so that one lost filter does not decide the noise model.
_LARGEST_EXTRA_VARIANCE = 4.0  # The noise model is log-linear, and must not extrapolate far.
_NOISE_MODEL_PENALTY = 10.0  # As many points' worth of belief that the noise is even.
_PAIRS_PER_POINT, _MOST_PAIRED_POINTS = 4, 1000  # For the selector, whose tree is shallow.


class TooLittleDataError(ValueError):
    pass


def held_out_error(inputs: np.ndarray, values: np.ndarray) -> float:
    """Of a quadratic, which ranks coordinates in a hundredth of a Gaussian process's time."""
    if len(values) < constants.SPARE_POINTS * fewest_points(inputs.shape[1]):
        return math.inf
    features = quadratic_features(Whitening.around(inputs).whitened(inputs))
    return float(np.abs(leave_one_out(features, values - values.mean())[1]).mean())


class Pairs(NamedTuple):
    origins: np.ndarray
    proposals: np.ndarray
    likelihood_ratios: np.ndarray


class TrainingSet(NamedTuple):
    """The evaluations that lie on or near the posterior."""

    points: np.ndarray
    logliks: np.ndarray
    depths: np.ndarray  # How far the log posterior is below any value that a chain would visit.
    infeasible: np.ndarray  # The points among them where the likelihood was not finite.
    noise_sd: float
    is_logit: np.ndarray = NO_LOGITS  # The parameters to learn on their declared scale.

    @classmethod
    def select(
        cls,
        evaluations: Evaluations,
        whitening: Whitening,
        draws: np.ndarray,
        noise_sd: float,
        is_logit: np.ndarray = NO_LOGITS,
    ) -> "TrainingSet":
        """On the declared scale, unless the logits are clearly better or noise hides which is."""
        on_logits = cls._within(evaluations, Region(whitening, NO_LOGITS), draws, noise_sd)
        if noise_sd > 0 or not is_logit.any():
            return on_logits
        typical = on_logits.depths == 0
        points, logliks = on_logits.points[typical], on_logits.logliks[typical]
        errors = [held_out_error(x, logliks) for x in (points, declared(points, is_logit))]
        if errors[0] >= constants.BETTER_COORDINATES * errors[1]:
            with contextlib.suppress(TooLittleDataError):
                region = Region.around(draws, whitening, is_logit)
                return cls._within(evaluations, region, draws, noise_sd)
        return on_logits

    @classmethod
    def _within(
        cls, evaluations: Evaluations, region: Region, draws: np.ndarray, noise_sd: float
    ) -> "TrainingSet":
        points, log_priors, logliks = evaluations.arrays()
        dim, radii = points.shape[1], region.squared_radii(points)
        visited = float(region.squared_radii(draws).max())
        normal_reach = float(chdtri(dim, constants.NORMAL_TAIL))
        near = (radii <= constants.NEAR * max(visited, normal_reach)) & (log_priors > -math.inf)
        failed = ~(logliks > evaluations.best - _CLIFF_DEPTH)
        log_posteriors = np.where(failed, -math.inf, log_priors + logliks)
        kept = np.flatnonzero(near & ~failed)[-_MOST_POINTS:]
        top = np.quantile(log_posteriors[kept], _TOP_QUANTILE) if len(kept) else 0.0
        floor = top - normal_reach / 2 - constants.NOISE_ALLOWANCE * noise_sd
        depths = np.maximum(floor - log_posteriors, 0.0)
        # A surrogate reaches beyond its high points, and must be told of any false mass there.
        is_high = depths < constants.COVERED_DEPTH
        near |= ~is_high & (radii <= constants.NEAR * radii[near & is_high].max(initial=0))
        kept = np.flatnonzero(near & np.isfinite(depths))[-_MOST_POINTS:]
        depths = depths[kept]
        if (depths == 0).sum() < (fewest := math.ceil(fewest_points(dim) * constants.SPARE_POINTS)):
            raise TooLittleDataError(
                f"only {(depths == 0).sum()} evaluations lie near the posterior, and {dim} "
                f"parameters need at least {fewest}"
            )
        infeasible = points[failed & near & (radii <= max(visited, normal_reach))]
        return cls(points[kept], logliks[kept], depths, infeasible, noise_sd, region.is_logit)

    def fit(self, model: Any, variance_share: float = VARIANCE_SHARE) -> None:
        """Fit a regressor, to values in which deep points say only that they are deep."""
        shallower = _DEPTH_SCALE * np.log1p(self.depths / _DEPTH_SCALE)
        values, extra = (
            self.logliks + self.depths - shallower,
            (constants.DEPTH_SD * shallower) ** 2,
        )
        if isinstance(model, GaussianProcess):
            model._is_logit = self.is_logit
        adapters.fit(model, self.points, values, extra)
        if self.noise_sd > 0 and isinstance(model, GaussianProcess):
            # The log of an unbiased estimate is too low by half its variance, and a chain
            # sticks where that is large unless it is proposed there often enough.
            variance = self._noise_variance(values - model.predict(self.points))
            # Residuals also hold the first fit's own error, which is no bias to correct.
            typical = float(np.median(variance[self.depths == 0]))
            real = min(1.0, (_NOISE_UNDERESTIMATE * self.noise_sd) ** 2 / typical)
            adapters.fit(
                model,
                self.points,
                values + variance_share * real * variance,
                extra + variance - variance.min(),
            )

    def _noise_variance(self, residuals: np.ndarray) -> np.ndarray:
        """At each point, by a log-linear fit to the squared residuals."""
        whitening, plausible = Whitening.around(self.points), self.depths == 0
        z = whitening.whitened(self.points)
        largest = _LARGEST_RESIDUAL * max(self.noise_sd, _TAIL_NOISE)
        squares = np.clip(residuals**2, 1e-6, largest**2)
        model = GammaRegressor(alpha=_NOISE_MODEL_PENALTY / plausible.sum()).fit(
            z[plausible], squares[plausible]
        )
        return np.minimum(model.predict(z), self.noise_sd**2 + _LARGEST_EXTRA_VARIANCE)

    def random_pairs(self, rng: np.random.Generator) -> Pairs:
        """A long subchain proposes nearly independently of where it starts."""
        plausible = np.flatnonzero(self.depths == 0)
        count = _PAIRS_PER_POINT * min(len(plausible), _MOST_PAIRED_POINTS)
        a, b = rng.choice(plausible, (2, count))
        return Pairs(self.points[a], self.points[b], self.logliks[b] - self.logliks[a])
