"""The parameter space divided among several modes."""

from collections.abc import Sequence

import numpy as np

from pymc_ada.surrogates.whitening import Whitening


class Partition:
    """A point belongs to the mode whose normal approximation is highest there."""

    def __init__(self, whitenings: Sequence[Whitening], weights: Sequence[float]) -> None:
        self.whitenings, self.weights = list(whitenings), np.divide(weights, np.sum(weights))
        self.log_volumes = np.array([np.linalg.slogdet(w.root)[1] for w in whitenings])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        radii = np.array([whitening.squared_radii(points) for whitening in self.whitenings])
        return np.argmin(radii.T / 2 + self.log_volumes, axis=-1)
