"""A subchain of Hamiltonian trajectories on the surrogate posterior.

A trajectory's duration is drawn without regard to the point. One that loses its energy is made
again with shorter steps, and then counts only if the way back would need those too. So each is the
same reversible kernel, and any fixed number of them is reversible too. So it stays with one
reversible jump at a random place among them.
"""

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
# Factors on the steps' size and number, in turn, for a tail or a neck that is thin.
_REFINEMENTS = (1.0, 1), (0.3, 2), (0.05, 2)
_LOST_ENERGY = 2.0  # A trajectory with such an error would seldom be accepted.
_DIVERGENT_ENERGY = 1000.0  # As in NUTS.


@cached_kernel
def _leapfrog(
    density: TapeDensity,
    factor: Factor,
    step: float,
    count: int,
    point: np.ndarray,
    momentum: np.ndarray,
    gradient: np.ndarray,
    floor: float,
) -> float:
    """Take leapfrog steps in place, until the log density is not above the `floor`. Return it."""
    level = np.nan
    kick(factor, gradient, step / 2, momentum)
    for k in range(count):
        drift(factor, momentum, step, point)
        log_prior, value = log_density(density, point, gradient)
        level = log_prior + value
        if not floor < level < np.inf:
            break
        kick(factor, gradient, step if k < count - 1 else step / 2, momentum)
    return level


class Trajectory(NamedTuple):
    point: np.ndarray
    at: Evaluated
    energy_error: float  # NaN if it met a density of zero, and infinite if it diverged.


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
    power: float = 1.0  # Of the posterior, that its trajectories sample.

    def _integrate(
        self, step: float, count: int, state: tuple[np.ndarray, ...], floor: float
    ) -> float:
        if density := self.posterior.compiled:
            return _leapfrog(density, self.metric.factor, step, count, *state, floor)
        point, momentum, gradient = state
        for _ in range(count):
            momentum += step / 2 * gradient @ self.metric.root
            point += step * self.metric.root @ momentum
            level, _, _, gradient = self.posterior(point)
            if not level > floor:
                break
            momentum += step / 2 * gradient @ self.metric.root
        return level

    def integrated(
        self, point: np.ndarray, here: Evaluated, momentum: np.ndarray, step: float, count: int
    ) -> Trajectory:
        """Integrate a trajectory without accepting or rejecting it. It changes the `momentum`."""
        end, energy = np.array(point), momentum @ momentum / 2 - here.log_density
        floor = -energy - _DIVERGENT_ENERGY
        with np.errstate(all="ignore"):
            level = self._integrate(step, count, (end, momentum, here.gradient.copy()), floor)
            if not floor < level < math.inf:
                return Trajectory(point, here, math.inf if math.isfinite(level) else math.nan)
            there = self.posterior(end)
            error = momentum @ momentum / 2 - there.log_density - energy
        return Trajectory(end, there, self.power * float(error))

    def trajectory(
        self, point: np.ndarray, here: Evaluated, rng: np.random.Generator
    ) -> Trajectory:
        count = math.ceil(rng.random() * min(self.duration / self.step, _MOST_STEPS))
        first = rng.standard_normal(len(point)) / math.sqrt(self.power)
        choices = [(size * self.step, number * count) for size, number in _REFINEMENTS]
        for level in range(len(choices)):
            end = self.integrated(point, here, last := first.copy(), *choices[level])
            if not abs(end.energy_error) > _LOST_ENERGY:
                break
        back = (self.integrated(end.point, end.at, -last, *steps) for steps in choices[:level])
        is_accepted = end.energy_error < rng.standard_exponential()
        if is_accepted and all(abs(way.energy_error) > _LOST_ENERGY for way in back):
            return end
        return Trajectory(point, here, end.energy_error)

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
