"""A Gaussian process of a block's outputs around one point, from the calls nearest to it.

In whitened coordinates z its kernel is exp(z.z' / l^2), a prior on the Taylor series there, plus a
free line, or for a log-likelihood a free quadratic. Far calls get a large variance, and so drop out
by themselves. That kernel is the squared exponential times exp(|z|^2 / 2 l^2) at each point, so
values are damped by that factor instead, which keeps the matrix in range.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_ada.surrogates.hyperparameters import correlation
from pymc_ada.surrogates.linear_algebra import quadratic_terms

_LENGTHS = (1.5, 3.0, 6.0, 12.0, 30.0)  # In the region's sds: from wavy to nearly a quadratic.
# The first is for rounding. A larger one lets an exact likelihood's fit go flat short of the mode.
_NUGGETS = (1e-9, 1e-2, 0.1, 1.0, 10.0)
_CALLS_PER_TERM = 2.2  # Of the polynomial, and twice that under noise. Further ones add little.
# Or so many for each parameter. A fit costs their cube, and the last curvature fills in.
_MOST_CALLS, _LEAST_PER_PARAMETER = 400, 4
_FREE_LINE, _FREE_CURVATURE = 1e4, 4.0  # The variances of the polynomial's coefficients.
_FREE_SHAPE = 100.0  # That of a known shape's multiple, which few calls should settle.
_REMAINDER = 1e-3  # Times |z|^6 / l^2: the variance of what is not smooth, such as a kink.
_CLIFF = 100.0  # Times the change of a quartic through the nearest calls. No fit would survive it.


class Kernel(NamedTuple):
    """Places in the lists of lengths and of nuggets."""

    length: int
    nugget: int

    @classmethod
    def first(cls, noisy: bool) -> "Kernel":
        return cls(len(_LENGTHS) // 2, _NUGGETS.index(1.0) * noisy)

    @property
    def is_noisy(self) -> bool:
        return self.nugget > 0

    def with_neighbours(self) -> list["Kernel"]:
        length, nugget = self
        near = [(length + k, nugget) for k in (0, 1, -1)] + [(length, nugget + k) for k in (1, -1)]
        lengths, nuggets = range(len(_LENGTHS)), range(1, len(_NUGGETS)) if nugget else [0]
        return [Kernel(a, b) for a, b in near if a in lengths and b in nuggets]


def shows_curvature(dim: int) -> bool:
    """Say whether a fit may take enough calls for a whole quadratic in so many parameters."""
    return _CALLS_PER_TERM * quadratic_terms(dim) <= _MOST_CALLS


def nearest(z: np.ndarray, is_usable: np.ndarray, is_number: bool, noisy: bool) -> np.ndarray:
    """The rows of whitened points that a fit takes, the nearest first."""
    dim, order = z.shape[1], np.argsort((z**2).sum(1), kind="stable")
    terms = quadratic_terms(dim) if is_number else 2 * (dim + 1)
    wanted = int(_CALLS_PER_TERM * (1 + noisy) * terms) + 8
    return order[is_usable[order]][: min(wanted, max(_MOST_CALLS, _LEAST_PER_PARAMETER * dim))]


def are_cliffs(z: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Mark the calls, of which the nearest comes first, that differ absurdly from that one."""
    changes = np.abs(outputs - outputs[0]).max(1)
    changes /= (1 + (z**2).sum(1)) ** 2
    # A constant beyond a cliff counts once, even if most near calls are there.
    distinct = np.sort(np.unique(outputs.sum(1), return_index=True)[1])[: 4 * z.shape[1] + 4]
    usual = np.quantile(changes[distinct], 0.3, method="lower")
    return changes > _CLIFF * (usual + (1 if outputs.shape[1] == 1 else np.abs(outputs[0]).max()))


