"""The number of particles with the least cost for each effective draw.

The cost is counted in particle-steps and not in seconds, so the same seed makes the same choice.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import log_ndtr, ndtr

from pymc_ada.evaluation.likelihood import ParticleWork, most_particles
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.objective import Batches, Objective

_UNGUIDED_SEARCH_PARTICLES = 1024  # With fewer, a filter of counts is often lost far from the mode.
# For fewer steps than that, and for more.
_GUIDED_SEARCH_PARTICLES, _LONG_SERIES = (256, 128), 5000
_DRAW_OVERHEAD = 15_000  # The rest of a draw takes as long as so many particle-steps.
_TYPICAL_DEPTH = 12.0  # Plus d. A point further below the best of them is not of the posterior.
_USUAL_NOISE_POWER, _NOISE_POWERS = 1.5, (1.0, 3.0)  # Of the count, by which the variance falls.
_NOISE_POWER_SD = 0.5  # Of that power between models, against which a noisy measurement weighs.
_POWER_LAW_RANGE = 0.7  # A count that is twice as far off says a third as much.
_LOST_FILTER_VARIANCE = 4.0  # No chain mixes beyond it. One estimate of zero in a trial counts so.
_NO_ESTIMATE_VARIANCE = 1e4  # For a trial with no estimate above zero: worse than any that has one.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def inefficiency(variance: float) -> float:
    """Draws for each effective one, if noise alone causes rejections (Pitt and others, 2012)."""
    sd = math.sqrt(min(variance, _LOST_FILTER_VARIANCE))
    acceptance = ndtr(-_NODES - sd) + np.exp(log_ndtr(_NODES) - _NODES * sd - sd**2 / 2)
    return float(_WEIGHTS @ (2 / acceptance - 1) / _WEIGHTS.sum())


def predicted_variance(measured: Mapping[int, tuple[float, int]], count: float) -> float:
    """From a variance and its degrees of freedom for each of some counts, by a local power law.

    The power is 1 for independent noise, and up to 3 on a lattice.
    """
    variances, degrees = np.array(list(measured.values())).T
    x = np.log(np.array(list(measured)) / count)
    y = np.log(np.clip(variances, 1e-12, _NO_ESTIMATE_VARIANCE))
    weights = degrees / 2 * np.exp((np.abs(x).min() - np.abs(x)) / _POWER_LAW_RANGE)
    x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
    belief = _NOISE_POWER_SD**-2
    power = (belief * _USUAL_NOISE_POWER - weights @ ((x - x_mean) * y)) / (
        belief + weights @ (x - x_mean) ** 2
    )
    return math.exp(y_mean + float(np.clip(power, *_NOISE_POWERS)) * x_mean)


def variance_of(pairs: np.ndarray) -> tuple[float, int]:
    """From pairs of estimates at one point each, with its degrees of freedom."""
    gaps = np.diff(pairs)
    if not len(gaps):
        return _NO_ESTIMATE_VARIANCE, constants.NOISE_POINTS
    lost = _LOST_FILTER_VARIANCE * constants.NOISE_POINTS
    return float(np.where(np.isfinite(gaps), gaps**2 / 2, lost).mean()), len(gaps)


def cost_of(particle_steps: float, variance: float) -> float:
    """Of an effective draw."""
    # A filter that is as good as lost must not look like the cheapest way to get nowhere.
    excess = max(1.0, variance / _LOST_FILTER_VARIANCE)
    return (particle_steps + _DRAW_OVERHEAD) * inefficiency(variance) * excess**2


class ParticleChoice:
    """Measures the noise at points of the posterior for a few counts, and pools all it has seen."""

    def __init__(self, objective: Objective, work: ParticleWork) -> None:
        self._objective, self._work = objective, work
        self._pairs: dict[int, np.ndarray] = {}  # Of estimates at one point, by count.
        most = max(constants.MOST_PARTICLE_STEPS / work.steps, _UNGUIDED_SEARCH_PARTICLES)
        self.counts = [count for count in constants.PARTICLE_COUNTS if count <= most]

    @property
    def count_for_search(self) -> int:
        """Far from the posterior, differences dwarf the noise, unless the filter is lost."""
        if not self._work.is_guided:
            return _UNGUIDED_SEARCH_PARTICLES
        return _GUIDED_SEARCH_PARTICLES[self._work.steps > _LONG_SERIES]

    def noise_sd(self, count: int) -> float:
        return math.sqrt(
            predicted_variance({n: variance_of(p) for n, p in self._pairs.items()}, count)
        )

    def _cost(self, count: int) -> float:
        return cost_of(
            (count + constants.STEP_OVERHEAD) * self._work.steps, self.noise_sd(count) ** 2
        )

    def _measure(self, points: np.ndarray, count: int) -> Batches[None]:
        self._objective.particles = count
        twice = np.repeat(points, 2, axis=0)
        log_priors, logliks = yield from self._objective.logliks(twice, trains=False)
        pairs = np.where(np.isnan(logliks), -np.inf, log_priors + logliks).reshape(-1, 2)
        highest = pairs.max(1)
        # A rough approximation of the posterior has points that no chain would visit.
        typical = pairs[highest > highest.max() - _TYPICAL_DEPTH - points.shape[1]]
        self._pairs[count] = np.vstack([self._pairs.get(count, pairs[:0]), typical])

    def run(self, points: np.ndarray) -> Batches[None]:
        """From the objective's present count. Leaves it with the best, and its noise."""
        count, leap = most_particles(self._objective.particles), constants.PARTICLE_LEAP
        for _ in range(constants.PARTICLE_TRIALS):
            yield from self._measure(points, count)
            best = min(self._pairs, key=self._cost)
            near = [n for n in self.counts if best / leap <= n <= best * leap]
            count = min([best, *near], key=self._cost)
            if self._cost(best) < constants.WORTH_A_TRIAL * self._cost(count):
                break
        if self.noise_sd(best) > constants.LARGEST_TUNED_NOISE:
            best = max(self._pairs)
        self._objective.particles, self._objective.noise = best, NoiseMeter()
        for pair in self._pairs[best]:
            self._objective.noise.add(*pair)
