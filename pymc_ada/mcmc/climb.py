"""From one start up to a mode, ending with a normal distribution of about its width."""

import math
from collections import deque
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

_MOST_CALLS = 30_000
_MOST_FOR_A_QUADRATIC = 40  # Dimensions; the fit costs their sixth power.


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


class _Progress:
    """How high the generations have come, and whether they still gain."""

    def __init__(self, dim: int) -> None:
        self._dim, self._patience = dim, 6 + dim
        self._heights: list[float] = []
        self._gaps: list[float] = []
        self._settled = 0
        self.noise_sd = 0.0

    def add_repeat(self, first: float, second: float) -> None:
        if math.isfinite(first) and math.isfinite(second):
            self._gaps.append(abs(first - second))
            self.noise_sd = float(np.median(self._gaps[-self._patience :]))

    def add(self, values: np.ndarray) -> float:
        """Returns the generation's width, as a multiple of the posterior's, in log-density."""
        finite = values[np.isfinite(values)]
        if not len(finite):
            return math.inf
        self._heights.append(float(np.median(finite)))
        spread = finite.max() - self._heights[-1] if len(finite) > 2 else math.inf
        # Over a normal posterior, the upper half of the log-densities spans about sqrt(dim).
        width = spread / math.hypot(math.sqrt(self._dim), 1.5 * self.noise_sd)
        self._settled = self._settled + 1 if width < 3 else max(self._settled - 1, 0)
        return width

    @property
    def height(self) -> float:
        return float(np.median(self._heights[-3:]))

    def has_stalled(self) -> bool:
        heights, span = self._heights, self._patience
        if len(heights) < 2 * span:
            return False
        gain = float(np.median(heights[-span:]) - np.median(heights[-2 * span : -span]))
        return gain < 1.0 if self._settled >= span else gain <= 0 and len(heights) >= 8 * span


def _leads_to(mode: Mode, other: Mode) -> bool:
    below = other.height - mode.height
    return -other.slack < below < 2 * other.slack and other.holds(mode.mean)


def _is_as_foretold(guess: Mode, points: np.ndarray, values: np.ndarray) -> bool:
    """`guess` has the height of its peak."""
    errors = values - guess.height + 0.5 * Frame.of(*guess[:2]).squared_radii(points)
    return bool(np.quantile(np.minimum(abs(errors), 1e9), 0.75) < 1 + guess.noise_sd)


def climb(
    start: np.ndarray,
    covariance: np.ndarray,
    noisy: bool,
    known: Sequence[Mode],
    rng: np.random.Generator,
) -> Climb:
    """Returns one of `known` as soon as the climb is seen to lead there."""
    dim = len(start)
    evolution, progress = Evolution(start, covariance, size=8 + dim), _Progress(dim)
    seen: deque[tuple[np.ndarray, float]] = deque(maxlen=(wanted := 2 * quadratic_terms(dim) + 6))
    mode, fresh = Mode(start, covariance, -math.inf, 0.0), 0
    for _ in range(min(150 + 50 * dim, _MOST_CALLS // evolution.size)):
        points = evolution.ask(rng)
        values = yield mode, np.vstack([points, points[:1]]) if noisy else points
        if noisy:
            progress.add_repeat(values[0], values[-1])
        values = values[: len(points)]
        evolution.tell(points, values, may_shrink=progress.add(values) > 0.5)
        if not (finite := np.isfinite(values)).any():
            continue
        mode = Mode(evolution.mean, evolution.covariance, progress.height, progress.noise_sd)
        if (same := [other for other in known if _leads_to(mode, other)]) or progress.has_stalled():
            return same[0] if same else mode

        seen.extend(zip(points[finite], values[finite]))
        fresh += int(finite.sum())
        if len(seen) < wanted or fresh < wanted / 2 or dim > _MOST_FOR_A_QUADRATIC:
            continue
        fresh, best = 0, values.max()
        if (peak := _laplace(*map(np.array, zip(*seen)))) is None:
            continue
        # Try the quadratic's peak. If the posterior there is as foretold, the climb is over.
        guess, trial = Mode(*peak, mode.noise_sd), Evolution(*peak[:2], evolution.size)
        points = trial.ask(rng)
        values = yield mode, points
        found = guess._replace(height=float(np.median(values)))
        if _is_as_foretold(guess, points, values) and found.height > mode.height - mode.slack:
            return next((m for m in known if m.holds(found.mean) and found.holds(m.mean)), found)
        if found.height > best + mode.slack:
            evolution = trial
    return mode
