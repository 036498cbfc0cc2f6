"""Reading draws out of results."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group
from pymc_ada.results.format import MARK, ORIGIN
from pymc_ada.results.reading import by_chain_and_draw, sample_stats
from pymc_ada.surrogates.angles import on_one_turn


def as_declared(label: str) -> str:
    """Strip the suffix that PyMC gives a transformed variable."""
    return re.sub(r"_[a-z]+__(?=\[|$)", "", label)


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
    """Split the variables into scalars of shape (chain, draw), labelled as ArviZ does.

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
    """Select the labels that a step of this package sampled with a circular transform."""
    pattern = re.compile(f"{ORIGIN}(.*)_circular__")
    found = map(pattern.match, map(str, sample_stats(result) or ()))
    names = {match[1] for match in found if match}
    return [label for label in labels if label.partition("[")[0] in names]


def points_of(at: Any, count: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """A point as it is, or some draws of a result."""
    if isinstance(at, Mapping) and group(at, "posterior") is None:
        return [dict(at)]
    posterior = posterior_of(at, "at")
    places = (rng.integers(posterior.sizes[dim], size=count) for dim in ("chain", "draw"))
    return [{str(k): v.values[place] for k, v in posterior.items()} for place in zip(*places)]
