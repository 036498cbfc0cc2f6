"""Half a sum of squares, whose roots are the outputs of a network with one hidden layer."""

from typing import NamedTuple

import numpy as np

_FEWEST_UNITS = 16  # Twice as many take twice the time and were no better. Six were far worse.
_SPARE_UNITS = 4  # Beyond one for each parameter, which can be skewed in its own way.
_FIRST_OUTPUT_SD = 0.01  # It breaks the symmetry, and leaves the first function nearly as it is.
# Of the units, in sds. A gentle one is a parabola far out, and a steep one fits a change of slope.
_FIRST_SLOPES = 0.03, 1.0


def hidden_units(dim: int) -> int:
    return max(_FEWEST_UNITS, dim + _SPARE_UNITS)


class Network(NamedTuple):
    """g |r|^2 / 2 at a point u, where r = outputs (u, 1, sqrt(1 + a^2)) and a = hidden (u, 1).

    Such a unit is a parabola nearby and a kink from afar. With tanh, errors were ten times larger.
    The factor g = exp(2 asinh(tilt . (u, 1))) stands for the unknown precision of a fit's noise.
    It acts on all roots, which would otherwise take a unit each. The asinh keeps it finite afar.
    """

    hidden: np.ndarray  # (units, d + 1)
    outputs: np.ndarray  # (d + 1, d + 1 + units). The spare root shapes a ridge lengthwise.
    tilt: np.ndarray  # (d + 1,)

    @classmethod
    def first(cls, dim: int) -> "Network":
        """Make a network that is about |u|^2 / 2, and always the same."""
        rng, units = np.random.default_rng(0), hidden_units(dim)
        outputs = _FIRST_OUTPUT_SD * rng.standard_normal((dim + 1, dim + 1 + units))
        outputs[:dim, :dim] += np.eye(dim)
        slopes = np.geomspace(*_FIRST_SLOPES, units)[:, None]
        hidden = slopes * rng.standard_normal((units, dim + 1)) / np.sqrt(dim)
        return cls(hidden, outputs, np.zeros(dim + 1))

    @classmethod
    def of(cls, weights: np.ndarray, dim: int) -> "Network":
        """Make the network that has these `weights`."""
        hidden, outputs, tilt = np.split(weights, [hidden_units(dim) * (dim + 1), -dim - 1])
        return cls(hidden.reshape(-1, dim + 1), outputs.reshape(dim + 1, -1), tilt)

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([layer.ravel() for layer in self])

    def _layers(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a, the features (u, 1, sqrt(1 + a^2)) and r, each with a row for each point."""
        inputs = np.column_stack([points, np.ones(len(points))])
        sums = inputs @ self.hidden.T
        features = np.hstack([inputs, np.sqrt(1 + sums**2)])
        return sums, features, features @ self.outputs.T

    def _factors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g at each point, and the slope of its log in tilt . (u, 1)."""
        sums = points @ self.tilt[:-1] + self.tilt[-1]
        return np.exp(2 * np.arcsinh(sums)), 2 / np.hypot(1, sums)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return 0.5 * self._factors(points)[0] * (self._layers(points)[2] ** 2).sum(1)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return the slopes of its values in its `weights`, with a row for each point."""
        (sums, features, roots), width = self._layers(points), self.hidden.shape[1]
        factors, rates = self._factors(points)
        pulls = factors[:, None] * roots
        by_sum = pulls @ self.outputs[:, width:] * sums / features[:, width:]
        hidden = by_sum[..., None] * features[:, None, :width]
        outputs = pulls[..., None] * features[:, None]
        tilt = (0.5 * rates * (pulls * roots).sum(1))[:, None] * features[:, :width]
        return np.hstack([x.reshape(-1, own.size) for x, own in zip((hidden, outputs, tilt), self)])

    def after(self, matrix: np.ndarray, offset: np.ndarray) -> "Network":
        """Return the same function in the coordinates v, where u = matrix v + offset."""
        width = len(offset) + 1
        change = np.vstack([np.column_stack([matrix, offset]), np.eye(width)[-1]])
        outputs = np.hstack([self.outputs[:, :width] @ change, self.outputs[:, width:]])
        return Network(self.hidden @ change, outputs, self.tilt @ change)


NO_NETWORK = Network(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
