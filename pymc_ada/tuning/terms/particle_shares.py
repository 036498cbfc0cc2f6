"""Sharing particles out among several filters, for the least cost of an effective draw."""

import math

import numpy as np

from pymc_ada.evaluation.likelihood import ParticleWork, particles_of
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.tuning import constants
from pymc_ada.tuning.particle_count import cost_of, predicted_variance, variance_of
from pymc_ada.tuning.search.objective import Batches, Objective

_TERM_OVERHEAD = 3000  # Calling one more filter takes as long as so many particle-steps.
Counts = tuple[int, ...]


class ParticleShares:
    """The variances of the terms add up, so each particle goes where it lowers their sum most."""

    def __init__(self, objective: Objective, work: ParticleWork) -> None:
        self._objective, self._steps = objective, np.array(work.steps_by_term)
        self._pairs: list[dict[int, np.ndarray]] = [{} for _ in self._steps]  # By count.
        self.noise_left = 0.0  # Its sd, if no counts were enough.

    def _variance(self, term: int, count: int) -> float:
        measured = {n: variance_of(pairs) for n, pairs in self._pairs[term].items()}
        return predicted_variance(measured, count) if count else measured[0][0]

    def _cost(self, counts: Counts, variance: float) -> float:
        work = np.add(counts, constants.STEP_OVERHEAD) @ self._steps
        return cost_of(work + _TERM_OVERHEAD * len(counts), variance)

    def _total_variance(self, counts: Counts) -> float:
        return sum(self._variance(k, count) for k, count in enumerate(counts))

    def _cheapest(self, counts: Counts) -> Counts:
        """Of those within a leap, along the path of greatest fall in variance for its work."""
        leap, ladder = constants.PARTICLE_LEAP, constants.PARTICLE_COUNTS
        near = [[n for n in ladder if c / leap <= n <= c * leap] or [c] for c in counts]
        variances = [[self._variance(k, n) for n in own] for k, own in enumerate(near)]
        moves = []
        for k, (own, steps) in enumerate(zip(near, self._steps)):
            falls = np.minimum.accumulate(-np.diff(variances[k]) / (np.diff(own) * steps))
            moves += [(-fall, rung, k) for rung, fall in enumerate(falls, 1)]
        now, each = [own[0] for own in near], [own[0] for own in variances]
        best = self._cost(tuple(now), sum(each)), tuple(now)
        for _, rung, k in sorted(moves):
            now[k], each[k] = near[k][rung], variances[k][rung]
            if now @ self._steps > constants.MOST_PARTICLE_STEPS:
                break
            best = min(best, (self._cost(tuple(now), sum(each)), tuple(now)))
        return best[1]

    def _measure(self, points: np.ndarray, counts: Counts) -> Batches[np.ndarray]:
        self._objective.particles = counts
        twice = np.repeat(points, 2, axis=0)
        log_priors, table = yield from self._objective.by_term(twice, len(counts), trains=False)
        pairs = table[log_priors > -math.inf].reshape(-1, 2, len(counts))
        for k, (count, known) in enumerate(zip(counts, self._pairs)):
            own = pairs[np.isfinite(pairs[..., k]).any(1), :, k]
            known[count] = np.vstack([known.get(count, own[:0]), own])
        return pairs.sum(2)

    def run(self, points: np.ndarray) -> Batches[None]:
        """From the objective's present counts. Leaves it with the best, and their noise."""
        present = self._objective.particles
        better = tuple(particles_of(k, present) * bool(s) for k, s in enumerate(self._steps))
        for _ in range(constants.PARTICLE_TRIALS):
            totals = yield from self._measure(points, counts := better)
            variance, better = self._total_variance(counts), self._cheapest(counts)
            cost = self._cost(better, self._total_variance(better))
            if self._cost(counts, variance) < constants.WORTH_A_TRIAL * cost:
                break
        self._objective.noise = NoiseMeter()
        for pair in totals:
            self._objective.noise.add(*pair)
        self.noise_left = math.sqrt(variance) * (variance > constants.LARGEST_TUNED_NOISE**2)
