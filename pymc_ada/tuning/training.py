"""The one training of a run: the search, and then a surrogate for each mode.

It is a function of its arguments and of the values that it is sent, so every process that runs it
asks for the same points.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import softmax

from pymc_ada.evaluation.likelihood import Estimate, Particles, most_particles
from pymc_ada.evaluation.restart import Restart
from pymc_ada.surrogates.angles import UNBOUNDED, Window
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions, Fit, with_selector
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.overlooked import Surroundings
from pymc_ada.tuning.particle_count import NOISE_POINTS, ParticleChooser
from pymc_ada.tuning.search.multistart import Search
from pymc_ada.tuning.search.objective import Batches, Objective, Stopped
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.starts import NoStartError
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.terms.search import TermSearch
from pymc_ada.tuning.terms.summaries import summarised
from pymc_ada.tuning.terms.surrogates import Surrogates
from pymc_ada.tuning.trained import Caveats, Searched, Stage, Status, Stop, Trained
from pymc_ada.tuning.warm_start import Reuse, WarmStart, extended

_LEAST_JUMP_WEIGHT = 0.05  # In case Laplace's approximation underrates a mode.
_NOISY_SEARCH = 0.7  # Above this sd, the search's estimates are too low to mix with better ones.
_FEWEST_TO_COVER = 3  # Draws. One or two can stray where the emulator has not learnt.
_MOST_OVERLOOKED = 3  # Times that training goes on for overlooked mass.
_MOST_DIVERGENCES = 0.05  # Of the trajectories. Fewer are made up for by short steps.


def jump_weights(log_masses: Sequence[float]) -> list[float]:
    """A lone mode's mass may be unknown."""
    return np.maximum(softmax(np.nan_to_num(log_masses)), _LEAST_JUMP_WEIGHT).tolist()


def partition_of(modes: Sequence[Mode]) -> Partition:
    weights = jump_weights([mode.log_mass for mode in modes])
    return Partition([mode.whitening for mode in modes], weights)


def promising_inputs(prior: Prior, delayed: DelayedOptions | None) -> TermInputs | None:
    """Return the terms' inputs, if each may be worth a surrogate.

    Without `delayed`, only to search.
    """
    if not (delayed.may_fit_terms if delayed else len(prior.centre) > MOST_INPUTS):
        return None
    inputs = prior.term_inputs()
    if inputs is None or inputs.has_many_terms:
        return inputs
    return inputs if (inputs.is_sparse or inputs.summaries) and not prior.has_context else None


def _learner(
    objective: Objective,
    delayed: DelayedOptions,
    inputs: TermInputs | None,
    modes: list[Mode],
    number: int,
    rng: np.random.Generator,
) -> Learner:
    """Make the learner for one of the `modes`. With `inputs`, each term gets its own surrogate."""
    mode, region = modes[number], (partition_of(modes), number)
    inputs = inputs or objective.prior.whole_inputs()
    surrogates = Surrogates(objective, delayed, mode, inputs, rng, region)
    return Learner(objective, delayed, mode, surrogates, rng)


def fit_without_calls(
    prior: Prior,
    delayed: DelayedOptions,
    inputs: TermInputs | None,
    evaluations: Evaluations,
    mode: Mode,
    rng: np.random.Generator,
) -> Fit:
    """The cloud of the `mode` shows where the posterior is. Raises `TooLittleDataError`."""
    with one_thread(), np.errstate(all="ignore"):
        learner = _learner(Objective(prior, False, evaluations, 0), delayed, inputs, [mode], 0, rng)
        if fit := learner.fit():
            return fit
    raise TooLittleDataError(learner.shortage)


