"""Kriging with a linear mean, for one matrix of correlations and many right-hand sides."""

import numpy as np
import scipy.linalg


def _features(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


class Kriging:
    """The values at the `points` have those `correlations`, and the `nugget` as their noise.

    Raises `LinAlgError` if the nugget is too small for a factorisation.
    """

    def __init__(self, points: np.ndarray, correlations: np.ndarray, nugget: float) -> None:
        self.points, self.nugget = points, nugget
        matrix = np.array(correlations)
        matrix.flat[:: len(points) + 1] += nugget
        factor = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
        self._whitener = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        self._trend, triangle = np.linalg.qr(self._whitener @ _features(points))
        self._to_trend = np.linalg.pinv(triangle)
        diagonals = np.append(np.diag(factor), np.abs(np.diag(triangle)))
        self.half_log_determinant = float(np.log(diagonals + 1e-300).sum())
        self.degrees = len(points) - len(triangle)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Whiten the values, and take their trend away."""
        whitened = self._whitener @ values
        return whitened - self._trend @ (self._trend.T @ whitened)

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        """Return the weights of the kernel at each point, from the values' `residuals`."""
        return self._whitener.T @ residuals

    def trend(self, values: np.ndarray) -> np.ndarray:
        return self._to_trend @ (self._trend.T @ (self._whitener @ values))

    def precision(self) -> np.ndarray:
        """Return the matrix that turns values into their `weights`."""
        trend = self._whitener.T @ self._trend
        return self._whitener.T @ self._whitener - trend @ trend.T

    def held_out_errors(self, values: np.ndarray) -> np.ndarray:
        """Return the leave-one-out errors: each value less its prediction from all the others."""
        precision = self.precision()
        return precision @ values / np.maximum(np.diag(precision), 1e-300)[:, None]

    def errors_by_scale(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean held-out error of each column if it is learnt as it is, and if as its log."""
        both = np.hstack([y, np.log(np.where((y > 0).all(0), y, 1.0))])
        plain, logs = np.hsplit(self.held_out_errors(both - both[0]), 2)
        return np.abs(plain).mean(0), np.abs(y * np.expm1(np.minimum(-logs, 50))).mean(0)

    def _roots(self, points: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The roots of the covariance that the calls explain, and that the trend's error adds."""
        whitened = cross @ self._whitener.T
        return whitened, _features(points) @ self._to_trend - whitened @ self._trend

    def variances(self, points: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """Predict the variances at other points, whose correlations with its own are `cross`."""
        known, missed = self._roots(points, cross)
        return np.maximum(1 - (known**2).sum(1), 0.0) + (missed**2).sum(1) + self.nugget

    def covariance(self, points: np.ndarray, cross: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Predict the covariance of such points, which have the correlations `among` them."""
        known, missed = self._roots(points, cross)
        return among + self.nugget * np.eye(len(points)) - known @ known.T + missed @ missed.T
