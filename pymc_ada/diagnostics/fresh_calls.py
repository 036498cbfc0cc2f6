"""New evaluations of the likelihood, for diagnostics."""

from typing import Any

import numpy as np

from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.likelihood import Particles
from pymc_ada.evaluation.workers import ExecutorHandle
from pymc_ada.model.target import Target


def priors_and_logliks(
    target: Target,
    points: np.ndarray,
    rng: np.random.Generator,
    executor: Any,
    particles: Particles,
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate both at each point.

    Where the prior is zero, the likelihood is -inf without a call.
    """
    log_priors, logliks = np.array(list(map(target.prior, points))), np.full(len(points), -np.inf)
    allowed = log_priors > -np.inf
    logliks[allowed] = evaluate(target, points[allowed], rng, executor, particles)
    return log_priors, logliks


def evaluate(
    target: Target,
    points: np.ndarray,
    rng: np.random.Generator,
    executor: Any,
    particles: Particles,
) -> np.ndarray:
    """Independent estimates; -inf for a fault, as in sampling. `particles` are a run's own."""
    likelihood = target.split.likelihood()
    workers = None if executor is None else ExecutorHandle(executor).connect(likelihood)
    key = int(rng.integers(2**63))
    evaluator = Evaluator(likelihood, target.arguments, target.describe, key, workers=workers)
    evaluator.particles = particles or evaluator.particles
    try:
        values = np.array([estimate.value for estimate in evaluator.many(list(points), 0, 0)])
    finally:
        evaluator.close()
    return np.where(np.isnan(values), -np.inf, values)
