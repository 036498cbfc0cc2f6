"""From one start up to a mode, ending with a normal distribution of about its width."""

import math
from collections import deque
from collections.abc import Generator, Sequence

import numpy as np

from pymc_ada.mcmc.evolution import Evolution
from pymc_ada.mcmc.progress import Mode, Progress
from pymc_ada.mcmc.region import Frame
from pymc_ada.mcmc.survey import Survey, heat_for
from pymc_ada.surrogates.linear_algebra import (
    one_thread,
    quadratic_features,
    quadratic_parts,
    quadratic_terms,
)

_MOST_CALLS = 30_000
_MOST_FOR_A_QUADRATIC = 40  # Dimensions; the fit costs their sixth power.


# Yields the state so far and points to evaluate; is sent their log posteriors.
Climb = Generator[tuple[Mode, np.ndarray], np.ndarray, Mode]


def _laplace(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The peak, covariance and height of a quadratic, if one fits well and has a peak."""
    if np.ptp(values) > 1e100:
        return None
    dim, frame = points.shape[1], Frame.around(points)
    features = quadratic_features((points - frame.centre) @ frame.whitener.T)
    with one_thread():
        coefficients = np.linalg.lstsq(features, values)[0]
    precision, gradient, level = quadratic_parts(coefficients, dim)
    if np.std(values - features @ coefficients) > 0.15 * np.std(values):
        return None
    curvatures = np.linalg.eigvalsh(precision)
    if not curvatures[0] > 1e-13 * curvatures[-1] > 0:
        return None
    covariance = np.linalg.inv(precision)
    peak = covariance @ gradient
    height = level + 0.5 * peak @ gradient
    return frame.centre + frame.root @ peak, frame.root @ covariance @ frame.root.T, height


def _is_as_foretold(guess: Mode, points: np.ndarray, values: np.ndarray) -> bool:
    """`guess` has the height of its peak."""
    errors = values - guess.height + 0.5 * Frame.of(*guess[:2]).squared_radii(points)
    return bool(np.quantile(np.minimum(abs(errors), 1e9), 0.75) < 1 + guess.noise_sd)


def _evaluated(
    mode: Mode, points: np.ndarray, progress: Progress, repeats: int
) -> Generator[tuple[Mode, np.ndarray], np.ndarray, np.ndarray]:
    """The first few points are evaluated twice, to measure the noise."""
    values = yield mode, np.vstack([points, points[:repeats]])
    for first, second in zip(values, values[len(points) :]):
        progress.add_repeat(first, second)
    return values[: len(points)]


def _surveyed(
    mode: Mode, survey: Survey, progress: Progress, known: Sequence[Mode], rng: np.random.Generator
) -> Climb:
    """If the survey fails, this returns the highest place that it reached."""
    while not survey.failed:
        points = survey.ask(rng)
        values = yield from _evaluated(mode, points, progress, repeats=2)
        survey.tell(points, values, progress.noise_sd)
        reached = Mode(survey.mean, survey.covariance, float(np.median(values)), progress.noise_sd)
        if same := reached.destination(known):
            return same
        if survey.converged:
            found = reached._replace(height=survey.height, surveyed=True)
            return found if found.height > mode.height - mode.slack else mode
        if reached.height > mode.height + mode.slack:
            mode = reached
    return mode


def climb(
    start: np.ndarray,
    covariance: np.ndarray,
    noisy: bool,
    surveys: bool,
    known: Sequence[Mode],
    rng: np.random.Generator,
) -> Climb:
    """Returns one of `known` as soon as the climb is seen to lead there."""
    dim = len(start)
    evolution, progress = Evolution(start, covariance, size=8 + dim), Progress(dim)
    seen: deque[tuple[np.ndarray, float]] = deque(maxlen=(wanted := 2 * quadratic_terms(dim) + 6))
    mode, fresh = Mode(start, covariance, -math.inf, 0.0), 0
    next_survey, pause = 0, 4  # In generations.
    for generation in range(min(150 + 50 * dim, _MOST_CALLS // evolution.size)):
        points = evolution.ask(rng)
        values = yield from _evaluated(mode, points, progress, repeats=int(noisy))
        evolution.tell(points, values, may_shrink=progress.add(values) > 0.5)
        if not (finite := np.isfinite(values)).any():
            continue
        mode = Mode(evolution.mean, evolution.covariance, progress.height, progress.noise_sd)
        if (same := mode.destination(known)) or progress.has_stalled():
            return same or mode

        seen.extend(zip(points[finite], values[finite]))
        fresh += int(finite.sum())
        if len(seen) < wanted or fresh < wanted / 2 or dim > _MOST_FOR_A_QUADRATIC:
            continue
        fresh, best = 0, values.max()
        seen_points, seen_values = map(np.array, zip(*seen))
        if (peak := _laplace(seen_points, seen_values)) is not None:
            # Try the quadratic's peak. If the posterior there is as foretold, the climb is over.
            guess, trial = Mode(*peak, mode.noise_sd), Evolution(*peak[:2], evolution.size)
            points = trial.ask(rng)
            values = yield mode, points
            found = guess._replace(height=float(np.median(values)))
            if _is_as_foretold(guess, points, values) and found.height > mode.height - mode.slack:
                if surveys and found.or_known(known) is found:
                    design = Frame.of(found.mean, heat_for(dim, mode.noise_sd) * found.covariance)
                    survey = Survey(design, points, values, mode.noise_sd)
                    found = yield from _surveyed(found, survey, progress, known, rng)
                return found.or_known(known)
            if found.height > best + mode.slack:
                evolution = trial
                continue
        if not surveys or generation < next_survey:
            continue
        survey = Survey(Frame.around(seen_points), seen_points, seen_values, mode.noise_sd)
        if survey.failed:
            continue
        found = yield from _surveyed(mode, survey, progress, known, rng)
        if found.surveyed or any(found is other for other in known):
            return found.or_known(known)
        next_survey, pause = generation + pause, 2 * pause
        if found is not mode:
            evolution = Evolution(found.mean, found.covariance, evolution.size)
            seen.clear()
    return mode
