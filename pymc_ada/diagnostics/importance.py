"""Importance sampling around a run, in two rounds so that the second can correct the first."""

from typing import Any

import numpy as np

from pymc_ada.diagnostics.fresh_calls import priors_and_logliks
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.model.target import Target
from pymc_ada.surrogates.whitening import Whitening

SOUND_K = 0.7  # The Pareto tail index up to which weights can be believed.
EVEN_SHARE = 0.3  # Weights whose effective share is above it have no tail to fit.
_DEGREES = 6.0  # Tails heavier than most posteriors' keep the weights bounded.
_HALF_TRUST = 5  # Effective draws for each parameter, at which the second round moves halfway.


def _log_proposal(whitenings: list[Whitening], counts: list[int], points: np.ndarray) -> np.ndarray:
    """The mixture of all the Student-t distributions that were drawn from."""
    terms = [
        np.log(count)
        - np.linalg.slogdet(whitening.root)[1]
        + whitening.log_student(_DEGREES, points)
        for whitening, count in zip(whitenings, counts)
    ]
    return np.logaddexp.reduce(terms, axis=0)


def _moved_towards(whitening: Whitening, points: np.ndarray, log_weights: np.ndarray) -> Whitening:
    """Move a proposal towards the weighted points, as far as the weights can be believed."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    trust = 1 / (1 + _HALF_TRUST * len(whitening.centre) * (weights @ weights))
    centre = whitening.centre + trust * (weights @ points - whitening.centre)
    covariance = ((points - centre).T * weights) @ (points - centre)
    return Whitening.of(
        centre, trust * covariance + (1 - trust) * whitening.root @ whitening.root.T
    )


def importance_sample(
    target: Target, run: RecordedRun, budget: int, rng: np.random.Generator, executor: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, their log-likelihoods, and the rest of their log-weights."""
    whitenings, counts = [Whitening.around(run.draws)], [budget // 3, budget - budget // 3]
    points, log_priors, logliks = np.empty((0, len(target.labels))), np.empty(0), np.empty(0)
    for count in counts:
        if len(points):
            log_weights = log_priors + logliks - _log_proposal(whitenings, counts, points)
            whitenings.append(_moved_towards(whitenings[0], points, log_weights))
        new = whitenings[-1].student_draws(_DEGREES, count, rng)
        priors, values = priors_and_logliks(target, new, rng, executor, run._particles)
        points, log_priors, logliks = (
            np.vstack([points, new]),
            np.append(log_priors, priors),
            np.append(logliks, values),
        )
        if not np.isfinite(logliks).any():
            raise ValueError("The likelihood is zero wherever result= has been: check model=.")
    return points, logliks, log_priors - _log_proposal(whitenings, counts, points)
