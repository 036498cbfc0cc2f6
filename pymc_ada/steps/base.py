"""The adapter between a chain and pm.sample."""

import logging
import multiprocessing
import os
import pickle
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_ada.arguments import whole_number
from pymc_ada.compat import ChainStart, Given, calling_chain, is_quiet
from pymc_ada.evaluation.call_order import CallOrderError
from pymc_ada.evaluation.cap import CallCap
from pymc_ada.evaluation.chain_seed import ChainSeed
from pymc_ada.evaluation.deadlocks import raise_if_a_pool_is_awaited
from pymc_ada.evaluation.pickling import dumps, pickled
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.evaluation.workers import ExecutorHandle
from pymc_ada.judging.call_order import depends_on_order
from pymc_ada.model.target import Target
from pymc_ada.recording.capped import FEWEST_CALLS
from pymc_ada.recording.payload import PAYLOAD
from pymc_ada.recording.solver_results import Traced, traced
from pymc_ada.recording.stats import declared
from pymc_ada.reuse.checkpoint_match import CheckpointMatch, kept_results
from pymc_ada.steps import progress
from pymc_ada.steps.chain_run import ChainRun, Setup
from pymc_ada.tuning.tuner import Sampler

_ABSENT_OPTIONS = {"published": False}  # The others that a step lacks are stored as None.
_IN_ONE_PROCESS = "Pass cores=1 to pm.sample, so that the chains run in your own process."


def check_has_all_inputs(target: Target) -> None:
    if target.foreign_inputs:
        raise ValueError(
            f"The expensive part depends on {target.foreign_inputs}, which vars= leaves to "
            "another method. ADA, training=, max_calls= and checkpoint= need all its inputs: add "
            "them to vars=, or use DA or PMCMC without those options."
        )


def target_of(
    model: pm.Model | None,
    variables: Any,
    expensive: Any,
    checkpoint: Any,
    training: RecordedRun | None = None,
    has_gradients: bool = False,
) -> Target:
    """Split the model, in the same way as for any checkpoint or run that the step is given."""
    keeps_results = kept_results(checkpoint) and (training is None or training._kept_results)
    return Target(pm.modelcontext(model), variables, expensive, has_gradients, keeps_results)


def _restored(kind: type, state: bytes) -> Any:
    step: Any = object.__new__(kind)
    vars(step).update(pickle.loads(state))
    return step


class Step(ChainStart, BlockedStep):
    """A PyMC step that runs a `Sampler` on a `Target`, with one `ChainRun` for each chain."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # BlockedStep would keep every argument for pickling, a live executor too.
        if not (model := pm.modelcontext(kwargs.get("model"))).value_vars:
            raise ValueError("The model has no free variable to sample: add a prior.")
        return super().__new__(cls, model=model)

    def __init__(
        self,
        sampler: Sampler,
        target: Target,
        checkpoint: Any = None,
        executor: Any = None,
        options: Mapping[str, Any] | None = None,
        training: RecordedRun | None = None,
        max_calls: Any = None,
    ) -> None:
        """Check the arguments. `options` are those that a checkpoint must have been made with."""
        self._max_calls = None if max_calls is None else whole_number("max_calls", max_calls, 1)
        if checkpoint is not None or max_calls is not None:
            check_has_all_inputs(target)
        handle = None if executor is None else ExecutorHandle(executor)
        if handle and not handle.in_process:
            pickled(target.split.likelihood())
        match = None
        if checkpoint is not None:
            stored = {"sampler": sampler.name, "refresh": sampler.refresh, **(options or {})}
            stored = _ABSENT_OPTIONS | stored | {"training": training is not None}
            defaults = type(self).__init__.__kwdefaults__ or {}
            defaults = {k: v for k, v in defaults.items() if isinstance(v, str | int | float)}
            match = CheckpointMatch(checkpoint, target, stored, defaults)
        self._setup = Setup(uuid.uuid4().hex, sampler, target, training, match, handle)

        self.vars = target.variables + target.imputed
        self.inputs_of_terms = target.split.inputs_of_terms
        self.stats_dtypes: list[dict[str, Any]] = [{}]
        self._declare_stats()
        self._checkpoint_path = match.checkpoint.path if match else None
        self._process: int | None = os.getpid()  # None once it has been pickled.
        self._run: ChainRun | None = None
        self._is_quiet = False
        self.start_chain(np.random.default_rng())

    def start_chain(self, rng: np.random.Generator) -> None:
        self._end_chain()
        self.rng, self._seed, self.tune = rng, ChainSeed.of(rng, *calling_chain()), True

    def _end_chain(self) -> None:
        if self._run is not None:
            self._run.close()
        self._run = None

    def _begin_run(self, given: Given) -> Traced:
        """Prepare for a run of pm.sample, given the arguments with which it sets up its traces."""
        self._is_quiet = is_quiet()
        setup, chains = self._setup, given.get("chains", 1)
        if self._max_calls and self._max_calls < (fewest := FEWEST_CALLS * (chains + 2)):
            raise ValueError(
                f"max_calls={self._max_calls} is too few for a search and {chains} chains: pass at "
                f"least {fewest}."
            )
        found = traced(
            setup.target, given["model"], given.get("trace_vars"), given["initial_point"]
        )
        setup.recording, setup.length = found.recording, given.get("expected_length", 0)
        if self._max_calls:
            shared = setup.checkpoint.shared_calls() if setup.checkpoint else 0
            probes = setup.recording.calls if setup.recording else 0
            setup.cap = CallCap(self._max_calls - probes, chains, shared)
        return found

    def _declare_stats(self, holds_objects: bool = True) -> None:
        """Tell PyMC of the stats. A trace that holds no objects is not told of the payload."""
        self.stats_dtypes_shapes = declared(self._setup.target)
        if not holds_objects:
            del self.stats_dtypes_shapes[PAYLOAD]
        [kinds] = self.stats_dtypes
        kinds.clear()  # In place, since a compound step holds the same dict.
        kinds |= {name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}

    def _remember(self, result: Any) -> None:
        """Receive the result of a finished run. A subclass may keep its training."""

    def _first_run(self, point: dict[str, np.ndarray]) -> ChainRun:
        if self._max_calls and not self._setup.cap.is_set:
            raise ValueError(
                "max_calls= works only inside pm.sample, with one step of pymc_ada: leave it out."
            )
        if self._process not in (None, os.getpid()):
            raise_if_a_pool_is_awaited(_IN_ONE_PROCESS)
        if self._is_quiet and multiprocessing.parent_process() and self._process is None:
            logging.getLogger("pymc.ada").setLevel(logging.ERROR)  # A spawn inherits no levels.
        return ChainRun(self._setup, self.rng, self._seed, point)

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        try:
            self._run = self._run or self._first_run(point)
            changed, draw_stats = self._run.advance(point, self.tune)
        except CallOrderError as error:
            raise depends_on_order(error.point, error.found, self._setup.target) from None
        # The order of the keys must stay as it came: PyMC records by position.
        return {**point, **changed}, [draw_stats]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_run": None, "_process": None}

    def __reduce_ex__(self, protocol: Any) -> Any:
        pickled(self._setup.target.split.likelihood())  # Fails with the remedy.
        return _restored, (type(self), dumps(self.__getstate__()))

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        return progress.columns(self._setup.board, n_chains)

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (progress.fields_of,)
