"""Opening a result, and reading the stats of this package's steps from it."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group
from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.results.format import FORMAT_VERSION, Flag

_STEP_PREFIX = re.compile(r"^sampler_\d+__")


def sample_stats(result: Any) -> xr.Dataset | None:
    """Return a result's stats, without the step's number that a ZarrTrace puts before each name."""
    stats = group(result, "sample_stats")
    if stats is None:
        return None
    by_name: dict[str, list[xr.DataArray]] = {}
    for name, values in stats.items():
        by_name.setdefault(_STEP_PREFIX.sub("", str(name)), []).append(values)
    if set(by_name) == set(stats):
        return stats
    merged = {
        name: each[0]
        if len(each) == 1
        else xr.concat(each, f"{name}_step").transpose(..., f"{name}_step")
        for name, each in by_name.items()
        if name != "warning"
    }
    return xr.Dataset(merged, attrs=stats.attrs).compute()


def kept_solvers(result: Any) -> bool:
    """Whether the run recorded the results of its solvers."""
    return bool(np.any((sample_stats(result) or xr.Dataset()).get("ada_solvers", 0) > 0))


def is_exact(stats: xr.Dataset) -> bool:
    """Whether the sampler is, and its likelihood is the model's own."""
    flags = np.maximum(np.asarray(stats.get("ada_flags", 0)), 0).astype(int)
    return bool(stats["ada_exact"].all() and not (flags & Flag.SIMULATOR).any())


@contextlib.contextmanager
def netcdf_result(name: Any, argument: str, otherwise: str = "") -> Iterator[Any]:
    path, given = Path(name).expanduser(), f"{argument}={str(name)!r}"
    if not path.is_file():
        raise FileNotFoundError(f"{given} is not a file: check the path.")
    is_netcdf = not Checkpoint(path).is_database()
    if is_netcdf:
        with path.open("rb") as file:
            is_netcdf = file.read(4) == b"\x89HDF"
    if not is_netcdf:
        raise ValueError(
            f"{given} is not {otherwise}a netCDF file: pass such a file, or the result of "
            "pm.sample."
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf") as result:
            yield result
    except OSError as error:
        raise ValueError(
            f"{given} is damaged or truncated ({error}): restore it from a copy."
        ) from error


def by_chain_and_draw(dataset: xr.Dataset) -> xr.Dataset:
    """Put chain and draw first, and restore either if one of it was selected."""
    dataset = dataset.expand_dims([dim for dim in ("chain", "draw") if dim not in dataset.dims])
    return dataset.transpose("chain", "draw", ...)


def own_stats(result: Any, argument: str = "result") -> xr.Dataset:
    """The sample_stats of a run of one of this package's steps."""
    stats = sample_stats(result)
    if stats is None or "ada_format" not in stats or not stats["ada_format"].size:
        raise ValueError(
            f"{argument}= got a {type(result).__name__} with no recorded proposals: pass what "
            "pm.sample returned for ada.PMCMC, MCWM, DA or ADA, with its sample_stats."
        )
    if (version := int(stats["ada_format"].max())) > FORMAT_VERSION:
        raise ValueError(f"{argument}= is in format {version}: read it with a newer pymc_ada.")
    stats = by_chain_and_draw(stats)
    if stats["ada_format"].ndim > 2:
        raise ValueError(f"{argument}= was made by several steps of pymc_ada: pass a run of one.")
    return stats


def recorded_points(stats: xr.Dataset, prefix: str) -> tuple[list[str], np.ndarray]:
    names = sorted(str(name) for name in stats.data_vars if str(name).startswith(prefix))
    columns = [stats[name].values.ravel() for name in names]
    return [name.removeprefix(prefix) for name in names], np.column_stack(columns)


def chosen_particles(stats: xr.Dataset) -> int:
    """The number that tuning chose, or 0."""
    return max(int(stats["particles"].max()), 0) if "particles" in stats else 0


def is_ours(result: Any) -> bool:
    with contextlib.suppress(Exception):
        return any(str(name).endswith("ada_format") for name in result["sample_stats"].variables)
    return False


def is_our_trace(trace: Any) -> bool:
    return "ada_format" in getattr(trace, "stat_names", ())


def opened(result: Any) -> Any:
    """A result, or that in a netCDF file."""
    if not isinstance(result, str | os.PathLike):
        return result
    with netcdf_result(result, "result") as stored:
        return stored.load()


def stats_by_step(stats: xr.Dataset) -> list[xr.Dataset]:
    """Split the stats by our steps. A compound step stacks those that several steps have."""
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
