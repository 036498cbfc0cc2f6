"""The mass matrix of a Hamiltonian move, as a sparse Cholesky factor.

Subjects meet only through the few parameters that they share. With those last, the factor is as
sparse as the matrix, so a step takes time in proportion to the subjects.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_ada.compiler.native import jit


class Factor(NamedTuple):
    """Lower triangular, for the parameters in `order`; by rows, and without its diagonal."""

    order: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    inverse_diagonal: np.ndarray
    work: np.ndarray


class Metric(NamedTuple):
    factor: Factor
    root: np.ndarray  # Times a standard normal vector, a draw with the inverse as its covariance.

    @classmethod
    def of(cls, precision: np.ndarray) -> "Metric":
        """Factorise a precision matrix, or raise LinAlgError if it is not positive definite."""
        order = np.argsort(np.count_nonzero(precision, axis=1), kind="stable")
        lower = np.linalg.cholesky(precision[np.ix_(order, order)])
        rows, columns = np.nonzero(np.tril(lower, -1))
        starts, root = rows.searchsorted(np.arange(len(order) + 1)), np.empty_like(lower)
        root[order] = scipy.linalg.lapack.dtrtri(lower, lower=True)[0].T
        places = order.astype(np.uint32), starts.astype(np.uint32), columns.astype(np.uint32)
        numbers = lower[rows, columns], 1 / np.diag(lower), np.zeros(len(order))
        return cls(Factor(*places, *numbers), root)

    @property
    def variances(self) -> np.ndarray:
        return (self.root**2).sum(1)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.factor.inverse_diagonal).sum())


@jit
def kick(factor: Factor, gradient: np.ndarray, step: float, momentum: np.ndarray) -> None:
    """momentum += step * gradient @ root"""
    for row in range(len(momentum)):
        rest = gradient[factor.order[row]]
        for k in range(factor.starts[row], factor.starts[row + 1]):
            rest -= factor.values[k] * factor.work[factor.columns[k]]
        factor.work[row] = rest * factor.inverse_diagonal[row]
        momentum[row] += step * factor.work[row]


@jit
def drift(factor: Factor, momentum: np.ndarray, step: float, point: np.ndarray) -> None:
    """point += step * root @ momentum"""
    for row in range(len(point)):
        factor.work[row] = momentum[row]
    for row in range(len(point) - 1, -1, -1):
        velocity = factor.work[row] * factor.inverse_diagonal[row]
        point[factor.order[row]] += step * velocity
        for k in range(factor.starts[row], factor.starts[row + 1]):
            factor.work[factor.columns[k]] -= factor.values[k] * velocity
