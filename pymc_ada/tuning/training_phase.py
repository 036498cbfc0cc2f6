"""The phase in which a chain takes part in its run's one training, and then starts from it."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate, Particles
from pymc_ada.evaluation.seeds import Stream, generator
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.tuning.earlier_calls import EarlierCalls
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.findings import Findings
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.no_start import NoFiniteStartError, log_no_start_yet, no_start
from pymc_ada.tuning.particle_count import ParticleChooser
from pymc_ada.tuning.phase import Phase
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.starts import NoStartError
from pymc_ada.tuning.terms.surrogates import TermSurrogates
from pymc_ada.tuning.training import Stage, Status, Training

# For a chain's start: down to a thousandth of an sd.
_SETTLING_TRIES, _SETTLING_SHRINKAGE = 20, 0.7
_TRAINING_SPEED_UP = 3  # Iterations gain a batch this often, so that about 100 hold any training.
_SILENT_FAILURES = 60  # Calls. A prior of which a twentieth is possible seldom begins with so many.


@dataclass
class _Progress:
    """A training, and where it stood after each iteration, for the chains that come later."""

    training: Training
    statuses: list[Status] = field(default_factory=list)


class TrainingPhase(Phase):
    """A few batches an iteration, so that the progress bar moves. The chain waits meanwhile.

    A chain that has findings of its own, from a checkpoint or from a first tuning, trains alone
    and at once.
    """

    def __init__(
        self,
        chain: Chain,
        findings: Findings,
        delayed: DelayedOptions | None = None,
        restarts: int = 1,
        earlier: Callable[[], EarlierCalls] | None = None,
    ) -> None:
        self._must_end = earlier is not None  # With training=, a step needs no tuning.
        self._chain, self._findings, self._delayed = chain, findings, delayed
        self._budget = delayed.budget if delayed and delayed.budget is not None else math.inf
        self._iterations = 0
        if findings.is_resumed or len(findings.evaluations):
            has_searched = findings.searched.modes == 1 or not findings.is_resumed
            is_local, fewest = findings.start_given or has_searched, 1 if has_searched else restarts
            self._hand_over(self._train_alone(is_local, findings.evaluations, fewest))
            return
        shared = chain.evaluator.shared
        self._start = shared.first_start(
            chain.point, findings.chain_index == 0, findings.start_given
        )
        self._key = shared.key_from(self._start)
        progress = shared.memory.get(self._key)
        if progress is None or progress.training.is_broken:
            is_local = not np.array_equal(self._start, chain.prior.centre)
            rng = generator(self._key, 0, Stream.SEARCH)
            with chain.prior.first_context(), self._explaining_no_start(chain.prior.centre):
                training = Training(
                    objective := self._objective(Evaluations()),
                    self._start,
                    is_local,
                    delayed,
                    rng,
                    None,
                    self._chooser(objective),
                    restarts=restarts,
                    earlier=earlier() if earlier else None,
                )
            progress = shared.memory[self._key] = _Progress(training)
        self._progress: _Progress = progress

    def _objective(self, evaluations: Evaluations) -> Objective:
        chain = self._chain
        objective = Objective(chain.prior, chain.evaluator.noisy, evaluations, self._budget)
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

    def _run(self, training: Training, evaluate: Callable, until: Callable[[], bool]) -> None:
        with self._explaining_no_start(training.search.centre):
            objective, is_first = training.objective, self._findings.chain_index == 0
            while not training.is_over and not until():
                before = objective.calls
                training.advance(evaluate)
                if is_first and not objective.best and before < _SILENT_FAILURES <= objective.calls:
                    log_no_start_yet(self._chain, training.search.centre, objective.calls)
            if training.is_over and objective.best is None and training.stopped_in is Stage.SEARCH:
                raise NoStartError
        self._chain.evaluator.forget_faults()  # Training tries absurd values on purpose.

    def _run_shared(self, until: Callable[[], bool]) -> None:
        def evaluate(points: np.ndarray, batch: int, particles: Particles) -> list[Estimate]:
            self._findings.status = self._progress.training.status  # For the progress bar.
            return self._chain.evaluator.for_all_chains(list(points), self._key, batch, particles)

        with self._chain.prior.first_context():
            self._run(self._progress.training, evaluate, until)

    def _train_alone(self, is_local: bool, evaluations: Evaluations, restarts: int = 1) -> Training:
        chain, findings = self._chain, self._findings
        objective = self._objective(evaluations)
        objective.noise, objective.calls = copy.deepcopy(chain.noise), len(evaluations)
        objective.inherited = 0 if findings.start is None else len(evaluations)
        rng = chain.rng(Stream.SEARCH)
        chooser = None if findings.keeps_point else self._chooser(objective)
        training = Training(
            objective,
            chain.point if findings.start is None else findings.start,
            is_local,
            self._delayed,
            rng,
            findings.mode,
            chooser,
            restarts=restarts,
        )
        self._run(training, self._evaluate_alone, lambda: False)
        return training

    def advance(self) -> Transition:
        training, statuses, origin = (
            self._progress.training,
            self._progress.statuses,
            self._chain.point,
        )
        if self._iterations == len(statuses):
            goal = training.batches + 1 + self._iterations // _TRAINING_SPEED_UP
            self._run_shared(lambda: training.batches >= goal)
            statuses.append(training.status)
        self._findings.status = statuses[self._iterations]
        self._findings.searched = self._findings.status.searched
        self._iterations += 1
        if self._findings.status.stage is Stage.READY:
            self._hand_over(self._for_own_start(training))
        return self._chain.end_iteration(origin, Route.SEARCH)

    def finish(self) -> None:
        training = self._progress.training
        self._run_shared(lambda: training.objective.best is not None and not self._must_end)
        if not training.is_over:
            with self._chain.prior.first_context():
                training.stop()
        self._hand_over(self._for_own_start(training))

    def _for_own_start(self, training: Training) -> Training:
        """A chain that was started elsewhere than the first, and in another mode, trains alone."""
        chain = self._chain
        if np.array_equal(chain.point, self._start):
            return training
        if self._budget < math.inf or training.stopped_in is not None:
            is_covered = any(
                mode.holds(training.window.wrapped(chain.point)) for mode in training.modes
            )
            self._findings.problems.is_start_unexplored = not is_covered
            return training
        chain.evaluator.particles = training.particles
        objective, rng = self._objective(Evaluations()), chain.rng(Stream.FIT)
        probe = Training(objective, chain.point, True, self._delayed, rng, known=training.modes)
        with contextlib.suppress(NoFiniteStartError):
            self._run(
                probe,
                self._evaluate_alone,
                lambda: bool(probe.search.restarts),
            )
        if len(probe.search.modes) == len(training.modes):
            return training
        self._findings.mode = probe.search.modes[-1]
        return self._train_alone(True, probe.objective.evaluations)

    def _hand_over(self, training: Training) -> None:
        chain, findings = self._chain, self._findings
        findings.adopt(training)
        chain.evaluator.particles = training.particles
        chain.adopt_noise(training.objective.noise)
        chain.keep_within(training.window)
        if not findings.keeps_point:
            self._settle(training)
        self.finished = True

    def _settle(self, training: Training) -> None:
        """Put the chain at a point of its own in the posterior, so that chains start dispersed."""
        chain, mode = self._chain, training.modes[0]
        learner = training.learners[0] if training.learners else None
        is_by_term = learner and isinstance(learner.surrogates, TermSurrogates)
        if learner and (is_by_term or not chain.prior.has_context) and (starts := learner.starts):
            point, loglik = starts[self._findings.chain_index % len(starts)]
            chain.jump(point, None if chain.evaluator.noisy else loglik)
            return
        root, rng = mode.whitening.root, chain.rng(Stream.LAPLACE)
        for shrink in _SETTLING_SHRINKAGE ** np.arange(
            _SETTLING_TRIES * (self._budget == math.inf)
        ):
            point = mode.mean + shrink * root @ rng.standard_normal(len(root))
            if (log_prior := chain.prior(point)) > -math.inf:
                [loglik] = chain.evaluate([point])
                chain.evaluator.forget_faults()
                is_high = log_prior + loglik > mode.log_posterior - 2 * mode.slack
                if is_high or (chain.prior.has_context and math.isfinite(loglik)):
                    chain.jump(point, loglik)
                    return
        chain.jump(training.objective.best[1] if training.objective.best else chain.point)
