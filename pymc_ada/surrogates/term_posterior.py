"""The surrogate posterior of a model with one surrogate for each term, and its gradient.

The surrogate of a term with solvers is its exact head, on emulators of their outputs.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import jit, jit_or_python
from pymc_ada.compiler.tape import Tape, backward, forward
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.adapters import Surrogate
from pymc_ada.surrogates.angles import Window, is_within
from pymc_ada.surrogates.emulation import Emulators, emulate, pack_emulators, pull_back
from pymc_ada.surrogates.emulator import Emulator, OutputProcess
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.surrogates.term_inputs import Differentiable, TermInputs
from pymc_ada.surrogates.term_prediction import Terms, TermSurrogate, pack, predict_terms
from pymc_ada.surrogates.whitening import Whitening

_FAR_OUTSIDE = 1.5  # Times an ellipsoid. With many terms, one is often just outside its own.
_QUICK_HEAD = 6000  # Operations, as for some hundreds of observations.


class TrainingCalls(NamedTuple):
    """Those that the emulator of one solver was fitted to."""

    points: np.ndarray
    solved: Sequence[Solved]
    log_posteriors: np.ndarray
    weights: np.ndarray  # How much the head changes with each output.
    logs: bool | None  # As `Solvers.need_logs` has it.


class Emulation(NamedTuple):
    """Of the term that has solvers."""

    head: Differentiable  # Of the point, followed by all outputs.
    emulators: Sequence[Emulator]
    processes: Sequence[OutputProcess] = ()  # Those that they were made from, if any.
    calls: Sequence[TrainingCalls] = ()  # Likewise.


class _Head(NamedTuple):
    """An emulation as a kernel takes it. The last two are written to."""

    function: Any
    emulators: Emulators
    term: int
    arguments: np.ndarray
    gradient: np.ndarray


class TapeDensity(NamedTuple):
    """A surrogate posterior as a kernel takes it. Without solvers, its head has no arguments."""

    prior: Tape
    inputs: Tape
    terms: Terms
    head: _Head
    window: Window
    one: np.ndarray


@jit
def log_density(
    density: TapeDensity, point: np.ndarray, gradient: np.ndarray
) -> tuple[float, float]:
    """The log prior and the surrogate. Writes the gradient of their sum."""
    prior, inputs, head, dim = density.prior, density.inputs, density.head, len(point)
    if not is_within(density.window, point):
        return -np.inf, 0.0
    forward(prior, point)
    forward(inputs, point)
    total = predict_terms(density.terms, inputs.slots, inputs.outputs)
    for j in range(dim):
        gradient[j] = 0.0
    if len(head.arguments):
        for j in range(dim):
            head.arguments[j] = point[j]
        emulate(head.emulators, inputs.slots, inputs.outputs, head.arguments[dim:])
        forward(head.function, head.arguments)
        total += head.function.slots[head.function.outputs[0]]
        for j in range(len(head.gradient)):
            head.gradient[j] = 0.0
        backward(head.function, density.one, head.gradient)
        pull_back(head.emulators, head.arguments[dim:], head.gradient[dim:], density.terms.slopes)
        for j in range(dim):
            gradient[j] = head.gradient[j]
    backward(prior, density.one, gradient)
    backward(inputs, density.terms.slopes, gradient)
    return prior.slots[prior.outputs[0]], total


@jit_or_python
def _judged(log_prior: float, value: float, radii: np.ndarray) -> tuple[float, float, float]:
    """The first three of an `Evaluated`."""
    if not abs(log_prior + value) < np.inf:
        return -np.inf, -np.inf, np.nan
    is_inside = True
    for radius in radii:
        is_inside &= radius <= 1
    return log_prior + value, log_prior, value if is_inside else np.nan


@cached_kernel
def _each(density: TapeDensity, points: np.ndarray, gradient: np.ndarray, out: np.ndarray) -> None:
    """The gradient is left at the last point's."""
    for k in range(len(points)):
        log_prior, value = log_density(density, points[k], gradient)
        out[k, 0], out[k, 1], out[k, 2] = _judged(log_prior, value, density.terms.radii)


@cached_kernel
def _predict(
    terms: Terms, emulators: Emulators, values: np.ndarray, places: np.ndarray, outputs: np.ndarray
) -> None:
    predict_terms(terms, values, places)
    if len(outputs):
        emulate(emulators, values, places, outputs)


@cached_kernel
def _pull_back(
    packed: Emulators, outputs: np.ndarray, gradient: np.ndarray, out: np.ndarray
) -> None:
    pull_back(packed, outputs, gradient, out)


class Evaluated(NamedTuple):
    log_density: float  # Never NaN.
    log_prior: float
    surrogate: float  # NaN if any term lies outside its data.
    gradient: np.ndarray


def _renumbered(parts: Sequence[Any], used: np.ndarray) -> list[Any]:
    return [
        p._replace(coordinates=p.coordinates._replace(rows=used.searchsorted(p.coordinates.rows)))
        for p in parts
    ]


def _no_head(function: Differentiable) -> _Head:
    """Of the same types as any other, so that one kernel serves."""
    own, nothing = InputScales.plain(np.zeros(1, int)), np.zeros(0)
    emulator = Emulator.tangent(own, np.zeros(1), np.zeros(1), np.zeros((1, 1)), False)
    return _Head(function, pack_emulators([emulator]), 0, nothing, nothing)


