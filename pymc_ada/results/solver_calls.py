"""A run's calls of its solvers, from its training to its result, and on to another model.

They are kept by the names and natural values of the variables, which outlast a change of prior.
In a DataTree they have a group of their own, since `update` replaces `constant_data`. In an
InferenceData they lie in that group, which `extend` keeps, since ArviZ cannot join any other.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group, set_group
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.evaluation.recorded_run import SolverCalls
from pymc_ada.model.target import Target
from pymc_ada.tuning.evaluations import Evaluations

_MOST_CALLS, _MOST_NUMBERS = 3000, 2**23  # No emulator takes more of the former.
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


def stacked_calls(
    natural: Sequence[Mapping[str, Any]], solved: Sequence[Solved]
) -> SolverCalls | None:
    if not solved:
        return None
    failed = tuple(np.full(x.shape, np.nan) for x in solved[0])
    variables = {saveable(name): np.array([row[name] for row in natural]) for name in natural[0]}
    return SolverCalls(variables, [np.stack(x) for x in zip(*(own or failed for own in solved))])


def training_calls_of(evaluations: Evaluations, target: Target) -> SolverCalls | None:
    if not (len(evaluations) and target.has_only_solvers):
        return None
    points, log_priors, logliks = evaluations.arrays()
    rows = best_first(log_priors + logliks, evaluations.solved)
    return stacked_calls(
        [target.natural(points[k]) for k in rows], [evaluations.solved[k] for k in rows]
    )


def add_solver_calls(result: Any, calls: SolverCalls) -> None:
    arrays = {_VARIABLE + name: values for name, values in calls.variables.items()}
    arrays |= {f"{_RESULT}{k}": values for k, values in enumerate(calls.results)}
    variables = {
        name: ([_AXIS, *(f"{name}_dim_{k}" for k in range(x.ndim - 1))], x)
        for name, x in arrays.items()
    }
    place = _GROUPS[not isinstance(result, xr.DataTree)]
    data = (group(result, place) or xr.Dataset()).assign(variables)
    set_group(result, place, data.assign_coords({_AXIS: range(len(calls.results[0]))}))


def solver_calls_in(result: Any) -> SolverCalls | None:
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
