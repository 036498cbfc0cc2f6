"""Computing a log-density from the solvers' results that a run has recorded."""

import contextlib
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compat import group, set_group
from pymc_ada.compiler.graph_tools import (
    current_value,
    is_float,
    is_tensor,
    lowered,
    quick_function,
    rebuild,
)
from pymc_ada.evaluation.data_identity import digest
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.sameness import SAME_SOLVER, difference
from pymc_ada.model.solvers import dependents, factors_of, find_solvers
from pymc_ada.results.reading import kept_solvers, sample_stats

# For each model, the signatures of the runs that it has made in this process.
_made_by: weakref.WeakKeyDictionary[pm.Model, set[float]] = weakref.WeakKeyDictionary()


def _recorded(model: pm.Model, result: Any) -> list[Variable]:
    """The Deterministics between a solver and a factor, if the run kept its solvers' results."""
    if not kept_solvers(result):
        return []
    results = {v for node in find_solvers(model, [], recognises=True) for v in node.outputs}
    posterior, needed = group(result, "posterior") or (), set(ancestors(factors_of(model)))
    return [
        variable
        for variable in model.deterministics
        if variable.name in posterior and variable in needed
        if is_tensor(variable) and is_float(variable)
        if not results.isdisjoint(ancestors([variable]))
    ]


def _signature(model: pm.Model, posterior: xr.Dataset, recorded: Sequence[Variable]) -> float:
    """Make a digest of the last draw, and of the data that the model now has for it."""
    last = posterior.isel(chain=-1, draw=-1)
    data = [v for v in ancestors(recorded) if isinstance(v, SharedVariable) and is_tensor(v)]
    values = [last[v.name].values for v in [*model.free_RVs, *recorded] if v.name in last]
    return digest([*values, *map(current_value, data)])


def remember_run(model: pm.Model, result: Any) -> None:
    if (recorded := _recorded(model, result)) and (posterior := group(result, "posterior")):
        _made_by.setdefault(model, set()).add(_signature(model, posterior, recorded))


def _are_confirmed(model: pm.Model, result: Any, recorded: Sequence[Variable]) -> bool:
    """Another model can have the same names, as for held-out data. One call tells."""
    posterior, stats = group(result, "posterior"), sample_stats(result)
    assert posterior is not None and stats is not None
    if _signature(model, posterior, recorded) in _made_by.get(model, ()):
        return True
    is_exact = stats["is_emulated"].sel(chain=posterior["chain"], draw=posterior["draw"]) == 0
    chain, draw = np.argwhere(is_exact.transpose("chain", "draw").values)[-1]
    point, symbols = posterior.isel(chain=chain, draw=draw), {v: v.type() for v in model.free_RVs}
    function = quick_function(list(symbols.values()), lowered(rebuild(recorded, symbols)))
    again = function(*(point[v.name].values.astype(v.dtype) for v in symbols))
    before = Estimate(0.0, solved=tuple(point[v.name].values for v in recorded))
    return not difference(before, Estimate(0.0, solved=tuple(again)), SAME_SOLVER)


def _reading(model: pm.Model, result: Any) -> tuple[pm.Model, xr.Dataset] | None:
    """A model in which the recorded variables are free ones, and a posterior for it."""
    posterior, recorded = group(result, "posterior"), _recorded(model, result)
    if posterior is None or not recorded or not _are_confirmed(model, result, recorded):
        return None
    free = {}
    with model.copy() as copy:
        for k, variable in enumerate(recorded):
            values = posterior[variable.name]
            flat = pm.Flat(f"ada_recorded_{k}", shape=values.shape[values.ndim - variable.ndim :])
            free[variable.name] = flat.astype(variable.dtype).copy()
            posterior = posterior.assign({flat.name: values})
    return pm.do(copy, free), posterior


def needs_calls(variable: Variable, model: pm.Model) -> bool:
    """Whether its density needs a solver's results."""
    return variable.name in dependents(model, find_solvers(model, [], recognises=True))


def compute_from_recorded(compute: Callable[..., Any], given: Mapping[str, Any]) -> Any:
    """PyMC's `compute_log_density` takes only the free variables from a result."""
    result, reading = given["idata"], None
    with contextlib.suppress(Exception):  # PyMC's own way is only more expensive.
        reading = _reading(pm.modelcontext(given.get("model")), result)
    if reading is None:
        return compute(**given)
    changed = {"idata": {"posterior": reading[1]}, "model": reading[0]}
    dataset = compute(**{**given, **changed, "extend_inferencedata": False})
    if not given.get("extend_inferencedata", True):
        return dataset
    set_group(result, "log_likelihood", dataset)
    return result
