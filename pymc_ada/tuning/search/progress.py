"""Where an ascent stands, and whether it is worth going on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.search.objective import Batches, Objective

_ATTRACTION = (25.0, 8.0)  # a + b d: the squared radius within which an ascent ends in a mode.
_EXTENT = (16, 4)  # a + b d: a squared radius that a normal posterior's draws hardly ever pass.
NEGLIGIBLE_DEPTH = 25.0  # In log posterior. A mode so far below the best holds no mass.
COLLAPSE_NOISE = 10.0  # An sd of the log-likelihood. So much comes from a collapsed filter.
_PACE_STEPS, _FORESIGHT = 4, 10.0  # An ascent may gain so many times what its latest steps did.
_ON_THE_WAY = np.array([0.21, 0.5, 0.82])  # To a mode. Even shares would miss periodic valleys.
_DIP_SHARE = 0.05  # Of the way still to go. Far below a mode, smaller dips mean nothing.


class Mode(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    log_posterior: float  # A typical log posterior near it.
    noise_sd: float
    cloud: np.ndarray | None = None  # Points that cover it, where a normal distribution would not.

    @classmethod
    def at_peak(
        cls, point: np.ndarray, covariance: np.ndarray, peak: float, noise_sd: float = 0.0
    ) -> "Mode":
        return cls(point, covariance, peak - len(point) / 2, noise_sd)

    @property
    def slack(self) -> float:
        """Log posteriors closer than this cannot be told apart."""
        return 2.0 + math.sqrt(len(self.mean)) + self.noise_sd

    @property
    def peak(self) -> float:
        return self.log_posterior + len(self.mean) / 2

    @property
    def whitening(self) -> Whitening:
        return Whitening.of(self.mean, self.covariance)

    def holds(self, point: np.ndarray) -> bool:
        dim = len(point)
        return bool(self.whitening.squared_radii(point) < _EXTENT[0] + _EXTENT[1] * dim)

    @property
    def log_mass(self) -> float:
        """Return the log of the mode's mass by Laplace's approximation, up to a constant."""
        return self.log_posterior + 0.5 * float(np.linalg.slogdet(self.covariance)[1])

    def attracts(self, point: np.ndarray, value: float) -> bool:
        """Whether a point is near it, and about as high as that makes it."""
        radius = float(self.whitening.squared_radii(point))
        below = self.peak - value
        is_near = radius < _ATTRACTION[0] + _ATTRACTION[1] * len(point)
        return is_near and radius / 4 - 2 < below < radius + 2

    def or_known(self, known: Sequence["Mode"]) -> "Mode":
        return next((m for m in known if m.holds(self.mean) and self.holds(m.mean)), self)


def attracting(known: Sequence[Mode], point: np.ndarray, value: float) -> Mode | None:
    return next((mode for mode in known if mode.attracts(point, value)), None)


def highest_peak(known: Sequence[Mode]) -> float:
    return max((mode.peak for mode in known), default=-math.inf)


def is_outpaced(values: Sequence[float], known: Sequence[Mode]) -> bool:
    """Whether an ascent with a value for each gradient so far is too slow to near the best mode."""
    if len(values) <= _PACE_STEPS + 1:
        return False
    foreseen = values[-1] + _FORESIGHT * (values[-1] - values[-1 - _PACE_STEPS])
    return foreseen < highest_peak(known) - NEGLIGIBLE_DEPTH


def has_valley(objective: Objective, point: np.ndarray, value: float, mode: Mode) -> Batches[bool]:
    """Whether the posterior dips on the straight way to the mode from a point with that value."""
    between = yield from objective(point + _ON_THE_WAY[:, None] * (mode.mean - point))
    values = np.concatenate([[value], between, [mode.peak]])
    passed = np.minimum(np.maximum.accumulate(values), mode.log_posterior)
    allowed = mode.slack / 2 + _DIP_SHARE * (mode.log_posterior - passed)
    return bool((passed - values > allowed).any())
