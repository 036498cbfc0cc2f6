"""Where ADA's surrogate stands in for the likelihood: where it is sure, and no wall is near."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError
from pymc_ada.tuning.fitting import Fit
from pymc_ada.tuning.walls import Walls

_WALL_DEPTH = 20.0  # Plus d, below the draws. A wall that is met only there lies far from them.


def squares(errors: np.ndarray, noise_sd: float = 0.0) -> np.ndarray:
    """Square errors, shrinking large ones as in a Hellinger distance so none outweighs its mass."""
    most = 2 * (1 + constants.NOISE_ALLOWANCE * noise_sd)
    return (most * np.expm1(-np.abs(errors) / most)) ** 2


def calibration(own_sds: np.ndarray, error: float) -> float:
    """The factor that makes a surrogate's sds at its draws agree with that sd of its `error`."""
    return max(error / math.sqrt(squares(own_sds).mean() + 1e-300), constants.LEAST_CALIBRATION)


def largest_own_sd(own_sds: np.ndarray, scale: float) -> float:
    """Return the largest own sd at which a surrogate may stand in, given those at its draws.

    Times the `scale`, none is then large, and their root mean square is at most `STAND_IN_ERROR`.
    """
    sds = scale * np.sort(own_sds)
    is_too_much = np.cumsum(sds**2) > constants.STAND_IN_ERROR**2 * np.arange(1, len(sds) + 1)
    allowed = np.append(0.0, sds)[is_too_much.argmax()] if is_too_much.any() else math.inf
    return min(allowed, constants.LARGEST_OWN_SD) / scale


@dataclass(frozen=True)
class _OfMode:
    fit: Fit
    posterior: SurrogatePosterior  # The fit's or a later one, without its guess at the walls.
    is_noisy: bool
    scale: float  # Of its errors over its own sds.
    walls: Walls | None = None  # If a call near the posterior has failed.

    def _sds(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.posterior.error_sds(points, self.is_noisy)

    @functools.cached_property
    def _largest_sd(self) -> float:
        if not self.posterior.has_own_sd:
            return constants.LARGEST_OWN_SD
        return largest_own_sd(self._sds(self.fit.draws), self.scale)

    def calibrated(self, points: np.ndarray, logliks: np.ndarray) -> "_OfMode":
        """Rescale the sds by unseen calls. Those at which it is nearly sure count most."""
        residuals = logliks - self.posterior.at_each(points)[:, 2] - self.fit.offset
        rows = np.isfinite(residuals)
        if self.is_noisy or not self.posterior.has_own_sd or rows.sum() < constants.FEWEST_CHECKS:
            return self
        variances = squares(self._sds(points[rows]))
        weights = 1 / (variances + constants.STAND_IN_ERROR**2)
        scale = math.sqrt(weights @ squares(residuals[rows]) / (weights @ variances + 1e-300))
        return replace(self, scale=max(scale, constants.LEAST_CALIBRATION))

    def knowing(self, evaluations: Evaluations) -> "_OfMode":
        """Return a copy that knows the walls which these calls show."""
        if not len(evaluations):
            return self
        (points, log_priors, logliks), own = evaluations.arrays(), self.fit.posterior
        has_failed = ~np.isfinite(logliks)
        if not has_failed.any():
            return self
        # Only a failure where the fit would have mass tells anything new.
        level = np.median(own.at_each(self.fit.draws)[:, 0]) - _WALL_DEPTH - points.shape[1]
        expected = own.with_softer_walls(0).predict(points[has_failed]) + log_priors[has_failed]
        rows = ~has_failed
        rows[has_failed] = expected > level
        if not has_failed[rows].any():
            return self
        return replace(self, walls=Walls(own.whitening.whitened(points[rows]), has_failed[rows]))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.posterior.at_each(points)[:, 2] + self.fit.offset
        is_sure = self._sds(points) <= self._largest_sd
        if self.walls and is_sure.any():
            z = self.fit.posterior.whitening.whitened(points[is_sure])
            is_sure[is_sure] = self.walls.are_clear(z)
        return np.where(is_sure, values, np.nan)

    @property
    def share(self) -> float:
        """Return the share of the draws at which it stands in."""
        return float(np.mean(~np.isnan(self(self.fit.draws))))


@dataclass(frozen=True)
class StandIn:
    """Gives the surrogate's log-likelihood at each point, or NaN where a call is needed."""

    partition: Partition
    modes: Sequence[_OfMode]

    @classmethod
    def of(
        cls,
        partition: Partition,
        fits: Sequence[Fit],
        calls: Evaluations,
        error: float,
        is_noisy: bool,
    ) -> "StandIn":
        """`error` is the sd of the surrogates' error over the whole posterior."""
        modes = []
        for fit in fits:
            scale = calibration(fit.posterior.error_sds(fit.draws, is_noisy), error)
            own = _OfMode(fit, fit.posterior.with_softer_walls(0), is_noisy, scale)
            modes.append(own.knowing(calls))
        return cls(partition, modes)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if len(self.modes) == 1:
            return self.modes[0](points)
        places, values = self.partition(points), np.empty(len(points))
        for mode in np.unique(places):
            values[places == mode] = self.modes[mode](points[places == mode])
        return values

    @property
    def share(self) -> float:
        """Return the share of the posterior on which it stands in."""
        return float(self.partition.weights @ [mode.share for mode in self.modes])

    def calibrated(self, points: np.ndarray, logliks: np.ndarray) -> "StandIn":
        """Rescale each mode's sds by calls that no surrogate has seen."""
        places = self.partition(points)
        modes = [
            m.calibrated(points[places == k], logliks[places == k])
            for k, m in enumerate(self.modes)
        ]
        return replace(self, modes=modes)

    def refitted(self, evaluations: Evaluations) -> "StandIn":
        """A new fit is taken only if it is sure at more draws."""
        modes = []
        for mode in (before.knowing(evaluations) for before in self.modes):
            choices = [mode]
            with one_thread(), np.errstate(all="ignore"), contextlib.suppress(TooLittleDataError):
                if mode.fit.refit:
                    posterior = mode.fit.refit(evaluations).with_softer_walls(0)
                    choices.append(replace(mode, posterior=posterior))
            modes.append(max(choices, key=lambda choice: choice.share))
        return replace(self, modes=modes)
