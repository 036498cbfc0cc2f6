"""A BlackBox's outputs at each kept draw, from the call that made them to the result."""

import logging
import math
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.compat import group, set_group
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.outputs import POINTWISE, Outputs, check_alike, saveable
from pymc_ada.likelihoods.op import moved_later
from pymc_ada.model.target import Target
from pymc_ada.results.format import MARK
from pymc_ada.results.reading import sample_stats


class LatestDraws(dict[bytes, Any]):
    """A value for each recent draw, by its point. A batch can return to a point that it left."""

    def __init__(self, batch_size: int) -> None:
        self._size = batch_size + 1

    def keep(self, point: np.ndarray, value: Any) -> None:
        self.pop(key := point.tobytes(), None)
        self[key] = value
        if len(self) > self._size:
            del self[next(iter(self))]


class DrawOutputs:
    """The outputs at one chain's draws. Under noise, they go with the estimate that it holds."""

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


def _stacked(payloads: np.ndarray) -> dict[str, np.ndarray]:
    """Stack each output of (chain, draw) payloads. A draw whose call failed has NaN."""
    each = [(payload and payload.outputs) or {} for payload in payloads.flat]
    first: Outputs = next(filter(None, each), {})
    for outputs in {id(outputs): outputs for outputs in each if outputs}.values():
        check_alike(first, outputs)
    stacked = {}
    for name, example in first.items():
        gap = np.full(example.shape, math.nan)
        values = np.stack([outputs.get(name, gap) for outputs in each])
        stacked[name] = values.reshape(payloads.shape + example.shape)
    return stacked


def _as_variable(name: str, values: np.ndarray, like: xr.Dataset, attrs: Any) -> xr.DataArray:
    own = {f"{name}_dim_{k}": np.arange(size) for k, size in enumerate(values.shape[2:])}
    coords = {dim: like[dim].values for dim in ("chain", "draw")} | own
    return xr.DataArray(values, coords, list(coords), attrs=attrs)


def _report_if_lost(result: Any) -> None:
    """Warn if the draws had outputs and the trace was a ZarrTrace, which holds no payloads."""
    stats = sample_stats(result)
    is_zarr = "in_warmup" in (stats or ())
    if stats and is_zarr and "has_outputs" in stats and stats["has_outputs"].any():
        logging.getLogger("pymc.ada").warning(
            "A ZarrTrace cannot hold the outputs of a BlackBox, so the result lacks them. Use "
            "PyMC's default trace. With checkpoint=, running again then costs no calls."
        )


def add_outputs(result: Any, by_step: list[np.ndarray]) -> dict[str, xr.DataArray]:
    """Add the payloads' outputs to the posterior, and return each term's values by observation."""
    posterior = group(result, "posterior")
    arrays = {name: values for own in by_step for name, values in _stacked(own).items()}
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
