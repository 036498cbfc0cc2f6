"""An ascent on the outer product of scores (Berndt, Hall, Hall and Hausman, 1974).

A likelihood that shows each observation's part shows its curvature in about two calls for each
parameter: the slopes of the parts sum to the gradient, and their spread is the Fisher information.
Slopes are regressions on antithetic pairs as wide as the posterior, so noise does little harm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.linear_algebra import root
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode, attracting, is_hopeless

PARTS_PER_PARAMETER = 4  # With fewer, their spread hardly shows a matrix.
_SPARE_PAIRS = 2  # Beyond one for each parameter. Their residuals measure the noise.
_CLOUD_VARIANCE = 2.0  # Times the posterior's.
_MOST_GROWTH, _MOST_SHRINKAGE = 3.0, 10.0  # Of the cloud's variance in a round.
_LENGTHS = np.array([0.4, 1.0, 2.5])  # Far from the mode, the scores misjudge a step's length.
_LONGEST_STEP = 0.7  # In prior sds. Longer steps run onto plateaus.
_SETTLED_GAIN, _SETTLED_GROWTH = 0.5, 2.0  # The former for each parameter, besides chance.
_MOST_ROUNDS, _PATIENCE = 50, 6  # The latter in rounds without a gain.


class _Slopes(NamedTuple):
    """In the cloud's own coordinates."""

    gradient: np.ndarray
    information: np.ndarray
    gradient_noise: np.ndarray  # Its covariance.
    noise_sd: float  # Of one call, at most.


def _regress(offsets: np.ndarray, changes: np.ndarray) -> _Slopes:
    """`changes` has half the difference in each part, for each pair of opposite `offsets`."""
    (count, dim), spread = offsets.shape, np.linalg.inv(offsets.T @ offsets)
    scores = spread @ offsets.T @ changes
    variance = float(((changes - offsets @ scores) ** 2).sum()) / max(count - dim, 1)
    gradient = scores.sum(1)
    information = scores @ scores.T - np.outer(gradient, gradient) / changes.shape[1]
    noise = variance * spread
    return _Slopes(gradient, information - noise, noise, math.sqrt(2 * variance))


class ScoreAscent:
    """`covariance` estimates that of the posterior at `point`."""

    def __init__(
        self,
        objective: Objective,
        start: tuple[np.ndarray, float],
        scales: np.ndarray,
        width: float,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._scales, self._rng = objective, scales, rng
        (self.point, self.value), self.covariance = start, np.diag((width * scales) ** 2)
        self.is_settled, self._noise_sd = False, 0.0

    @property
    def mode(self) -> Mode:
        return Mode(self.point, self.covariance, self.value - len(self.point) / 2, self._noise_sd)

    def _measure(self, axes: np.ndarray) -> Batches[_Slopes | None]:
        """None if too many calls fail."""
        dim = len(self.point)
        frame = np.linalg.qr(self._rng.standard_normal((dim + _SPARE_PAIRS, dim)))[0]
        offsets = frame * math.sqrt(len(frame))
        steps = offsets @ axes.T
        values, parts = yield from self._objective.by_part(self.point + np.vstack([steps, -steps]))
        up, down = np.split(parts, 2)
        is_known = np.isfinite(values).reshape(2, -1).all(0) & (np.abs(up - down) < 1e100).all(1)
        if is_known.sum() < dim:
            return None
        return _regress(offsets[is_known], (up - down)[is_known] / 2)

    def _prior_slopes(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its gradient, and a precision that is no less than its spread implies."""
        objective, steps = self._objective, 1e-3 * np.sqrt(np.diag(self.covariance))
        up, down, here = (
            np.array([min(objective.prior(x), objective.prior_cap) for x in self.point + shift])
            for shift in (np.diag(steps), -np.diag(steps), np.zeros((1, len(steps))))
        )
        slopes = np.nan_to_num((up - down) / (2 * steps), posinf=0, neginf=0)
        bends = np.nan_to_num((2 * here - up - down) / steps**2, posinf=0, neginf=0)
        return slopes @ axes, (axes.T * np.maximum(bends, self._scales**-2.0)) @ axes

    def _round(self) -> Batches[None]:
        axes, dim = root(_CLOUD_VARIANCE * self.covariance), len(self.point)
        if (found := (yield from self._measure(axes))) is None:
            self.covariance = self.covariance / _MOST_SHRINKAGE
            return
        slopes, precision = self._prior_slopes(axes)
        curvatures, vectors = np.linalg.eigh(found.information)
        precision += (vectors * np.maximum(curvatures, 0)) @ vectors.T
        curvatures, vectors = np.linalg.eigh(precision / _CLOUD_VARIANCE)
        growth = np.clip(1 / np.maximum(curvatures, 1e-300), 1 / _MOST_SHRINKAGE, _MOST_GROWTH)
        self.covariance = (axes @ vectors * growth) @ (axes @ vectors).T / _CLOUD_VARIANCE
        inverse = vectors / np.maximum(curvatures, 1 / _MOST_GROWTH) @ vectors.T / _CLOUD_VARIANCE
        gradient = found.gradient + slopes
        gain = (gradient @ inverse @ gradient - np.trace(inverse @ found.gradient_noise)) / 2
        step = axes @ inverse @ gradient
        step /= max(1.0, np.abs(step / self._scales).max() / _LONGEST_STEP)

        ends = self.point + _LENGTHS[:, None] * step
        is_near = gain < _SETTLED_GAIN * dim
        # Near the mode, the calls differ by less than their noise, so one length is tried twice.
        ends = ends[[1, 1]] if is_near else ends
        values = yield from self._objective(
            ends[: 1 if is_near and not self._objective.noisy else 3]
        )
        self._noise_sd = found.noise_sd * self._objective.noisy
        value = float(values.mean() if is_near else values.max())
        if value > self.value - 2 * self._noise_sd - 1:
            self.point, self.value = ends[values.argmax()], value
            self.is_settled = is_near and np.abs(np.log(growth)).mean() < math.log(_SETTLED_GROWTH)
        else:
            self.covariance = self.covariance / _MOST_GROWTH

    def run(self, known: Sequence[Mode]) -> Batches[Mode | None]:
        """Returns one of `known` as soon as the steps head for it, and None if they stall."""
        best, values = max((mode.peak for mode in known), default=-math.inf), [self.value]
        for _ in range(_MOST_ROUNDS):
            yield from self._round()
            values.append(max(self.value, values[-1]))
            if same := attracting(known, self.point, self.value):
                return same
            if self.is_settled or is_hopeless(values, best):
                return self.mode.or_known(known)
            if len(values) > _PATIENCE and values[-1] < values[-1 - _PATIENCE] + 1:
                break
        return None
