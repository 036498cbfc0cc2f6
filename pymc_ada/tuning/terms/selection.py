"""Which of a term's evaluations its surrogate is fitted to, and with which values."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri
from sklearn.linear_model import GammaRegressor

from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.linear_algebra import quadratic_features, quadratic_parts
from pymc_ada.surrogates.sum_of_squares import SquaresProcess
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import TooLittleDataError

# Where a term has less, its region is up to so much longer.
_FELT_CURVATURE, _MOST_STRETCH = 0.5, 4.0
_CLIFF_DEPTH = 1e8  # No smooth likelihood falls so far among its own draws, but a penalty may.
_TOP_QUANTILE = 0.98  # Of the log posterior, as its top; the maximum is mostly noise.
_COVERED_DEPTH = 3.0  # Deeper points do not extend the region where the surrogate is trusted.
_REACH = 1.15  # Times the furthest point. Each of many terms must seldom be outside.
# For a sum of squares, in place of `constants.NEAR` and of that. Far calls show it where a ridge
# leads, and its draws must follow one beyond the calls, or the ridge would end there unnoticed.
_SQUARES_REGION = 16.0, 2.0
_DEPTH_SCALE = 200.0  # Depths below the floor are compressed beyond it: they only say "deep".
_TAIL_NOISE = 0.5  # A filter that is quiet at the mode can have this sd in a tail of the posterior.
_NOISE_UNDERESTIMATE = 1.5  # The most by which repeats can understate the sd at a typical point.
_LARGEST_RESIDUAL = 5.0  # In sds, so that one lost filter does not decide the noise model.
_LARGEST_EXTRA_VARIANCE = 4.0  # The noise model is log-linear, and must not extrapolate far.
_NOISE_MODEL_PENALTY = 10.0  # As many points' worth of belief that the noise is even.


class Column(NamedTuple):
    """One term's values at all evaluations."""

    values: np.ndarray  # -inf where it failed, and NaN where it is not known.
    noise_sd: float
    log_priors: np.ndarray | None  # If it is the whole likelihood, so that depths are known.


def _whitening(inputs: np.ndarray, cloud: np.ndarray, values: np.ndarray) -> Whitening:
    """The cloud's, but wider along directions in which only the prior makes it thin.

    A hierarchical prior has heavy tails there, which would stretch the ellipsoid on all sides.
    """
    first, dim = Whitening.around(cloud), inputs.shape[1]
    z = first.whitened(inputs)
    inner = ((z**2).sum(1) < chdtri(dim, constants.NORMAL_TAIL)) & np.isfinite(values)
    if inner.sum() < fewest_points(dim):
        return first
    coefficients = np.linalg.lstsq(quadratic_features(z[inner]), values[inner])[0]
    precision, slopes, _ = quadratic_parts(coefficients, dim)
    curvatures, axes = np.linalg.eigh(precision)
    effects = np.abs(curvatures) + (slopes @ axes) ** 2
    widths = np.clip(effects / _FELT_CURVATURE, _MOST_STRETCH**-2, 1.0) ** -0.5
    return Whitening(first.centre, first.root @ axes * widths, (axes / widths).T @ first.whitener)


class Selection:
    """A fit's data: up to the `most` latest evaluations whose `inputs` lie on or near the `cloud`.

    Raises `TooLittleDataError` if they are too few for a fit.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        cloud: np.ndarray,
        column: Column,
        most: int,
        has_squares: bool = False,
    ) -> None:
        near, reach = _SQUARES_REGION if has_squares else (constants.NEAR, _REACH)
        (values, self._noise_sd, log_priors), dim = column, inputs.shape[1]
        values = np.where(values < np.nanmax(values) - _CLIFF_DEPTH, -np.inf, values)
        heights = values if log_priors is None else values + log_priors
        self.whitening = whitening = _whitening(inputs, cloud, values)
        radii, normal_reach = whitening.squared_radii(inputs), chdtri(dim, constants.NORMAL_TAIL)
        visited = max(float(whitening.squared_radii(cloud).max()), normal_reach)
        rows = np.flatnonzero((radii <= near * visited) & np.isfinite(heights))[-most:]
        if not len(rows):
            level = 0.0
        elif log_priors is None:  # The prior and other terms can hold one far below its own top.
            level = np.median(heights[rows][radii[rows] <= np.median(radii[rows])])
        else:
            level = np.quantile(heights[rows], _TOP_QUANTILE)
        floor = level - normal_reach / 2 - constants.NOISE_ALLOWANCE * self._noise_sd
        depths = np.maximum(floor - heights, 0.0)  # Below any value that a chain would visit.
        self.typical = rows[depths[rows] == 0]
        if len(self.typical) < (fewest := math.ceil(fewest_points(dim) * constants.SPARE_POINTS)):
            raise TooLittleDataError(
                f"only {len(self.typical)} evaluations lie near the posterior, and a surrogate of "
                f"{dim} inputs needs at least {fewest}"
            )
        self.covered = rows[depths[rows] < _COVERED_DEPTH]
        self.radius = reach * math.sqrt(radii[self.covered].max())
        # A surrogate reaches beyond its high points, and must be told of any false mass there.
        is_deep = np.isfinite(depths) & (depths >= _COVERED_DEPTH)
        told = np.flatnonzero(is_deep & (radii <= constants.NEAR * self.radius**2))
        self.rows = np.union1d(rows, told)[-most:]
        self.failed = np.flatnonzero((radii <= visited) & (values == -np.inf))
        self._values, self._depths = values[self.rows], depths[self.rows]

    def fit(self, model: Any, inputs: np.ndarray, variance_share: float) -> None:
        """Fit a regressor, to values in which deep points say only that they are deep.

        That share of each noisy value's variance is added to it.
        """
        points, shallower = inputs[self.rows], _DEPTH_SCALE * np.log1p(self._depths / _DEPTH_SCALE)
        values = self._values + self._depths - shallower
        extra = (constants.DEPTH_SD * shallower) ** 2
        adapters.fit(model, points, values, extra)
        if self._noise_sd > 0 and isinstance(model, GaussianProcess):
            # The log of an unbiased estimate is too low by half its variance, and a chain
            # sticks where that is large unless it is proposed there often enough.
            variance = self._noise_variance(points, values - model.predict(points))
            # Residuals also hold the first fit's own error, which is no bias to correct.
            typical = float(np.median(variance[self._depths == 0]))
            share = variance_share * min(
                1.0, (_NOISE_UNDERESTIMATE * self._noise_sd) ** 2 / typical
            )
            adapters.fit(
                model, points, values + share * variance, extra + variance - variance.min()
            )

    def fit_with_squares(self, process: SquaresProcess, z: np.ndarray) -> None:
        """Fit a process with a sum of squares, at the whitened points `z`."""
        extra = (constants.DEPTH_SD * self._depths) ** 2
        process.fit_with_squares(self.whitening, z[self.rows], self._values, extra)

    def _noise_variance(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Estimate each point's noise variance, by a log-linear fit to the squared residuals."""
        z, plausible = Whitening.around(points).whitened(points), self._depths == 0
        largest = _LARGEST_RESIDUAL * max(self._noise_sd, _TAIL_NOISE)
        squares = np.clip(residuals**2, 1e-6, largest**2)
        model = GammaRegressor(alpha=_NOISE_MODEL_PENALTY / plausible.sum())
        model.fit(z[plausible], squares[plausible])
        return np.minimum(model.predict(z), self._noise_sd**2 + _LARGEST_EXTRA_VARIANCE)
