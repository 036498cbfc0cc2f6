"""Reading what a user's function returns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ada.evaluation.likelihood import Estimate, pooled
from pymc_ada.evaluation.outputs import POINTWISE, saveable


class ReturnError(TypeError):
    """A mistake in the function, and so never a rejection."""


def as_log_likelihood(value: Any, source: str, otherwise: str = "") -> float:
    array = np.asarray(value, dtype=object if isinstance(value, tuple) and len(value) > 1 else None)
    if array.size != 1 or array.dtype.kind not in "fiu":
        got = f"an array of shape {array.shape}" if array.size != 1 else repr(value)
        got = "a tuple" if isinstance(value, tuple) else got
        raise ReturnError(
            f"{source} returned {got}: return one number, the summed log-likelihood{otherwise}."
        )
    return float(array.item())


def _numbers(key: Any, value: Any, source: str) -> np.ndarray:
    """A copy, since a solver may use its array again."""
    if not isinstance(key, str) or not key or POINTWISE in key:
        raise ReturnError(f"{source} returned the key {key!r}: use a name, with no slash in it.")
    try:
        array = np.array(value.filled(np.nan) if np.ma.is_masked(value) else value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind == "c":
        raise ReturnError(
            f"{source} returned complex numbers as {key!r}, which ArviZ can neither summarise nor "
            "save: return their .real and .imag, or their np.abs and np.angle, under two keys."
        )
    if array.dtype.kind not in ("fiu" if key == "loglik" else "biuf"):
        raise ReturnError(
            f"{source} returned a {type(value).__name__} as {key!r}: return a number, or an array "
            "of numbers whose rows are equally long."
        )
    if array.dtype.kind == "f" and array.dtype != np.float32:  # netCDF has only two precisions.
        return array.astype(float, copy=False)
    return array.astype(np.int64) if array.dtype == bool else array  # ArviZ cannot subtract those.


def _without_missing(loglik: Any, masks: Sequence[np.ndarray]) -> Any:
    """NumPy also masks what it cannot compute, and that is a fault, not a missing observation."""
    own = (
        [mask for mask in masks if mask.shape == np.shape(loglik)]
        if np.ma.is_masked(loglik)
        else []
    )
    if own and not (loglik.mask & ~np.logical_or.reduce(own)).any():
        return loglik.compressed()
    return loglik


def as_estimate(result: Any, name: str, prefix: str, masks: Sequence[np.ndarray] = ()) -> Estimate:
    """`masks` are those of the function's data."""
    source = f"The function of BlackBox {name!r}"
    if not isinstance(result, Mapping):
        otherwise = ', or a dict whose "loglik" is that or has one value for each observation'
        return Estimate(as_log_likelihood(result, source, otherwise))
    if "loglik" not in result:
        raise ReturnError(
            f'{source} returned a dict with the keys {list(result)}: add the key "loglik", with '
            "one number or one for each observation."
        )
    loglik = _numbers("loglik", _without_missing(result["loglik"], masks), source).astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        value = float(loglik.sum())
    if not math.isfinite(value):  # No draw will need the rest, so it may be anything.
        return Estimate(value)
    outputs = {
        saveable(f"{prefix}{key}"): _numbers(key, each, source)
        for key, each in result.items()
        if key != "loglik"
    }
    if not loglik.ndim:
        return Estimate(value, outputs=outputs or None)
    return Estimate(value, outputs=outputs | {POINTWISE + name: loglik}, parts=pooled(loglik))


def unstacked(result: Any, count: int, source: str) -> list[Any]:
    """The result of a vectorized function, point by point."""
    if isinstance(result, Mapping):
        columns = [unstacked(x, count, f"{source}, as {key!r},") for key, x in result.items()]
        return [dict(zip(result, (column[k] for column in columns))) for k in range(count)]
    if isinstance(result, pd.DataFrame):  # Its rows, with their labels.
        result = [row for _, row in result.iterrows()]
    if not isinstance(result, list | tuple | xr.DataArray):
        result = np.asanyarray(result)  # One transfer from a device, and not one for each row.
    if getattr(result, "ndim", 1) == 0 or len(result) != count:
        got = f"the shape {result.shape}" if hasattr(result, "shape") else f"{len(result)} items"
        raise ReturnError(
            f"{source} returned {got} for a batch of {count}: with vectorized=True, the first "
            "axis of a result must run over the batch, as that of each parameter does."
        )
    return list(result)
