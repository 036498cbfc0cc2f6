"""The number of particles with the least cost for each effective draw.

The cost is counted in particle-steps and not in seconds, so the same seed makes the same choice.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import log_ndtr, ndtr

from pymc_ada.evaluation.likelihood import Particles, ParticleWork, particles_of
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.tuning.search.objective import Batches, Objective

Counts = tuple[int, ...]

# Whole blocks of a kernel. Above 256, each count is at most half again the one before.
PARTICLE_COUNTS = (128, *(128 * size * 2**k for k in range(9) for size in (2, 3)), 131_072)
NOISE_POINTS = 16  # Each is evaluated twice, which measures a variance to within a third.
_MOST_PARTICLE_STEPS = 2e8  # In a call, which then takes several seconds.
_STEP_OVERHEAD = 32  # A step takes as long as with so many more particles.
_TERM_OVERHEAD = 3000  # Calling one more filter takes as long as so many particle-steps.
_TRIALS, _LEAP = 6, 4  # A power law holds no further. These reach every count.
_WORTH_A_TRIAL = 1.1  # A smaller predicted saving is within the error of the measurement.
_LARGEST_TUNED_NOISE = 1.6  # An sd that is left above it shows that no count was enough.
_UNGUIDED_SEARCH_PARTICLES = 1024  # With fewer, a filter of counts often collapses far out.
# For fewer steps than that, and for more.
_GUIDED_SEARCH_PARTICLES, _LONG_SERIES = (256, 128), 5000
_DRAW_OVERHEAD = 15_000  # The rest of a draw takes as long as so many particle-steps.
_TYPICAL_DEPTH = 12.0  # Plus d. A point further below the best of them is not of the posterior.
_USUAL_NOISE_POWER, _NOISE_POWERS = 1.5, (1.0, 3.0)  # Of the count, by which the variance falls.
_NOISE_POWER_SD = 0.5  # Of that power between models, against which a noisy measurement weighs.
_POWER_LAW_RANGE = 0.7  # A count that is twice as far off says a third as much.
_COLLAPSE_VARIANCE = 4.0  # No chain mixes beyond it. One estimate of zero in a trial counts so.
_NO_ESTIMATE_VARIANCE = 1e4  # For a trial with no estimate above zero: worse than any that has one.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def inefficiency(variance: float) -> float:
    """Draws for each effective one, if noise alone causes rejections."""
    sd = math.sqrt(min(variance, _COLLAPSE_VARIANCE))
    acceptance = ndtr(-_NODES - sd) + np.exp(log_ndtr(_NODES) - _NODES * sd - sd**2 / 2)
    return float(_WEIGHTS @ (2 / acceptance - 1) / _WEIGHTS.sum())


def predicted_variance(measured: Mapping[int, tuple[float, int]], count: float) -> float:
    """Predict the variance at `count` by a local power law, from those measured at other counts.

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
    """Estimate a variance and its degrees of freedom, from pairs of estimates at one point each."""
    gaps = np.diff(pairs)
    if not len(gaps):
        return _NO_ESTIMATE_VARIANCE, NOISE_POINTS
    lost = _COLLAPSE_VARIANCE * NOISE_POINTS
    return float(np.where(np.isfinite(gaps), gaps**2 / 2, lost).mean()), len(gaps)


def inefficiency_in_batches(variance: float) -> float:
    """Return exp(variance), the inefficiency of importance sampling, which a wide batch nears."""
    return math.exp(min(variance, _COLLAPSE_VARIANCE))


def cost_of(particle_steps: float, variance: float, in_batches: bool = False) -> float:
    """Return the work for one effective draw, in particle-steps."""
    # A filter that nearly collapses must not look like the cheapest way to get nowhere.
    excess = max(1.0, variance / _COLLAPSE_VARIANCE)
    draws = (inefficiency_in_batches if in_batches else inefficiency)(variance)
    return (particle_steps + _DRAW_OVERHEAD) * draws * excess**2


