"""The surrogate posterior and its gradient: the exact prior, times a surrogate of each term.

That of a term with solvers is its exact head, on emulators of their outputs. A lone number is one
term. A heavy-tailed envelope with a small share of the mass puts every place within reach.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from scipy.special import logsumexp

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import OPTIONS, jit, jit_or_python
from pymc_ada.compiler.tape import Tape, backward, forward
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.additive_kernel import AdditiveKernel
from pymc_ada.surrogates.angles import Window, is_within
from pymc_ada.surrogates.coordinates import Differentiable
from pymc_ada.surrogates.emulation import Emulators, emulate, pack_emulators, pull_back
from pymc_ada.surrogates.emulator import Emulator, OutputProcess
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.surrogates.term_prediction import Terms, TermSurrogate, pack, predict_terms
from pymc_ada.surrogates.whitening import Whitening, log_student, squared_radius

_FAR_OUTSIDE = 1.5  # Times an ellipsoid. With many terms, one is often just outside its own.
ENVELOPE_DEGREES = 3.0  # The heaviest tails, of whole degrees, that have a variance.
_ENVELOPE_SHARE = 0.01  # Of the mass: it wastes few calls, and no place is out of reach.
_BLOCKS_SHARE = (
    0.1  # Of that, for solvers and terms. A hundredth would add a quarter to ADA's calls.
)
_LEVEL_POINTS = 300  # They show that share to within a factor of two, as a rule.
_QUICK_HEAD = 6000  # Operations, as for some hundreds of observations.


class TrainingCalls(NamedTuple):
    """The calls that the emulator of one solver was fitted to."""

    points: np.ndarray
    solved: Sequence[Solved]
    log_posteriors: np.ndarray
    weights: np.ndarray  # How much the head changes with each output.
    logs: bool | None  # As `Solvers.need_logs` has it.


class Emulation(NamedTuple):
    """The solvers' emulators, and the exact head that turns their outputs into a log-likelihood."""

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


class _Envelope(NamedTuple):
    """A Student-t density."""

    whitening: Whitening
    level: float  # Its log at the centre. -inf if there is none.


class TapeDensity(NamedTuple):
    """A surrogate posterior as a kernel takes it. Without solvers, its head has no arguments."""

    prior: Tape
    inputs: Tape
    terms: Terms
    head: _Head
    window: Window
    envelope: _Envelope
    one: np.ndarray
    no_gradient: np.ndarray  # Empty.
    integers: np.ndarray  # The places of whole numbers.
    rounded: np.ndarray  # It is written to.


@jit
def log_density(
    density: TapeDensity, point: np.ndarray, gradient: np.ndarray
) -> tuple[float, float]:
    """The log prior and the surrogate. Writes the gradient of their sum, unless that is empty."""
    prior, inputs, head, dim = density.prior, density.inputs, density.head, len(point)
    if not is_within(density.window, point):
        return -np.inf, 0.0
    for j in range(dim):
        density.rounded[j] = point[j]
    for j in density.integers:
        density.rounded[j] = np.rint(point[j])
    point = density.rounded
    forward(prior, point)
    forward(inputs, point)
    total = predict_terms(density.terms, inputs.slots, inputs.outputs)
    if len(head.arguments):
        for j in range(dim):
            head.arguments[j] = point[j]
        emulate(head.emulators, inputs.slots, inputs.outputs, head.arguments[dim:])
        forward(head.function, head.arguments)
        total += head.function.slots[head.function.outputs[0]]
    if len(gradient):
        for j in range(len(head.gradient)):
            head.gradient[j] = 0.0
        if len(head.arguments):
            backward(head.function, density.one, head.gradient)
            slopes = density.terms.slopes
            pull_back(head.emulators, head.arguments[dim:], head.gradient[dim:], slopes)
        for j in range(dim):
            gradient[j] = head.gradient[j] if len(head.arguments) else 0.0
        backward(prior, density.one, gradient)
        backward(inputs, density.terms.slopes, gradient)
    return prior.slots[prior.outputs[0]], total


@jit_or_python
def _judged(
    log_prior: float, value: float, radii: np.ndarray, envelope: _Envelope, point: np.ndarray
) -> tuple[float, float, float]:
    """The first three of an `Evaluated`."""
    if not abs(log_prior) < np.inf:
        return -np.inf, -np.inf, np.nan
    floor, total, is_trusted = envelope.level, log_prior + value, True
    if floor > -np.inf:
        radius = squared_radius(envelope.whitening, point)
        floor += log_student(radius, ENVELOPE_DEGREES, len(point))
    if not abs(total) < np.inf:
        return floor, log_prior, np.nan
    for radius in radii:
        is_trusted &= radius <= 1
    mixed = max(total, floor) + math.log1p(math.exp(-abs(total - floor)))
    return mixed, log_prior, value if is_trusted and total > floor else np.nan


