"""Ending a run at `max_calls=`.

A step cannot end a chain, so one that has spent its calls fills the rest of its trace without
moving. Those iterations are cut off here, before PyMC makes a result of the traces.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_ada.compat import group, is_zarr, set_group
from pymc_ada.results.format import CAP, Flag

FEWEST_CALLS = 25  # For each chain. The search's first draws of the prior alone take about 40.


class Shortfall(NamedTuple):
    draws: int  # That each chain has made, of so many `wanted`.
    wanted: int

    def note(self, max_calls: int, has_checkpoint: bool) -> str:
        remedy = "and with checkpoint= such a run goes on from where it ended"
        if has_checkpoint:
            remedy = "and the run goes on from its checkpoint"
        return (
            f"max_calls={max_calls} ended the run after {self.draws:,} of {self.wanted:,} draws "
            f"for each chain. For more, raise it, {remedy}."
        )


def _flags(traces: Any) -> list[np.ndarray]:
    """Read `ada_flags` at each iteration, for each chain and each step that has it."""
    if not is_zarr(traces):
        return [np.asarray(trace.get_sampler_stats("ada_flags")) for trace in traces]
    stats = traces.root["sample_stats"]
    return [row for name, x in stats.arrays() if name.endswith("ada_flags") for row in x[:]]


def cut_of(traces: Any, tune: int) -> Shortfall | None:
    """Find how many draws all chains made before the cap, or None if none reached it."""
    flags = [np.maximum(x, 0).reshape(len(x), -1).astype(int) for x in _flags(traces)]
    ends = [np.flatnonzero((x & Flag.BEYOND_CAP).any(1)) for x in flags]
    firsts = [int(own[0]) for own in ends if len(own)]
    return Shortfall(min(firsts) - tune, max(map(len, flags)) - tune) if firsts else None


def with_cut_traces(given: Mapping[str, Any], cut: Shortfall) -> dict[str, Any]:
    """Cut the traces among these arguments. A ZarrTrace cannot be cut, so only its result is."""
    if is_zarr(traces := given["traces"]):
        return dict(given)
    return {**given, "traces": [trace[: given["tune"] + cut.draws] for trace in traces]}


def mark(result: Any, cut: Shortfall, note: str) -> None:
    for name in "posterior", "sample_stats", "log_likelihood", "unconstrained_posterior":
        if isinstance(own := group(result, name), xr.Dataset) and own.sizes["draw"] > cut.draws:
            set_group(result, name, own.isel(draw=slice(cut.draws)))
    result["sample_stats"].attrs[CAP] = note
