"""A sparse Hessian from a few differences of the gradient, however many subjects there are."""

from collections.abc import Callable

import numpy as np

from pymc_ada.surrogates.term_inputs import TermInputs

Gradient = Callable[[np.ndarray], np.ndarray]


def prior_gradient(inputs: TermInputs) -> Gradient:
    prior = inputs.prior
    assert prior is not None
    return lambda point: prior.pullback(point, np.ones(1))


def _pattern(inputs: TermInputs, point: np.ndarray) -> np.ndarray:
    gradient, touches = prior_gradient(inputs), inputs.touches.astype(np.float32)
    here = gradient(point)
    moved = np.array([np.abs(gradient(point + s) - here) for s in np.diag(0.01 * inputs.scales)])
    return (moved > 0) | (moved > 0).T | (touches.T @ touches > 0) | np.eye(len(point), dtype=bool)


class SparseHessian:
    """Parameters that meet in no term and no factor of the prior are varied at once.

    Those that meet many others are varied alone, and symmetry gives their rows.
    """

    def __init__(self, inputs: TermInputs, point: np.ndarray) -> None:
        pattern = _pattern(inputs, point)
        degrees = pattern.sum(0)
        self._is_dense = degrees > np.median(degrees) + np.sqrt(len(point))
        self._groups: list[list[int]] = [[axis] for axis in np.flatnonzero(self._is_dense).tolist()]
        self._pattern = pattern & ~(self._is_dense[:, None] & ~self._is_dense)
        reached = [np.ones(len(point), bool) for _ in self._groups]
        for axis in np.flatnonzero(~self._is_dense).tolist():
            rows = self._pattern[:, axis]
            k = next((k for k, taken in enumerate(reached) if not taken[rows].any()), len(reached))
            if k == len(reached):
                self._groups.append([])
                reached.append(np.zeros(len(point), bool))
            self._groups[k].append(axis)
            reached[k] |= rows

    def precision(self, gradient: Gradient, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Minus the Hessian, averaged over the points."""
        matrix, gradients = np.zeros(self._pattern.shape), [gradient(point) for point in points]
        signs = np.resize([1.0, -1.0], len(points))
        for group in self._groups:
            step = np.zeros(len(steps))
            step[group] = steps[group]
            falls = np.array(
                [s * (g - gradient(x + s * step)) for x, g, s in zip(points, gradients, signs)]
            )
            falls = falls[np.isfinite(falls).all(1)]
            fall = falls.sum(0) / max(len(falls), 1)
            matrix[:, group] = self._pattern[:, group] * fall[:, None] / steps[group]
        return np.where(self._pattern & self._pattern.T, 0.5, 1.0) * (matrix + matrix.T)
