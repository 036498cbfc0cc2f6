"""Whitened coordinates around a posterior, and normal and Student-t distributions in them."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.native import jit
from pymc_ada.surrogates.linear_algebra import root, whitener


class Whitening(NamedTuple):
    """point = centre + root @ z, where z has unit covariance."""

    centre: np.ndarray
    root: np.ndarray
    whitener: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, covariance: np.ndarray) -> "Whitening":
        matrices = root(covariance), whitener(covariance)
        return cls(np.array(centre, dtype=float), *map(np.ascontiguousarray, matrices))

    @classmethod
    def around(cls, points: np.ndarray) -> "Whitening":
        return cls.of(points.mean(0), np.atleast_2d(np.cov(points.T)))

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    def whitened(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.whitener.T

    def squared_radii(self, points: np.ndarray) -> np.ndarray:
        return (self.whitened(points) ** 2).sum(-1)

    def normal_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.centre + rng.standard_normal((count, len(self.centre))) @ self.root.T

    def student_draws(self, degrees: float, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + normal * np.sqrt(degrees / rng.chisquare(degrees, count))[:, None]

    def log_student(self, degrees: float, points: np.ndarray) -> np.ndarray:
        """Return the log density of a Student-t with this centre and scale, up to a constant."""
        return -0.5 * (degrees + len(self.centre)) * np.log1p(self.squared_radii(points) / degrees)


@jit
def squared_radius(whitening: Whitening, point: np.ndarray) -> float:
    total = 0.0
    for j in range(len(point)):
        z = 0.0
        for k in range(len(point)):
            z += whitening.whitener[j, k] * (point[k] - whitening.centre[k])
        total += z * z
    return total


@jit
def log_student(squared_radius: float, degrees: float, dim: int) -> float:
    return -0.5 * (degrees + dim) * math.log1p(squared_radius / degrees)
