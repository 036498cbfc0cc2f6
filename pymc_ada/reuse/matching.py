"""Whether a recorded run is of the present model, and its columns in that order."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_ada.evaluation.checkpoint_format import StoredEvaluation
from pymc_ada.evaluation.likelihood import most_particles
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.model.target import Target
from pymc_ada.results.format import PROPOSAL, point_stats
from pymc_ada.results.reading import own_stats, recorded_points
from pymc_ada.reuse.recorded import read_run
from pymc_ada.reuse.stored_calls import Repeater
from pymc_ada.surrogates.angles import Window
from pymc_ada.tuning.start import OtherLikelihoodError

_RECORD_AGAIN = "Record a run of this model, or leave training= out and the step trains itself."


def reopen(result: Any, model: pm.Model | None, expensive: Any) -> tuple[Target, RecordedRun]:
    """The problem that a run sampled, ready to be evaluated again, and the run."""
    model = pm.modelcontext(model)
    labels, _ = recorded_points(own_stats(result), PROPOSAL)

    def was_sampled(name: str) -> bool:
        [stem] = point_stats("", [name])
        return any(label == stem or label.startswith(f"{stem}[") for label in labels)

    variables = [variable for variable in model.value_vars if was_sampled(variable.name)]
    run = read_run(result)
    target = Target(model, variables or None, expensive, keeps_results=run._kept_results)
    run = matched(run, target, "result")
    if target.prior.is_angle.any():  # A weight on each of several turns would count it again.
        points = np.vstack([run.draws, run.proposals[np.isfinite(run.loglik)]])
        target.prior.window = Window.holding(points, target.prior.is_angle)
    return target, run


def _with_terms_in_order(run: RecordedRun, target: Target) -> RecordedRun:
    """Put a run's terms in the model's order, or drop their values if they are other terms."""
    terms = target.split.likelihood().terms
    names = point_stats("", [term.name for term in terms])
    recorded = point_stats("", run._term_names)
    if run._terms is None or sorted(recorded) != sorted(names):
        return replace(run, _particles=most_particles(run._particles), _terms=None)
    order, particles = [recorded.index(name) for name in names], run._particles
    if not isinstance(particles, int):
        particles = tuple(particles[k] for k in order)
    return replace(run, _particles=particles, _terms=run._terms[:, order], _term_names=tuple(names))


def _calls_show_same_data(run: RecordedRun, target: Target, order: list[int]) -> bool:
    """A result holds no seeds, so its calls can be repeated only if they have no noise."""
    calls = list(run._seeded_calls)
    if not calls and not target.split.likelihood().noisy:
        calls = [StoredEvaluation((0, 0, 0), *call) for call in zip(run.proposals, run.loglik)]
    calls = [call._replace(point=call.point[order]) for call in calls]
    return Repeater(target, run._term_options).shows_same_data(calls)


def matched(run: RecordedRun, target: Target, argument: str = "training") -> RecordedRun:
    """`run` with its columns in the target's order, if it is a run of the same problem."""
    remedy = _RECORD_AGAIN if argument == "training" else "Pass its own model as model=."
    labels = point_stats("", target.labels)
    recorded = point_stats("", run.labels)
    if sorted(labels) != sorted(recorded):
        raise OtherLikelihoodError(
            f"{argument}= sampled the variables {run.labels}, and this step samples "
            f"{target.labels}. {remedy}"
        )
    order, data = [recorded.index(label) for label in labels], target.split.data_identity()
    is_same = data.matches(run._data)
    if not (_calls_show_same_data(run, target, order) if is_same is None else is_same):
        raise OtherLikelihoodError(f"{argument}= was recorded on other data. {remedy}")
    run = replace(run, _fingerprint=data.digest, _sketch=data.sketch)
    if run._example is not None and not target.others:
        point, values = run._example
        for name, value in target.natural(point[order]).items():
            if name in values and not np.allclose(value, values[name], rtol=1e-6, atol=0):
                raise OtherLikelihoodError(
                    f"{argument}= was recorded with other bounds or another transform for the "
                    f"variable {name!r}. {remedy}"
                )
    reordered = {name: getattr(run, name)[:, order] for name in ("proposals", "origins", "draws")}
    run = replace(run, labels=target.labels, _example=None, _solver_calls=None, **reordered)
    return _with_terms_in_order(run, target)
