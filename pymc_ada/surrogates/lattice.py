"""Parameters that are whole numbers.

A sampler moves them as real numbers, and the model sees them rounded. So the posterior is a
staircase, but calls lie on a lattice, through which a surrogate can be smooth.
"""

import numpy as np


def rounded(points: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
    """The same array if there are no whole numbers."""
    return np.where(is_integer, np.rint(points), points) if is_integer.any() else points


def on_lattice(
    points: np.ndarray,
    is_integer: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Rounded, with `rng` at random. The others move along, as the `covariance` has it."""
    if not is_integer.any():
        return points
    own, shifts = covariance[is_integer], rng.uniform(-0.5, 0.5, points.shape) if rng else 0.0
    slopes, goals = np.linalg.lstsq(own[:, is_integer], own)[0], np.rint(points + shifts)
    return np.where(is_integer, goals, points + (goals - points)[..., is_integer] @ slopes)


def spanning_lattice(covariance: np.ndarray, is_integer: np.ndarray, least_sd: float) -> np.ndarray:
    """Stretched along each whole number's regression line, until that has the `least_sd`."""
    for k in np.flatnonzero(is_integer):
        line = covariance[k] / covariance[k, k]
        covariance = covariance + max(least_sd**2 - covariance[k, k], 0.0) * np.outer(line, line)
    return covariance
