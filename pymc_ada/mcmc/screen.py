"""Prior x surrogate, made safe outside the surrogate's data.

A regression can rise without bound away from its data, or fall faster than the truth. So the
surrogate is capped at its highest fitted value and counts only inside an ellipsoid around its
data, and not where the likelihood is foreseen to be zero. A heavy-tailed envelope with a small
share of the mass is added everywhere.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from pymc_ada.compiler.native import invoke, jit, jit_or_python
from pymc_ada.mcmc.posterior import Prior
from pymc_ada.mcmc.region import Frame, log_student, squared_radius
from pymc_ada.surrogates.adapters import Surrogate
from pymc_ada.surrogates.linear_algebra import as_triangle, quadratic_features
from pymc_ada.surrogates.prediction import Predictor, value_at

_ENVELOPE_DEGREES = 3.0
_ENVELOPE_SHARE = 0.02
_FENCE_SHARPNESS = 3.0  # Weakens the penalty, whose argument differs between versions.


class Density(NamedTuple):
    """A screen as a kernel takes it."""

    prior: Any  # A function of `inputs`, or its address.
    inputs: np.ndarray
    surrogate: Any
    frame: Frame
    reach: float  # The squared radius of the ellipsoid.
    cap: float
    envelope_level: float
    fence: np.ndarray  # The log-odds that the likelihood is not zero, as a quadratic form.


@jit
def _log_chance_of_life(fence: np.ndarray, centre: np.ndarray, point: np.ndarray) -> float:
    dim = len(point)
    odds = fence[dim, dim]
    for j in range(dim):
        row = fence[j, dim]
        for k in range(j, dim):
            row += fence[j, k] * (point[k] - centre[k])
        odds += row * (point[j] - centre[j])
    return min(odds, 0.0)


def _fit_fence(frame: Frame, alive: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """Empty if the likelihood failed too seldom to matter."""
    if len(dead) < max(10, 0.02 * len(alive)):
        return np.empty((0, 0))
    dim, scales = alive.shape[1], np.linalg.norm(frame.root, axis=1)
    features = quadratic_features((np.vstack([alive, dead]) - frame.centre) / scales)
    labels = np.arange(len(features)) < len(alive)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Any fence keeps DA exact.
        model = LogisticRegression(fit_intercept=False).fit(_FENCE_SHARPNESS * features, labels)
    fence = as_triangle(_FENCE_SHARPNESS * model.coef_[0], dim)
    fence[dim, dim] += 1.0  # Better to waste a call than to starve the region's edge.
    scales = np.append(scales, 1.0)
    return fence / np.outer(scales, scales)


@jit_or_python
def log_density(density: Density, point: np.ndarray, known: float) -> tuple[float, float, float]:
    """The screen's log-density, the log prior, and the surrogate if it is trusted here, or NaN.

    `known` is the surrogate's value, or NaN if that has not been computed.
    """
    for j in range(len(point)):
        density.inputs[j] = point[j]
    log_prior = invoke(density.prior, (density.inputs,))
    if not abs(log_prior) < np.inf:
        return -np.inf, -np.inf, np.nan
    radius = squared_radius(density.frame, point)
    envelope = density.envelope_level + log_student(radius, _ENVELOPE_DEGREES, len(point))
    if radius > density.reach:
        return envelope, log_prior, np.nan
    value = value_at(density.surrogate, point) if math.isnan(known) else known
    if not abs(value) < np.inf:
        return envelope, log_prior, np.nan
    fitted = log_prior + min(value, density.cap)
    if len(density.fence):
        fitted += _log_chance_of_life(density.fence, density.frame.centre, point)
    total = max(fitted, envelope) + math.log1p(math.exp(-abs(fitted - envelope)))
    return total, log_prior, value if fitted > envelope else np.nan


class Screen:
    """`typical` are points of the posterior, `covered` those that the surrogate has seen, and
    `dead` those nearby where the likelihood was not finite.
    """

    def __init__(
        self,
        prior: Prior,
        surrogate: Surrogate,
        frame: Frame,
        typical: np.ndarray,
        covered: np.ndarray,
        dead: np.ndarray,
        capped: bool,
    ) -> None:
        self.surrogate, self.frame, self._prior = surrogate, frame, prior
        self.reach = 1.2 * float(frame.squared_radii(covered).max())
        self._cap = float(surrogate.at_each(covered).max()) + 0.5 if capped else math.inf
        self._fence = _fit_fence(frame, covered, dead)
        typical = typical[:: 1 + len(typical) // 50]
        log_priors = np.array([prior(point) for point in typical])
        levels = (
            log_priors + surrogate.at_each(typical) - frame.log_student(_ENVELOPE_DEGREES, typical)
        )
        finite = np.isfinite(levels)
        if not finite.any():
            raise ValueError(
                "surrogate= is not finite at any draw of the posterior: pass one that "
                "approximates the log-likelihood there."
            )
        # Other steps may move the prior's parameters, and the envelope must move with them.
        self._anchor = typical[finite][np.argmin(frame.squared_radii(typical[finite]))]
        self._anchor_prior = prior(self._anchor)
        self._level = float(np.median(levels[finite])) + math.log(_ENVELOPE_SHARE)
        self.is_compiled = isinstance(surrogate.at, Predictor) and prior.compiled() is not None

    def is_outside(self, point: np.ndarray) -> bool:
        z = self.frame.whitener @ (point - self.frame.centre)
        return bool(z @ z > self.reach)

    def density(self) -> Density:
        shift = self._prior(self._anchor) - self._anchor_prior if self._prior.hierarchical else 0.0
        compiled = self._prior.compiled() if self.is_compiled else None
        prior, inputs = compiled or (self._prior, np.empty(len(self._anchor)))
        level = self._level + (shift if math.isfinite(shift) else 0.0)
        return Density(
            prior, inputs, self.surrogate.at, self.frame, self.reach, self._cap, level, self._fence
        )
