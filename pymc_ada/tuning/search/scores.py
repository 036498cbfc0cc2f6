"""An ascent under noise, on the outer product of scores (the BHHH method).

A likelihood that shows each observation's part shows its curvature in about two calls for each
parameter: the slopes of the parts sum to the gradient, and their spread is the Fisher information.
Slopes are regressions on antithetic pairs as wide as the posterior, so noise does little harm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.lattice import on_lattice, rounded, spanning_lattice
from pymc_ada.surrogates.linear_algebra import root
from pymc_ada.tuning.constants import LATTICE_REACH, LATTICE_SD
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import COLLAPSE_NOISE, Mode, attracting, is_outpaced

_SPARE_PAIRS = 2  # Beyond one for each parameter, in case some fail.
_OUTLIER = 4.0  # Times the median pair's change. Such a pair spans a cliff, or a collapsed filter.
_CLOUD_VARIANCE = 2.0  # Times the posterior's.
_MOST_GROWTH, _MOST_SHRINKAGE = 3.0, 10.0  # Of the cloud's variance in a round.
_MOST_INFLATION = 100.0  # Of the information, to correct in one round.
_LENGTHS = np.array([0.4, 1.0, 2.5])  # Far from the mode, the scores misjudge a step's length.
_MOST_TRUST = 2.0  # Times those lengths, after steps of which the longer ones were best.
_LONGEST_STEP = 0.7  # In prior sds. Longer steps run onto plateaus.
_SETTLED_GAIN, _SETTLED_GROWTH = 0.5, 2.0  # The former for each parameter, besides chance.
_QUIET_ROUNDS = 3  # The scores underrate the way left along a ridge, so it must also gain nothing.
_MOST_ROUNDS, _PATIENCE = 50, 6  # The latter in rounds without a gain.


class _Slopes(NamedTuple):
    """The gradient and the information of a log-likelihood, in the cloud's own coordinates."""

    gradient: np.ndarray
    information: np.ndarray  # With what noise adds to it.
    noise: np.ndarray  # That addition, which is also the gradient's covariance.


def information_in(scores: np.ndarray) -> np.ndarray:
    """`scores` has a column for each part. Their mean only says how far away the mode is."""
    centred = scores - scores.mean(1, keepdims=True)
    return centred @ centred.T


