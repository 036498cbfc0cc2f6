"""The surrogate posterior of a model with one surrogate for each term, and its gradient."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import jit
from pymc_ada.compiler.tape import Tape, backward, forward
from pymc_ada.surrogates.adapters import Surrogate
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.surrogates.term_prediction import Terms, TermSurrogate, pack, predict_terms
from pymc_ada.surrogates.whitening import Whitening

_FAR_OUTSIDE = 1.5  # Times an ellipsoid. With many terms, one is often just outside its own.


class TapeDensity(NamedTuple):
    """A surrogate posterior as a kernel takes it."""

    prior: Tape
    inputs: Tape
    terms: Terms
    one: np.ndarray


@jit
def log_density(
    density: TapeDensity, point: np.ndarray, gradient: np.ndarray
) -> tuple[float, float]:
    """The log prior and the surrogate. Writes the gradient of their sum."""
    prior, inputs = density.prior, density.inputs
    forward(prior, point)
    forward(inputs, point)
    total = predict_terms(density.terms, inputs.slots, inputs.outputs)
    for j in range(len(gradient)):
        gradient[j] = 0.0
    backward(prior, density.one, gradient)
    backward(inputs, density.terms.slopes, gradient)
    return prior.slots[prior.outputs[0]], total


@cached_kernel
def _log_density(
    density: TapeDensity, point: np.ndarray, gradient: np.ndarray
) -> tuple[float, float]:
    return log_density(density, point, gradient)


@cached_kernel
def _predict(terms: Terms, values: np.ndarray, places: np.ndarray) -> float:
    return predict_terms(terms, values, places)


class Evaluated(NamedTuple):
    log_density: float  # Never NaN.
    log_prior: float
    surrogate: float  # NaN if any term lies outside its data.
    gradient: np.ndarray


class TermPosterior:
    """`processes` are those that the surrogates were made from, if any."""

    whitening: Whitening  # Set once there are draws.

    def __init__(
        self,
        inputs: TermInputs,
        surrogates: Sequence[TermSurrogate],
        processes: Sequence[GaussianProcess] = (),
    ) -> None:
        assert inputs.prior is not None
        self.inputs, self._surrogates, self.processes = inputs, surrogates, list(processes)
        used = np.unique(np.concatenate([s.coordinates.rows for s in surrogates]))
        renumbered = [
            s._replace(
                coordinates=s.coordinates._replace(rows=used.searchsorted(s.coordinates.rows))
            )
            for s in surrogates
        ]
        self._prior, self._function = inputs.prior, inputs.function.select(used)
        self._terms, self._places = pack(renumbered, len(used)), np.arange(len(used))
        self.compiled: TapeDensity | None = None
        if isinstance(self._prior, Tape) and isinstance(self._function, Tape):
            self.compiled = TapeDensity(self._prior, self._function, self._terms, np.ones(1))

    @property
    def surrogate(self) -> Surrogate:
        return Surrogate(lambda point: self.predict(point[None])[0], self.predict, self._sd)

    def __call__(self, point: np.ndarray) -> Evaluated:
        gradient = np.zeros(len(point))
        if self.compiled:
            log_prior, value = _log_density(self.compiled, np.array(point), gradient)
        else:
            log_prior, value = self._prior(point)[0], self._at(point)
            if math.isfinite(log_prior + value):
                gradient += self._prior.pullback(point, np.ones(1))
                gradient += self._function.pullback(point, self._terms.slopes)
        if not math.isfinite(log_prior + value):
            return Evaluated(-math.inf, -math.inf, math.nan, gradient)
        trusted = value if self._terms.radii.max() <= 1 else math.nan
        return Evaluated(log_prior + value, log_prior, trusted, gradient)

    def _at(self, point: np.ndarray) -> float:
        return _predict(self._terms, self._function(point), self._places)

    def at_each(self, points: np.ndarray) -> np.ndarray:
        """As for a `SurrogatePosterior`."""
        return np.array([self(point)[:3] for point in points])

    def is_outside(self, point: np.ndarray) -> bool:
        self._at(point)
        return bool(self._terms.radii.max() > _FAR_OUTSIDE)

    def by_term(self, points: np.ndarray) -> np.ndarray:
        table = np.empty((len(points), len(self._surrogates)))
        for k, point in enumerate(points):
            self._at(point)
            table[k] = self._terms.values
        return table

    def sd_by_term(self, points: np.ndarray) -> np.ndarray:
        values, pairs = self.inputs.values(points), zip(self._surrogates, self.processes)
        return np.column_stack([process._sd(s.coordinates(values)) for s, process in pairs])

    def _sd(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.sd_by_term(points), axis=1)

    def predict(self, X: np.ndarray, return_std: bool = False) -> np.ndarray:
        """The sum over the terms at each row of `X`, like `GaussianProcess.predict`."""
        points = np.asarray(X, float)
        mean = self.by_term(points).sum(1)
        return np.array([mean, self._sd(points)]) if return_std else mean
