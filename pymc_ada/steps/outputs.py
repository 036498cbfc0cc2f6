"""The outputs of each kept draw, from the call that made them to the groups of the result.

Their shapes are not known before the first call, when PyMC wants the stats declared. So they leave
a chain's process as one object, which is unpacked when the result is built.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group, set_group
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.outputs import POINTWISE, Outputs, check_alike

STAT = "ada_outputs"
MARK = "ada_output"  # The attribute of a posterior variable that is an output.


@dataclass(frozen=True)
class Carried:
    """No mapping or sequence, so that NumPy stores it as it is."""

    outputs: Outputs


class DrawOutputs:
    """Follows one chain. Under noise, a draw's outputs are those of the estimate that it holds."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._point = b""
        self._carried: Carried | None = None

    def forget(self) -> None:
        self._point, self._carried = b"", None

    def at(
        self, point: np.ndarray, loglik: float | None, iteration: int, is_kept: bool
    ) -> Carried | None:
        evaluator = self._evaluator
        if not evaluator.has_outputs:
            return None
        found = evaluator.recent_outputs(point, loglik)
        if found is None and point.tobytes() != self._point:
            if not is_kept:
                return None
            found = evaluator.outputs_at(point, loglik, iteration) or {}
        if found is not None and not (self._carried and self._carried.outputs is found):
            self._point, self._carried = point.tobytes(), Carried(found)
        return self._carried if is_kept else None


def _stacked(cells: np.ndarray) -> dict[str, np.ndarray]:
    """From (chain, draw) objects. A draw whose call failed has NaN."""
    each = [cell.outputs if isinstance(cell, Carried) else {} for cell in cells.flat]
    first = next(filter(None, each), {})
    for outputs in {id(outputs): outputs for outputs in each if outputs}.values():
        check_alike(first, outputs)
    stacked = {}
    for name, example in first.items():
        gap = np.full(example.shape, math.nan)
        values = np.stack([outputs.get(name, gap) for outputs in each])
        stacked[name] = values.reshape(cells.shape + example.shape)
    return stacked


def _take_stat(result: Any, name: str) -> list[np.ndarray]:
    """Remove it from a group. Returns its (chain, draw) objects for each step of this package."""
    stats = group(result, name)
    names = [str(key) for key in (() if stats is None else stats) if str(key).endswith(STAT)]
    if stats is None or not names:
        return []
    taken = [stats[key].transpose("chain", "draw", ...).values for key in names]
    own_dims = [dim for dim in stats.coords if str(dim).startswith(STAT)]
    set_group(result, name, stats.drop_vars([*names, *own_dims]))
    return [cells[(..., *step)] for cells in taken for step in np.ndindex(cells.shape[2:])]


def _as_variable(name: str, values: np.ndarray, like: xr.Dataset, attrs: Any) -> xr.DataArray:
    own = {f"{name}_dim_{k}": np.arange(size) for k, size in enumerate(values.shape[2:])}
    coords = {dim: like[dim].values for dim in ("chain", "draw")} | own
    return xr.DataArray(values, coords, list(coords), attrs=attrs)


def unpack_outputs(result: Any) -> None:
    _take_stat(result, "warmup_sample_stats")
    by_step, posterior = _take_stat(result, "sample_stats"), group(result, "posterior")
    arrays = {name: values for cells in by_step for name, values in _stacked(cells).items()}
    if posterior is None or not arrays:
        return
    pointwise = group(result, "log_likelihood") or xr.Dataset()
    for key, values in arrays.items():
        if (name := key.removeprefix(POINTWISE)) != key:
            pointwise = pointwise.assign({name: _as_variable(name, values, posterior, {})})
        else:
            posterior = posterior.assign({name: _as_variable(name, values, posterior, {MARK: 1})})
    set_group(result, "posterior", posterior)
    if pointwise:
        set_group(result, "log_likelihood", pointwise)
