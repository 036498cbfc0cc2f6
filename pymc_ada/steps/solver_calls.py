"""A run's calls of its solvers, from its training to its result, and on to another model.

They are kept by the names and natural values of the variables, which outlast a change of prior.
In a DataTree they have a group of their own, since `update` replaces `constant_data`. In an
InferenceData they lie in that group, which `extend` keeps, since ArviZ cannot join any other.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group, set_group
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.evaluation.recorded_run import SolverCalls
from pymc_ada.model.target import Target
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.trained import Searched

_MOST_CALLS, _MOST_NUMBERS = 3000, 2**23  # No emulator takes more of the former.
_USUAL_CONSTANTS = 1, 0  # A factor or an offset, before it became a parameter.
_GROUPS = "ada_calls", "constant_data"
_AXIS, _VARIABLE, _RESULT = "ada_call", "ada_call:", "ada_call_result:"


def best_first(values: np.ndarray, solved: Sequence[Solved]) -> list[int]:
    """The calls to keep. Those that failed come last, and show where the solver does."""
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable").tolist()
    if not order or not (example := solved[order[0]]):
        return []
    shapes = [x.shape for x in example]
    order = [k for k in order if not solved[k] or [x.shape for x in solved[k]] == shapes]
    return order[: min(_MOST_CALLS, _MOST_NUMBERS // max(1, sum(x.size for x in example)))]


def stacked(natural: Sequence[Mapping[str, Any]], solved: Sequence[Solved]) -> SolverCalls | None:
    if not solved:
        return None
    failed = tuple(np.full(x.shape, np.nan) for x in solved[0])
    variables = {saveable(name): np.array([row[name] for row in natural]) for name in natural[0]}
    return SolverCalls(variables, [np.stack(x) for x in zip(*(own or failed for own in solved))])


def of_training(evaluations: Evaluations, target: Target) -> SolverCalls | None:
    if not (len(evaluations) and has_only_solvers(target)):
        return None
    points, log_priors, logliks = evaluations.arrays()
    rows = best_first(log_priors + logliks, evaluations.solved)
    return stacked([target.natural(points[k]) for k in rows], [evaluations.solved[k] for k in rows])


def add_to(result: Any, calls: SolverCalls) -> None:
    arrays = {_VARIABLE + name: values for name, values in calls.variables.items()}
    arrays |= {f"{_RESULT}{k}": values for k, values in enumerate(calls.results)}
    variables = {
        name: ([_AXIS, *(f"{name}_dim_{k}" for k in range(x.ndim - 1))], x)
        for name, x in arrays.items()
    }
    place = _GROUPS[not isinstance(result, xr.DataTree)]
    data = (group(result, place) or xr.Dataset()).assign(variables)
    set_group(result, place, data.assign_coords({_AXIS: range(len(calls.results[0]))}))


def of_result(result: Any) -> SolverCalls | None:
    arrays = {
        str(name): x.values
        for place in _GROUPS
        for name, x in (group(result, place) or {}).items()
        if x.dims[:1] == (_AXIS,)
    }
    count = sum(name.startswith(_RESULT) for name in arrays)
    results = [arrays.pop(f"{_RESULT}{k}") for k in range(count)]
    variables = {name.removeprefix(_VARIABLE): x for name, x in arrays.items()}
    return SolverCalls(variables, results) if results else None


def has_only_solvers(target: Target) -> bool:
    """Whether their results and a point give the whole log posterior."""
    cut, is_alone = target.split.cut, len(target.split.likelihood().terms) == 1
    return bool(cut and cut.has_predictions and is_alone and not target.others)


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
    """Each result as the leading part of the one that it is `like`. Raises unless it fits."""
    whole = tuple(x.copy() for x in like)
    for part, x in zip(solved, whole, strict=True):
        x[tuple(map(slice, part.shape))] = part
    return whole


def _scored(
    calls: SolverCalls, target: Target, fixed: Mapping[str, Any], like: Solved
) -> Start | None:
    """None if this model rules them all out, or cannot take their results."""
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
    """As points of this model, with its log posterior. A variable that is new has its default.

    If a solver takes it, that is only the first guess at the value at which it was fixed before.
    """
    if calls and has_only_solvers(target) and target.prior.solver_inputs():
        default, new = target.natural(target.centre), _new_inputs(calls, target)
        guesses = [{name: np.full_like(default[name], x) for name in new} for x in _USUAL_CONSTANTS]
        guesses = [x for x in guesses if any(np.any(x[name] != default[name]) for name in x)]
        for fixed in [{}, *guesses]:
            if start := _scored(calls, target, fixed, like):
                yield start
