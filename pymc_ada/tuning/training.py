"""The one training of a run: the search, and then a surrogate for each mode.

It is a function of its arguments and of the values that it is sent, so every process that runs it
asks for the same points.
"""

import contextlib
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ada.evaluation.likelihood import ParticleWork
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.partition import Partition
from pymc_ada.tuning import options
from pymc_ada.tuning.active_learning import ActiveLearning
from pymc_ada.tuning.fitting import DelayedOptions, Fit, with_selector
from pymc_ada.tuning.particle_count import ParticleChoice
from pymc_ada.tuning.search.multistart import Search
from pymc_ada.tuning.search.objective import Batches, Objective, Stopped
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training_set import Evaluations


class Stage(enum.IntEnum):
    """What a chain is doing. The numbers are stored in results."""

    SEARCH = 0
    TRAINING = 1
    ADAPTING = 2
    READY = 3


class Status(NamedTuple):
    stage: Stage = Stage.SEARCH
    error: float = math.nan  # The sd of the surrogate's error over the posterior.


def partition_of(modes: list[Mode]) -> Partition:
    weights = np.maximum(softmax([mode.log_mass for mode in modes]), options.LEAST_JUMP_WEIGHT)
    return Partition([mode.whitening for mode in modes], weights.tolist())


class Training:
    """`delayed` is None where no surrogate is wanted. With a `mode`, there is no search.

    With `particle_work`, it chooses the number of particles.
    """

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        is_local: bool,
        delayed: DelayedOptions | None,
        rng: np.random.Generator,
        mode: Mode | None = None,
        particle_work: ParticleWork | None = None,
    ) -> None:
        self.objective, self._delayed, self._rng = objective, delayed, rng
        self.search = Search(objective, start, rng)
        self.modes = [mode] if mode else []
        self.learners: list[ActiveLearning] = []
        self.fits: list[Fit] = []  # One for each mode, or none.
        self.stage = Stage.SEARCH
        self.stopped_in: Stage | None = None
        self.irreproducibility = 0.0
        self.batches = 0
        self._choice = ParticleChoice(objective, particle_work) if particle_work else None
        self.particles = objective.particles  # Until one is chosen.
        self.noise_at_most_particles = 0.0  # Its sd, if no number was enough.
        self._steps = self._run(is_local)
        self._points: np.ndarray | None = None
        self._send(lambda: next(self._steps))

    @property
    def is_over(self) -> bool:
        return self.stage is Stage.READY

    @property
    def status(self) -> Status:
        errors = [learner.error for learner in self.learners]
        return Status(self.stage, max(errors) if errors and max(errors) < math.inf else math.nan)

    def advance(self, evaluate: Callable[[np.ndarray, int, int], list[float]]) -> None:
        """One batch. `evaluate` takes its points, its number and its particles."""
        assert self._points is not None
        values = np.array(evaluate(self._points, self.batches, self.objective.particles))
        self.batches += 1
        self._send(lambda: self._steps.send(values))

    def stop(self) -> None:
        """Make do with the calls that were made."""
        self._send(lambda: self._steps.throw(Stopped))

    def _send(self, resume: Callable[[], np.ndarray]) -> None:
        self._points = None
        with one_thread(), np.errstate(all="ignore"), contextlib.suppress(StopIteration):
            self._points = resume()

    @property
    def is_broken(self) -> bool:
        """By an exception inside it, such as an interruption."""
        return self._points is None and not self.is_over

    def _run(self, is_local: bool) -> Batches[None]:
        try:
            if not self.modes:
                yield from self._search(is_local)
            self._begin_learning()
            for learner in self.learners:
                yield from learner.run()
            if self._choice and self.learners:  # These draws show tails that the mode did not.
                draws = np.vstack([learner.draws for learner in self.learners])
                yield from self._choose_particles(self._choice, draws)
        except Stopped:
            self.stopped_in = self.stage
            if self.search.modes and not self.learners:
                self.modes = self.search.weighty_modes()
                self._begin_learning()
            self.modes = self.modes or [self.search.best_guess()]
        fits = [fit for learner in self.learners if (fit := learner.fit())]
        if self._delayed and len(fits) == len(self.modes):
            self.fits = [with_selector(self._delayed, fits[0], self._rng), *fits[1:]]
        self.stage = Stage.READY

    def _search(self, is_local: bool) -> Batches[None]:
        objective, search, choice = self.objective, self.search, self._choice
        if choice:
            objective.particles = choice.count_for_search
        yield from search.run(is_local)
        yield from self._check_repeatability()
        if choice:
            first, modes = objective.particles, search.weighty_modes()
            draws = [mode.whitening.normal_draws(options.NOISE_POINTS, self._rng) for mode in modes]
            yield from self._choose_particles(choice, np.vstack(draws))
            if self.particles > first and choice.noise_sd(first) > options.NOISY_SEARCH:
                objective.evaluations = Evaluations()
                yield from search.refine()
            search.modes = [mode._replace(noise_sd=objective.noise.sd) for mode in search.modes]
        self.modes = search.weighty_modes()

    def _choose_particles(self, choice: ParticleChoice, draws: np.ndarray) -> Batches[None]:
        yield from choice.run(self._rng.permutation(draws)[: options.NOISE_POINTS])
        self.particles = self.objective.particles
        sd = choice.noise_sd(self.particles)
        is_short = sd > options.LARGEST_TUNED_NOISE and self.particles >= choice.counts[-1]
        self.noise_at_most_particles = sd if is_short else 0.0

    def _begin_learning(self) -> None:
        if self._delayed:
            self.stage, partition = Stage.TRAINING, partition_of(self.modes)
            self.learners = [
                ActiveLearning(self.objective, self._delayed, mode, (partition, k), self._rng)
                for k, mode in enumerate(self.modes)
            ]

    def _check_repeatability(self) -> Batches[None]:
        """A function can be random without saying so, by drawing from a generator of its own."""
        if not self.objective.noisy and (best := self.objective.best):
            [again] = yield from self.objective(best[1][None], trains=False)
            if not math.isclose(best[0], again, abs_tol=options.REPEAT_TOLERANCE):
                self.irreproducibility = abs(again - best[0])