class Training:
    """The search and the learners, as a generator that yields points and is sent estimates.

    `delayed` is None where no surrogate is wanted. A `chooser` sets the number of particles.

    The search makes at least so many `restarts`.
    """

    def __init__(
        self,
        objective: Objective,
        start: Start,
        delayed: DelayedOptions | None,
        rng: np.random.Generator,
        chooser: ParticleChooser | None = None,
        restarts: int = 1,
        warm: WarmStart | None = None,
    ) -> None:
        objective.evaluations = start.evaluations
        self.objective, self._delayed, self._rng = objective, delayed, rng
        self._start, self._restarts, self._warm = start, restarts, warm
        self.reuse = Reuse.NONE if warm is None else Reuse.POSTERIOR
        self._inherited_error = 0.0
        self.window = objective.prior.window = UNBOUNDED
        objective.width = delayed.width if delayed else objective.width
        self._solvers = (
            objective.prior.solver_inputs() if not delayed or delayed.may_fit_terms else None
        )
        self._inputs = None if self._solvers else promising_inputs(objective.prior, delayed)
        self.search = self._term_search(self._inputs) if self._inputs else self._joint_search()
        self.modes = [start.mode] if start.mode else []
        self.learners: list[Learner] = []
        self.learnt_inputs: TermInputs | None = None  # If the learners go term by term.
        self._fits: list[Fit] = []  # One for each mode, or none.
        self.stage = Stage.SEARCH
        self.stopped_in: Stage | None = None
        self._irreproducibility = 0.0
        self._added: list[Learner] = []  # For mass that the others overlooked.
        self._overlooks_mass = False
        self.batches = self._search_calls = 0
        self.is_capped = False
        self.chooser = chooser
        self._steps = self._run()
        self._points: np.ndarray | None = None
        self._send(lambda: next(self._steps))

    def _joint_search(self) -> Search:
        search = Search(self.objective, self._start.point, self._rng)
        search.modes = list(self._start.known)
        return search

    def _term_search(self, inputs: TermInputs) -> TermSearch:
        start = self._start
        return TermSearch(self.objective, inputs, start.point, self._rng, list(start.known))

    @property
    def is_over(self) -> bool:
        return self.stage is Stage.READY

    @property
    def status(self) -> Status:
        errors = [learner.error for learner in self.learners]
        error = max(errors) if errors and max(errors) < math.inf else math.nan
        error = math.hypot(error, self._inherited_error)
        best = self.objective.best[0] if self.objective.best else -math.inf
        if self.stage is Stage.SEARCH:
            objective, ascent = self.objective, len(self.search.restarts) + 1
            failures, point = (
                objective.failures / max(objective.calls, 1),
                objective.best and objective.best[1],
            )
            return Status(
                self.stage, error, best, ascent=ascent, failures=failures, best_point=point
            )
        search, more = self.search, self.search.has_more_modes or self._overlooks_mass
        searched = Searched(
            len(search.restarts), 0, search.agreement, more, search.is_cut, self._search_calls
        )
        if self._start.is_resumed and self._start.searched.modes == 1:  # None was made since.
            searched, more = self._start.searched, more or self._start.searched.has_more_modes
        searched = searched._replace(modes=len(self.modes), has_more_modes=more)
        return Status(self.stage, error, best, searched)

    def result(self) -> Trained:
        """Return what a finished training has learnt, with evaluations that a chain may add to."""
        objective, status, stop = self.objective, self.status, None
        if self.stopped_in is not None:
            in_search = self.stopped_in is Stage.SEARCH and not self.search.modes
            stop = Stop(objective.calls >= objective.budget, in_search, self.is_capped)
        divergences = max((fit.divergences for fit in self._fits), default=0.0)
        caveats = Caveats(
            stop,
            shortage=next((x.shortage for x in self.learners if x.has_no_fit), ""),
            is_surrogate_poor=not status.error < constants.POOR_ERROR,
            noise_at_most_particles=self.chooser.noise_left if self.chooser else 0.0,
            divergences=divergences * (divergences > _MOST_DIVERGENCES),
            irreproducibility=self._irreproducibility,
        )
        ends = list(self.search.restarts)
        if self._warm and len(ends) <= 1:  # The next update must still know of the first search's.
            ends += [Restart(point, math.nan) for point in self._warm.rivals]
        found = self.modes, ends, self.learnt_inputs, self._fits
        return Trained(copy.copy(objective.evaluations), status, *found, caveats)

    @property
    def particles(self) -> Particles:
        return self.chooser.chosen if self.chooser else self.objective.particles

    def advance(self, evaluate: Callable[[np.ndarray, int, Particles], list[Estimate]]) -> None:
        """Make one batch. `evaluate` takes its points, its number and its particles."""
        assert self._points is not None
        values = evaluate(self._points, self.batches, self.objective.particles)
        self.batches += 1
        self._send(lambda: self._steps.send(values))

    @property
    def next_calls(self) -> int:
        return 0 if self._points is None else len(self._points)

    def stop(self, by_cap: bool = False) -> None:
        """Make do with the calls that were made."""
        self.is_capped = by_cap
        self._send(lambda: self._steps.throw(Stopped))

    def _send(self, resume: Callable[[], np.ndarray]) -> None:
        self._points = None
        with one_thread(), np.errstate(all="ignore"), contextlib.suppress(StopIteration):
            self._points = resume()

    @property
    def is_broken(self) -> bool:
        """Say whether an exception, such as an interruption, has ended it before its time."""
        return self._points is None and not self.is_over

    def _run(self) -> Batches[None]:
        try:
            if self._warm:
                yield from self._inherit(self._warm)
            if self._inputs:
                inputs = yield from summarised(self.objective, self._inputs, self._rng)
                self._inputs = inputs if inputs.is_sparse else None
            if not self.modes:
                yield from self._search()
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
        # An added mode that has no surrogate must not cost the others theirs.
        for learner in (learner for learner in self._added if learner.has_no_fit):
            del self.modes[self.learners.index(learner)]
            self.learners.remove(learner)
            self._overlooks_mass = True
        if self._delayed and len(fits) == len(self.modes):
            self._fits = [
                with_selector(self._delayed, fits[0], self.objective.evaluations, self._rng),
                *fits[1:],
            ]
        self.stage = Stage.READY

    def _inherit(self, warm: WarmStart) -> Batches[None]:
        """The calls of an earlier run, if they hold."""
        objective, given = self.objective, self._start
        for start in warm.rescored(()):
            if (yield from start.has_same_solver(objective)):
                self._start = start._replace(point=given.point) if given.is_local else start
                # Its start is called again, for results of this very solver.
                objective.evaluations = start.evaluations.without(self._start.point)
                self.reuse, self.search = Reuse.CALLS, self._joint_search()
                return
        if not given.is_local:
            self._start = given._replace(point=warm.draws.mean(0))
        is_alone = not (self._solvers or self._inputs or objective.prior.has_context)
        if (
            is_alone
            and warm.values
            and warm.is_settled
            and self._restarts == 1
            and not given.is_local
        ):
            objective.particles = warm.values.particles if self.chooser else objective.particles
            objective.particles = objective.particles or (
                self.chooser.begin_search() if self.chooser else 0
            )
            found = yield from extended(warm, objective, self._rng)
            if found and not (yield from warm.has_rival(objective, found.mode)):
                objective.evaluations, self.modes = found.evaluations, [found.mode]
                self.reuse, self._inherited_error = Reuse.EXTENDED, found.error
                if self.chooser:
                    self.chooser.chosen = objective.particles
            else:
                objective.evaluations = Evaluations()

    def _is_vouched_for(self, search: Search, warm: WarmStart) -> Batches[bool]:
        """Whether the earlier search stands for this one's, after one ascent from its posterior."""
        start, objective, mode = self._start, self.objective, search.modes[0]
        if self.reuse is Reuse.CALLS:
            return start.vouches_for(mode, self._is_solver_input)
        if self._solvers and (solved := objective.evaluations.solved_at(mode.mean)):
            for padded in warm.rescored(solved):  # The results may only have grown.
                if padded.vouches_for(mode, self._is_solver_input):
                    if (yield from padded.has_same_solver(objective, warm.shapes)):
                        return not (yield from warm.has_rival(objective, mode))
        return False

    def _search(self) -> Batches[None]:
        objective, chooser, rng = self.objective, self.chooser, self._rng
        first = chooser.begin_search() if chooser else 0
        if not (self._inputs and (yield from self._search_by_term(self._inputs))):
            self.search = self.search if isinstance(self.search, Search) else self._joint_search()
            yield from self._search_jointly(self.search)
        self._irreproducibility = yield from objective.irreproducibility()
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

    def _search_jointly(self, search: Search) -> Batches[None]:
        start, warm = self._start, self._warm
        if warm and not start.is_local:
            yield from search.run_from(warm.guess)
        else:
            yield from search.run(start.is_local, self._restarts)
        is_inherited = self.reuse is Reuse.CALLS or not start.is_local  # Not a user's initvals.
        if warm and is_inherited and len(search.restarts) <= 1:
            is_known = search.modes and self._restarts == 1
            if not (is_known and (yield from self._is_vouched_for(search, warm))):
                yield from search.explore(self._restarts)

    def _search_by_term(self, inputs: TermInputs) -> Batches[bool]:
        """Search term by term.

        It returns False if the joint search, for several modes, should follow.
        """
        if self.objective.noisy and not inputs.has_many_terms:
            return False
        self.search = self._term_search(inputs)
        is_small = len(self._start.point) <= MOST_INPUTS
        with contextlib.suppress(*[NoStartError] * is_small):
            yield from self.search.run(self._start.is_local, self._restarts)
            return not (is_small and self.search.has_more_modes)
        return False

    def _keep_to_one_turn(self) -> None:
        """Keep each angle to one turn, which is cut in the widest gap between the modes."""
        prior, means = self.objective.prior, np.array([mode.mean for mode in self.modes])
        self.window = prior.window = window = Window.around(means, prior.is_angle)
        if len(window.starts):
            self.modes = [mode._replace(mean=window.wrapped(mode.mean)) for mode in self.modes]
            self.objective.wrap(window)

    def _add_learner(self) -> None:
        assert self._delayed is not None
        place = self.learnt_inputs, self.modes, len(self.learners)
        self.learners.append(_learner(self.objective, self._delayed, *place, self._rng))

    def _begin_learning(self, has_mode: bool = True) -> None:
        self._keep_to_one_turn()
        self._search_calls = self.objective.calls
        if self._delayed and has_mode:
            self.learnt_inputs = self._solvers or (self._inputs if len(self.modes) == 1 else None)
            self.stage = Stage.TRAINING
            for _ in self.modes:
                self._add_learner()

    def _learn(self) -> Batches[None]:
        for learner in self.learners:  # The list can shrink meanwhile.
            yield from self._train(learner)
        own = list(self.modes)
        for attempt in range(_MOST_OVERLOOKED + 1):
            if not (found := (yield from self._overlooked(own))):
                return
            mode, tail_of = found
            if attempt == _MOST_OVERLOOKED:
                self._overlooks_mass = tail_of is None  # The diagnosis judges tails.
            elif tail_of:
                yield from tail_of.extend_to(mode.mean)
            else:
                self.modes = [*self.modes, mode]
                self._add_learner()
                self._added.append(self.learners[-1])
                yield from self._train(self.learners[-1])

    def _train(self, learner: Learner) -> Batches[None]:
        yield from learner.run()
        if learner.surrogates.may_span_modes:
            self._drop_modes_covered_by(learner)
        if self._solvers:
            yield from self._probe(learner)

    def _surroundings(self, learner: Learner) -> Surroundings | None:
        """A hierarchy has no typical height, and a user's surrogate is not ours to mend."""
        is_known = learner.has_draws and not self.objective.prior.hierarchical
        is_by_term = self.learnt_inputs and not self._solvers
        if is_by_term or not (is_known and learner.surrogates.is_ours):
            return None
        mode = self.modes[self.learners.index(learner)]
        return Surroundings(self.objective, mode, learner)

    @property
    def _is_solver_input(self) -> np.ndarray:
        assert self._solvers is not None and self._solvers.solvers is not None
        return self._solvers.solvers.touches.any(0)

    def _probe(self, learner: Learner) -> Batches[None]:
        """An emulator goes straight on beyond its calls, where a solver may level off."""
        axes = np.flatnonzero(self._is_solver_input)
        if len(axes) <= MOST_INPUTS and (around := self._surroundings(learner)):
            yield from around.probe(axes)

    def _overlooked(self, modes: list[Mode]) -> Batches[tuple[Mode, Learner | None] | None]:
        """Find overlooked mass around the `modes`, and any learner in whose tail it lies."""
        light = [m for m in self.search.modes if not any(own.holds(m.mean) for own in modes)]
        partition = partition_of(modes)
        surrogates = [x.surrogates for x in self.learners if x.has_draws]
        for number, (mode, learner) in enumerate(zip(modes, self.learners)):
            region, weight = (partition, number), math.exp(mode.log_mass - modes[0].log_mass)
            if around := self._surroundings(learner):
                if found := (yield from around.overlooked(region, light, surrogates, weight)):
                    return found, learner if around.is_in_a_tail(found.mean) else None
        return None

    def _drop_modes_covered_by(self, learner: Learner) -> None:
        """Drop the later modes in which the learner's draws lie, as they are part of its own."""
        places = partition_of(self.modes)(draws := learner.surrogates.covering_draws())
        for k in reversed(range(self.learners.index(learner) + 1, len(self.learners))):
            if sum(map(self.modes[k].holds, draws[places == k])) >= _FEWEST_TO_COVER:
                covariance = self.modes[k].covariance  # It tells a mode, whatever its turn.
                self.search.modes = [m for m in self.search.modes if m.covariance is not covariance]
                del self.learners[k], self.modes[k]
