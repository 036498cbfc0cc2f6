"""Half a sum of squares, whose roots are the outputs of a network with one hidden layer."""

from typing import NamedTuple

import numpy as np

HIDDEN_UNITS = 16  # Twice as many take twice the time and were no better. Six were far worse.
_FIRST_OUTPUT_SD = 0.01  # It breaks the symmetry, and leaves the first function nearly as it is.


class Network(NamedTuple):
    """|r|^2 / 2 at a point u, where r = outputs (u, 1, sqrt(1 + a^2)) and a = hidden (u, 1).

    Such a unit is a parabola nearby and a kink from afar. With tanh, errors were ten times larger.
    """

    hidden: np.ndarray  # (units, d + 1)
    outputs: np.ndarray  # (d + 1, d + 1 + units). The spare root shapes a ridge lengthwise.

    @classmethod
    def first(cls, dim: int) -> "Network":
        """Make a network that is about |u|^2 / 2, and always the same."""
        rng = np.random.default_rng(0)
        outputs = _FIRST_OUTPUT_SD * rng.standard_normal((dim + 1, dim + 1 + HIDDEN_UNITS))
        outputs[:dim, :dim] += np.eye(dim)
        return cls(rng.standard_normal((HIDDEN_UNITS, dim + 1)) / np.sqrt(dim), outputs)

    @classmethod
    def of(cls, weights: np.ndarray, dim: int) -> "Network":
        """Make the network that has these `weights`."""
        hidden, outputs = np.split(weights, [HIDDEN_UNITS * (dim + 1)])
        return cls(hidden.reshape(-1, dim + 1), outputs.reshape(dim + 1, -1))

    @property
    def weights(self) -> np.ndarray:
        return np.append(self.hidden, self.outputs)

    def _layers(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a, the features (u, 1, sqrt(1 + a^2)) and r, each with a row for each point."""
        inputs = np.column_stack([points, np.ones(len(points))])
        sums = inputs @ self.hidden.T
        features = np.hstack([inputs, np.sqrt(1 + sums**2)])
        return sums, features, features @ self.outputs.T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return 0.5 * (self._layers(points)[2] ** 2).sum(1)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return the slopes of its values in its `weights`, with a row for each point."""
        (sums, features, roots), width = self._layers(points), self.hidden.shape[1]
        slopes = roots @ self.outputs[:, width:] * sums / features[:, width:]
        hidden = slopes[..., None] * features[:, None, :width]
        outputs = roots[..., None] * features[:, None]
        sizes = self.hidden.size, self.outputs.size
        return np.hstack([x.reshape(-1, size) for x, size in zip((hidden, outputs), sizes)])

    def after(self, matrix: np.ndarray, offset: np.ndarray) -> "Network":
        """Return the same function in the coordinates v, where u = matrix v + offset."""
        width = len(offset) + 1
        change = np.vstack([np.column_stack([matrix, offset]), np.eye(width)[-1]])
        outputs = np.hstack([self.outputs[:, :width] @ change, self.outputs[:, width:]])
        return Network(self.hidden @ change, outputs)


NO_NETWORK = Network(np.zeros((0, 0)), np.zeros((0, 0)))
