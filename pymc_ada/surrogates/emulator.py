"""One Gaussian process for all outputs of a solver: one kernel, and many right-hand sides."""

import functools
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
import scipy.optimize

from pymc_ada.surrogates.hyperparameters import correlation, decay
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.whitening import Whitening

_LENGTHS = (1.0, 90.0)  # In posterior sds. Beyond, a kernel is noise or a polynomial.
_NUGGETS = (1e-10, 1.0)  # Of the signal's variance: from what a factorisation bears, to pure noise.
_JITTER_NUGGET = 0.01  # A start from which jitter is taken for a nugget, and not for short lengths.
_JITTER_GAP = 0.5  # In log-likelihood for each point. On a smooth solver, that start is far lower.
_FIRST_LENGTH, _FIRST_NUGGET = 3.0, 1e-6  # The former times sqrt(d), as points lie further apart.
_LOG_LENGTH_SD = 1.0  # Of a prior about their mean. A few points cannot tell many lengths apart.
_KERNEL_POINTS = (250, 4)  # a + b d, to fit the kernel, whose cost is their cube.
_NEGLIGIBLE = 1e-3  # In sds of the noise. A component that varies less moves no likelihood.
_MOST_COMPONENTS = 256  # A prediction's cost is linear in them.
_METRIC_POWER = 0.3  # 0.5 would equalise the slopes, but a weak direction can bend as much as any.
_LEAST_SLOPE = 1e-6  # Of the metric's largest eigenvalue, so that no direction is lost.
_STOPPING = {"maxfun": 30, "ftol": 1e-4}  # A rough optimum predicts about as well.


_correlation = functools.partial(correlation, is_rational=True)


class Emulator(NamedTuple):
    """y = level + loadings' (linear u + weights k(u)), or its exponential where it `is_log`.

    Here u = projection (coordinates - centre), and k(u) are rational quadratics around the rows of
    `basis`.
    """

    coordinates: InputScales
    centre: np.ndarray
    projection: np.ndarray  # (d, d)
    basis: np.ndarray  # (points, d)
    weights: np.ndarray  # (components, points)
    linear: np.ndarray  # (components, d)
    loadings: np.ndarray  # (components, outputs)
    level: np.ndarray
    is_log: np.ndarray
    is_local: bool = False  # Then k(u) is exp(u.b - |b|^2 / 2), as an ascent has it.

    def whitened(self, values: np.ndarray) -> np.ndarray:
        return (self.coordinates(values) - self.centre) @ self.projection.T

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The outputs at one row of a `TermInputs`' values."""
        u = self.whitened(values)
        scores = self.linear @ u + self.weights @ _correlation(u[None], self.basis)[0]
        y = self.level + scores @ self.loadings
        return np.exp(y, out=y, where=self.is_log)


