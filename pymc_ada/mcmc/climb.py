"""From one start up to a mode, ending with a normal distribution of about its width."""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.mcmc.evolution import Evolution
from pymc_ada.mcmc.region import Frame
from pymc_ada.surrogates.linear_algebra import (
    as_triangle,
    one_thread,
    quadratic_features,
    quadratic_terms,
)


class Mode(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    height: float  # A typical log posterior near it.
    noise_sd: float

    @property
    def slack(self) -> float:
        """Heights closer than this cannot be told apart."""
        return 2.0 + math.sqrt(len(self.mean)) + self.noise_sd

    def holds(self, point: np.ndarray) -> bool:
        dim = len(point)
        return bool(Frame.of(self.mean, self.covariance).squared_radii(point) < 16 + 4 * dim)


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
    triangle = as_triangle(coefficients, dim)
    precision = -(triangle + triangle.T)[:dim, :dim]
    if np.std(values - features @ coefficients) > 0.15 * np.std(values):
        return None
    curvatures = np.linalg.eigvalsh(precision)
    if not curvatures[0] > 1e-13 * curvatures[-1] > 0:
        return None
    covariance = np.linalg.inv(precision)
    peak = covariance @ triangle[:dim, dim]
    height = triangle[dim, dim] + 0.5 * peak @ triangle[:dim, dim]
    return frame.centre + frame.root @ peak, frame.root @ covariance @ frame.root.T, height


def climb(
    start: np.ndarray,
    covariance: np.ndarray,
    noisy: bool,
    known: Sequence[Mode],
    rng: np.random.Generator,
) -> Climb:
    """Returns one of `known` as soon as the climb is seen to lead there."""
    dim = len(start)
    evolution = Evolution(start, covariance, size=8 + dim)
    patience, wanted = 6 + dim, 2 * quadratic_terms(dim) + 6
    heights: list[float] = []
    gaps: list[float] = []
    seen: list[tuple[np.ndarray, float]] = []
    fresh = settled = 0
    mode = Mode(start, covariance, -math.inf, 0.0)
    for _ in range(150 + 50 * dim):
        points = evolution.ask(rng)
        values = yield mode, np.vstack([points, points[:1]]) if noisy else points
        if noisy and np.isfinite(values[[0, -1]]).all():
            gaps.append(abs(values[0] - values[-1]))
        values = values[: len(points)]
        noise = float(np.median(gaps[-patience:])) if gaps else 0.0
        finite = np.sort(values[np.isfinite(values)])
        # Over a normal posterior, the upper half of the log-densities spans about sqrt(dim).
        spread = finite[-1] - np.median(finite) if len(finite) > 2 else math.inf
        fitting = math.hypot(math.sqrt(dim), 1.5 * noise)
        evolution.tell(points, values, may_shrink=spread > 0.5 * fitting)
        if not len(finite):
            continue
        heights.append(float(np.median(finite)))
        mode = Mode(evolution.mean, evolution.covariance, float(np.median(heights[-3:])), noise)
        for other in known:
            if abs(mode.height - other.height) < 2 * other.slack and other.holds(mode.mean):
                if mode.height < other.height + other.slack:
                    return other
        settled = settled + 1 if spread < 3 * fitting else max(settled - 1, 0)
        if len(heights) >= 2 * patience:
            gain = np.median(heights[-patience:]) - np.median(heights[-2 * patience : -patience])
            if gain < 1.0 and (settled >= patience or (len(heights) >= 8 * patience and gain <= 0)):
                return mode

        seen += [pair for pair in zip(points, values) if math.isfinite(pair[1])]
        seen, fresh = seen[-wanted:], fresh + len(finite)
        if len(seen) < wanted or fresh < wanted / 2:
            continue
        fresh = 0
        if (guess := _laplace(*map(np.array, zip(*seen)))) is None:
            continue
        # Try the quadratic's peak. If the posterior there is as foretold, the climb is over.
        trial = Evolution(guess[0], guess[1], evolution.size)
        points = trial.ask(rng)
        values = yield mode, points
        errors = values - guess[2] + 0.5 * Frame.of(*guess[:2]).squared_radii(points)
        height = float(np.median(values))
        if (
            np.quantile(np.minimum(abs(errors), 1e9), 0.75) < 1 + noise
            and height > mode.height - mode.slack
        ):
            found = Mode(guess[0], guess[1], height, noise)
            return next(
                (other for other in known if other.holds(found.mean) and found.holds(other.mean)),
                found,
            )
        if height > finite[-1] + mode.slack:
            evolution = trial
    return mode
