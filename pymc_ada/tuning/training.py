"""The one training of a run: the search, and then a surrogate for each mode.

It is a function of its arguments and of the values that it is sent, so every process that runs it
asks for the same points.
"""

import contextlib
import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ada.evaluation.likelihood import Estimate, Particles, most_particles
from pymc_ada.surrogates.angles import UNBOUNDED, Window
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.tuning.earlier_calls import EarlierCalls
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions, Fit, with_selector
from pymc_ada.tuning.joint import JointSurrogate
from pymc_ada.tuning.learner import Learner, Surrogates
from pymc_ada.tuning.overlooked import Surroundings
from pymc_ada.tuning.particle_count import NOISE_POINTS, ParticleChooser
from pymc_ada.tuning.search.multistart import Agreement, Search
from pymc_ada.tuning.search.objective import Batches, Objective, Stopped
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.starts import NoStartError
from pymc_ada.tuning.terms.choice import (
    has_many_terms,
    is_sparse,
    looks_concave,
    promising_inputs,
    summarised,
)
from pymc_ada.tuning.terms.search import TermSearch
from pymc_ada.tuning.terms.surrogates import TermSurrogates

_LEAST_JUMP_WEIGHT = 0.05  # In case Laplace's approximation underrates a mode.
_NOISY_SEARCH = 0.7  # Above this sd, the search's estimates are too low to mix with better ones.
_FEWEST_TO_COVER = 3  # Draws. One or two can stray where the emulator has not learnt.
_MOST_OVERLOOKED = 3  # Modes that are added for such mass. Any more is left to a warning.


class Stage(enum.IntEnum):
    """What a chain is doing. The numbers are stored in results."""

    SEARCH = 0
    TRAINING = 1
    ADAPTING = 2
    READY = 3


class Searched(NamedTuple):
    """What a search says of itself. Each later draw records it, so a resumed run knows it too."""

    ascents: int = 0  # 0 until it has ended.
    modes: int = 0
    agreement: Agreement = Agreement()
    has_more_modes: bool = False  # Probably, than the chain covers.
    is_cut: bool = False  # By the budget or the end of tuning.


class Status(NamedTuple):
    stage: Stage = Stage.SEARCH
    error: float = math.nan  # The sd of the surrogate's error over the posterior.
    best: float = -math.inf  # Of the log posteriors so far.
    searched: Searched = Searched()


def partition_of(modes: list[Mode]) -> Partition:
    weights = np.maximum(softmax([mode.log_mass for mode in modes]), _LEAST_JUMP_WEIGHT)
    return Partition([mode.whitening for mode in modes], weights.tolist())


