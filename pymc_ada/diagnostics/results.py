"""Reading draws out of results."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ada.compat import group
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.model.target import Target
from pymc_ada.steps import stats as stat_format
from pymc_ada.steps.outputs import MARK
from pymc_ada.steps.recorded import (
    by_chain_and_draw,
    matched,
    netcdf_result,
    own_stats,
    read_run,
    recorded_points,
)
from pymc_ada.surrogates.angles import Window, on_one_turn


def as_declared(label: str) -> str:
    """Without the suffix that PyMC gives a transformed variable."""
    return re.sub(r"_[a-z]+__(?=\[|$)", "", label)


def opened(result: Any) -> Any:
    """A result, or that in a netCDF file."""
    if not isinstance(result, str | os.PathLike):
        return result
    with netcdf_result(result, "result") as stored:
        return stored.load()


def posterior_of(result: Any, argument: str = "result") -> xr.Dataset:
    posterior = group(result, "posterior")
    if posterior is None:
        raise TypeError(
            f"{argument} is a {type(result).__name__} with no posterior: pass what pm.sample "
            "returned."
        )
    return by_chain_and_draw(posterior)


def components(
    dataset: xr.Dataset, var_names: Sequence[str] | None = None
) -> dict[str, np.ndarray]:
    """Each scalar of each variable, as (chain, draw), labelled as ArviZ does.

    A likelihood's outputs, which may be long, are left out unless they are named.
    """
    own = [name for name, array in dataset.items() if MARK not in array.attrs]
    names = [var_names] if isinstance(var_names, str) else list(var_names or own)
    scalars = {}
    for name in names:
        if name not in dataset:
            raise ValueError(f"var_names holds {name!r}: choose from {list(dataset.data_vars)}.")
        array = dataset[name].transpose("chain", "draw", ...)
        for index in np.ndindex(array.shape[2:]):
            labels = ", ".join(str(array[dim].values[k]) for dim, k in zip(array.dims[2:], index))
            scalars[f"{name}[{labels}]" if index else str(name)] = array.values[
                (..., *index)
            ].astype(float)
    return scalars


def components_by_run(
    runs: Any, var_names: Sequence[str] | None
) -> dict[Any, dict[str, np.ndarray]]:
    if not isinstance(runs, Mapping) or not runs or group(runs, "posterior") is not None:
        raise TypeError("runs must be a dict of results: pass {'a name': pm.sample(...), ...}.")
    by_run = {
        name: components(posterior_of(result, f"runs[{name!r}]"), var_names)
        for name, result in runs.items()
    }
    for label in {label for name, own in by_run.items() for label in angles_among(own, runs[name])}:
        holders = [own for own in by_run.values() if label in own]
        reference = holders[0][label]
        for own in holders:
            own[label] = on_one_turn(own[label], reference)
    return by_run


def angles_among(labels: Iterable[str], result: Any) -> list[str]:
    """Those that a step of this package sampled with a circular transform."""
    pattern = re.compile(f"{stat_format.ORIGIN}(.*)_circular__")
    found = map(pattern.match, map(str, stat_format.sample_stats(result) or ()))
    names = {match[1] for match in found if match}
    return [label for label in labels if label.partition("[")[0] in names]


def stats_by_step(stats: xr.Dataset) -> list[xr.Dataset]:
    """For each step of this package. A compound step stacks the stats that several steps have."""
    stats = by_chain_and_draw(stats)
    stacked = {name: array for name, array in stats.items() if array.ndim > 2}
    count = math.prod(stats["ada_format"].shape[2:])
    steps = []
    for step in range(count):
        own = {name: x[..., step] for name, x in stacked.items() if x.shape[2] == count}
        one = stats.drop_vars(list(stacked)).assign(own)
        if "accepted" not in one:  # PyMC's Metropolis has it too, so the running share must tell.
            rises = np.diff(one["acceptance_so_far"], prepend=0.0) > 0
            one["accepted"] = (rises | (one["acceptance_so_far"] == 1)).astype(float)
        steps.append(own_stats({"sample_stats": one}))
    return steps


def reopen(result: Any, model: pm.Model | None, expensive: Any) -> tuple[Target, RecordedRun]:
    """The problem that a run sampled, ready to be evaluated again, and the run."""
    model = pm.modelcontext(model)
    labels, _ = recorded_points(own_stats(result), stat_format.PROPOSAL)

    def was_sampled(name: str) -> bool:
        [stem] = stat_format.point_stats("", [name])
        return any(label == stem or label.startswith(f"{stem}[") for label in labels)

    variables = [variable for variable in model.value_vars if was_sampled(variable.name)]
    run = read_run(result)
    target = Target(model, variables or None, expensive, keeps_results=run._kept_results)
    run = matched(run, target, "result")
    if target.prior.is_angle.any():  # A weight on each of several turns would count it again.
        points = np.vstack([run.draws, run.proposals[np.isfinite(run.loglik)]])
        target.prior.window = Window.holding(points, target.prior.is_angle)
    return target, run


def points_of(at: Any, count: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """A point as it is, or some draws of a result."""
    if isinstance(at, Mapping) and group(at, "posterior") is None:
        return [dict(at)]
    posterior = posterior_of(at, "at")
    places = (rng.integers(posterior.sizes[dim], size=count) for dim in ("chain", "draw"))
    return [{str(k): v.values[place] for k, v in posterior.items()} for place in zip(*places)]