def values_at(density: Any, point: np.ndarray, known: float) -> tuple[float, float, float]:
    """The same, of a `SurrogatePosterior` from Python or of a `TapeDensity` from compiled code."""
    return density._values(point, known)


@overload(values_at, jit_options=OPTIONS)
def _compiled_values_at(density, point, known):  # type: ignore[no-untyped-def]
    def at(density, point, known):  # type: ignore[no-untyped-def]
        log_prior, value = log_density(density, point, density.no_gradient)
        return _judged(log_prior, value, density.terms.radii, density.envelope, point)

    return at


@cached_kernel
def _each(density: TapeDensity, points: np.ndarray, gradient: np.ndarray, out: np.ndarray) -> None:
    """The gradient is left at the last point's. It is NaN where only the envelope is not zero."""
    for k in range(len(points)):
        log_prior, value = log_density(density, points[k], gradient)
        judged = _judged(log_prior, value, density.terms.radii, density.envelope, points[k])
        out[k, 0], out[k, 1], out[k, 2] = judged
        for j in range(0 if abs(value) < np.inf else len(gradient)):
            gradient[j] = np.nan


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
    surrogate: float  # NaN if any term lies outside its data, or the envelope is higher.
    gradient: np.ndarray  # Without the envelope. A Hamiltonian move is exact under any gradient.


def _renumbered(parts: Sequence[Any], used: np.ndarray) -> list[Any]:
    return [
        p._replace(coordinates=p.coordinates._replace(rows=used.searchsorted(p.coordinates.rows)))
        for p in parts
    ]


def _no_head(function: Differentiable) -> _Head:
    """Make an empty head of the same types as any other, so that one kernel serves."""
    own, nothing, one = InputScales.plain(np.zeros(1, int)), np.zeros(0), np.zeros((1, 1))
    kernel = AdditiveKernel.first(1)
    emulator = Emulator(own, one[0], kernel, one, one, one, one, one[0], own.is_log)
    return _Head(function, pack_emulators([emulator]), 0, nothing, nothing)