class ParticleChooser:
    """The one owner of the count, which it sets on the objective. It pools all that it has seen.

    The variances of several filters add up, so `by_term` each particle goes where it lowers their
    sum most. Otherwise all get the same count, as if they were one.
    """

    def __init__(self, objective: Objective, work: ParticleWork, in_batches: bool) -> None:
        self._objective, self._work, self._in_batches = objective, work, in_batches
        self.chosen: Particles = objective.particles
        self.noise_left = 0.0  # Its sd, if no count was enough.
        self._steps, self._overhead = np.array([work.steps]), 0
        self._pairs: list[dict[int, np.ndarray]] = [{}]  # Of estimates at one point, by count.

    def begin_search(self) -> int:
        """Far from the posterior, differences dwarf the noise, unless the filter collapses."""
        guided = _GUIDED_SEARCH_PARTICLES[self._work.steps > _LONG_SERIES]
        self._objective.particles = count = (
            guided if self._work.is_guided else _UNGUIDED_SEARCH_PARTICLES
        )
        return count

    def share_by_term(self) -> None:
        self._steps = np.array(self._work.steps_by_term)
        self._pairs, self._overhead = [{} for _ in self._steps], _TERM_OVERHEAD * len(self._steps)

    def _variance(self, term: int, count: int) -> float:
        measured = {n: variance_of(pairs) for n, pairs in self._pairs[term].items()}
        return predicted_variance(measured, count) if count else measured[0][0]

    def noise_sd(self, *counts: int) -> float:
        return math.sqrt(sum(self._variance(k, count) for k, count in enumerate(counts)))

    def _cost(self, counts: Counts, variance: float | None = None) -> float:
        work = np.add(counts, _STEP_OVERHEAD) @ self._steps + self._overhead
        variance = self.noise_sd(*counts) ** 2 if variance is None else variance
        return cost_of(work, variance, self._in_batches)

    def _cheapest(self, counts: Counts) -> Counts:
        """Find the cheapest counts within a leap, by the greatest fall in variance for work."""
        near = [[n for n in PARTICLE_COUNTS if c / _LEAP <= n <= c * _LEAP] or [c] for c in counts]
        variances = [[self._variance(k, n) for n in own] for k, own in enumerate(near)]
        moves = []
        for k, (own, steps) in enumerate(zip(near, self._steps)):
            falls = np.minimum.accumulate(-np.diff(variances[k]) / (np.diff(own) * steps))
            moves += [(-fall, rung, k) for rung, fall in enumerate(falls, 1)]
        now, each = [own[0] for own in near], [own[0] for own in variances]
        best = self._cost(tuple(now), sum(each)), tuple(now)
        most = max(_MOST_PARTICLE_STEPS, _UNGUIDED_SEARCH_PARTICLES * self._work.steps)
        for _, rung, k in sorted(moves):
            now[k], each[k] = near[k][rung], variances[k][rung]
            if now @ self._steps > most:
                break
            best = min(best, (self._cost(tuple(now), sum(each)), tuple(now)))
        return best[1]

    def _use(self, counts: Counts) -> None:
        self._objective.particles = counts if self._overhead else counts[0]

    def _measure(self, points: np.ndarray, counts: Counts) -> Batches[np.ndarray]:
        """Returns pairs of the total."""
        self._use(counts)
        twice = np.repeat(points, 2, axis=0)
        log_priors, table = yield from self._objective.by_term(twice, len(counts), trains=False)
        pairs = np.nan_to_num(table, nan=-np.inf, neginf=-np.inf).reshape(-1, 2, len(counts))
        for k, (count, known) in enumerate(zip(counts, self._pairs)):
            # A rough approximation of the posterior has points that no chain would visit.
            highest = pairs[..., k].max(1) + (log_priors[::2] if len(counts) == 1 else 0.0)
            own = pairs[highest > highest.max() - _TYPICAL_DEPTH - points.shape[1], :, k]
            known[count] = np.vstack([known.get(count, own[:0]), own])
        return pairs.sum(2) if len(counts) > 1 else self._pairs[0][counts[0]]

    def run(self, draws: np.ndarray, rng: np.random.Generator) -> Batches[None]:
        """Choose the particles, from the objective's present counts, and leave it with the best."""
        present, points = self._objective.particles, rng.permutation(draws)[:NOISE_POINTS]
        counts = tuple(particles_of(k, present) * bool(s) for k, s in enumerate(self._steps))
        tried: dict[Counts, np.ndarray] = {}
        for _ in range(_TRIALS):
            tried[counts] = yield from self._measure(points, counts)
            best = min(tried, key=self._cost)
            if self._cost(best) < _WORTH_A_TRIAL * self._cost(counts := self._cheapest(best)):
                break
        if self.noise_sd(*best) > _LARGEST_TUNED_NOISE:
            best = max(tried, key=lambda counts: counts @ self._steps)
        self._use(best)
        self.chosen, self._objective.noise = self._objective.particles, NoiseMeter()
        for pair in tried[best]:
            self._objective.noise.add(*pair)
        sd, could_grow = self.noise_sd(*best), np.greater(self._cheapest(best), best).any()
        self.noise_left = sd * (sd > _LARGEST_TUNED_NOISE and not could_grow)
