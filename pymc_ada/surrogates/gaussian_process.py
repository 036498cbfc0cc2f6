"""The Gaussian-process surrogate of a log-likelihood.

scikit-learn's own has no parametric mean, and docs/benchmarks.md compares their speed.
"""

from typing import Any

import numpy as np
import scipy.linalg
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LassoLarsIC
from sklearn.utils.validation import check_is_fitted, validate_data

from pymc_ada.arguments import flag, share
from pymc_ada.surrogates.hyperparameters import Kernel, correlation, fit_kernel
from pymc_ada.surrogates.linear_algebra import (
    as_triangle,
    one_thread,
    quadratic_features,
    quadratic_terms,
    spaced_rows,
    whitener,
)
from pymc_ada.surrogates.prediction import BASIS_BLOCK, Predictor

_MOST_FEATURES = 64  # A quadratic in so many has over 2,000 coefficients.
_KERNEL_POINTS = (170, 35)  # a + b d, to fit the kernel, whose cost is their cube.


def fewest_points(dim: int) -> int:
    return quadratic_terms(dim) + dim + 5


class GaussianProcess(RegressorMixin, BaseEstimator):
    """A quadratic mean, a squared-exponential kernel and noise, by maximum likelihood.

    The kernel is fitted to a subset of the points. The prediction conditions on all of
    them, through a few hundred basis points when there are more (Snelson and Ghahramani's
    FITC), so its cost does not grow with the data.

    Parameters
    ----------
    drop_lowest
        The share of the lowest values to leave out.
    lasso
        Keep only the terms of the mean that the lasso selects.
    whiten
        Decorrelate the inputs first. Otherwise each is only scaled, as in the paper.
    warm_start
        Start from the kernel of the previous fit.
    regularise
        Fit the kernel by restricted maximum likelihood, with a prior that favours long and
        similar length scales. That is more accurate for a few hundred noisy values.

    Attributes
    ----------
    length_scales_ : array
        In standard deviations of the inputs.
    signal_sd_, noise_sd_ : float
        In units of the values.
    terms_ : array of bool
        Which products of (inputs, 1) the mean holds, by rows of their upper triangle.
    n_samples_fit_ : int
        The number of points used.
    """

    regularise = False  # For an instance that was pickled without the option.
    _basis_blocks = (3, 10)  # One for each input, within these. A prediction is linear in them.
    _is_rational = False  # As for `correlation`.

    def __init__(
        self,
        *,
        drop_lowest: float = 0.1,
        lasso: bool = False,
        whiten: bool = False,
        warm_start: bool = False,
        regularise: bool = False,
    ) -> None:
        self.drop_lowest = drop_lowest
        self.lasso = lasso
        self.whiten = whiten
        self.warm_start = warm_start
        self.regularise = regularise

    def fit(self, X: Any, y: Any, extra_variance: Any = 0.0) -> "GaussianProcess":
        """Fit the process to log-likelihoods.

        Parameters
        ----------
        X : array of shape (points, parameters)
            The points.
        y : array of shape (points,)
            Their log-likelihoods. Those that are not finite are left out.
        extra_variance : float or array
            What to add to the noise variance of each point.

        Returns
        -------
        GaussianProcess
            Itself.
        """
        X, y, extra = self._usable(X, y, extra_variance)
        with one_thread():
            centre, level = X.mean(0), y.mean()
            covariance = np.atleast_2d(np.cov(X.T))
            keep = np.ones_like(covariance) if flag("whiten", self.whiten) else np.eye(len(centre))
            to_unit = whitener(covariance * keep)
            points, y = (X - centre) @ to_unit.T, y - level
            features = quadratic_features(points)
            self.terms_ = np.ones(features.shape[1], bool)
            if flag("lasso", self.lasso):
                self.terms_[:-1] = LassoLarsIC().fit(features[:, :-1], y).coef_ != 0
            features = features[:, self.terms_]

            few = spaced_rows(
                len(y),
                max(_KERNEL_POINTS[0] + _KERNEL_POINTS[1] * len(centre), 2 * features.shape[1]),
            )
            start = getattr(self, "_kernel", None) if self.warm_start else None
            self._kernel: Kernel = fit_kernel(
                points[few],
                features[few],
                y[few],
                extra[few],
                start,
                flag("regularise", self.regularise),
                self._is_rational,
            )
            self.length_scales_ = self._kernel.length_scales
            self.signal_sd_, self.noise_sd_ = np.sqrt(self._kernel[1:])
            self.n_samples_fit_ = len(y)
            self._choose_basis(points / self.length_scales_, extra)
            weights = self._condition(points / self.length_scales_, y, extra)
            self._predictor = self._pack(centre, to_unit, weights, level)
        return self

    def _usable(self, X: Any, y: Any, extra: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        X, y = validate_data(self, X, dtype=float), np.asarray(y, dtype=float)
        if y.shape != (len(X),) or X.shape[1] > _MOST_FEATURES:
            raise ValueError(
                f"X has shape {X.shape} and y {y.shape}: pass one value for each row of X, "
                f"and at most {_MOST_FEATURES} columns."
            )
        finite = np.flatnonzero(np.isfinite(y))
        dropped = int(share("drop_lowest", self.drop_lowest) * len(finite))
        kept = np.sort(finite[np.argsort(y[finite], kind="stable")[dropped:]])
        if len(kept) < fewest_points(X.shape[1]):
            raise ValueError(
                f"y has {len(kept)} usable values, and {X.shape[1]} dimensions need at least "
                f"{fewest_points(X.shape[1])}: pass more."
            )
        return X[kept], y[kept], np.broadcast_to(extra, y.shape)[kept]

    def _choose_basis(self, scaled: np.ndarray, extra: np.ndarray) -> None:
        """Pivoted Cholesky picks each time the point that the ones before explain least."""
        most = BASIS_BLOCK * int(np.clip(scaled.shape[1], *self._basis_blocks))
        candidates = spaced_rows(len(scaled), 3 * most)
        noise = self._kernel.noise_variance
        worth = np.sqrt((1 + noise) / (1 + noise + extra[candidates]))
        matrix = correlation(scaled[candidates], scaled[candidates], self._is_rational)
        matrix *= np.outer(worth, worth)
        negligible = float(np.clip(1e-3 * noise / self._kernel.signal_variance, 1e-10, 1e-3))
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=negligible, lower=True)
        chosen = order[: min(max(rank, 1), most)] - 1
        self._basis = scaled[candidates[chosen]]
        factor = np.tril(factor[: len(chosen), : len(chosen)]) / worth[chosen, None]
        inverse = scipy.linalg.solve_triangular(factor, np.eye(len(chosen)), lower=True)
        self._decorrelate = self.signal_sd_ * inverse.T

    def _design(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Features with standard normal weights, then the mean's; and the variance they miss."""
        basis = correlation(scaled, self._basis, self._is_rational) @ self._decorrelate
        missed = np.maximum(self._kernel.signal_variance - (basis * basis).sum(1), 0.0)
        mean = quadratic_features(scaled * self.length_scales_)[:, self.terms_]
        return np.hstack([basis, mean]), missed

    def _condition(self, scaled: np.ndarray, y: np.ndarray, extra: np.ndarray) -> np.ndarray:
        design, missed = self._design(scaled)
        precision = 1 / np.sqrt(self._kernel.noise_variance + extra + missed)
        design *= precision[:, None]
        normal = design.T @ design
        ridge = 1e-12 * np.diag(normal) + 1e-12
        ridge[: len(self._basis)] += 1.0
        factor = scipy.linalg.cholesky(normal + np.diag(ridge), lower=True)
        self._spread = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
        return scipy.linalg.cho_solve((factor, True), design.T @ (y * precision))

    def _pack(
        self, centre: np.ndarray, to_unit: np.ndarray, weights: np.ndarray, level: float
    ) -> Predictor:
        count, dim = self._basis.shape
        coefficients = np.zeros(len(self.terms_))
        coefficients[self.terms_] = weights[count:]
        coefficients[-1] += level
        scales = np.append(self.length_scales_, 1.0)
        basis_weights = self._decorrelate @ weights[:count]
        rows = np.column_stack([self._basis, -0.5 * (self._basis**2).sum(1), basis_weights])
        blocks = np.pad(rows, [(0, -count % BASIS_BLOCK), (0, 0)]).reshape(-1, BASIS_BLOCK, dim + 2)
        return Predictor(
            centre,
            np.ascontiguousarray(to_unit / self.length_scales_[:, None]),
            as_triangle(coefficients, dim) * np.outer(scales, scales),
            np.ascontiguousarray(blocks.transpose(0, 2, 1)),
            is_rational=self._is_rational,
        )

    def _sd(self, points: np.ndarray) -> np.ndarray:
        design, missed = self._design(self._predictor.scaled(points))
        return np.sqrt(missed + ((design @ self._spread) ** 2).sum(1))

    def _uncertainty(self, points: np.ndarray) -> np.ndarray:
        """The covariance of its errors at the points."""
        design = self._design(scaled := self._predictor.scaled(points))[0]
        basis, spread = design[:, : len(self._basis)], design @ self._spread
        prior = self._kernel.signal_variance * correlation(scaled, scaled, self._is_rational)
        return prior - basis @ basis.T + spread @ spread.T

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the log-likelihood.

        Parameters
        ----------
        X : array of shape (points, parameters)
            The points.
        return_std : bool
            Also give the sd of the prediction, which leaves out the noise.

        Returns
        -------
        array, or a pair of arrays
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        mean = self._predictor.at_each(X)
        return (mean, self._sd(X)) if return_std else mean
