"""The end of an ascent under noise: Newton steps on a quadratic regression, in a trust region.

Ranks tell little once noise is as large as the differences between points. A regression
averages the noise away, and does so best on points that are wider than the posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_ada.surrogates.linear_algebra import (
    one_thread,
    quadratic_features,
    quadratic_parts,
    quadratic_terms,
)
from pymc_ada.surrogates.whitening import Whitening

_MOST_GROWTH = 4.0  # Of a variance, in one round.
_PATIENCE = 8  # Rounds without a gain in the log posterior.
_WORST_MISFIT = 2.0  # Residuals twice what noise and depth excuse show that no quadratic holds.
_LEAST_FINITE = 0.8  # Of a batch. With less there is a wall, which a quadratic cannot show.
_SETTLED_GROWTH = 1.6  # Of a variance. A smaller change is within the regression's error.


def temperature_for(dim: int, noise_sd: float) -> float:
    """The variance of points that best show a posterior's shape, as a multiple of its own."""
    return 1 + min(max(5 * noise_sd, 2.0) / math.sqrt(dim), 3.0)


class _Quadratic(NamedTuple):
    """On whitened coordinates, turned to its own axes."""

    axes: np.ndarray
    curvatures: np.ndarray
    slopes: np.ndarray
    level: float
    misfit: float  # The size of the residuals, over what noise and depth excuse.


def _regress(z: np.ndarray, values: np.ndarray, noise_sd: float) -> _Quadratic:
    dim, features = z.shape[1], quadratic_features(z)
    # No quadratic holds far below the top, so deep points count for less.
    depths = np.maximum(np.quantile(values, 0.9) - values, 0.0)
    sds = np.sqrt(noise_sd**2 + 0.25 + (0.1 * depths) ** 2)
    with one_thread():
        coefficients = np.linalg.lstsq(features / sds[:, None], values / sds)[0]
    residuals = (values - features @ coefficients) / sds
    precision, gradient, level = quadratic_parts(coefficients, dim)
    curvatures, axes = np.linalg.eigh(precision)
    misfit = math.sqrt(residuals @ residuals / (len(values) - len(coefficients)))
    return _Quadratic(axes, curvatures, gradient @ axes, level, misfit)


class ResponseSurface:
    """Ask and tell until it has `converged` or `failed`."""

    def __init__(
        self, design: Whitening, points: np.ndarray, values: np.ndarray, noise_sd: float
    ) -> None:
        """`design` is where to look first; `points` have been evaluated already."""
        self._design, self._dim = design, points.shape[1]
        self._points, self._values = points[:0], values[:0]
        self._terms = quadratic_terms(self._dim)
        self.converged = False
        self.log_posterior = self._record = -math.inf  # A typical log posterior, like a mode's.
        self._idle_rounds = self._misfits = 0
        self.tell(points, values, noise_sd)
        self.failed: bool = self.failed or self._misfits > 0

    @property
    def mean(self) -> np.ndarray:
        return self._design.centre

    @property
    def covariance(self) -> np.ndarray:
        return self._design.covariance / self._temperature

    def ask(self, rng: np.random.Generator) -> np.ndarray:
        return self._design.normal_draws(self._terms + 4, rng)

    def tell(self, points: np.ndarray, values: np.ndarray, noise_sd: float) -> None:
        finite = np.abs(values) < 1e100
        self._points = np.vstack([self._points, points[finite]])
        self._values = np.append(self._values, values[finite])
        self._update(noise_sd)
        self._idle_rounds = 0 if self.log_posterior > self._record + 2 else self._idle_rounds + 1
        self._record = max(self._record, self.log_posterior)
        self.failed = not self.converged and (
            float(finite.mean()) < _LEAST_FINITE
            or self._misfits >= 2
            or self._idle_rounds >= _PATIENCE
        )

    def _update(self, noise_sd: float) -> None:
        design, dim = self._design, self._dim
        self._temperature = temperature = temperature_for(dim, noise_sd)
        z = design.whitened(self._points)
        near = (z**2).sum(1) < chdtri(dim, 1e-3)
        if near.sum() < 1.5 * self._terms + 3:
            return
        fit = _regress(z[near], self._values[near], noise_sd)
        self._misfits += fit.misfit > _WORST_MISFIT
        curvatures = np.maximum(fit.curvatures, temperature / _MOST_GROWTH)
        step = fit.slopes / curvatures
        step *= min(1.0, (1 + math.sqrt(dim)) / max(float(np.linalg.norm(step)), 1e-9))
        growth = np.maximum(temperature / curvatures, _MOST_GROWTH**-2)
        root = design.root @ fit.axes
        self._design = Whitening.of(design.centre + root @ step, (root * growth) @ root.T)
        self.log_posterior = fit.level + (fit.slopes - 0.5 * curvatures * step) @ step - dim / 2
        self.converged = bool(
            near.sum() >= 3 * self._terms + 10
            and fit.misfit <= _WORST_MISFIT
            and curvatures @ step**2 < 1.0
            and np.abs(np.log(growth)).max() < math.log(_SETTLED_GROWTH)
        )
