"""An earlier run's calls of its solvers, scored under the present prior and data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.evaluation.recorded_run import SolverCalls
from pymc_ada.model.target import Target
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.trained import Searched

_USUAL_CONSTANTS = 1, 0  # A factor or an offset, before it became a parameter.


def _known(calls: SolverCalls, target: Target) -> dict[str, np.ndarray]:
    own = target.natural(target.centre)
    found = {name: calls.variables.get(saveable(name)) for name in own}
    return {k: x for k, x in found.items() if x is not None and x.shape[1:] == np.shape(own[k])}


def _new_inputs(calls: SolverCalls, target: Target) -> list[str]:
    """The variables that the solvers depend on, and of which the calls hold no values."""
    assert target.split.cut is not None
    needed, known = target.split.inputs_of(target.split.cut.inputs), _known(calls, target)
    pairs = zip(target.variables, target.natural_names)
    return [name for value, name in pairs if value.name in needed and name not in known]


def _padded(solved: Solved, like: Solved) -> Solved:
    """Put each result into the leading part of the one that it is `like`, or raise if too large."""
    whole = tuple(x.copy() for x in like)
    for part, x in zip(solved, whole, strict=True):
        x[tuple(map(slice, part.shape))] = part
    return whole


def _scored(
    calls: SolverCalls, target: Target, fixed: Mapping[str, Any], like: Solved
) -> Start | None:
    """Score the calls by this model.

    None if it rules them all out, or cannot take their results.
    """
    term, inputs = target.split.solved_term, target.prior.solver_inputs()
    assert term and inputs and inputs.solvers
    is_input = inputs.solvers.touches.any(0)
    known, default = _known(calls, target), target.natural(target.centre) | dict(fixed)
    evaluations, points = Evaluations(), []
    for k in range(len(calls.results[0])):
        point = target.unconstrained(default | {name: x[k] for name, x in known.items()})
        points.append(point := np.where(np.isfinite(point) | is_input, point, target.centre))
        if not np.isfinite(point).all() or (log_prior := target.prior(point)) == -np.inf:
            continue  # Outside the new prior.
        solved = tuple(np.array(x[k]) for x in calls.results)
        if all(np.isnan(x).all() for x in solved):
            evaluations.add(point, log_prior, np.nan)
            continue
        try:
            solved = _padded(solved, like) if like else solved
            value = term.scored(target.arguments(point)[-1], solved).value
        except (TypeError, ValueError, IndexError, AssertionError):
            return None
        evaluations.add(point, log_prior, value if value < np.inf else np.nan, solved=solved)
    if not len(ranked := evaluations.ranked()):
        return None
    searched = Searched(modes=int(calls.is_search_settled))
    return Start(ranked[0], evaluations, True, searched, earlier_best=points[0])


def rescored(calls: SolverCalls | None, target: Target, like: Solved) -> Iterator[Start]:
    """Yield the calls as points of this model, scored by it. A new variable has its default.

    If a solver takes it, that is only the first guess at the value at which it was fixed before.
    """
    if calls and target.has_only_solvers and target.prior.solver_inputs():
        default, new = target.natural(target.centre), _new_inputs(calls, target)
        guesses = [{name: np.full_like(default[name], x) for name in new} for x in _USUAL_CONSTANTS]
        guesses = [x for x in guesses if any(np.any(x[name] != default[name]) for name in x)]
        for fixed in [{}, *guesses]:
            if start := _scored(calls, target, fixed, like):
                yield start
