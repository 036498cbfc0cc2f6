"""Putting a labelled result of pandas or xarray in the order of the model's dims and coords."""

import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ada.likelihoods.returned import ReturnError

LABELLED = pd.Series, pd.DataFrame, xr.DataArray


class Axis(NamedTuple):
    name: Hashable
    labels: pd.Index | None


def _is_default(index: pd.Index | None) -> bool:
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def axes_of(result: Any) -> list[Axis]:
    """Return a result's labelled axes, if any. The default numbers of pandas are not labels."""
    if isinstance(result, pd.Series | pd.DataFrame):
        pairs = [(index.name, index) for index in result.axes]
    elif isinstance(result, xr.DataArray):
        pairs = [(dim, result.indexes.get(dim)) for dim in result.dims]
    else:
        return []
    return [Axis(name, None if _is_default(x) else x) for name, x in pairs]


def _are_same_set(labels: pd.Index | None, coords: Sequence[Any] | None) -> bool:
    if labels is None or coords is None or not labels.is_unique or len(labels) != len(coords):
        return False
    return len(set(labels.get_indexer(pd.Index(coords))) - {-1}) == len(coords)


def _order(axes: Sequence[Axis], dims: Sequence[Any], coords: Mapping[Any, Any]) -> list[int]:
    """The axis for each dim: that of its name, or of its labels, or else the next that is left."""
    names = set(dims) - {None}
    found = {dims.index(axis.name): k for k, axis in enumerate(axes) if axis.name in names}
    pairs = [(place, k) for place in range(len(dims)) for k in range(len(axes))]
    for place, k in sorted(pairs, key=lambda pair: pair[0] != pair[1]):
        is_free = place not in found and k not in found.values()
        if is_free and _are_same_set(axes[k].labels, coords.get(dims[place])):
            found[place] = k
    left = (k for k in range(len(axes)) if k not in found.values())
    return [found[place] if place in found else next(left) for place in range(len(dims))]


class Dims:
    """The dims of a solver's result. Their coords are the model's, which pm.set_data can change."""

    def __init__(self, names: Sequence[Any], model: pm.Model) -> None:
        self._names, self._model = tuple(names), weakref.ref(model)
        self._coords = self._present_coords()

    def _present_coords(self) -> dict[Any, Any]:
        if self._model is None or (model := self._model()) is None:
            return self._coords
        return {dim: model.coords.get(dim) for dim in self._names}

    def __getstate__(self) -> dict[str, Any]:
        return {"_names": self._names, "_model": None, "_coords": self._present_coords()}

    @property
    def lengths(self) -> list[int | None]:
        return [len(x) if (x := self._present_coords()[dim]) else None for dim in self._names]

    def aligned(self, array: np.ndarray, axes: Sequence[Axis], source: str) -> np.ndarray:
        """An axis keeps its order if its labels are other numbers, or other words altogether."""
        if not axes or len(axes) != len(self._names):
            return array
        coords = self._present_coords()
        array = array.transpose(order := _order(axes, self._names, coords))
        for place, dim in enumerate(self._names):
            (name, labels), wanted = axes[order[place]], coords[dim]
            if labels is None or wanted is None or list(labels) == list(wanted):
                continue
            if _are_same_set(labels, wanted):
                array = array.take(labels.get_indexer(pd.Index(wanted)), place)
            elif all(isinstance(label, str) for label in [*labels, *wanted]):
                words = set(map(str.casefold, labels))
                if name == dim or not words.isdisjoint(map(str.casefold, wanted)):
                    raise ReturnError(
                        f"{source} returned the labels {list(labels)} for the dim {dim!r}, whose "
                        f"coords are {list(wanted)}. Return those, or an array in their order."
                    )
        return np.ascontiguousarray(array)
