"""From one start up to a mode, ending with a normal distribution of about its width."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from pymc_ada.surrogates.linear_algebra import (
    one_thread,
    quadratic_features,
    quadratic_parts,
    quadratic_terms,
)
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.search.cma_es import CMAES
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode, Progress
from pymc_ada.tuning.search.response_surface import ResponseSurface, temperature_for

_MOST_CALLS = 30_000  # Of one ascent, in case it never stalls.
_MOST_GENERATIONS = (150, 50)  # a + b d, likewise.
_POPULATION = 8  # Plus d. More than CMA-ES's default, to average out noise.
_WORST_RESIDUAL = 0.15  # Of the values' sd. The peak of a poorer quadratic is not worth a batch.
_NARROWEST = 0.5  # Of the posterior's width. A narrower generation would rank only noise.
_MOST_FOR_A_QUADRATIC = 40  # Dimensions; the fit costs their sixth power.


def _laplace(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The peak, covariance and maximum of a quadratic, if one fits well and has a peak."""
    if np.ptp(values) > 1e100:
        return None
    dim, whitening = points.shape[1], Whitening.around(points)
    features = quadratic_features(whitening.whitened(points))
    with one_thread():
        coefficients = np.linalg.lstsq(features, values)[0]
    precision, gradient, level = quadratic_parts(coefficients, dim)
    if np.std(values - features @ coefficients) > _WORST_RESIDUAL * np.std(values):
        return None
    curvatures = np.linalg.eigvalsh(precision)
    if not curvatures[0] > 1e-13 * curvatures[-1] > 0:
        return None
    covariance = np.linalg.inv(precision)
    peak = covariance @ gradient
    log_posterior = level + 0.5 * peak @ gradient
    return (
        whitening.centre + whitening.root @ peak,
        whitening.root @ covariance @ whitening.root.T,
        log_posterior,
    )


def _is_as_predicted(guess: Mode, points: np.ndarray, values: np.ndarray) -> bool:
    """`guess.log_posterior` is that of its peak, and not a typical one."""
    errors = values - guess.log_posterior + 0.5 * guess.whitening.squared_radii(points)
    return bool(np.quantile(np.minimum(abs(errors), 1e9), 0.75) < 1 + guess.noise_sd)


def _evaluated(
    objective: Objective, points: np.ndarray, progress: Progress, repeats: int
) -> Batches[np.ndarray]:
    """The first few points are evaluated twice, to measure the noise."""
    values = yield from objective(np.vstack([points, points[:repeats]]))
    for first, second in zip(values, values[len(points) :]):
        progress.add_repeat(first, second)
    return values[: len(points)]


def _refined(
    objective: Objective,
    mode: Mode,
    surface: ResponseSurface,
    progress: Progress,
    known: Sequence[Mode],
    rng: np.random.Generator,
) -> Batches[Mode]:
    """If the surface fails, this returns the highest place that it reached."""
    while not surface.failed:
        points = surface.ask(rng)
        values = yield from _evaluated(objective, points, progress, repeats=2)
        surface.tell(points, values, progress.noise_sd)
        reached = Mode(
            surface.mean, surface.covariance, float(np.median(values)), progress.noise_sd
        )
        if same := reached.destination(known):
            return same
        if surface.converged:
            found = reached._replace(log_posterior=surface.log_posterior, has_design=True)
            return found if found.log_posterior > mode.log_posterior - mode.slack else mode
        if reached.log_posterior > mode.log_posterior + mode.slack:
            mode = reached
    return mode


def local_search(
    objective: Objective,
    start: np.ndarray,
    covariance: np.ndarray,
    known: Sequence[Mode],
    rng: np.random.Generator,
) -> Batches[Mode]:
    """Returns one of `known` as soon as the ascent is seen to lead there."""
    dim, noisy = len(start), objective.noisy
    cma, progress = CMAES(start, covariance, size=_POPULATION + dim), Progress(dim)
    seen: deque[tuple[np.ndarray, float]] = deque(maxlen=(wanted := 2 * quadratic_terms(dim) + 6))
    mode, fresh = Mode(start, covariance, -math.inf, 0.0), 0
    next_surface, pause = 0, 4  # In generations.
    for generation in range(
        min(_MOST_GENERATIONS[0] + _MOST_GENERATIONS[1] * dim, _MOST_CALLS // cma.size)
    ):
        points = cma.ask(rng)
        values = yield from _evaluated(objective, points, progress, repeats=int(noisy))
        cma.tell(points, values, may_shrink=progress.add(values) > _NARROWEST)
        if not (finite := np.isfinite(values)).any():
            continue
        mode = Mode(cma.mean, cma.covariance, progress.log_posterior, progress.noise_sd)
        if (same := mode.destination(known)) or progress.has_stalled():
            return same or mode

        seen.extend(zip(points[finite], values[finite]))
        fresh += int(finite.sum())
        if len(seen) < wanted or fresh < wanted / 2 or dim > _MOST_FOR_A_QUADRATIC:
            continue
        fresh, best = 0, values.max()
        seen_points, seen_values = map(np.array, zip(*seen))
        if (peak := _laplace(seen_points, seen_values)) is not None:
            # Try the quadratic's peak. If the posterior there is as predicted, the ascent is over.
            guess, trial = Mode(*peak, mode.noise_sd), CMAES(*peak[:2], cma.size)
            points = trial.ask(rng)
            values = yield from objective(points)
            found = guess._replace(log_posterior=float(np.median(values)))
            if (
                _is_as_predicted(guess, points, values)
                and found.log_posterior > mode.log_posterior - mode.slack
            ):
                if noisy and found.or_known(known) is found:
                    design = Whitening.of(
                        found.mean, temperature_for(dim, mode.noise_sd) * found.covariance
                    )
                    surface = ResponseSurface(design, points, values, mode.noise_sd)
                    found = yield from _refined(objective, found, surface, progress, known, rng)
                return found.or_known(known)
            if found.log_posterior > best + mode.slack:
                cma = trial
                continue
        if not noisy or generation < next_surface:
            continue
        surface = ResponseSurface(
            Whitening.around(seen_points), seen_points, seen_values, mode.noise_sd
        )
        if surface.failed:
            continue
        found = yield from _refined(objective, mode, surface, progress, known, rng)
        if found.has_design or any(found is other for other in known):
            return found.or_known(known)
        next_surface, pause = generation + pause, 2 * pause
        if found is not mode:
            cma = CMAES(found.mean, found.covariance, cma.size)
            seen.clear()
    return mode
