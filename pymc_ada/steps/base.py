"""The adapter between a chain and pm.sample."""

import uuid
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from rich.progress import TextColumn
from rich.table import Column

from pymc_ada.compat import ChainStart, on_result
from pymc_ada.evaluation.checkpoint import fold_logs
from pymc_ada.evaluation.workers import ExecutorHandle, pickled
from pymc_ada.model.target import MOST_PARAMETERS, Target
from pymc_ada.steps import stats
from pymc_ada.steps.chain_run import ChainRun, Setup
from pymc_ada.steps.fitting import train
from pymc_ada.steps.health import once_per_run
from pymc_ada.steps.recorded import matched, read_run
from pymc_ada.steps.resume import Resumer
from pymc_ada.steps.settings import Settings, on_vectors


def _check_fit_for(settings: Settings, target: Target, stores_points: bool) -> None:
    if settings.delayed and len(target.labels) > MOST_PARAMETERS:
        raise ValueError(
            f"The step would sample {len(target.labels)} parameters, and the surrogate serves at "
            f"most {MOST_PARAMETERS}. Use ada.PMCMC, or leave to NUTS, with vars=, those that "
            "the expensive part does not depend on."
        )
    if target.foreign_inputs and (settings.sampler == "ADA" or stores_points):
        raise ValueError(
            f"The expensive part depends on {target.foreign_inputs}, which vars= leaves to "
            "another method. ADA, training= and checkpoint= need all its inputs: add them to "
            "vars=, or use DA or PMCMC without those options."
        )


class Step(ChainStart, BlockedStep):
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # BlockedStep would keep every argument for pickling, a live executor too.
        if not (model := pm.modelcontext(kwargs.get("model"))).value_vars:
            raise ValueError("The model has no free variable to sample: add a prior.")
        return super().__new__(cls, model=model)

    def __init__(
        self,
        settings: Settings,
        vars: Any,
        model: pm.Model | None,
        expensive: Any,
        checkpoint: Any,
        executor: Any,
        training: Any = None,
    ) -> None:
        target = Target(pm.modelcontext(model), vars, expensive)
        _check_fit_for(settings, target, checkpoint is not None or training is not None)
        settings = replace(settings, surrogate=on_vectors(settings.surrogate, target))
        handle = None if executor is None else ExecutorHandle(executor)
        if handle and not handle.in_process:
            pickled(target.split.likelihood())
        run = None if training is None else matched(read_run(training), target)
        resumer = None if checkpoint is None else Resumer(checkpoint, target, settings, bool(run))
        trained = train(settings, target, run) if run else None
        self._setup = Setup(uuid.uuid4().hex, settings, target, trained, resumer, handle)

        self.vars = target.variables
        self.inputs_of_terms = target.split.inputs_of_terms
        self.stats_dtypes_shapes = stats.declared(target.labels)
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]
        self._run: ChainRun | None = None
        self.start_chain(np.random.default_rng())

    def start_chain(self, rng: np.random.Generator) -> None:
        if self._run is not None:
            self._run.close()
        self.rng, self.tune, self._run = rng, True, None

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        if self._run is None:
            self._run = ChainRun(self._setup, self.rng, point)
        values, draw_stats = self._run.advance(point, self.tune)
        # The order of the keys must stay as it came: PyMC records by position.
        return {**point, **{v.name: value for v, value in zip(self.vars, values)}}, [draw_stats]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_run": None}

    def __reduce_ex__(self, protocol: Any) -> Any:
        pickled(self._setup.target.split.likelihood())  # Fails with the remedy.
        return super().__reduce_ex__(protocol)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        columns = [
            TextColumn("{task.fields[ada_rate]:0.2f}", table_column=Column("Accept rate", ratio=1)),
            TextColumn("{task.fields[ada_calls]}", table_column=Column("Calls", ratio=1)),
        ]
        return columns, {"ada_rate": [0.0] * n_chains, "ada_calls": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        def update(draw_stats: dict[str, Any]) -> dict[str, Any]:
            rate, calls = draw_stats["acceptance_so_far"], draw_stats["calls_so_far"]
            return {"ada_rate": rate, "ada_calls": calls}

        return (update,)


def _finish_run(result: Any) -> None:
    stats.label_result(result)
    once_per_run.seen.clear()
    fold_logs()


on_result(_finish_run)