def _regress(offsets: np.ndarray, changes: np.ndarray, noise_sd: float) -> _Slopes:
    """`changes` has half the difference in each part, for each pair of opposite `offsets`."""
    spread = np.linalg.pinv(offsets.T @ offsets)
    scores = spread @ offsets.T @ changes
    return _Slopes(scores.sum(1), information_in(scores), noise_sd**2 / 2 * spread)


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
        self._noise_sd, self._trust, self._is_integer = 0.0, 1.0, objective.prior.is_integer
        self.point = rounded(self.point, self._is_integer)

    @property
    def mode(self) -> Mode:
        covariance = spanning_lattice(self.covariance, self._is_integer, LATTICE_SD)
        return Mode.at_peak(self.point, covariance, self.value, self._noise_sd)

    def _measure(self, axes: np.ndarray) -> Batches[_Slopes | None]:
        """Measure the slopes by opposite pairs of calls, or return None if too many fail."""
        dim = len(self.point)
        frame = np.linalg.qr(self._rng.standard_normal((dim + _SPARE_PAIRS, dim)))[0]
        offsets = frame * math.sqrt(len(frame))
        steps = on_lattice(offsets @ axes.T, self._is_integer, self.covariance)
        offsets = np.linalg.solve(axes, steps.T).T if self._is_integer.any() else offsets
        points = self.point + np.vstack([steps, -steps, np.zeros((2, dim))])
        values, parts = yield from self._objective.by_part(points)
        up, down, repeats = np.split(parts, [len(steps), 2 * len(steps)])
        if np.isfinite(repeats).all():  # Each part's gap tells of the noise.
            gap = float(np.linalg.norm(repeats[0] - repeats[1]))
            self._noise_sd = min(gap / math.sqrt(2), COLLAPSE_NOISE)  # More would excuse any fall.
            self.value = float(values[-2:].mean())
        sizes = np.nan_to_num(np.linalg.norm(up - down, axis=1), nan=np.inf, posinf=np.inf)
        is_usable = sizes < min(_OUTLIER * np.median(sizes) + 1, 1e100)
        if is_usable.sum() < max(dim - _SPARE_PAIRS, (dim + 1) // 2):
            return None
        found = _regress(offsets[is_usable], (up - down)[is_usable] / 2, self._noise_sd)
        # Large residuals inflate the scores, far beyond the fall that the cloud itself shows.
        fall = self.value - values[:-2].reshape(2, -1)[:, is_usable].mean() + 2 * self._noise_sd
        excess = found.information - found.noise
        share = float(np.clip(2 * fall / max(np.trace(excess), 1e-300), 1 / _MOST_INFLATION, 1.0))
        return found._replace(information=share * excess + found.noise)

    def _prior_slopes(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's gradient, and a precision that is no less than its spread implies."""
        objective, steps = self._objective, 1e-3 * np.sqrt(np.diag(self.covariance))
        up, down, here = (
            np.array([min(objective.prior(x), objective.prior_cap) for x in self.point + shift])
            for shift in (np.diag(steps), -np.diag(steps), np.zeros((1, len(steps))))
        )
        slopes = np.nan_to_num((up - down) / (2 * steps), posinf=0, neginf=0)
        bends = np.nan_to_num((2 * here - up - down) / steps**2, posinf=0, neginf=0)
        return slopes @ axes, (axes.T * np.maximum(bends, self._scales**-2.0)) @ axes

    def _reshape(self, axes: np.ndarray, information: np.ndarray, prior: np.ndarray) -> float:
        """Towards the posterior's shape. Returns the typical factor by which a variance changed."""
        curvatures, vectors = np.linalg.eigh(information)
        precision = prior + (vectors * np.maximum(curvatures, 0)) @ vectors.T
        curvatures, vectors = np.linalg.eigh(precision / _CLOUD_VARIANCE)
        growth = np.clip(1 / np.maximum(curvatures, 1e-300), 1 / _MOST_SHRINKAGE, _MOST_GROWTH)
        self.covariance = (axes @ vectors * growth) @ (axes @ vectors).T / _CLOUD_VARIANCE
        return math.exp(np.abs(np.log(growth)).mean())

    def _round(self) -> Batches[bool]:
        """Whether the scores promised little, and showed the shape that the cloud had."""
        self.covariance = spanning_lattice(self.covariance, self._is_integer, LATTICE_REACH)
        axes, dim = root(_CLOUD_VARIANCE * self.covariance), len(self.point)
        if (found := (yield from self._measure(axes))) is None:
            self.covariance = self.covariance / _MOST_SHRINKAGE
            return False
        slopes, prior = self._prior_slopes(axes)
        change = self._reshape(axes, found.information - found.noise, prior)
        # The noise stays in, since it damps the step where the gradient is least sure.
        inverse, gradient = np.linalg.pinv(found.information + prior), found.gradient + slopes
        gain = (gradient @ inverse @ gradient - np.trace(inverse @ found.noise)) / 2
        step = self._trust * axes @ inverse @ gradient
        step /= max(1.0, np.abs(step / self._scales).max() / _LONGEST_STEP)
        ends = on_lattice(self.point + _LENGTHS[:, None] * step, self._is_integer, self.covariance)
        values = yield from self._objective(ends)
        best = int(values.argmax())
        if values[best] > self.value - 2 * self._noise_sd:
            self.point, self.value = ends[best], float(values[best])
            self._trust = min(self._trust * (1 + best) ** 0.5, _MOST_TRUST)
        else:
            self._trust *= _LENGTHS[0] ** 2
        return gain < _SETTLED_GAIN * dim and change < _SETTLED_GROWTH

    def run(self, known: Sequence[Mode]) -> Batches[Mode | None]:
        """Returns one of `known` as soon as the steps head for it, and None if they stall."""
        values = [self.value]
        for _ in range(_MOST_ROUNDS):
            is_near = yield from self._round()
            values.append(max(self.value, values[-1]))
            if same := attracting(known, self.point, self.value):
                return same
            is_near &= values[-1] - values[-1 - _QUIET_ROUNDS :][0] < 1 + self._noise_sd / 2
            if is_near or is_outpaced(values, known):
                return self.mode.or_known(known)
            if len(values) > _PATIENCE and values[-1] < values[-1 - _PATIENCE] + 1:
                break
        return None