def _features(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


class Kriging:
    """Kriging with a linear mean and a signal of variance 1. `points` are in length scales."""

    def __init__(self, points: np.ndarray, nugget: float) -> None:
        self.points, self.nugget, self.kernel = points, nugget, _correlation(points, points)
        factor = scipy.linalg.cholesky(self.kernel + nugget * np.eye(len(points)), lower=True)
        self._whitener = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        self._trend, triangle = np.linalg.qr(self._whitener @ _features(points))
        self._to_trend = np.linalg.pinv(triangle)
        diagonals = np.append(np.diag(factor), np.abs(np.diag(triangle)))
        self.half_log_determinant = float(np.log(diagonals + 1e-300).sum())
        self.degrees = len(points) - len(triangle)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Whitened, and less their trend."""
        whitened = self._whitener @ values
        return whitened - self._trend @ (self._trend.T @ whitened)

    def weights(self, values: np.ndarray) -> np.ndarray:
        return self._whitener.T @ self.residuals(values)

    def trend(self, values: np.ndarray) -> np.ndarray:
        return self._to_trend @ (self._trend.T @ (self._whitener @ values))

    def precision(self) -> np.ndarray:
        """The matrix that gives `weights`."""
        root = self._whitener - self._trend @ (self._trend.T @ self._whitener)
        return root.T @ root

    def held_out_errors(self, values: np.ndarray) -> np.ndarray:
        """Return the leave-one-out errors: each value less its prediction from all the others."""
        precision = self.precision()
        return precision @ values / np.maximum(np.diag(precision), 1e-300)[:, None]

    def errors_by_scale(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean held-out error of each column if it is learnt as it is, and if as its log."""
        both = np.hstack([y, np.log(np.where((y > 0).all(0), y, 1.0))])
        plain, logs = np.hsplit(self.held_out_errors(both - both[0]), 2)
        return np.abs(plain).mean(0), np.abs(y * np.expm1(np.minimum(-logs, 50))).mean(0)

    def _parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The roots of the covariance that the calls explain, and that the trend's error adds."""
        whitened = _correlation(points, self.points) @ self._whitener.T
        return whitened, _features(points) @ self._to_trend - whitened @ self._trend

    def variances(self, points: np.ndarray) -> np.ndarray:
        known, missed = self._parts(points)
        return np.maximum(1 - (known**2).sum(1), 0.0) + (missed**2).sum(1) + self.nugget

    def covariance(self, points: np.ndarray) -> np.ndarray:
        known, missed = self._parts(points)
        prior = _correlation(points, points) + self.nugget * np.eye(len(points))
        return prior - known @ known.T + missed @ missed.T


def _loss(logs: np.ndarray, points: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the restricted log-likelihood, with the signal's variance profiled out."""
    scaled, nugget = points * np.exp(-logs[:-1]), np.exp(logs[-1])
    try:
        kriging = Kriging(scaled, nugget)
    except np.linalg.LinAlgError:
        return 1e10, np.zeros_like(logs)
    squares, weights = (kriging.residuals(values) ** 2).sum() + 1e-300, kriging.weights(values)
    slopes = kriging.precision() - kriging.degrees / squares * weights @ weights.T
    nugget_slope = 0.5 * nugget * np.trace(slopes)
    slopes *= decay(kriging.kernel, is_rational=True)
    apart = (logs[:-1] - logs[:-1].mean()) / _LOG_LENGTH_SD
    lengths = slopes.sum(1) @ scaled**2 - (scaled * (slopes @ scaled)).sum(0)
    loss = kriging.half_log_determinant + 0.5 * (kriging.degrees * np.log(squares) + apart @ apart)
    loss += logs[:-1].sum()  # The mean's features are scaled with the lengths.
    gradient = np.append(lengths + apart / _LOG_LENGTH_SD, nugget_slope)
    return loss / len(points), gradient / len(points)


def kernel_rows(points: np.ndarray) -> np.ndarray:
    """Choose evenly spaced rows that suffice to fit a kernel."""
    most = _KERNEL_POINTS[0] + _KERNEL_POINTS[1] * points.shape[1]
    return spaced_rows(len(points), most)


def first_kernel(dim: int) -> np.ndarray:
    """The logs of its lengths, and then of its nugget."""
    return np.log([*[min(_FIRST_LENGTH * np.sqrt(dim), _LENGTHS[1])] * dim, _FIRST_NUGGET])


def _likeliest_kernel(points: np.ndarray, values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Maximise the likelihood from `start`, and from a large nugget if that is about as likely.

    Short lengths can imitate a solver's jitter, and no slope leads from them to a nugget.
    """
    dim = points.shape[1]
    fit = functools.partial(
        scipy.optimize.minimize,
        _loss,
        args=(points, values),
        jac=True,
        method="L-BFGS-B",
        bounds=np.log([*[_LENGTHS] * dim, _NUGGETS]),
        options=dict(_STOPPING),
    )
    best, other = fit(start), np.append(first_kernel(dim)[:-1], np.log(_JITTER_NUGGET))
    if _loss(other, points, values)[0] < best.fun + _JITTER_GAP:
        best = min(best, fit(other), key=lambda found: found.fun)
    return best.x


def kriging_of(points: np.ndarray, kernel: np.ndarray) -> Kriging:
    """More points can need a larger nugget than the kernel was fitted with."""
    nugget = float(np.exp(kernel[-1]))
    while True:
        try:
            return Kriging(points * np.exp(-kernel[:-1]), nugget)
        except np.linalg.LinAlgError:
            nugget *= 10


def _components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the principal components that matter, and their loadings."""
    is_wide = values.shape[1] > len(values)
    squares, vectors = np.linalg.eigh(values @ values.T if is_wide else values.T @ values)
    count = np.clip((squares > len(values) * _NEGLIGIBLE**2).sum(), 1, _MOST_COMPONENTS)
    vectors, norms = vectors[:, -count:], np.sqrt(np.maximum(squares[-count:], 1e-300))
    if is_wide:
        return vectors * norms, vectors.T @ values / norms[:, None]
    return values @ vectors, vectors.T


class OutputProcess:
    """`values` are outputs, or their logs, and `units` the change in each that a fit may miss."""

    def __init__(
        self,
        own: InputScales,
        whitening: Whitening,
        inputs: np.ndarray,
        values: np.ndarray,
        units: np.ndarray,
        is_log: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self._design = own, whitening, inputs
        points, mean = whitening.whitened(inputs), values.mean(0)
        scores, loadings = _components((values - mean) / units)
        rows = kernel_rows(points)
        self.kernel = _likeliest_kernel(points[rows], scores[rows], start)
        self.kriging = kriging = kriging_of(points, self.kernel)
        self._signal = float((kriging.residuals(scores) ** 2).sum()) / kriging.degrees
        trend, loadings = kriging.trend(scores), loadings * units
        self.emulator = Emulator(
            own,
            whitening.centre,
            whitening.whitener * np.exp(-self.kernel[:-1, None]),
            kriging.points,
            kriging.weights(scores).T,
            trend[:-1].T,
            loadings,
            mean + trend[-1] @ loadings,
            is_log,
        )
        del kriging.kernel  # It is as large as the factor, and no prediction needs it.

    def refitted(self, values: np.ndarray, units: np.ndarray, is_log: np.ndarray) -> Self:
        """Fit other values at the same inputs, starting from this kernel."""
        return type(self)(*self._design, values, units, is_log, self.kernel)

    def stretched(self, whitening: Whitening, values: np.ndarray) -> Whitening:
        """The `whitening` of its inputs, followed by M^0.3 at the same volume.

        M is the mean of J'J / trace(J'J) at rows of a `TermInputs`' `values`, where J are the
        outputs' slopes. So a kernel reaches further along directions in which they change little.
        """
        emulator, metric = self.emulator, np.zeros_like(whitening.root)
        points, to_own = emulator.whitened(values), emulator.projection @ whitening.root
        for u, decays in zip(points, decay(_correlation(points, emulator.basis), is_rational=True)):
            slopes = (emulator.linear + emulator.weights * decays @ (emulator.basis - u)) @ to_own
            metric += slopes.T @ slopes / ((slopes**2).sum() + 1e-300)
        sizes, axes = np.linalg.eigh(np.nan_to_num(metric))
        logs = _METRIC_POWER * np.log(np.maximum(sizes, _LEAST_SLOPE * sizes.max() + 1e-300))
        stretch, inverse = (axes * np.exp(k * (logs - logs.mean())) @ axes.T for k in (1, -1))
        return Whitening(whitening.centre, whitening.root @ inverse, stretch @ whitening.whitener)

    @property
    def jitter(self) -> float:
        """The part of `variances` that no further call would lower."""
        return self._signal * self.kriging.nugget

    def unit_variances(self, values: np.ndarray) -> np.ndarray:
        """Predict the variance at each row of `TermInputs.values`, for a signal of variance 1."""
        return self.kriging.variances(self.emulator.whitened(values))

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Predict the variance at each row, summed over the outputs in their units."""
        return self._signal * self.unit_variances(values)

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """The same, between any two of those rows."""
        return self._signal * self.kriging.covariance(self.emulator.whitened(values))
