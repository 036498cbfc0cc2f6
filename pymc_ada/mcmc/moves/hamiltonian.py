"""A subchain of Hamiltonian trajectories on the surrogate posterior.

A trajectory's step size and duration are drawn without regard to the point, so each is the same
reversible kernel, and any fixed number of them is reversible too. So it stays with one reversible
jump at a random place among them.
"""

import bisect
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.mcmc.metric import Factor, Metric, drift, kick
from pymc_ada.mcmc.moves.independence import Independence
from pymc_ada.mcmc.moves.rescaling import Rescaling
from pymc_ada.mcmc.proposal import Proposal, Variates
from pymc_ada.mcmc.stage_two import End, stage_two
from pymc_ada.surrogates.posterior import Evaluated, SurrogatePosterior, TapeDensity, log_density

_MOST_STEPS = 256  # Of one trajectory.
# Some steps are much shorter, so that a chain can enter and leave the neck of a funnel.
_SHARES, _SHRINKAGES = (0.8, 0.93), (1.0, 0.25, 0.05)


@cached_kernel
def _leapfrog(
    density: TapeDensity,
    factor: Factor,
    step: float,
    count: int,
    point: np.ndarray,
    momentum: np.ndarray,
    gradient: np.ndarray,
) -> bool:
    """Take leapfrog steps in place, and return False if they meet a density of zero."""
    kick(factor, gradient, step / 2, momentum)
    for k in range(count):
        drift(factor, momentum, step, point)
        log_prior, value = log_density(density, point, gradient)
        if not abs(log_prior + value) < np.inf:
            return False
        kick(factor, gradient, step if k < count - 1 else step / 2, momentum)
    return True


class Trajectory(NamedTuple):
    point: np.ndarray
    at: Evaluated
    energy_error: float  # NaN if it met a density of zero.


@dataclass(frozen=True)
class Hamiltonian:
    posterior: SurrogatePosterior
    metric: Metric
    step: float
    duration: float  # The longest; each trajectory lasts a uniform share of it.
    length: int = 1  # In trajectories.
    jump: Independence | None = None
    rescaling: Rescaling | None = None  # It goes before, between and after the trajectories.
    is_mixing: bool = False  # Whether its end is nearly independent of its start.

    def _integrate(
        self, step: float, count: int, point: np.ndarray, momentum: np.ndarray, gradient: np.ndarray
    ) -> bool:
        if density := self.posterior.compiled:
            return _leapfrog(density, self.metric.factor, step, count, point, momentum, gradient)
        for _ in range(count):
            momentum += step / 2 * gradient @ self.metric.root
            point += step * self.metric.root @ momentum
            value, _, _, gradient = self.posterior(point)
            if value == -math.inf:
                return False
            momentum += step / 2 * gradient @ self.metric.root
        return True

    def integrated(
        self, point: np.ndarray, here: Evaluated, step: float, count: int, rng: np.random.Generator
    ) -> Trajectory:
        """Integrate a trajectory from a fresh momentum, without accepting or rejecting it."""
        end, momentum = np.array(point), rng.standard_normal(len(point))
        energy = momentum @ momentum / 2 - here.log_density
        with np.errstate(all="ignore"):
            if not self._integrate(step, count, end, momentum, here.gradient.copy()):
                return Trajectory(point, here, math.nan)
            there = self.posterior(end)
            return Trajectory(
                end, there, float(momentum @ momentum / 2 - there.log_density - energy)
            )

    def trajectory(
        self, point: np.ndarray, here: Evaluated, rng: np.random.Generator
    ) -> Trajectory:
        kind, share = rng.random(2)
        step = self.step * _SHRINKAGES[bisect.bisect(_SHARES, kind)]
        count = math.ceil(share * min(self.duration / self.step, _MOST_STEPS))
        end = self.integrated(point, here, step, count, rng)
        is_accepted = end.energy_error < rng.standard_exponential()
        return end if is_accepted else Trajectory(point, here, end.energy_error)

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal:
        end, there, rng = point, (here := self.posterior(point)), variates.rng
        place = rng.integers(self.length + 1) if self.jump else -1
        for k in range(self.length + 1):
            moves = [self.rescaling, *[self.jump, self.rescaling] * bool(k == place)]
            for move in filter(None, moves):
                there = self.posterior(end := move(end, rng))
            if k < self.length:
                end, there, _ = self.trajectory(end, there, rng)
        return stage_two(point, end, End(*here[:3]), End(*there[:3]), variates.log_uniform)