def _form(z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return ((z @ matrix) * z).sum(1)


def _damping(z: np.ndarray, length: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((z**2).sum(1) / length**2, 200))


class LocalProcess:
    """A Gaussian process of `outputs`, with a row for each whitened point `z`, the nearest first.

    A log-likelihood has a `curvature`: the prior mean of minus its Hessian. Of the `kernel` and its
    neighbours, the process takes the one that best predicts each near call from the others.
    A `shape` S adds a free multiple of z S z, for a Hessian that may be known up to a factor.
    """

    def __init__(
        self,
        z: np.ndarray,
        outputs: np.ndarray,
        kernel: Kernel,
        curvature: np.ndarray | None,
        shape: np.ndarray | None = None,
    ) -> None:
        self.z, self.level, radii, dim = z, outputs[0], (z**2).sum(1), z.shape[1]
        self._free_curvature = 0.0 if curvature is None else _FREE_CURVATURE
        self._curvature = np.zeros((dim, dim)) if curvature is None else curvature
        self._shape = np.zeros((dim, dim))
        if shape is not None:
            self._shape = np.sqrt(_FREE_SHAPE * dim) * shape / np.linalg.norm(shape)
        y = outputs - self._mean(z)
        closeness = np.exp(-0.5 * radii / max(radii[: dim + 2].max(), 1))
        units, fits = np.sqrt(closeness @ y**2) + 1e-300, []
        for other in kernel.with_neighbours():
            with contextlib.suppress(np.linalg.LinAlgError):
                root, weights, left_out = self._conditioned(y, radii, other)
                misses = np.linalg.norm(left_out / units, axis=1)
                losses = misses if kernel.is_noisy else np.log(misses + 1e-300)
                fits.append((np.nan_to_num(closeness @ losses, nan=np.inf), other, root, weights))
        _, self.kernel, self._inverse_root, self._weights = min(fits, key=lambda fit: fit[0])
        self.length = _LENGTHS[self.kernel.length]

    def _covariance(self, a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
        """Return the covariance of the damped values at two sets of whitened points."""
        dots = a @ b.T
        polynomial = _FREE_LINE * (1 + dots) + self._free_curvature * dots**2
        polynomial += np.outer(_form(a, self._shape), _form(b, self._shape))
        polynomial *= np.outer(_damping(a, length), _damping(b, length))
        return length**4 * correlation(a / length, b / length) + polynomial

    def _conditioned(
        self, y: np.ndarray, radii: np.ndarray, kernel: Kernel
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of the covariance's root, the weights, and the leave-one-out residuals."""
        length = _LENGTHS[kernel.length]
        damping, matrix = _damping(self.z, length), self._covariance(self.z, self.z, length)
        rough = _NUGGETS[kernel.nugget] + _REMAINDER * radii**3 / length**2
        rounding = (1e-12 + 1e-14 * radii) * np.diag(matrix)  # Far calls' distances cancel badly.
        matrix += np.diag(rough * damping**2 + rounding)
        factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
        root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        weights = root.T @ (root @ (y * damping[:, None]))
        return root, weights, weights / ((root**2).sum(0) * damping)[:, None]

    def _mean(self, z: np.ndarray) -> np.ndarray:
        return self.level - 0.5 * _form(z, self._curvature)[:, None]

    def at(self, z: np.ndarray) -> np.ndarray:
        """A row of outputs for each whitened point."""
        damped = self._covariance(z, self.z, self.length) @ self._weights
        return damped / _damping(z, self.length)[:, None] + self._mean(z)

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and minus the Hessian of a log-likelihood, at one whitened point."""
        length, dots, weights = self.length, self.z @ z, self._weights[:, 0]
        smooth = weights * np.exp((dots - (self.z**2).sum(1) / 2) / length**2)
        quadratic = weights * _damping(self.z, length)
        slopes = length**2 * smooth + (_FREE_LINE + 2 * _FREE_CURVATURE * dots) * quadratic
        bends = smooth + 2 * _FREE_CURVATURE * quadratic
        constant = self._curvature - 2 * (quadratic @ _form(self.z, self._shape)) * self._shape
        return slopes @ self.z - constant @ z, constant - (self.z.T * bends) @ self.z

    def expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a, B and W of a solver's y = a + z B + exp(z.z_i / l^2 - |z_i|^2 / 2 l^2) W."""
        line = _FREE_LINE * self._weights * _damping(self.z, self.length)[:, None]
        return self.level + line.sum(0), self.z.T @ line, self.length**4 * self._weights

    def uncertainty(self, z: np.ndarray) -> np.ndarray:
        """The covariance of its errors at whitened points, up to a factor."""
        known = self._covariance(z, self.z, self.length) @ self._inverse_root.T
        damping = _damping(z, self.length)
        return (self._covariance(z, z, self.length) - known @ known.T) / np.outer(damping, damping)