class Training:
    """`delayed` is None where no surrogate is wanted. With a `mode`, there is no search.

    A `chooser` sets the number of particles. The search knows of `known` modes,
    and makes at least so many `restarts`. It begins with the `earlier` calls, at the best of them.
    """

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        is_local: bool,
        delayed: DelayedOptions | None,
        rng: np.random.Generator,
        mode: Mode | None = None,
        chooser: ParticleChooser | None = None,
        known: Sequence[Mode] = (),
        restarts: int = 1,
        earlier: EarlierCalls | None = None,
    ) -> None:
        self._earlier = earlier if earlier and len(ranked := earlier.ranked()) else None
        if self._earlier:
            start, is_local = start if is_local else ranked[0], True
            objective.evaluations = self._earlier.evaluations.without(start)
            objective.inherited = len(objective.evaluations)
        self.objective, self._delayed, self._rng = objective, delayed, rng
        self._start, self._known, self._restarts = start, list(known), restarts
        self.window = objective.prior.window = UNBOUNDED
        objective.width = delayed.width if delayed else objective.width
        self._solvers = (
            objective.prior.solver_inputs() if not delayed or delayed.may_fit_terms else None
        )
        self._inputs = None if self._solvers else promising_inputs(objective.prior, delayed)
        self.search = self._term_search(self._inputs) if self._inputs else self._joint_search()
        self.modes = [mode] if mode else []
        self.learners: list[Learner] = []
        self.fits: list[Fit] = []  # One for each mode, or none.
        self.stage = Stage.SEARCH
        self.stopped_in: Stage | None = None
        self.irreproducibility = 0.0
        self._overlooks_mass = False
        self.batches = 0
        self.chooser = chooser
        self._steps = self._run(is_local)
        self._points: np.ndarray | None = None
        self._send(lambda: next(self._steps))

    def _joint_search(self) -> Search:
        search = Search(self.objective, self._start, self._rng)
        search.modes = list(self._known)
        return search

    def _term_search(self, inputs: TermInputs) -> TermSearch:
        return TermSearch(self.objective, inputs, self._start, self._rng, self._known)

    @property
    def is_over(self) -> bool:
        return self.stage is Stage.READY

    @property
    def status(self) -> Status:
        errors = [learner.error for learner in self.learners]
        error = max(errors) if errors and max(errors) < math.inf else math.nan
        best = self.objective.best[0] if self.objective.best else -math.inf
        if self.stage is Stage.SEARCH:
            return Status(self.stage, error, best)
        search, more = self.search, self.search.has_more_modes or self._overlooks_mass
        searched = len(search.restarts), len(self.modes), search.agreement, more, search.is_cut
        return Status(self.stage, error, best, Searched(*searched))

    @property
    def particles(self) -> Particles:
        return self.chooser.chosen if self.chooser else self.objective.particles

    def advance(self, evaluate: Callable[[np.ndarray, int, Particles], list[Estimate]]) -> None:
        """One batch. `evaluate` takes its points, its number and its particles."""
        assert self._points is not None
        values = evaluate(self._points, self.batches, self.objective.particles)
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
            if self._earlier:
                yield from self._earlier.verify(self.objective)
            if self._inputs:
                inputs = yield from summarised(self.objective, self._inputs, self._rng)
                self._inputs = inputs if is_sparse(inputs) else None
            if not self.modes:
                yield from self._search(is_local)
            self._begin_learning()
            yield from self._learn()
            # These draws show tails that the mode did not.
            if self.chooser and self.learners and isinstance(self.particles, int):
                draws = np.vstack([learner.surrogates.draws for learner in self.learners])
                yield from self.chooser.run(draws, self._rng)
        except Stopped:
            self.stopped_in = self.stage
            if not self.learners:
                self.modes = self.modes or self.search.weighty_modes()
                self._begin_learning(bool(self.search.modes))
        fits = [fit for learner in self.learners if (fit := learner.fit())]
        if self._delayed and len(fits) == len(self.modes):
            self.fits = [with_selector(self._delayed, fits[0], self._rng), *fits[1:]]
        self.stage = Stage.READY

    def _search(self, is_local: bool) -> Batches[None]:
        objective, chooser, rng = self.objective, self.chooser, self._rng
        first = chooser.begin_search() if chooser else 0
        if not (self._inputs and (yield from self._search_by_term(self._inputs, is_local))):
            self.search = self.search if isinstance(self.search, Search) else self._joint_search()
            yield from self.search.run(is_local, self._restarts)
            if self._earlier and len(self.search.restarts) == 1:
                if not self._earlier.vouches_for(self.search.modes[0]):
                    yield from self.search.explore()
        self.irreproducibility = yield from objective.irreproducibility()
        search, modes = self.search, self.search.weighty_modes()
        if chooser and (cloud := modes[0].cloud) is not None:
            chooser.share_by_term()
            yield from chooser.run(cloud, rng)
            objective.evaluations = Evaluations()  # Those of the search have another noise.
        elif chooser and isinstance(search, Search):
            draws = [mode.whitening.normal_draws(NOISE_POINTS, rng) for mode in modes]
            yield from chooser.run(np.vstack(draws), rng)
            if chooser.noise_sd(first) > _NOISY_SEARCH and most_particles(chooser.chosen) > first:
                objective.evaluations = Evaluations()
                yield from search.refine()
        if chooser:
            search.modes = [mode._replace(noise_sd=objective.noise.sd) for mode in search.modes]
        self.modes = search.weighty_modes()

    def _search_by_term(self, inputs: TermInputs, is_local: bool) -> Batches[bool]:
        """False if the joint search, which covers several modes, should follow."""
        objective, is_many = self.objective, has_many_terms(inputs)
        if not is_many and (
            objective.noisy or not (yield from looks_concave(objective, inputs, self._rng))
        ):
            return False
        self.search = self._term_search(inputs)
        is_small = len(self._start) <= MOST_INPUTS
        with contextlib.suppress(*[NoStartError] * is_small):
            yield from self.search.run(is_local, is_many, self._restarts)
            return not (is_small and self.search.has_more_modes)
        return False

    def _keep_to_one_turn(self) -> None:
        """Of each angle."""
        prior, means = self.objective.prior, np.array([mode.mean for mode in self.modes])
        self.window = prior.window = window = Window.around(means, prior.is_angle)
        if len(window.starts):
            self.modes = [mode._replace(mean=window.wrapped(mode.mean)) for mode in self.modes]
            self.objective.wrap(window)

    def _learner(self, number: int, inputs: TermInputs | None) -> Learner:
        objective, delayed, mode = self.objective, self._delayed, self.modes[number]
        assert delayed is not None
        surrogates: Surrogates
        region = partition_of(self.modes), number
        if inputs:
            surrogates = TermSurrogates(objective, delayed, mode, inputs, self._rng, region)
        else:
            surrogates = JointSurrogate(objective, delayed, mode, region, self._rng)
        return Learner(objective, delayed, mode, surrogates)

    def _begin_learning(self, has_mode: bool = True) -> None:
        self._keep_to_one_turn()
        if self._delayed and has_mode:
            inputs = self._solvers or (self._inputs if len(self.modes) == 1 else None)
            self.stage = Stage.TRAINING
            self.learners = [self._learner(k, inputs) for k in range(len(self.modes))]

    def _learn(self) -> Batches[None]:
        added = 0
        for learner in self.learners:  # The list can shrink or grow meanwhile.
            yield from learner.run()
            if self._solvers:
                self._drop_modes_covered_by(learner)
                yield from self._probe(learner, self._solvers)
            if learner is self.learners[-1] and (mode := (yield from self._overlooked())):
                self._overlooks_mass = added == _MOST_OVERLOOKED
                if not self._overlooks_mass:
                    self.modes, added = [*self.modes, mode], added + 1
                    self.learners.append(self._learner(len(self.learners), self._solvers))

    def _surroundings(self, learner: Learner) -> Surroundings | None:
        """A hierarchy has no typical height, and a user's surrogate is not ours to mend."""
        is_known = learner.error < math.inf and not self.objective.prior.hierarchical
        if not (is_known and learner.surrogates.is_ours) or self._inputs:
            return None
        mode = self.modes[self.learners.index(learner)]
        return Surroundings(self.objective, mode, learner.surrogates)

    def _probe(self, learner: Learner, inputs: TermInputs) -> Batches[None]:
        """An emulator goes straight on beyond its calls, where a solver may level off."""
        assert inputs.solvers is not None
        axes = np.flatnonzero(inputs.solvers.touches.any(0))
        if len(axes) <= MOST_INPUTS and (around := self._surroundings(learner)):
            yield from around.probe(axes)

    def _overlooked(self) -> Batches[Mode | None]:
        light = [m for m in self.search.modes if not any(own.holds(m.mean) for own in self.modes)]
        partition = partition_of(self.modes)
        for number, learner in enumerate(self.learners):
            if around := self._surroundings(learner):
                if mode := (yield from around.overlooked((partition, number), light)):
                    return mode
        return None

    def _drop_modes_covered_by(self, learner: Learner) -> None:
        """An emulator's draws are not kept to one mode, and show which others are part of it."""
        places = partition_of(self.modes)(draws := learner.surrogates.draws)
        for k in reversed(range(self.learners.index(learner) + 1, len(self.learners))):
            if sum(map(self.modes[k].holds, draws[places == k])) >= _FEWEST_TO_COVER:
                covariance = self.modes[k].covariance  # It tells a mode, whatever its turn.
                self.search.modes = [m for m in self.search.modes if m.covariance is not covariance]
                del self.learners[k], self.modes[k]
