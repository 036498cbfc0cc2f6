"""One Gaussian process for all outputs of a solver: one kernel, and many right-hand sides."""

from typing import NamedTuple, Self

import numpy as np

from pymc_ada.surrogates.additive_kernel import AdditiveKernel, likeliest_kernel
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.surrogates.whitening import Whitening

_NEGLIGIBLE = 1e-3  # In sds of the noise. A component that varies less moves no likelihood.
_MOST_COMPONENTS = 256  # A prediction's cost is linear in them.


class Emulator(NamedTuple):
    """y = level + loadings' (linear x + weights k(x)), or its exponential where it `is_log`.

    Here x = coordinates - centre, and k(x) is the `kernel` between x and the rows of `basis`.
    """

    coordinates: InputScales
    centre: np.ndarray
    kernel: AdditiveKernel
    basis: np.ndarray  # (points, d)
    weights: np.ndarray  # (components, points)
    linear: np.ndarray  # (components, d)
    loadings: np.ndarray  # (components, outputs)
    level: np.ndarray
    is_log: np.ndarray
    is_local: bool = False  # Then a part is exp(u.b - |b|^2 / 2), of the projected x and basis.

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The outputs at one row of a `TermInputs`' values."""
        x = self.coordinates(values) - self.centre
        scores = self.linear @ x + self.weights @ self.kernel(x[None], self.basis)[0]
        y = self.level + scores @ self.loadings
        return np.exp(y, out=y, where=self.is_log)


def _components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the principal components that matter, and their loadings."""
    is_wide = values.shape[1] > len(values)
    squares, vectors = np.linalg.eigh(values @ values.T if is_wide else values.T @ values)
    count = np.clip((squares > len(values) * _NEGLIGIBLE**2).sum(), 1, _MOST_COMPONENTS)
    vectors, norms = vectors[:, -count:], np.sqrt(np.maximum(squares[-count:], 1e-300))
    if is_wide:
        return vectors * norms, vectors.T @ values / norms[:, None]
    return values @ vectors, vectors.T


class OutputProcess:
    """`values` are outputs, or their logs, and `units` the change in each that a fit may miss.

    Its `kernel`, like the `start`, is in the coordinates of the `whitening`.
    """

    def __init__(
        self,
        own: InputScales,
        whitening: Whitening,
        inputs: np.ndarray,
        values: np.ndarray,
        units: np.ndarray,
        is_log: np.ndarray,
        start: AdditiveKernel,
    ) -> None:
        self._own, self._whitening, self._inputs = own, whitening, inputs
        points, mean = whitening.whitened(inputs), values.mean(0)
        scores, loadings = _components((values - mean) / units)
        self.kernel = likeliest_kernel(points, scores, start)
        self.kriging = kriging = self.kernel.kriging(points)
        residuals = kriging.residuals(scores)
        self._signal = float((residuals**2).sum()) / kriging.degrees
        trend, loadings = kriging.trend(scores), loadings * units
        self.emulator = Emulator(
            own,
            whitening.centre,
            self.kernel.after(whitening.whitener),
            inputs - whitening.centre,
            kriging.weights(residuals).T,
            trend[:-1].T @ whitening.whitener,
            loadings,
            mean + trend[-1] @ loadings,
            is_log,
        )

    def refitted(self, values: np.ndarray, units: np.ndarray, is_log: np.ndarray) -> Self:
        """Fit other values at the same inputs, starting from this kernel."""
        design = self._own, self._whitening, self._inputs
        return type(self)(*design, values, units, is_log, self.kernel)

    @property
    def jitter(self) -> float:
        """The part of `variances` that no further call would lower."""
        return self._signal * self.kriging.nugget

    def _placed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whiten rows of `TermInputs.values`, and correlate them with the calls."""
        points = self._whitening.whitened(self._own(values))
        return points, self.kernel(points, self.kriging.points)

    def unit_variances(self, values: np.ndarray) -> np.ndarray:
        """Predict the variance at each row of `TermInputs.values`, for a signal of variance 1."""
        return self.kriging.variances(*self._placed(values))

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Predict the variance at each row, summed over the outputs in their units."""
        return self._signal * self.unit_variances(values)

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """The same, between any two of those rows."""
        points, cross = self._placed(values)
        return self._signal * self.kriging.covariance(points, cross, self.kernel(points, points))