class SurrogatePosterior:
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
        self._envelope = _Envelope(Whitening.of(np.zeros(1), np.eye(1)), -math.inf)
        self.compiled: TapeDensity | None = None
        if isinstance(self._prior, Tape) and isinstance(self._function, Tape):
            if isinstance(self._head.function, Tape):
                parts = [self._prior, self._function, self._terms, self._head, inputs.window]
                parts += [
                    self._envelope,
                    np.ones(1),
                    np.zeros(0),
                    np.flatnonzero(inputs.is_integer),
                ]
                self.compiled = TapeDensity(*parts, np.zeros(self._dim))  # type: ignore[call-arg]

    def add_envelope(self, draws: np.ndarray, rng: np.random.Generator) -> None:
        """Around the `draws`. Importance sampling from it sets its share of the mass."""
        whitening = Whitening.around(draws)
        points = whitening.student_draws(ENVELOPE_DEGREES, _LEVEL_POINTS, rng)
        ratios = self.at_each(points)[:, 0] - whitening.log_student(ENVELOPE_DEGREES, points)
        share = _ENVELOPE_SHARE * (1 if self.inputs.is_whole else _BLOCKS_SHARE)
        level = float(logsumexp(ratios)) + math.log(share / _LEVEL_POINTS)
        self._envelope = _Envelope(whitening, level)
        self.compiled = self.compiled and self.compiled._replace(envelope=self._envelope)

    def with_softer_walls(self, firmness: float) -> "SurrogatePosterior":
        """`firmness` multiplies the log-odds that the likelihood is not zero."""
        other, terms = copy.copy(self), self._terms
        other._terms = terms._replace(feasibilities=firmness * terms.feasibilities)
        other.compiled = self.compiled and self.compiled._replace(terms=other._terms)
        return other

    @property
    def has_own_sd(self) -> bool:
        """Whether it is one of the package's own, which know where they are unsure."""
        return bool(self.processes or self.emulation)

    @property
    def has_quick_head(self) -> bool:
        """Whether it has solvers, and tens of thousands of values take about a second."""
        is_compiled = self.emulation is not None and self.compiled is not None
        return is_compiled and len(self._head.function.codes) <= _QUICK_HEAD

    def __call__(self, point: np.ndarray) -> Evaluated:
        gradient, out = np.zeros(len(point)), np.empty((1, 3))
        if self.compiled:
            _each(self.compiled, np.array(point)[None], gradient, out)
            return Evaluated(*out[0].tolist(), gradient)  # type: ignore[call-arg]
        values = self._values(point)
        is_finite = math.isfinite(values[1] + self._terms.values.sum())
        return Evaluated(
            *values,
            self._gradient(self.inputs.rounded(point)) if is_finite else gradient + math.nan,
        )

    def _values(self, point: np.ndarray, known: float = math.nan) -> tuple[float, float, float]:
        is_inside = is_within(self.inputs.window, point)
        log_prior = self._prior(self.inputs.rounded(point))[0] if is_inside else -math.inf
        value = float(self._at(point, known).sum()) if log_prior > -math.inf else 0.0
        return _judged(log_prior, value, self._terms.radii, self._envelope, point)

    def in_advance(self, points: np.ndarray) -> np.ndarray:
        """The values of a surrogate that is quicker in batches, or else NaN."""
        return np.full(len(points), math.nan)

    def outputs(self, point: np.ndarray) -> np.ndarray:
        """Emulate all solvers' outputs, into an array that the next call overwrites.

        It also predicts the other terms.
        """
        head = self._head
        outputs = head.arguments[self._dim :]
        values = self._function(self.inputs.rounded(point))
        _predict(self._terms, head.emulators, values, self._places, outputs)
        return outputs

    def _at(self, point: np.ndarray, known: float = math.nan) -> np.ndarray:
        """Predict each term at a point. `known` is what `in_advance` gave."""
        head = self._head
        if len(self.outputs(point)):
            head.arguments[: self._dim] = self.inputs.rounded(point)
            self._terms.values[head.term] += head.function(head.arguments)[0]
        return self._terms.values

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the log density at the point that `_at` was last given."""
        head, dim, gradient = self._head, self._dim, self._prior.pullback(point, np.ones(1))
        if self.emulation:
            slopes = head.function.pullback(head.arguments, np.ones(1))
            _pull_back(head.emulators, head.arguments[dim:], slopes[dim:], self._terms.slopes)
            gradient += slopes[:dim]
        return gradient + self._function.pullback(point, self._terms.slopes)

    def at_each(self, points: np.ndarray) -> np.ndarray:
        """A row for each point, of the first three of an `Evaluated`."""
        if not self.compiled:
            return np.array(list(map(self._values, points, self.in_advance(points)))).reshape(-1, 3)
        out = np.empty((len(points), 3))
        _each(self.compiled, np.array(points, float, order="C"), np.zeros(0), out)
        return out

    def is_outside(self, point: np.ndarray) -> bool:
        self.outputs(point)
        return bool(self._terms.radii.max() > _FAR_OUTSIDE)

    def by_term(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(points, self.in_advance(points))
        return np.array([self._at(*pair).copy() for pair in pairs]).reshape(len(points), -1)

    def sd_by_term(self, points: np.ndarray) -> np.ndarray:
        values = self.inputs.values(self.inputs.rounded(points))
        pairs = zip(self._surrogates, self.processes)
        sds = [process._sd(s.coordinates(values)) for s, process in pairs]
        if self.emulation:
            sds.append(np.sqrt(sum(p.variances(values) for p in self.emulation.processes)))
        return np.column_stack(sds)

    def sds(self, points: np.ndarray) -> np.ndarray:
        """Return the surrogate's own sd of the log-likelihood at each point."""
        return np.linalg.norm(self.sd_by_term(points), axis=1)

    def error_sds(self, points: np.ndarray, is_noisy: bool) -> np.ndarray:
        """The same, and with what it takes for the noise of a likelihood that has none."""
        return np.sqrt(self.sds(points) ** 2 + self.nugget * (not is_noisy))

    def uncertainty(self, points: np.ndarray) -> np.ndarray:
        """The covariance of its errors at the points, summed over the blocks."""
        values = self.inputs.values(self.inputs.rounded(points))
        total = np.zeros((len(points), len(points)))
        for surrogate, process in zip(self._surrogates, self.processes):
            total += process._uncertainty(surrogate.coordinates(values))
        for emulated in self.emulation.processes if self.emulation else ():
            total += emulated.covariance(values)
        return total

    @property
    def nugget(self) -> float:
        """The variance that its terms' processes take for noise."""
        return sum(process.noise_sd_**2 for process in self.processes)

    def predict(self, X: np.ndarray, return_std: bool = False) -> np.ndarray:
        """The sum over the terms at each row of `X`, like `GaussianProcess.predict`."""
        points = np.asarray(X, float)
        mean = self.by_term(points).sum(1)
        return np.array([mean, self.sds(points)]) if return_std else mean
