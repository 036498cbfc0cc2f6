"""Metropolis steps on the surrogate posterior, whose end point is proposed to the true posterior.

Each step is at random an independence move or a random-walk move. That mixture is reversible
for it, and so is any fixed number of its steps, and those between two like jumps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import jit
from pymc_ada.mcmc.autocorrelation import mixing_lag
from pymc_ada.mcmc.moves.independence import Independence
from pymc_ada.mcmc.proposal import Proposal, Variates
from pymc_ada.mcmc.stage_two import End, stage_two
from pymc_ada.surrogates.posterior import SurrogatePosterior, values_at
from pymc_ada.surrogates.whitening import Whitening, log_student, squared_radius

# By whether the subchain is compiled. A surrogate in Python is slow enough to count.
_PILOT = {True: (2000, 150), False: (300, 24)}  # Steps of a pilot run, and of the longest subchain.
_PILOT_PER_PARAMETER = 400
_LAGS = {True: 10, False: 3}  # The length, in lags of the pilot's autocorrelation.
_INDEPENDENT_SHARE = {True: 0.9, False: 0.7}  # Higher where such proposals are scored in a batch.
OPTIMAL_SCALE = 2.38  # Over sqrt(d), the best step for a normal target.
_DEGREES = 4.0  # Plus d, of the Student-t: in many dimensions, heavier tails are seldom accepted.
_QUICK_LAG = 3  # A nearly normal posterior mixes so fast, and is not worth the time of jumps.


class _Moves(NamedTuple):
    whitening: Whitening
    degrees: float
    independent: np.ndarray  # (n,) bool
    normal: np.ndarray  # (n, d)
    stretch: np.ndarray  # (n,): a Student-t's radial factor, or the random walk's scale.
    log_uniform: np.ndarray
    known: np.ndarray  # The surrogate at each independence proposal, or NaN.


@jit
def _place(moves: _Moves, k: int, current: np.ndarray, out: np.ndarray) -> float:
    """Write proposal `k`, and return the log-ratio of its backward to its forward density."""
    whitening, dim = moves.whitening, len(out)
    for j in range(dim):
        offset = 0.0
        for i in range(dim):
            offset += whitening.root[j, i] * moves.normal[k, i]
        base = whitening.centre[j] if moves.independent[k] else current[j]
        out[j] = base + moves.stretch[k] * offset
    if not moves.independent[k]:
        return 0.0
    backward = log_student(squared_radius(whitening, current), moves.degrees, dim)
    return backward - log_student(squared_radius(whitening, out), moves.degrees, dim)


@cached_kernel
def _walk(density: Any, moves: _Moves, path: np.ndarray) -> tuple[tuple, tuple]:
    """Fill `path` on from its first row. Returns `values_at` at both ends."""
    first = here = values_at(density, path[0], np.nan)
    for k in range(len(path) - 1):
        correction = _place(moves, k, path[k], path[k + 1])
        there = values_at(density, path[k + 1], moves.known[k])
        if moves.log_uniform[k] < there[0] - here[0] + correction:
            here = there
        else:
            for j in range(path.shape[1]):
                path[k + 1, j] = path[k, j]
    return first, here


class Subchain:
    """Shaped by `draws` of the posterior. Unless it is given, a pilot run sets the length.

    That also shows whether the `jump` is needed.
    """

    def __init__(
        self,
        posterior: SurrogatePosterior,
        draws: np.ndarray,
        length: int | None,
        jump: Independence | None,
        rng: np.random.Generator,
    ) -> None:
        self.posterior, self._whitening = posterior, Whitening.around(draws)
        dim, self._is_compiled = draws.shape[1], posterior.compiled is not None
        pilot, longest = _PILOT[self._is_compiled]
        pilot += _PILOT_PER_PARAMETER * dim * self._is_compiled
        is_batched = not np.isnan(posterior.in_advance(draws[:1])[0])
        self._independent_share = _INDEPENDENT_SHARE[is_batched]
        self._step = OPTIMAL_SCALE / math.sqrt(dim)
        self.jump: Independence | None = None
        self.length, self.is_mixing = length or longest, False
        self.is_slow = False  # Whether it would need more steps than it may take.
        if length is None:
            lag = mixing_lag(self._whitening.whitened(self.run(draws[-1], pilot, rng)[0]), longest)
            self.length, self.is_mixing = (
                min(longest, _LAGS[self._is_compiled] * lag),
                lag < longest,
            )
            self.is_slow = _LAGS[self._is_compiled] * lag > longest
            self.jump = jump if self._is_compiled and lag > _QUICK_LAG else None

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        rng = variates.rng
        if self.jump is None:
            path, here, there = self.run(point, self.length, rng)
            return stage_two(point, path[-1].copy(), here, there, variates.log_uniform)
        middle = self.run(self.jump(point, rng), self.length, rng)[0][-1]
        end = self.jump(middle, rng)
        here, there = (End(*row) for row in self.posterior.at_each(np.array([point, end])))
        return stage_two(point, end, here, there, variates.log_uniform)

    def run(
        self, start: np.ndarray, steps: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, End, End]:
        """The path of a chain, and the values at its ends."""
        posterior, whitening, degrees = self.posterior, self._whitening, _DEGREES + len(start)
        independent = rng.random(steps) < (self._independent_share if steps > 1 else 0.0)
        normal = rng.standard_normal((steps, len(start)))
        stretch = np.where(
            independent, np.sqrt(degrees / rng.chisquare(degrees, steps)), self._step
        )
        known = np.full(steps, np.nan)
        if not self._is_compiled:
            offsets = stretch[independent, None] * (normal[independent] @ whitening.root.T)
            known[independent] = posterior.in_advance(whitening.centre + offsets)
        moves = _Moves(
            whitening,
            degrees,
            independent,
            normal,
            stretch,
            -rng.standard_exponential(steps),
            known,
        )
        path = np.empty((steps + 1, len(start)))
        path[0] = start
        walk = _walk if self._is_compiled else _walk.__wrapped__  # type: ignore[attr-defined]
        first, last = walk(posterior.compiled or posterior, moves, path)
        return path, End(*first), End(*last)
