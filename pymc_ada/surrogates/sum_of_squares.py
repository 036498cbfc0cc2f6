"""Fitting an exact log-likelihood as a level, less a `Network`'s half sum of squares.

A thin, bent ridge has steep walls, which a stationary kernel follows only with very many calls. It
is also where a few smooth functions vanish, as a fit's residuals do, and those are easy to learn.

The fit is Levenberg-Marquardt on the normal equations, whose factor also gives its uncertainty.
scipy's `least_squares` has no prior beside a robust loss, and takes an SVD for each step.
"""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.network import Network
from pymc_ada.surrogates.whitening import Whitening

# Of the weights' normal priors: of a unit or the tilt, and of a linear output.
_HIDDEN_PRECISION, _LINEAR_PRECISION = 3.0, 0.01
_OUTPUT_PRECISION = 0.003  # Of a unit's output, times d^2, since more such weights overfit more.
_LINEAR_DEPTH = 10.0  # Errors count as they are down to about this depth, and relatively below it.
_RELEVANT_DEPTH = 30.0  # A call that lies k times as deep counts about a k-th as much.
_HUBER_SDS = 3.0  # Larger errors count linearly. A loss that ignores them keeps its false mass.
_SDS_PER_MEDIAN, _LEAST_SD = 2.0, 0.01  # Of the errors. A smaller one gains nothing.
_STEPS, _FIRST_STEPS = 30, 90  # From an earlier fit, and from the Laplace approximation.
_LEAST_GAIN = 0.1  # In the loss. One weight that moves by an sd changes it by 1.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-3, 1e-10, 1e4, 3.0
_IDLE_DAMPING = 0.01  # Of the mean curvature, for weights that the calls hardly see.


def _compressed(depths: np.ndarray) -> np.ndarray:
    return np.minimum(depths, 0) + _LINEAR_DEPTH * np.log1p(np.maximum(depths, 0) / _LINEAR_DEPTH)


def _huber_ratios(errors: np.ndarray) -> np.ndarray:
    """Return the factors by which a pseudo-Huber loss raises the variances of errors in sds."""
    return np.sqrt(1 + (errors / _HUBER_SDS) ** 2)


