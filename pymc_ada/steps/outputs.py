"""The outputs of each kept draw, from the call that made them to the groups of the result.

Their shapes are not known before the first call, when PyMC wants the stats declared, and a
ZarrTrace refuses any stat that holds objects but `warning`. So they leave a chain's process as the
`extra` of a silent warning, and are unpacked when the result is built. So do a run's notes.
"""

import dataclasses
import logging
import math
from typing import Any

import numpy as np
import xarray as xr
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ada.compat import group, set_group
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.evaluation.outputs import POINTWISE, Outputs, check_alike, saveable
from pymc_ada.evaluation.recorded_run import SolverCalls
from pymc_ada.likelihoods.op import moved_later
from pymc_ada.model.target import Target
from pymc_ada.steps import solver_calls
from pymc_ada.steps.stats import sample_stats

MARK = "ada_output"  # The attribute of a posterior variable that is an output.
_KEY, _NOTES, SOLVED, _CALLS = "ada_outputs", "ada_notes", "ada_solved", "ada_calls"


def carrying(
    warning: SamplerWarning | None,
    outputs: Outputs | None,
    notes: dict[str, str] | None,
    solved: Solved | None,
    calls: SolverCalls | None = None,
) -> SamplerWarning | None:
    """`solved` is None if they are those of the draw before."""
    if not (outputs or notes or calls) and solved is None:
        return warning
    warning = warning or SamplerWarning(WarningType.BAD_PARAMS, "A draw's outputs.", "debug")
    extra: dict[str, Any] = {_KEY: outputs or {}, _NOTES: notes or {}, _CALLS: calls}
    return dataclasses.replace(warning, extra=extra if solved is None else extra | {SOLVED: solved})


class LatestDraws(dict[bytes, Any]):
    """What belongs to each, by its point. A batch can return to a point that it has left."""

    def __init__(self, batch_size: int) -> None:
        self._size = batch_size + 1

    def keep(self, point: np.ndarray, value: Any) -> None:
        self.pop(key := point.tobytes(), None)
        self[key] = value
        if len(self) > self._size:
            del self[next(iter(self))]


class DrawOutputs:
    """Follows one chain. Under noise, a draw's outputs are those of the estimate that it holds."""

    def __init__(self, evaluator: Evaluator, target: Target, batch_size: int) -> None:
        self._evaluator, self._unchecked = evaluator, set(target.foreign_inputs)
        self._latest = LatestDraws(batch_size)

    def forget(self) -> None:
        self._latest.clear()

    def _check_order(self) -> None:
        if late := sorted(self._unchecked & moved_later()):
            raise ValueError(
                f"A BlackBox returns outputs, but another step then moves its inputs {late}, so "
                "they would not belong to the draw. List that step before this one, as in "
                f"step=[pm.Metropolis([{late[0]}]), ada.DA(vars=...)]."
            )
        self._unchecked.clear()

    def at(
        self, point: np.ndarray, loglik: float | None, iteration: int, is_kept: bool
    ) -> Outputs | None:
        evaluator = self._evaluator
        if not evaluator.has_outputs:
            return None
        if self._unchecked:
            self._check_order()
        found = evaluator.recent_outputs(point, loglik) or self._latest.get(point.tobytes())
        if found is None and is_kept:
            found = evaluator.outputs_at(point, loglik, iteration) or {}
        if found is not None:
            self._latest.keep(point, found)
        return found if is_kept else None


def _carried(cell: Any, key: str = _KEY) -> Any:
    extra = getattr(cell, "extra", None)
    return extra.get(key, {}) if isinstance(extra, dict) else {}


def _stacked(cells: np.ndarray) -> dict[str, np.ndarray]:
    """From (chain, draw) objects. A draw whose call failed has NaN."""
    each = list(map(_carried, cells.flat))
    first: Outputs = next(filter(None, each), {})
    for outputs in {id(outputs): outputs for outputs in each if outputs}.values():
        check_alike(first, outputs)
    stacked = {}
    for name, example in first.items():
        gap = np.full(example.shape, math.nan)
        values = np.stack([outputs.get(name, gap) for outputs in each])
        stacked[name] = values.reshape(cells.shape + example.shape)
    return stacked


def _warnings_by_step(result: Any) -> list[np.ndarray]:
    stats = group(result, "sample_stats")
    if stats is None or "warning" not in stats or "ada_format" not in stats:
        return []
    cells = stats["warning"].transpose("chain", "draw", ...).values
    return [cells[(..., *step)] for step in np.ndindex(cells.shape[2:])]


def _as_variable(name: str, values: np.ndarray, like: xr.Dataset, attrs: Any) -> xr.DataArray:
    own = {f"{name}_dim_{k}": np.arange(size) for k, size in enumerate(values.shape[2:])}
    coords = {dim: like[dim].values for dim in ("chain", "draw")} | own
    return xr.DataArray(values, coords, list(coords), attrs=attrs)


def _report_if_lost(result: Any) -> None:
    """A ZarrTrace keeps only a warning's kind and text."""
    stats = sample_stats(result)
    is_zarr = "in_warmup" in (stats or ())
    if stats and is_zarr and "has_outputs" in stats and stats["has_outputs"].any():
        logging.getLogger("pymc.ada").warning(
            "A ZarrTrace cannot hold the outputs of a BlackBox, so the result lacks them. Use "
            "PyMC's default trace. With checkpoint=, running again then costs no calls."
        )


def unpack_notes(result: Any) -> None:
    """Into the attributes of `sample_stats`. The first of each holds."""
    for cells in _warnings_by_step(result):
        for cell in cells.flat[::-1]:
            result["sample_stats"].attrs.update(_carried(cell, _NOTES))


def unpack_solver_calls(result: Any) -> None:
    for cells in _warnings_by_step(result):
        if cells.size and (calls := _carried(cells.flat[0], _CALLS)):
            solver_calls.add_to(result, calls)


def unpack_outputs(result: Any) -> dict[str, xr.DataArray]:
    """Add the outputs to the posterior. Returns each term's values by observation."""
    posterior, by_step = group(result, "posterior"), _warnings_by_step(result)
    arrays = {name: values for cells in by_step for name, values in _stacked(cells).items()}
    if posterior is None or not arrays:
        _report_if_lost(result)
        return {}
    pointwise, outputs = {}, {}
    for key, values in arrays.items():
        name = saveable(key.removeprefix(POINTWISE))
        if key.startswith(POINTWISE):
            pointwise[name] = _as_variable(name, values, posterior, {})
        else:
            outputs[name] = _as_variable(name, values, posterior, {MARK: 1})
    set_group(result, "posterior", posterior.assign(outputs))
    return pointwise
