"""What a step records for each draw. docs/results.md describes the format."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.stats.convergence import SamplerWarning

from pymc_ada.compat import group
from pymc_ada.mcmc.chain import Transition
from pymc_ada.steps.settings import SAMPLERS

FORMAT_VERSION = 1
PROPOSAL, ORIGIN = "proposal:", "origin:"
_STEP_PREFIX = re.compile(r"^sampler_\d+__")
_COUNTS = (
    "likelihood_calls discarded_calls faults calls_so_far training_calls route case ada_format "
    "ada_sampler"
)
_NUMBERS = (
    "accepted acceptance_so_far proposal_loglik compared_loglik surrogate_loglik seconds "
    "seconds_so_far data_fingerprint"
)


def point_stats(prefix: str, labels: Sequence[str]) -> list[str]:
    # netCDF reads a slash as a path.
    return [prefix + label.replace("/", "|") for label in labels]


def declared(labels: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    """One scalar for each component of a point: PyMC's default backend takes no vectors."""
    numbers = [*_NUMBERS.split(), *point_stats(PROPOSAL, labels), *point_stats(ORIGIN, labels)]
    return {
        **{name: (np.int64, []) for name in _COUNTS.split()},
        **{name: (np.float64, []) for name in numbers},
        "ada_exact": (bool, []),
        "warning": (SamplerWarning, None),
    }


def of_transition(transition: Transition, names: Sequence[str]) -> dict[str, Any]:
    """`names` are those of the proposal's components, then the origin's."""
    move = transition.move
    return {
        "accepted": float(transition.accepted),
        "route": int(move.route),
        "case": move.case,
        "proposal_loglik": transition.loglik,
        "compared_loglik": transition.compared,
        "surrogate_loglik": move.surrogate,
        **dict(zip(names, move.point.tolist() + transition.origin.tolist())),
    }


def sample_stats(result: Any) -> xr.Dataset | None:
    """As the default backend names them. A ZarrTrace puts the step's number before each name."""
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


def label_result(result: Any) -> None:
    """Say in a result's attributes which sampler made it, and whether that is exact."""
    stats = sample_stats(result)
    if stats is None or "ada_sampler" not in stats or not stats["ada_sampler"].size:
        return
    attrs = {
        "ada_sampler": " + ".join(SAMPLERS[k] for k in np.unique(stats["ada_sampler"])),
        "ada_inference": "exact" if stats["ada_exact"].all() else "approximate",
    }
    for holder in (result, result["posterior"], result["sample_stats"]):
        holder.attrs.update(attrs)
