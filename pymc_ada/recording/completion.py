"""Completing the result that PyMC has built: its labels, and what the payloads hold."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_ada.compat import Given, group, set_group
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.recording import pointwise
from pymc_ada.recording.outputs import add_outputs
from pymc_ada.recording.payload import take_payloads
from pymc_ada.recording.recorded_densities import remember_run
from pymc_ada.results.format import SAMPLERS
from pymc_ada.results.reading import is_exact, is_ours, sample_stats
from pymc_ada.results.solver_calls import add_solver_calls

_log = logging.getLogger("pymc.ada")


@contextlib.contextmanager
def logging_failure(what: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _log.exception(f"pymc_ada could not {what}. The draws are intact.")


def _make_saveable(result: Any) -> None:
    """Rename observed data with a slash in its name, which PyMC 5 allows and netCDF does not."""
    observed = group(result, "observed_data")
    if observed and any("/" in str(name) for name in observed.variables):
        names = {name: saveable(str(name)) for name in observed.variables if "/" in str(name)}
        set_group(result, "observed_data", observed.rename(names))


def _add_notes_and_calls(result: Any, by_step: list[np.ndarray]) -> None:
    """Make the notes attributes of `sample_stats`, where the first of each holds, and add calls."""
    for payload in (x for own in by_step for x in own.flat[::-1] if x):
        result["sample_stats"].attrs.update(payload.notes or {})
        if payload.calls:
            add_solver_calls(result, payload.calls)


def complete_result(convert: Callable[..., Any], given: Given) -> Any:
    """Wrap a function that builds a result. It may see the same result twice."""
    result = convert(**given)
    if is_ours(result):
        by_step = []
        with logging_failure("label the result"):
            by_step = take_payloads(result)
            label_result(result)
            _add_notes_and_calls(result, by_step)
            _make_saveable(result)
            remember_run(pm.modelcontext(given.get("model")), result)
        with logging_failure("add the likelihood's outputs to the result"):
            if terms := add_outputs(result, by_step):
                pointwise.add_pointwise(result, terms, pm.modelcontext(given.get("model")))
    return result


def label_result(result: Any) -> None:
    """Say in a result's attributes which sampler made it, and whether that is exact."""
    stats = sample_stats(result)
    if stats is None or "ada_sampler" not in stats or not stats["ada_sampler"].size:
        return
    names = dict(enumerate(SAMPLERS))
    attrs = {
        "ada_sampler": " + ".join(names.get(k, "other") for k in np.unique(stats["ada_sampler"])),
        "ada_inference": "exact" if is_exact(stats) else "approximate",
    }
    if "is_emulated" in stats and (stats["is_emulated"] == 1).any():
        attrs["ada_solver_results"] = "emulated"
    if "misfit" in (own := result["sample_stats"]) and own["misfit"].ndim == 2:
        own["misfit"].values[:] = own["misfit"].values[:1]  # So that any choice of chains has it.
    for holder in (result, result["posterior"], result["sample_stats"]):
        holder.attrs.update(attrs)
