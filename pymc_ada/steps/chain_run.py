"""One chain from its first iteration to its last, with the stats of each."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.workers import ExecutorHandle
from pymc_ada.likelihoods.state_space_rv import FilterTerm
from pymc_ada.mcmc.chain import Chain, Transition
from pymc_ada.mcmc.moves import Proposer
from pymc_ada.model.target import Target
from pymc_ada.steps import stats
from pymc_ada.steps.fitting import Trained
from pymc_ada.steps.health import Health
from pymc_ada.steps.recorded import matched
from pymc_ada.steps.resume import Resumer
from pymc_ada.steps.settings import SAMPLERS, Settings
from pymc_ada.steps.start import start_from_training
from pymc_ada.steps.tuning import Tuner

_ADA_PATIENCE = 8  # ADA is approximate anyway, and need not sit out a lucky estimate.


@dataclass(frozen=True)
class Setup:
    """What all chains of a step share."""

    name: str  # Tells this step from any other.
    settings: Settings
    target: Target
    trained: Trained | None
    resumer: Resumer | None
    executor: ExecutorHandle | None


class ChainRun:
    def __init__(self, setup: Setup, rng: np.random.Generator, start: Mapping[str, Any]) -> None:
        self._began = time.perf_counter()
        self._setup, self._target = setup, setup.target
        target, settings = setup.target, setup.settings
        target.reset()
        # pm.sample spawns the generators of its chains, in order, from the user's seed.
        seeds: Any = rng.bit_generator.seed_seq
        seed, index = np.asarray(seeds.entropy).tolist(), (*seeds.spawn_key, 0)[0]
        self._key = int(rng.integers(2**63))
        likelihood = target.split.likelihood()
        workers = setup.executor.connect(likelihood) if setup.executor else None
        self._checkpoint = setup.resumer.begin(seed) if setup.resumer else None
        self._evaluator = Evaluator(
            likelihood, target.arguments, target.describe, self._key, self._checkpoint, workers
        )
        if self._checkpoint:
            self._evaluator.replaying = self._checkpoint.was_tuning(self._key, 0) is not None

        target.set_context(start)
        self._foreign = [np.array(start[name]) for name in target.foreign_inputs]
        self._chain = chain = Chain(target, self._evaluator, self._key, settings.refresh)
        chain.restart(target.flatten(start))
        start_given = target.has_initvals or not np.array_equal(chain.point, target.centre)
        if setup.trained:
            opaque = target.split.has_hidden_data or not all(
                isinstance(term, FilterTerm) for term in likelihood.terms
            )
            start_from_training(
                chain, matched(setup.trained.run, target), index, start_given, opaque
            )
        self._health = Health(settings, chain, f"{setup.name} {seed}")
        # A checkpoint replays only under the tuning that wrote it.
        is_version_one = self._checkpoint is not None and self._checkpoint.version() == 1
        adapts_to_noise = likelihood.noisy and not is_version_one
        self.tuner = Tuner(
            settings, chain, self._health, setup.trained, start_given, adapts_to_noise
        )
        self._frozen: Proposer | None = None
        self._returned: list[bytes] = []

        self._names = [
            name
            for prefix in (stats.PROPOSAL, stats.ORIGIN)
            for name in stats.point_stats(prefix, target.labels)
        ]
        self._constants = {
            "ada_format": stats.FORMAT_VERSION,
            "ada_sampler": SAMPLERS.index(settings.sampler),
            "training_calls": setup.trained.run.calls if setup.trained else 0,
            "ada_exact": settings.exact,
            "data_fingerprint": target.split.fingerprint(),
        }
        self._counted = (0, 0, 0)
        self._seconds, self._accepted, self._judged = time.perf_counter() - self._began, 0, 0

    def _follow_context(self, point: Mapping[str, Any]) -> None:
        target, chain = self._target, self._chain
        incoming = [point[variable.name].tobytes() for variable in target.variables]
        if chain.iteration and incoming != self._returned:
            raise ValueError(
                f"Another step method moves some of {target.labels} too, which would give a "
                "wrong posterior. Give each variable to one step only, with vars=."
            )
        if target.others:
            target.set_context(point)
            foreign = [np.array(point[name]) for name in target.foreign_inputs]
            chain.forget(estimate_too=not all(map(np.array_equal, foreign, self._foreign)))
            self._foreign = foreign

    def advance(
        self, point: Mapping[str, Any], tuning: bool
    ) -> tuple[list[np.ndarray], dict[str, Any]]:
        """The next values of the step's variables, and the stats."""
        chain, began = self._chain, time.perf_counter()
        self._follow_context(point)
        if self._evaluator.replaying and (resumer := self._setup.resumer):
            self._evaluator.replaying = resumer.check_phase(self._key, chain.iteration, tuning)
        if not tuning and self._frozen is None:
            self._frozen = self.tuner.freeze()
            self._accepted = self._judged = 0
            self._seconds += time.perf_counter() - began  # The last fit belongs to tuning.
            began = time.perf_counter()
        transition = chain.advance(self._frozen) if self._frozen else self.tuner.advance()
        if self._setup.settings.sampler == "ADA" and self._frozen and self._frozen.selector:
            chain.drop_lucky_estimate(_ADA_PATIENCE)
        self._health.watch(transition, self._frozen)
        if self._checkpoint:
            self._checkpoint.note_draw(self._key, chain.iteration, tuning, chain.point)
        chain.iteration += 1
        values = self._target.values(chain.point)
        self._returned = [value.tobytes() for value in values]
        return values, self._stats(transition, time.perf_counter() - began)

    def _stats(self, transition: Transition, seconds: float) -> dict[str, Any]:
        evaluator, before = self._evaluator, self._counted
        self._counted = evaluator.calls, evaluator.discarded, evaluator.faults
        self._seconds += seconds
        self._accepted, self._judged = self._accepted + transition.accepted, self._judged + 1
        return {
            **self._constants,
            **stats.of_transition(transition, self._names),
            "likelihood_calls": evaluator.calls - before[0],
            "discarded_calls": evaluator.discarded - before[1],
            "faults": evaluator.faults - before[2],
            "calls_so_far": evaluator.calls,
            "acceptance_so_far": self._accepted / self._judged,
            "seconds": seconds,
            "seconds_so_far": self._seconds,
            "warning": self._health.next_warning(),
        }

    def close(self) -> None:
        self._evaluator.close()
