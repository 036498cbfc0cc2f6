"""The phase in which a chain takes part in its run's one training, and then starts from it."""

import contextlib
import copy
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pymc_ada.evaluation.cap import TRAINING_SHARE, CapReachedError
from pymc_ada.evaluation.likelihood import Estimate, Particles
from pymc_ada.evaluation.seeds import Stream, generator
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.tuning.chain_start import start_from_training
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.no_start import NoFiniteStartError, log_no_start_yet, no_start
from pymc_ada.tuning.particle_count import ParticleChooser
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.starts import NoStartError
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.trained import Stage, Status
from pymc_ada.tuning.training import Training
from pymc_ada.tuning.tuner import Tuner
from pymc_ada.tuning.warm_start import WarmStart

_TRAINING_SPEED_UP = 3  # Iterations gain a batch this often, so that about 100 hold any training.
_SILENT_FAILURES = 60  # Calls. A prior of which a twentieth is possible seldom begins with so many.


@dataclass
class _Progress:
    """A training, and where it stood after each iteration, for the chains that come later."""

    training: Training
    statuses: list[Status] = field(default_factory=list)


class TrainingPhase:
    """Runs the shared training, a few batches an iteration, while the chain waits.

    A chain that has calls of its own, from a checkpoint or from a first tuning, trains alone and
    at once. `earlier` gives what another run knows. Unless it `is_for_all` chains, each one that
    takes part pays for all of it out of its own part of a cap.
    """

    def __init__(
        self,
        tuner: Tuner,
        delayed: DelayedOptions | None = None,
        restarts: int = 1,
        earlier: Callable[[], WarmStart] | None = None,
        is_for_all: bool = True,
    ) -> None:
        self._is_for_all = is_for_all
        self._tuner, self._chain, self._delayed = tuner, tuner.chain, delayed
        self._restarts, self._earlier = restarts, earlier
        self._budget = delayed.budget if delayed and delayed.budget is not None else math.inf

    def __iter__(self) -> Iterator[Transition]:
        tuner, chain, start = self._tuner, self._chain, self._tuner.start
        if start.is_resumed or len(start.evaluations):
            must_search = start.is_resumed and start.searched.modes != 1
            self._hand_over(self._train_alone(start, self._restarts if must_search else 1))
            return
        shared = chain.evaluator.shared
        waits = start.is_local or chain.evaluator.cap.is_set  # A cap allows for one training.
        first = shared.first_start(chain.point, tuner.index == 0, waits)
        key = shared.key_from(first)
        if (progress := shared.memory.get(key)) is None or progress.training.is_broken:
            progress = shared.memory[key] = _Progress(self._shared_training(first, key))
        training, statuses, iterations = progress.training, progress.statuses, 0
        while tuner.is_tuning:
            if iterations == len(statuses):
                goal = training.batches + 1 + iterations // _TRAINING_SPEED_UP
                self._run_shared(training, key, lambda goal=goal: training.batches >= goal)
                statuses.append(training.status)
            self._show(status := statuses[iterations])
            origin, iterations = chain.point, iterations + 1
            if status.stage is Stage.READY:
                self._hand_over_shared(training, first)
            yield chain.end_iteration(origin, Route.SEARCH)
            if status.stage is Stage.READY:
                return
        # With training=, a step needs no tuning, so that training runs to its end.
        self._run_shared(training, key, lambda: bool(training.objective.best and not self._earlier))
        if not training.is_over:
            with chain.prior.first_context():
                training.stop()
        self._hand_over_shared(training, first)

    def _show(self, status: Status) -> None:
        self._tuner.trained = self._tuner.trained._replace(status=status)

    def _shared_training(self, point: np.ndarray, key: int) -> Training:
        prior, objective = self._chain.prior, self._objective()
        start = Start(point, Evaluations(), not np.array_equal(point, prior.centre))
        with prior.first_context(), self._explaining_no_start(prior.centre):
            rng, chooser = generator(key, 0, Stream.SEARCH), self._chooser(objective)
            warm = self._earlier() if self._earlier else None
            return Training(objective, start, self._delayed, rng, chooser, self._restarts, warm)

    def _objective(self) -> Objective:
        chain = self._chain
        objective = Objective(chain.prior, chain.evaluator.noisy, Evaluations(), self._budget)
        objective.particles = chain.evaluator.particles
        return objective

    def _chooser(self, objective: Objective) -> ParticleChooser | None:
        in_batches = bool(self._delayed and self._delayed.may_batch(self._chain))
        work = self._chain.evaluator.particle_work
        return ParticleChooser(objective, work, in_batches) if work else None

    def _evaluate_alone(
        self, points: np.ndarray, _batch: int, particles: Particles
    ) -> list[Estimate]:
        self._chain.evaluator.particles = particles
        return self._chain.estimates(list(points))

    @contextlib.contextmanager
    def _explaining_no_start(self, centre: np.ndarray) -> Iterator[None]:
        try:
            yield
        except NoStartError:
            raise no_start(self._chain, centre) from None

    def _run(
        self, training: Training, evaluate: Callable, until: Callable[..., bool], most: float
    ) -> None:
        """Advance a training `until` told, and stop it before its calls would pass the `most`."""
        with self._explaining_no_start(training.search.centre):
            objective, is_first = training.objective, self._tuner.index == 0
            while not training.is_over and not until():
                if (before := objective.calls) + training.next_calls > most:
                    training.stop(by_cap=True)
                    break
                training.advance(evaluate)
                if is_first and not objective.best and before < _SILENT_FAILURES <= objective.calls:
                    log_no_start_yet(self._chain, training.search.centre, objective.calls)
            if training.is_over and objective.best is None and training.stopped_in is Stage.SEARCH:
                raise CapReachedError if training.is_capped else NoStartError
        self._chain.evaluator.forget_faults()  # Training tries absurd values on purpose.

    def _run_shared(self, training: Training, key: int, until: Callable[..., bool]) -> None:
        def evaluate(points: np.ndarray, batch: int, particles: Particles) -> list[Estimate]:
            self._show(training.status)  # For the progress bar.
            return self._chain.evaluator.for_all_chains(list(points), key, batch, particles)

        cap = self._chain.evaluator.cap
        most = TRAINING_SHARE * cap.total if self._is_for_all else cap.part / 2
        with self._chain.prior.first_context():
            self._run(training, evaluate, until, most)

    def _run_alone(self, training: Training, until: Callable[..., bool]) -> None:
        most = training.objective.calls + TRAINING_SHARE * self._chain.evaluator.cap.left
        self._run(training, self._evaluate_alone, until, most)

    def _train_alone(self, start: Start, restarts: int = 1) -> Training:
        objective, rng = self._objective(), self._chain.rng(Stream.SEARCH)
        objective.noise, objective.calls = copy.deepcopy(self._chain.noise), len(start.evaluations)
        chooser = None if start.keeps_point else self._chooser(objective)
        training = Training(objective, start, self._delayed, rng, chooser, restarts)
        self._run_alone(training, lambda: False)
        return training

    def _hand_over_shared(self, training: Training, first: np.ndarray) -> None:
        """A chain that did not start at the `first` point trains alone, if in another mode."""
        point, is_unexplored, cap = self._chain.point, False, self._chain.evaluator.cap
        if self._is_for_all:
            cap.shared = max(cap.shared, training.objective.calls)
        else:
            cap.own += training.objective.calls
        if training.reuse.value and self._tuner.index == 0:
            logging.getLogger("pymc.ada").info(
                f"{self._tuner.sampler.name}: {training.reuse.value}."
            )
        if not np.array_equal(point, first):
            if self._budget == math.inf and training.stopped_in is None:
                training = self._of_own_mode(training)
            else:
                point = training.window.wrapped(point)
                is_unexplored = not any(mode.holds(point) for mode in training.modes)
        self._hand_over(training)
        self._tuner.trained = self._tuner.trained.with_caveats(is_start_unexplored=is_unexplored)

    def _of_own_mode(self, shared: Training) -> Training:
        chain = self._chain
        chain.evaluator.particles = shared.particles
        start = Start(chain.point, Evaluations(), is_local=True, known=shared.modes)
        probe = Training(self._objective(), start, self._delayed, chain.rng(Stream.FIT))
        with contextlib.suppress(NoFiniteStartError):
            self._run_alone(probe, lambda: bool(probe.search.restarts))
        if len(probe.search.modes) == len(shared.modes):
            return shared
        calls, mode = probe.objective.evaluations, probe.search.modes[-1]
        return self._train_alone(Start(chain.point, calls, is_local=True, mode=mode))

    def _hand_over(self, training: Training) -> None:
        tuner, chain = self._tuner, self._chain
        tuner.trained = training.result()
        chain.evaluator.particles = training.particles
        chain.adopt_noise(training.objective.noise)
        chain.keep_within(training.window)
        if not tuner.start.keeps_point:
            start_from_training(chain, training, tuner.index)