class TermPosterior:
    """`processes` are those that the surrogates were made from, if any."""

    whitening: Whitening  # Set once there are draws.

    def __init__(
        self,
        inputs: TermInputs,
        surrogates: Sequence[TermSurrogate],
        processes: Sequence[GaussianProcess] = (),
        emulation: Emulation | None = None,
    ) -> None:
        assert inputs.prior is not None
        self.inputs, self._surrogates, self.processes = inputs, surrogates, list(processes)
        self.emulation, self._dim = emulation, len(inputs.scales)
        parts: list[Any] = [*surrogates, *(emulation.emulators if emulation else ())]
        used = np.unique(np.concatenate([part.coordinates.rows for part in parts]))
        self._prior, self._function = inputs.prior, inputs.function.select(used)
        self._terms = pack(_renumbered(surrogates, used), len(used))
        self._places, self._head = np.arange(len(used)), _no_head(self._prior)
        if emulation:
            emulators = pack_emulators(_renumbered(emulation.emulators, used))
            work = np.zeros((2, self._dim + emulators.sizes[:, -1].sum()))
            self._head = _Head(emulation.head, emulators, len(surrogates) - 1, *work)
        self.compiled: TapeDensity | None = None
        if isinstance(self._prior, Tape) and isinstance(self._function, Tape):
            if isinstance(self._head.function, Tape):
                parts = [self._prior, self._function, self._terms, self._head]
                self.compiled = TapeDensity(*parts, inputs.window, np.ones(1))  # type: ignore[call-arg]

    @property
    def has_quick_head(self) -> bool:
        """Whether it has solvers, and tens of thousands of values take about a second."""
        is_compiled = self.emulation is not None and self.compiled is not None
        return is_compiled and len(self._head.function.codes) <= _QUICK_HEAD

    @property
    def surrogate(self) -> Surrogate:
        return Surrogate(lambda point: self.predict(point[None])[0], self.predict, self._sd)

    def __call__(self, point: np.ndarray) -> Evaluated:
        gradient, out = np.zeros(len(point)), np.empty((1, 3))
        if self.compiled:
            _each(self.compiled, np.array(point)[None], gradient, out)
            return Evaluated(*out[0].tolist(), gradient)  # type: ignore[call-arg]
        values = self._values(point)
        return Evaluated(*values, self._gradient(point) if values[0] > -math.inf else gradient)

    def _values(self, point: np.ndarray) -> tuple[float, float, float]:
        log_prior = self._prior(point)[0] if is_within(self.inputs.window, point) else -math.inf
        return _judged(log_prior, float(self._at(point).sum()), self._terms.radii)

    def outputs(self, point: np.ndarray) -> np.ndarray:
        """Those of all solvers, until the next call. It also predicts the other terms."""
        head = self._head
        outputs = head.arguments[self._dim :]
        _predict(self._terms, head.emulators, self._function(point), self._places, outputs)
        return outputs

    def _at(self, point: np.ndarray) -> np.ndarray:
        """By term."""
        head = self._head
        if len(self.outputs(point)):
            head.arguments[: self._dim] = point
            self._terms.values[head.term] += head.function(head.arguments)[0]
        return self._terms.values

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        """After `_at`."""
        head, dim, gradient = self._head, self._dim, self._prior.pullback(point, np.ones(1))
        if self.emulation:
            slopes = head.function.pullback(head.arguments, np.ones(1))
            _pull_back(head.emulators, head.arguments[dim:], slopes[dim:], self._terms.slopes)
            gradient += slopes[:dim]
        return gradient + self._function.pullback(point, self._terms.slopes)

    def at_each(self, points: np.ndarray) -> np.ndarray:
        """As for a `SurrogatePosterior`."""
        if not self.compiled:
            return np.array([self._values(point) for point in points])
        out = np.empty((len(points), 3))
        _each(self.compiled, np.array(points, float, order="C"), np.empty(self._dim), out)
        return out

    def is_outside(self, point: np.ndarray) -> bool:
        self.outputs(point)
        return bool(self._terms.radii.max() > _FAR_OUTSIDE)

    def by_term(self, points: np.ndarray) -> np.ndarray:
        table = np.empty((len(points), len(self._surrogates)))
        for k, point in enumerate(points):
            table[k] = self._at(point)
        return table

    def sd_by_term(self, points: np.ndarray) -> np.ndarray:
        values, pairs = self.inputs.values(points), zip(self._surrogates, self.processes)
        sds = [process._sd(s.coordinates(values)) for s, process in pairs]
        if self.emulation:
            sds.append(np.sqrt(sum(p.variances(values) for p in self.emulation.processes)))
        return np.column_stack(sds)

    def _sd(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.sd_by_term(points), axis=1)

    def predict(self, X: np.ndarray, return_std: bool = False) -> np.ndarray:
        """The sum over the terms at each row of `X`, like `GaussianProcess.predict`."""
        points = np.asarray(X, float)
        mean = self.by_term(points).sum(1)
        return np.array([mean, self._sd(points)]) if return_std else mean
