"""Quadratic features, whitening, and the thread limit that all fitting runs under."""

import functools
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """BLAS rounds differently with more threads, and a seed must fix the draws."""
    return _controller().limit(limits=1)


def quadratic_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def quadratic_features(points: np.ndarray) -> np.ndarray:
    """The upper triangle, row by row, of the outer product of (point, 1). The last is 1."""
    extended = np.column_stack([points, np.ones(len(points))])
    rows, columns = np.triu_indices(extended.shape[1])
    return extended[:, rows] * extended[:, columns]


def as_triangle(coefficients: np.ndarray, dim: int) -> np.ndarray:
    triangle = np.zeros((dim + 1, dim + 1))
    triangle[np.triu_indices(dim + 1)] = coefficients
    return triangle


def quadratic_parts(coefficients: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Minus the Hessian, then the gradient and the value at the origin."""
    triangle = as_triangle(coefficients, dim)
    return -(triangle + triangle.T)[:dim, :dim], triangle[:dim, dim], float(triangle[dim, dim])


def leave_one_out(features: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares coefficients, and each value's residual in a fit to all the others."""
    left, scales, right = np.linalg.svd(features, full_matrices=False)
    kept = scales > 1e-8 * scales[0]
    left, projected = left[:, kept], values @ left[:, kept]
    spare = 1 - (left**2).sum(1)
    residuals = np.where(
        spare > 1e-6, (values - left @ projected) / np.maximum(spare, 1e-6), np.inf
    )
    return (projected / scales[kept]) @ right[kept], residuals


def _correlation_power(covariance: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.maximum(values, 1e-14) ** power) @ vectors.T, scale


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W with W covariance W' = I, whose axes stay as near the original ones as can be."""
    inverse_root, scale = _correlation_power(covariance, -0.5)
    return inverse_root / scale


def root(covariance: np.ndarray) -> np.ndarray:
    """The inverse of `whitener`. Unlike a Cholesky factor it exists for a singular matrix."""
    correlation_root, scale = _correlation_power(covariance, 0.5)
    return scale[:, None] * correlation_root


def spaced_rows(count: int, most: int) -> np.ndarray:
    """Choose at `most` so many of `count` rows, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
