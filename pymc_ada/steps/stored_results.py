"""Computing a log-density from the solvers' results that a run has recorded."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compat import group, set_group
from pymc_ada.compiler.graph_tools import current_value, is_float, is_tensor
from pymc_ada.model.solvers import dependents, factors_of, find_solvers


def _has_same_data(variable: Variable, model: pm.Model, result: Any) -> bool:
    recorded = group(result, "constant_data") or xr.Dataset()
    return all(
        data.name in recorded and np.array_equal(recorded[data.name], current_value(data), True)
        for data in set(ancestors([variable], blockers=model.free_RVs)) & set(model.data_vars)
    )


def _recorded(model: pm.Model, result: Any) -> list[Variable]:
    """The Deterministics between a solver and a factor, if the result holds today's values."""
    results = {v for node in find_solvers(model, [], recognises=True) for v in node.outputs}
    posterior, needed = group(result, "posterior") or (), set(ancestors(factors_of(model)))
    return [
        variable
        for variable in (model.deterministics if results else ())
        if variable.name in posterior and variable in needed
        if is_tensor(variable) and is_float(variable)
        if not results.isdisjoint(ancestors([variable])) and _has_same_data(variable, model, result)
    ]


def _reading(model: pm.Model, result: Any) -> tuple[pm.Model, xr.Dataset] | None:
    """A model in which those are free variables, and a posterior for it."""
    posterior, recorded = group(result, "posterior"), _recorded(model, result)
    if posterior is None or not recorded:
        return None
    free = {}
    with model.copy() as copy:
        for k, variable in enumerate(recorded):
            values = posterior[variable.name]
            shape = values.shape[values.ndim - variable.ndim :]
            free[variable.name] = pm.Flat(f"ada_recorded_{k}", shape=shape).astype(variable.dtype)
            posterior = posterior.assign({copy.free_RVs[-1].name: values})
    return pm.do(copy, free), posterior


def needs_calls(variable: Variable, model: pm.Model) -> bool:
    """Whether its density needs a solver's results."""
    return variable.name in dependents(model, find_solvers(model, [], recognises=True))


def compute_from_recorded(compute: Callable[..., Any], given: Mapping[str, Any]) -> Any:
    """PyMC's `compute_log_density` takes only the free variables from a result."""
    result, stats = given["idata"], group(given["idata"], "sample_stats")
    is_kept = stats is not None and bool(np.any(stats.get("ada_solvers", 0) > 0))
    model = pm.modelcontext(given.get("model"))
    if not (is_kept and (reading := _reading(model, result))):
        return compute(**given)
    changed = {"idata": {"posterior": reading[1]}, "model": reading[0]}
    dataset = compute(**{**given, **changed, "extend_inferencedata": False})
    if not given.get("extend_inferencedata", True):
        return dataset
    set_group(result, "log_likelihood", dataset)
    return result
