"""An emulator's kernel: a sum of rational quadratics, each in a metric that is learnt for it.

A solver's outputs are mostly sums of effects, each of which bends in a few directions, as a planet
or a group of rates has them. One metric must resolve all those directions at once, so the calls
that it needs grow with their total number. Each part of a sum resolves only its own.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import expit, logit, softmax

from pymc_ada.surrogates.kriging import Kriging
from pymc_ada.surrogates.linear_algebra import spaced_rows

_PARTS = 4  # With one, errors were up to eight times larger. Six were no better.
_SPREAD = 0.3  # Of the parts' lengths about their mean, a priori. Equal parts would stay equal.
_PRIOR_PRECISION = 0.25  # Times d, of each entry of a part's matrix. It may double any length.
_LENGTHS = (1.0, 90.0)  # Of a fit's start, in sds. Beyond, a kernel is noise or a polynomial.
_LEAST_NUGGET = 1e-10  # Of the signal's variance. A factorisation bears no less.
_JITTER_NUGGET = 0.01  # A start from which jitter is taken for a nugget, and not for short lengths.
_JITTER_GAP = 0.5  # In log-likelihood for each point. On a smooth solver, that start is far lower.
_FIRST_LENGTH, _FIRST_NUGGET = 3.0, 1e-6  # The former times sqrt(d), as points lie further apart.
_MOST_POINTS = 1000  # A fit costs their cube. With 400, errors on 29 inputs were twice as large.
_BLOCK_ENTRIES = 2**16  # They stay in the cache, which halves the time of a fit.
_STOPPING = {"maxfun": 25, "ftol": 1e-4}  # The next round's fit goes on from there.


def _usual_parts(dim: int) -> np.ndarray:
    """Return matrices A that differ from one another, and whose A'A average to the identity."""
    signs = np.random.default_rng(0).choice([-1, 1], (_PARTS // 2, 1, dim))
    return (1 + _SPREAD * np.vstack([signs, -signs])) * np.eye(dim) / np.hypot(1, _SPREAD)


class AdditiveKernel(NamedTuple):
    """k(a, b) is the sum over the parts of share (1 + |projection (a - b)|^2 / 4)^-2."""

    projections: np.ndarray  # (parts, d, d)
    shares: np.ndarray  # They sum to 1.
    nugget: float

    @classmethod
    def first(cls, dim: int, nugget: float = _FIRST_NUGGET) -> "AdditiveKernel":
        """Guess a kernel for points that the posterior has whitened."""
        length = min(_FIRST_LENGTH * np.sqrt(dim), _LENGTHS[1])
        return cls(_usual_parts(dim) / length, np.full(_PARTS, 1 / _PARTS), nugget)

    def after(self, matrix: np.ndarray) -> "AdditiveKernel":
        """Return the same kernel in the coordinates v, where a = matrix v."""
        return self._replace(projections=self.projections @ matrix)

    def roots(self, a: np.ndarray, b: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of a's rows, with (1 + r^2 / 4)^-1 of the shape (parts, rows, len(b))."""
        u, v = self.projections @ a.T, self.projections @ b.T
        squares = [(x * x).sum(1, keepdims=True) / 4 for x in (u, v)]
        left = np.hstack([u, 1 + squares[0], np.ones_like(squares[0])]).swapaxes(1, 2)
        right = np.hstack([-v / 2, np.ones_like(squares[1]), squares[1]])
        size = 1 + _BLOCK_ENTRIES // (len(self.shares) * len(b))
        for rows in (slice(first, first + size) for first in range(0, len(a), size)):
            bases = left[:, rows] @ right
            yield rows, np.reciprocal(np.maximum(bases, 1.0, out=bases), out=bases)

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        out = np.empty((len(a), len(b)))
        for rows, roots in self.roots(a, b):
            out[rows] = np.tensordot(self.shares, np.square(roots, out=roots), 1)
        return out

    def kriging(self, points: np.ndarray) -> Kriging:
        """Factorise it at the points. More can need a larger nugget than it was fitted with."""
        correlations, nugget = self(points, points), self.nugget
        while True:
            try:
                return Kriging(points, correlations, nugget)
            except np.linalg.LinAlgError:
                nugget *= 10


def _root(metrics: np.ndarray, least: float = 0.0, most: float = np.inf) -> np.ndarray:
    """Return the symmetric square roots of the matrices, with eigenvalues clipped to that range."""
    sizes, axes = np.linalg.eigh(metrics)
    roots = np.clip(np.sqrt(np.maximum(sizes, 0.0)), least, most)
    return axes * roots[..., None, :] @ np.swapaxes(axes, -1, -2)


def _slopes(
    kernel: AdditiveKernel, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate sum(weights * kernel(points, points)) / 2 in the projections and log shares."""
    moments, sums = np.zeros_like(kernel.projections), np.zeros(len(kernel.shares))
    for rows, roots in kernel.roots(points, points):
        pulls, own = roots * roots * weights[rows], points[rows]
        sums += pulls.sum((1, 2))
        pulls *= roots
        moments += own.T @ (pulls @ points - pulls.sum(2, keepdims=True) * own)
    return kernel.shares[:, None, None] * kernel.projections @ moments, kernel.shares * sums / 2


class _Loss:
    """Minus the log posterior of kernels near the `start`, for each point, and its gradient.

    The likelihood is restricted, with the signal's variance profiled out. The parameters are each
    part's matrix relative to the start's mean metric, the shares' logs and the nugget's logit.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, start: AdditiveKernel) -> None:
        metrics = np.swapaxes(start.projections, 1, 2) @ start.projections
        self._mean = _root(metrics.mean(0), 1 / _LENGTHS[1], 1 / _LENGTHS[0])
        self._points, self._values, dim = points, values, points.shape[1]
        inverse = np.linalg.inv(self._mean)
        parts = _root(inverse @ metrics @ inverse, most=np.sqrt(_PARTS))
        logs, odds = np.log(start.shares), logit(min(start.nugget, 0.5))
        self.start = np.concatenate([parts.ravel(), logs - logs.mean(), [odds]])
        self._usual = np.append(_usual_parts(dim), np.zeros(_PARTS + 1))
        self._precisions = np.repeat([_PRIOR_PRECISION * dim, 1.0, 0.0], [parts.size, _PARTS, 1])

    def kernel(self, parameters: np.ndarray) -> AdditiveKernel:
        parts, logs, [odds] = np.split(parameters, [-_PARTS - 1, -1])
        projections = parts.reshape(_PARTS, *self._mean.shape) @ self._mean
        return AdditiveKernel(projections, softmax(logs), _LEAST_NUGGET + expit(odds))

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        points, values, kernel = self._points, self._values, self.kernel(parameters)
        try:
            kriging = Kriging(points, kernel(points, points), kernel.nugget)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros_like(parameters)
        residuals = kriging.residuals(values)
        squares, weights = (residuals**2).sum() + 1e-300, kriging.weights(residuals)
        slopes = kriging.precision()
        slopes -= kriging.degrees / squares * weights @ weights.T
        by_part, by_share = _slopes(kernel, points, slopes)
        by_share -= kernel.shares * by_share.sum()
        by_nugget = 0.5 * np.trace(slopes) * expit(parameters[-1]) * expit(-parameters[-1])
        gradient = np.concatenate([(by_part @ self._mean).ravel(), by_share, [by_nugget]])
        loss = kriging.half_log_determinant + 0.5 * kriging.degrees * np.log(squares)
        pull = self._precisions * (gaps := parameters - self._usual)
        return (loss + 0.5 * pull @ gaps) / len(points), (gradient + pull) / len(points)

    def minimised(self) -> tuple[float, AdditiveKernel]:
        found = scipy.optimize.minimize(
            self, self.start, jac=True, method="L-BFGS-B", options=dict(_STOPPING)
        )
        return found.fun, self.kernel(found.x)


def likeliest_kernel(
    points: np.ndarray, values: np.ndarray, start: AdditiveKernel
) -> AdditiveKernel:
    """Fit a kernel from `start`, and from a large nugget if that is about as likely.

    Short lengths can imitate a solver's jitter, and no slope leads from them to a nugget.
    """
    rows = spaced_rows(len(points), _MOST_POINTS)
    loss_near = functools.partial(_Loss, points[rows], values[rows])
    best = loss_near(start).minimised()
    other = loss_near(AdditiveKernel.first(points.shape[1], _JITTER_NUGGET))
    if other(other.start)[0] < best[0] + _JITTER_GAP:
        best = min(best, other.minimised(), key=lambda found: found[0])
    return best[1]