def _predicted(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Predict the depths at points z. The first weight is the level's, and the rest a network's."""
    return weights[0] + Network.of(weights[1:], z.shape[1])(z)


def _jacobian(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(z)), Network.of(weights[1:], z.shape[1]).jacobian(z)])


@functools.cache
def _prior(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and precisions of the weights.

    The units' means are those of the first network. Units that shrank to zero would never return.
    """
    first = Network.first(dim)
    means = first._replace(outputs=np.zeros_like(first.outputs))
    precisions = Network.of(np.full_like(first.weights, _HIDDEN_PRECISION), dim)
    precisions.outputs[:, : dim + 1] = _LINEAR_PRECISION
    precisions.outputs[:, dim + 1 :] = _OUTPUT_PRECISION * dim**2
    return np.append(0.0, means.weights), np.append(0.0, precisions.weights)


class _Loss:
    """Minus twice the log posterior of weights near the `start`, whose errors set the noise."""

    def __init__(self, z: np.ndarray, depths: np.ndarray, start: np.ndarray) -> None:
        self._z, self._depths, self._start = z, depths, start
        self._scales = np.sqrt(1 + depths / _RELEVANT_DEPTH)
        errors = self._errors(predicted := _predicted(start, z))
        self._sd = max(_SDS_PER_MEDIAN * float(np.median(np.abs(errors))), _LEAST_SD)
        self._means, self._precisions = _prior(z.shape[1])
        self._at_start = self._value(start, errors)

        sds = self._sd * np.sqrt(_huber_ratios(errors / self._sd))
        compression = 1 + np.maximum(predicted, 0) / _LINEAR_DEPTH
        jacobian = _jacobian(start, z) / (sds * self._scales * compression)[:, None]
        self._gradient = jacobian.T @ (errors / sds) + self._precisions * (start - self._means)
        self._normal = jacobian.T @ jacobian + np.diag(self._precisions)

    def _errors(self, predicted: np.ndarray) -> np.ndarray:
        return (_compressed(predicted) - _compressed(self._depths)) / self._scales

    def _value(self, weights: np.ndarray, errors: np.ndarray) -> float:
        misfit = 2 * _HUBER_SDS**2 * _huber_ratios(errors / self._sd).sum()
        return misfit + self._precisions @ (weights - self._means) ** 2

    def __call__(self, weights: np.ndarray) -> float:
        return self._value(weights, self._errors(_predicted(weights, self._z)))

    def factor(self, damping: float) -> np.ndarray:
        """Return the lower Cholesky factor of the Gauss-Newton matrix, with that damping."""
        sizes = np.diag(self._normal)
        damped = self._normal + damping * np.diag(sizes + _IDLE_DAMPING * sizes.mean())
        return np.linalg.cholesky(damped)

    def step(self, damping: float) -> tuple[np.ndarray, float, float]:
        """Return weights with no higher a loss, the gain, and the damping for the next step."""
        while damping < _MOST_DAMPING:
            step = scipy.linalg.cho_solve((self.factor(damping), True), self._gradient)
            if (gain := self._at_start - self(weights := self._start - step)) > 0:
                return weights, gain, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            damping *= _DAMPING_FACTOR
        return self._start, 0.0, damping


class SumOfSquares:
    """Fits level - network(z) to `values` at points z, which the `whitening` has whitened.

    It goes on from an `earlier` fit, whose whitening may differ.
    """

    network: Network
    level: float

    def __init__(
        self,
        whitening: Whitening,
        z: np.ndarray,
        values: np.ndarray,
        earlier: "SumOfSquares | None" = None,
    ) -> None:
        self._whitening, top, dim = whitening, float(values.max()), z.shape[1]
        weights, damping = np.append(0.0, Network.first(dim).weights), _FIRST_DAMPING
        if earlier:
            old = earlier._whitening
            change = old.whitener @ whitening.root, old.whitened(whitening.centre)
            weights = np.append(top - earlier.level, earlier.network.after(*change).weights)
        for _ in range(_STEPS if earlier else _FIRST_STEPS):
            weights, gain, damping = _Loss(z, top - values, weights).step(damping)
            if gain < _LEAST_GAIN:
                break
        self._weights = weights
        self._factor = _Loss(z, top - values, weights).factor(_LEAST_DAMPING)
        self.network, self.level = Network.of(weights[1:], dim), top - float(weights[0])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.level - self.network(z)

    def error_roots(self, z: np.ndarray) -> np.ndarray:
        """Return R, where R R' is the covariance of its errors by Laplace's approximation."""
        jacobian = _jacobian(self._weights, z).T
        return scipy.linalg.solve_triangular(
            self._factor, jacobian, lower=True, check_finite=False
        ).T


class SquaresProcess(GaussianProcess):
    """A process whose mean can include a `SumOfSquares`, and whose sd then includes that one's.

    Its kernel is a rational quadratic, which follows a tail that is smoother than the peak.
    """

    _is_rational = True
    _basis_blocks = (8, 12)  # That kernel's spectrum falls more slowly.
    _squares: SumOfSquares | None = None

    def fit(self, X: Any, y: Any, extra_variance: Any = 0.0) -> "SquaresProcess":
        """Fit a plain process, as `GaussianProcess.fit` does."""
        super().fit(X, y, extra_variance)
        self._squares = None
        return self

    def fit_with_squares(
        self, whitening: Whitening, z: np.ndarray, values: np.ndarray, extra_variance: np.ndarray
    ) -> None:
        """Fit a sum of squares, and the process to what that leaves, with that `extra_variance`.

        The process must see the deep values too, or its quadratic can rise where they lie.
        """
        squares = SumOfSquares(whitening, z, values, self._squares)
        self.fit(z, values - squares(z), extra_variance)
        centre, projection, quadratic, *_ = self._predictor
        quadratic[-1, -1] += squares.level
        self._squares, self._to_squares = squares, (np.linalg.inv(projection), centre)
        self._predictor = self._predictor._replace(network=squares.network.after(*self._to_squares))

    def _error_roots(self, points: np.ndarray) -> np.ndarray:
        if self._squares is None:
            return np.zeros((len(points), 0))
        matrix, offset = self._to_squares
        return self._squares.error_roots(self._predictor.scaled(points) @ matrix.T + offset)

    def _sd(self, points: np.ndarray) -> np.ndarray:
        return np.hypot(super()._sd(points), np.linalg.norm(self._error_roots(points), axis=1))

    def _uncertainty(self, points: np.ndarray) -> np.ndarray:
        roots = self._error_roots(points)
        return super()._uncertainty(points) + roots @ roots.T
