"""A Gaussian process of the log-likelihood around one point, from the calls nearest to it.

In whitened coordinates z its kernel is exp(z.z' / l^2), a prior on the Taylor series there, plus a
free quadratic. Far calls get a large variance, and so drop out by themselves. That kernel is the
squared exponential times exp(|z|^2 / 2 l^2) at each point, so values are damped by that factor
instead, which keeps the matrix in range.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_ada.surrogates.declared_scale import Region, declared
from pymc_ada.surrogates.hyperparameters import correlation
from pymc_ada.surrogates.linear_algebra import quadratic_terms

_LENGTHS = (1.5, 3.0, 6.0, 12.0, 30.0)  # In the region's sds: from wavy to nearly a quadratic.
# The first is for rounding. A larger one lets an exact likelihood's fit go flat short of the mode.
_NUGGETS = (1e-9, 1e-2, 0.1, 1.0, 10.0)
_CALLS_PER_TERM = 2.2  # Of the quadratic, and twice that under noise. Further ones add little.
# Or so many for each parameter. A fit costs their cube, and the last curvature fills in.
_MOST_CALLS, _LEAST_PER_PARAMETER = 400, 4
_FREE_LINE, _FREE_CURVATURE = 1e4, 4.0  # The variances of the quadratic's coefficients.
_REMAINDER = 1e-3  # Times |z|^6 / l^2: the variance of what is not smooth, such as a kink.
_CLIFF = 100.0  # Times the fall of a quartic through the nearest calls. No fit would survive it.


class Kernel(NamedTuple):
    """Places in the lists of lengths and of nuggets."""

    length: int
    nugget: int

    @classmethod
    def first(cls, noisy: bool) -> "Kernel":
        return cls(len(_LENGTHS) // 2, _NUGGETS.index(1.0) * noisy)

    def with_neighbours(self, noisy: bool) -> list["Kernel"]:
        length, nugget = self
        near = [(length + k, nugget) for k in (0, 1, -1)] + [(length, nugget + k) for k in (1, -1)]
        lengths, nuggets = range(len(_LENGTHS)), range(1, len(_NUGGETS)) if noisy else [0]
        return [Kernel(a, b) for a, b in near if a in lengths and b in nuggets]


def _damping(z: np.ndarray, length: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((z**2).sum(1) / length**2, 200))


def _covariance(a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
    """Of the damped values at two sets of whitened points."""
    dots = a @ b.T
    quadratic = _FREE_LINE * (1 + dots) + _FREE_CURVATURE * dots**2
    quadratic *= np.outer(_damping(a, length), _damping(b, length))
    return length**4 * correlation(a / length, b / length) + quadratic


class LocalProcess:
    """It is centred and scaled by the `region`, and needs one finite value among the `logliks`.

    `curvature` is the prior mean of minus the Hessian, in whitened coordinates. Of the `kernel`
    and its neighbours, it takes the one that best predicts each near call from the others.
    """

    def __init__(
        self,
        points: np.ndarray,
        logliks: np.ndarray,
        region: Region,
        curvature: np.ndarray,
        kernel: Kernel,
        noisy: bool,
    ) -> None:
        self._region, self._curvature, dim = region, curvature, points.shape[1]
        z = self.whitened(points)
        radii = (z**2).sum(1)
        order = np.argsort(radii, kind="stable")
        wanted = int(_CALLS_PER_TERM * (1 + noisy) * quadratic_terms(dim)) + 8
        count = min(wanted, max(_MOST_CALLS, _LEAST_PER_PARAMETER * dim))
        rows = order[np.isfinite(logliks[order])][:count]
        self._level = logliks[rows[0]]
        falls = np.abs(logliks[rows] - self._level) / (1 + radii[rows]) ** 2
        # A constant beyond a cliff counts once, even if most near calls are there.
        nearest = np.sort(np.unique(logliks[rows], return_index=True)[1])[: 4 * dim + 4]
        is_cliff = falls > _CLIFF * (1 + np.quantile(falls[nearest], 0.3, method="lower"))
        self.has_failed = ~np.isfinite(logliks)  # Of each call, and also if it fell off a cliff.
        self.has_failed[rows] = is_cliff & (logliks[rows] < self._level)
        rows = rows[~self.has_failed[rows]]
        self._z, radii = z[rows], radii[rows]
        y = logliks[rows] - self._mean(self._z)
        closeness = np.exp(-0.5 * radii / max(radii[: dim + 2].max(), 1))

        fits = []
        for other in kernel.with_neighbours(noisy):
            with contextlib.suppress(np.linalg.LinAlgError):
                root, weights, left_out = self._conditioned(y, radii, other)
                losses = np.abs(left_out) if noisy else np.log(np.abs(left_out) + 1e-300)
                fits.append((np.nan_to_num(closeness @ losses, nan=np.inf), other, root, weights))
        _, self.kernel, self._inverse_root, self._weights = min(fits, key=lambda fit: fit[0])
        self._length = _LENGTHS[self.kernel.length]

    def _conditioned(
        self, y: np.ndarray, radii: np.ndarray, kernel: Kernel
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of the covariance's root, the weights, and the leave-one-out residuals."""
        length = _LENGTHS[kernel.length]
        damping, matrix = _damping(self._z, length), _covariance(self._z, self._z, length)
        rough = _NUGGETS[kernel.nugget] + _REMAINDER * radii**3 / length**2
        rounding = (1e-12 + 1e-14 * radii) * np.diag(matrix)  # Far calls' distances cancel badly.
        matrix += np.diag(rough * damping**2 + rounding)
        factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
        root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        weights = root.T @ (root @ (y * damping))
        return root, weights, weights / ((root**2).sum(0) * damping)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        return self._region.whitening.whitened(declared(points, self._region.is_logit))

    def _mean(self, z: np.ndarray) -> np.ndarray:
        return self._level - 0.5 * ((z @ self._curvature) * z).sum(1)

    def at(self, z: np.ndarray) -> np.ndarray:
        """The log-likelihood at whitened points."""
        damped = _covariance(z, self._z, self._length) @ self._weights
        return damped / _damping(z, self._length) + self._mean(z)

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and minus the Hessian at one whitened point."""
        length, dots, weights = self._length, self._z @ z, self._weights
        smooth = weights * np.exp((dots - (self._z**2).sum(1) / 2) / length**2)
        quadratic = weights * _damping(self._z, length)
        slopes = length**2 * smooth + (_FREE_LINE + 2 * _FREE_CURVATURE * dots) * quadratic
        bends = smooth + 2 * _FREE_CURVATURE * quadratic
        curvature = self._curvature - (self._z.T * bends) @ self._z
        return slopes @ self._z - self._curvature @ z, curvature

    def least_known(self, points: np.ndarray, count: int) -> np.ndarray:
        """The first point, and `count` more, each the least certain given those before it."""
        z, length = self.whitened(points), self._length
        known, damping = _covariance(z, self._z, length) @ self._inverse_root.T, _damping(z, length)
        covariance = (_covariance(z, z, length) - known @ known.T) / np.outer(damping, damping)
        chosen = [0]
        for _ in range(min(count, len(points) - 1)):
            column = covariance[chosen[-1]].copy()
            covariance -= np.outer(column, column) / (abs(column[chosen[-1]]) + _NUGGETS[0])
            variances = np.diag(covariance).copy()
            variances[chosen] = -math.inf
            chosen.append(int(np.argmax(variances)))
        return points[chosen]
