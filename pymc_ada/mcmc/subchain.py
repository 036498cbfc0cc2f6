"""Metropolis steps on a screen, whose end point is proposed to the true posterior.

Each step is at random an independence move or a random-walk move. That mixture is reversible
for the screen, and so is any fixed number of its steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import jit
from pymc_ada.mcmc.region import Frame, log_student, squared_radius
from pymc_ada.mcmc.screen import Density, Screen, log_density


class _Moves(NamedTuple):
    frame: Frame
    degrees: float
    independent: np.ndarray  # (n,) bool
    normal: np.ndarray  # (n, d)
    stretch: np.ndarray  # (n,): a Student-t's radial factor, or the random walk's scale.
    log_uniform: np.ndarray
    known: np.ndarray  # The surrogate at each independence proposal, or NaN.


class End(NamedTuple):
    log_density: float
    log_prior: float
    surrogate: float  # NaN where it is not trusted.


@jit
def _place(moves: _Moves, k: int, current: np.ndarray, out: np.ndarray) -> float:
    """Write proposal `k`, and return the log-ratio of its backward to its forward density."""
    frame, dim = moves.frame, len(out)
    for j in range(dim):
        offset = 0.0
        for i in range(dim):
            offset += frame.root[j, i] * moves.normal[k, i]
        out[j] = (frame.centre[j] if moves.independent[k] else current[j]) + moves.stretch[
            k
        ] * offset
    if not moves.independent[k]:
        return 0.0
    backward = log_student(squared_radius(frame, current), moves.degrees, dim)
    return backward - log_student(squared_radius(frame, out), moves.degrees, dim)


@cached_kernel
def _walk(density: Density, moves: _Moves, power: float, path: np.ndarray) -> tuple[tuple, tuple]:
    """Fill `path` on from its first row. Returns `log_density` at both ends."""
    first = here = log_density(density, path[0], np.nan)
    for k in range(len(path) - 1):
        correction = _place(moves, k, path[k], path[k + 1])
        there = log_density(density, path[k + 1], moves.known[k])
        if moves.log_uniform[k] < power * (there[0] - here[0]) + correction:
            here = there
        else:
            for j in range(path.shape[1]):
                path[k + 1, j] = path[k, j]
    return first, here


def _mixing_lag(path: np.ndarray, frame: Frame, longest: int) -> int:
    """Roughly the lag at which the autocorrelations of the path have fallen to a quarter."""
    z = np.clip((path - frame.centre) @ frame.whitener.T, -2.5, 2.5)
    series = np.hstack([z, np.abs(z)])
    series = (series - series.mean(0)) / (series.std(0) + 1e-12)
    lag = 2
    while lag < longest and (series[lag:] * series[:-lag]).mean(0).max() > 0.25:
        lag = math.ceil(1.4 * lag)
    return lag


class Subchain:
    """Pilot runs on the screen shape the moves and, unless it is given, set the length."""

    def __init__(
        self, screen: Screen, length: int | None, start: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.screen, self._frame = screen, screen.frame
        dim = len(start)
        # A surrogate in Python is slow enough to count, except on proposals scored in a batch.
        pilot, longest = (2000 + 400 * dim, 150) if screen.is_compiled else (300, 24)
        self._independent_share = 0.9 if screen.surrogate.prefers_batches else 0.7
        self._step = 2.38 / math.sqrt(dim)
        for _ in range(2 if screen.is_compiled else 0):
            path, _, _ = self.run(start, pilot, rng)
            core = path[screen.frame.squared_radii(path) <= screen.reach]
            if len(np.unique(core[:, 0])) > 10 * dim:
                self._frame = Frame.around(core)
        if length is None:
            lag = _mixing_lag(self.run(start, pilot, rng)[0], self._frame, longest)
            length = min(longest, (10 if screen.is_compiled else 3) * lag)
        self.length = length

    def run(
        self, start: np.ndarray, steps: int, rng: np.random.Generator, power: float = 1.0
    ) -> tuple[np.ndarray, End, End]:
        """The path of a chain on the screen raised to `power`, and the values at its ends."""
        screen, frame, degrees = self.screen, self._frame, 4.0 + len(start)
        independent = rng.random(steps) < (self._independent_share if steps > 1 else 0.0)
        normal = rng.standard_normal((steps, len(start)))
        stretch = np.where(
            independent, np.sqrt(degrees / rng.chisquare(degrees, steps)), self._step
        )
        known = np.full(steps, np.nan)
        if screen.surrogate.prefers_batches and independent.any():
            offsets = stretch[independent, None] * (normal[independent] @ frame.root.T)
            known[independent] = screen.surrogate.at_each(frame.centre + offsets)
        moves = _Moves(
            frame, degrees, independent, normal, stretch, -rng.standard_exponential(steps), known
        )
        path = np.empty((steps + 1, len(start)))
        path[0] = start
        walk = _walk if screen.is_compiled else _walk.__wrapped__  # type: ignore[attr-defined]
        first, last = walk(screen.density(), moves, power, path)
        return path, End(*first), End(*last)
