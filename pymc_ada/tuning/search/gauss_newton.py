"""Gauss-Newton for any observation model: the exact head and prior, on linearised solvers.

A vector of outputs shows the curvature in one call for each input, where a number needs their
square. Each step is damped as by Levenberg and Marquardt, but only in what the solvers depend on.
Far from the mode the likelihood is tempered, so that the prior keeps the steps off the plateaus
at its edges.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.stats

from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.emulator import Emulator
from pymc_ada.surrogates.linear_algebra import root
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.surrogates.term_posterior import Emulation, TermPosterior
from pymc_ada.surrogates.term_prediction import TermSurrogate
from pymc_ada.tuning.constants import NEGLIGIBLE_GAIN
from pymc_ada.tuning.search.free_ascent import Density, ascend, precision_at
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode, attracting, highest_peak, is_hopeless

_DIFFERENCE = 0.2  # In posterior sds: outputs are nearly linear so far, and jitter is smaller.
_WIDEST_DIFFERENCE = 0.02  # In prior sds, for directions that the data do not yet constrain.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.7, 2.0  # In prior sds. Longer steps run onto plateaus.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.6  # Of the predicted one: the radius then shrinks, or grows.
_FIRST_POWER = 1e-3  # Of a first ascent, which cannot know how far below the mode it starts.
_TEMPERED_GAP = 10.0  # For each parameter: the most that a later one feels of that distance.
_TEMPERED_GAIN, _FADING = 2.0, 10.0  # Once a step promises less, the power moves so far towards 1.
_MOST_STEPS = 120  # A safeguard. A long, bent valley takes about 40.


class GaussNewton:
    """`covariance` is that of the linearised posterior at `point`."""

    def __init__(
        self,
        objective: Objective,
        inputs: TermInputs,
        start: tuple[np.ndarray, float, Solved],
        scales: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        assert inputs.solvers is not None
        self._objective, self._inputs, self._scales, self._rng = objective, inputs, scales, rng
        self._solvers, (self.point, self.value, solved) = inputs.solvers, start
        self._head, self._shapes = self._solvers.head(solved, True), [x.shape for x in solved]
        self._own = self._solvers.inputs
        self._is_log = list(map(bool, self._solvers.need_logs(self.point, solved)))
        self._outputs = self._on_scale(solved)
        self._slopes: list[np.ndarray] = []
        self._is_damped = self._solvers.touches.any(0)
        self.covariance = np.diag(scales**2)
        self._power = 1.0  # Of the likelihood.

    @property
    def mode(self) -> Mode:
        return Mode.at_peak(self.point, self.covariance, self.value)

    def _on_scale(self, solved: Solved) -> list[np.ndarray]:
        """Empty for a call that failed."""
        if [x.shape for x in solved] != self._shapes:
            return []
        pairs = zip(self._solvers.by_solver(solved), self._is_log)
        return [np.log(np.maximum(y, 1e-300)) if is_log else y for y, is_log in pairs]

    def _coordinates(self, point: np.ndarray) -> list[np.ndarray]:
        values = self._inputs.function(point)
        return [own(values) for own in self._own]

    def _directions(self) -> np.ndarray:
        """Steps that vary the inputs of all solvers at once, each along its own whitened axes."""
        axes, here = root(self.covariance).T, self._coordinates(self.point)
        moved = [self._coordinates(self.point + 1e-4 * axis) for axis in axes]
        directions = np.zeros((self._solvers.largest, len(axes)))
        for k, own in enumerate(here):
            changes = np.nan_to_num([other[k] - own for other in moved], posinf=0, neginf=0)
            basis = np.linalg.svd(changes / (np.abs(changes).max(0) + 1e-300), False)[0].T
            if len(here) > 1 and len(basis) > 1:  # Shared inputs would else cancel or pile up.
                basis = scipy.stats.ortho_group.rvs(len(basis), random_state=self._rng) @ basis
            directions[: len(basis)] += basis
        steps = _DIFFERENCE * directions @ axes
        lengths = np.abs(steps / self._scales).max(1, keepdims=True)
        return steps / np.maximum(lengths / _WIDEST_DIFFERENCE, 1.0)

    def _linearise(self) -> Batches[None]:
        """By differences, which go the other way where a call fails."""
        steps, here = self._directions(), self._coordinates(self.point)
        found: list[tuple[list[np.ndarray], list[np.ndarray]]] = []
        for sign in (1, -1):
            points = self.point + sign * steps
            outputs = list(map(self._on_scale, (yield from self._objective.solved(points))[1]))
            found += [(self._coordinates(x), y) for x, y in zip(points, outputs) if y]
            steps = steps[[not y for y in outputs]]
            if not len(steps):
                break
        self._slopes = []
        for k, (u, y) in enumerate(zip(here, self._outputs)):
            moves = np.array([at[k] - u for at, _ in found]).reshape(-1, len(u))
            changes = np.array([outputs[k] - y for _, outputs in found]).reshape(-1, len(y))
            moves, changes = (np.nan_to_num(x, posinf=0, neginf=0) for x in (moves, changes))
            units = np.abs(moves).max(0, initial=0) + 1e-300
            self._slopes.append(np.linalg.pinv(moves / units) @ changes / units[:, None])

    def _update(self, point: np.ndarray, outputs: list[np.ndarray]) -> None:
        """Broyden's, which lets one Jacobian serve several steps."""
        before, after = self._coordinates(self.point), self._coordinates(point)
        for k, slopes in enumerate(self._slopes):
            step = after[k] - before[k]
            missed = np.nan_to_num(outputs[k] - self._outputs[k] - step @ slopes)
            along = step * (slopes**2).sum(1)  # So that the inputs' units do not matter.
            if 0 < along @ step < math.inf:
                slopes += np.outer(along / (along @ step), missed)

    def _tempered(self, point: np.ndarray, value: float) -> float:
        log_prior = min(self._objective.prior(point), self._objective.prior_cap)
        return self._power * (value - log_prior) + log_prior

    def _linearised(self) -> Density:
        parts = self._own, self._coordinates(self.point), self._outputs, self._slopes, self._is_log
        emulation = Emulation(self._head, [Emulator.tangent(*own) for own in zip(*parts)])
        posterior = TermPosterior(self._inputs, [TermSurrogate.zero()], emulation=emulation)
        prior, cap = self._inputs.prior, self._objective.prior_cap
        assert prior is not None

        def density(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, log_prior, _, gradient = posterior(point)
            if value == -math.inf or (self._power == 1 and log_prior <= cap):
                return value, gradient
            slopes, power = prior.pullback(point, np.ones(1)), self._power
            value = power * (value - log_prior) + min(log_prior, cap)
            return value, power * (gradient - slopes) + slopes * (log_prior <= cap)

        return density

    def _step(self, radius: float) -> tuple[np.ndarray, float]:
        """Its end, and the gain that the linearised posterior predicts."""
        density, scales, origin = self._linearised(), self._scales, self.point
        precision = precision_at(density, origin, self.covariance, scales)
        self.covariance = np.linalg.inv(precision)
        (level, gradient), weights = density(origin), self._is_damped / scales**2
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        damping = _least(
            lambda x: (
                self._length(np.linalg.solve(precision + np.diag(x * weights), gradient)) <= radius
            )
        )

        def damped(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(point)
            pull = damping * weights * (point - origin)
            is_near = self._length(point - origin) < 2 * radius
            return (value - pull @ (point - origin) / 2 if is_near else -math.inf), gradient - pull

        covariance = np.linalg.inv(precision + np.diag(damping * weights))
        end = ascend(damped, origin, covariance)
        return end, density(end)[0] - level

    def _length(self, step: np.ndarray) -> float:
        return float(np.abs(step / self._scales)[self._is_damped].max(initial=0))

    def run(self, known: Sequence[Mode], tempers: bool) -> Batches[Mode]:
        """Returns one of `known` as soon as the steps head for it."""
        self._power = (0.0 if known else _FIRST_POWER) if tempers else 1.0
        radius, is_fresh, is_due = _FIRST_RADIUS, False, True
        values: list[float] = []
        for _ in range(_MOST_STEPS):
            if is_due:
                if is_hopeless(values := [*values, self.value], known):
                    break
                yield from self._linearise()
                is_fresh, is_due = True, False
            if known:  # Other ascents can add to them.
                gap = (highest_peak(known) - self.value) / (_TEMPERED_GAP * len(self.point))
                self._power = max(self._power, 1 / max(gap, 1.0))
            end, predicted = self._step(radius)
            if not predicted > (NEGLIGIBLE_GAIN if self._power == 1 else _TEMPERED_GAIN):
                if self._power < 1:
                    self._power = min(_FADING * self._power, 1.0)
                elif is_fresh:
                    break
                else:
                    is_due = True
                continue
            [value], [solved] = yield from self._objective.solved(end[None])
            if value == -math.inf and self._on_scale(solved):  # Its results are out of range.
                self._head = self._solvers.head(solved, False)
            gain = self._tempered(end, value) - self._tempered(self.point, self.value)
            share, length = gain / predicted, self._length(end - self.point)
            if share > _GOOD_GAIN:
                radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
            elif is_fresh and not share > _POOR_GAIN:
                radius = min(radius, length) / 3
            if has_moved := share > 0 and bool(outputs := self._on_scale(solved)):
                self._update(end, outputs)
                self.point, self.value, self._outputs = end, value, outputs
                if same := attracting(known, end, value):
                    return same
            is_fresh &= not has_moved
            is_due = not is_fresh and not share > _POOR_GAIN
        if self._power < 1:
            self._power = 1.0
            self._step(radius)  # For the covariance.
        return self.mode.or_known(known)


def _least(suffices: Callable[[float], bool]) -> float:
    """Within a factor of three. Less than 0.01 is nothing beside a prior's own curvature of 1."""
    return next((x for x in (0.0, *(0.01 * 3.0 ** np.arange(80))) if suffices(x)), 1e36)
