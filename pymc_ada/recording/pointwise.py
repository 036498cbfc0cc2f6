"""A result's `log_likelihood` group, if a BlackBox gives values by observation.

Each term is a variable. Their join is a coordinate, so that code which goes through the variables
counts no observation twice. ArviZ finds it by name, and is taught to take it by default.
"""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ada.compat import Given, arviz, group, set_group, without_speed_warnings
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.likelihoods.op import is_declared
from pymc_ada.likelihoods.state_space_rv import StateSpaceRV
from pymc_ada.recording.recorded_densities import (
    compute_from_recorded,
    needs_calls,
)
from pymc_ada.results.format import TERM_LOGLIK
from pymc_ada.results.reading import kept_solvers

_log = logging.getLogger("pymc.ada")
_MARK = "ada_joined"  # The attribute of the coordinate that holds all terms.
_SAMPLE = ("chain", "draw")


def _terms_in(dataset: xr.Dataset | None) -> dict[str, xr.DataArray]:
    if dataset is None:
        return {}
    return {saveable(str(name)): array for name, array in dataset.data_vars.items()}


def of_black_boxes(result: Any, model: pm.Model) -> dict[str, xr.DataArray]:
    names = [saveable(term.name) for term in model.potentials if is_declared(term)]
    terms = _terms_in(group(result, "log_likelihood"))
    return {name: terms[name] for name in names if name in terms}


def joined(terms: Mapping[str, xr.DataArray], model: pm.Model) -> xr.Dataset:
    """Join the terms in the model's order, so that two models of the same data can be compared."""
    order = {saveable(name): k for k, name in enumerate(model.named_vars)}
    terms = {saveable(str(name)): array for name, array in terms.items()}
    dataset = xr.Dataset({k: terms[k] for k in sorted(terms, key=lambda k: order.get(k, -1))})
    if len(terms) < 2:
        return dataset
    arviz()  # So that it can be taught.

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in dataset.variables or name in dataset.dims else name

    arrays = [array.transpose(*_SAMPLE, ...).values for array in dataset.values()]
    arrays = [array.reshape(*array.shape[:2], -1) for array in arrays]
    owners = np.repeat(list(map(str, dataset)), [array.shape[-1] for array in arrays])
    dim = unused("observation")
    coords = {dim: np.arange(len(owners)), unused("term"): (dim, owners)}
    whole = (*_SAMPLE, dim), np.concatenate(arrays, axis=-1), {_MARK: 1}
    return dataset.assign_coords(coords | {unused("all"): whole})


def unnamed_join(given: Mapping[str, Any]) -> str | None:
    """Name the join of a result's terms, if ArviZ is asked for no term. The result comes first."""
    coords = getattr(group(next(iter(given.values())), "log_likelihood"), "coords", {})
    names = (str(name) for name, array in coords.items() if _MARK in array.attrs)
    return None if given.get("var_name") else next(names, None)


def _costs_calls(variable: Any, model: pm.Model, result: Any) -> bool:
    stats = map(str, group(result, "sample_stats") or ())
    terms = [name.removeprefix(TERM_LOGLIK) for name in stats if name.startswith(TERM_LOGLIK)]
    is_expensive = any(saveable(variable.name) in term.split(" + ") for term in terms)
    is_expensive |= isinstance(variable.owner.op, StateSpaceRV)
    return is_expensive or needs_calls(variable, model)


def add_pointwise(result: Any, black_boxes: Mapping[str, xr.DataArray], model: pm.Model) -> None:
    """Add the terms and the cheap observed variables, since a part would pass for the whole."""
    terms = _terms_in(group(result, "log_likelihood")) | dict(black_boxes)
    set_group(result, "log_likelihood", joined(terms, model))
    absent = [v for v in dict.fromkeys(model.observed_RVs) if saveable(v.name) not in terms]
    cheap = [variable.name for variable in absent if not _costs_calls(variable, model, result)]
    posterior = group(result, "posterior") or ()
    if cheap and all(variable.name in posterior for variable in model.free_RVs):
        with without_speed_warnings():
            pm.compute_log_likelihood(result, var_names=cheap, model=model, progressbar=False)
    else:
        report_missing(terms, model)


def report_missing(terms: Collection[str], model: pm.Model) -> None:
    declared = filter(is_declared, model.potentials)
    remedies = {
        'Have each function return {"loglik": one value for each observation}': declared,
        "pm.compute_log_likelihood adds them, from a call for each draw": model.observed_RVs,
    }
    for remedy, variables in remedies.items():
        if missing := list(
            dict.fromkeys(v.name for v in variables if saveable(v.name) not in terms)
        ):
            _log.warning(
                f"The log_likelihood group lacks the observations of {missing}, so az.loo and "
                f"az.compare would judge the model by the others alone. {remedy}."
            )


def needs_our_terms(given: Given) -> bool:
    has_terms = any(map(is_declared, pm.modelcontext(given.get("model")).potentials))
    return given.get("kind") == "likelihood" and (has_terms or kept_solvers(given["idata"]))


def compute_log_likelihood(compute: Callable[..., Any], given: Given) -> Any:
    """PyMC's knows only observed variables, and replaces the whole group."""
    model, result = pm.modelcontext(given.get("model")), given["idata"]
    if not any(map(is_declared, model.potentials)):
        return compute_from_recorded(compute, given)
    terms = of_black_boxes(result, model)
    if not terms:
        report_missing(model.named_vars.keys() - {p.name for p in model.potentials}, model)
        return compute_from_recorded(compute, given)
    if model.observed_RVs:
        terms |= compute_from_recorded(compute, {**given, "extend_inferencedata": False}).data_vars
    report_missing(terms, model)
    dataset = joined(terms, model)
    if not given.get("extend_inferencedata", True):
        return dataset
    set_group(result, "log_likelihood", dataset)
    return result
