"""Importance sampling around a run, in two rounds so that the second can correct the first."""

from typing import Any

import numpy as np

from pymc_ada.diagnostics.fresh_calls import evaluate
from pymc_ada.mcmc.region import Frame
from pymc_ada.model.target import Target

_DEGREES = 6.0


def _log_proposal(frames: list[Frame], counts: list[int], points: np.ndarray) -> np.ndarray:
    """The mixture of all the Student-t distributions that were drawn from."""
    terms = [
        np.log(count) - np.linalg.slogdet(frame.root)[1] + frame.log_student(_DEGREES, points)
        for frame, count in zip(frames, counts)
    ]
    return np.logaddexp.reduce(terms, axis=0)


def _moved_towards(frame: Frame, points: np.ndarray, log_weights: np.ndarray) -> Frame:
    """As far as the weights can be believed."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    trust = 1 / (1 + 5 * len(frame.centre) * (weights @ weights))
    centre = frame.centre + trust * (weights @ points - frame.centre)
    covariance = ((points - centre).T * weights) @ (points - centre)
    return Frame.of(centre, trust * covariance + (1 - trust) * frame.root @ frame.root.T)


def importance_sample(
    target: Target, draws: np.ndarray, budget: int, rng: np.random.Generator, executor: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, their log-likelihoods, and the rest of their log-weights."""
    frames, counts = [Frame.around(draws)], [budget // 3, budget - budget // 3]
    points, log_priors, logliks = np.empty((0, len(target.labels))), np.empty(0), np.empty(0)
    for count in counts:
        if len(points):
            log_weights = log_priors + logliks - _log_proposal(frames, counts, points)
            frames.append(_moved_towards(frames[0], points, log_weights))
        new = frames[-1].student_draws(_DEGREES, count, rng)
        priors, values = np.array([target(point) for point in new]), np.full(count, -np.inf)
        values[priors > -np.inf] = evaluate(target, new[priors > -np.inf], rng, executor)
        points, log_priors, logliks = (
            np.vstack([points, new]),
            np.append(log_priors, priors),
            np.append(logliks, values),
        )
        if not np.isfinite(logliks).any():
            raise ValueError("The likelihood is zero wherever result= has been: check model=.")
    return points, logliks, log_priors - _log_proposal(frames, counts, points)
