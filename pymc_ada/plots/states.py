"""Figures over the time of a state-space model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ada.plots.layout import COLOURS, panels, shared_legend


def _times(array: xr.DataArray, dim: Any) -> Any:
    index = array.get_index(dim)
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _label_time(axes: Any, dim: Any) -> None:
    from matplotlib import dates  # Late, like pyplot.

    axes.set_xlabel(dim)
    if isinstance(locator := axes.xaxis.get_major_locator(), dates.AutoDateLocator):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # Whole dates overlap.


def _as_dataset(argument: str, data: Any, maker: str) -> xr.Dataset:
    data = data.to_dataset() if isinstance(data, xr.DataTree) else data
    if not isinstance(data, xr.Dataset) or not data.data_vars:
        raise TypeError(f"{argument} is a {type(data).__name__}: pass what {maker} returned.")
    return data


def _bands(axes: Any, array: xr.DataArray, colour: str, label: str) -> None:
    times = _times(array, array.dims[2])
    low, lower, median, upper, high = np.quantile(array, [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
    axes.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
    axes.fill_between(times, lower, upper, color=colour, alpha=0.3, linewidth=0)
    axes.plot(times, median, color=colour, label=f"{label}: median, 50% and 90%")


def plot_paths(
    paths: Any,
    forecast: Any = None,
    *,
    var_names: Sequence[str] | None = None,
    observed: Mapping[str, Any] | None = None,
) -> Any:
    """Plot bands of the latent states over time.

    Parameters
    ----------
    paths : xarray.Dataset
        What `latent_paths` or `filtered_means` returned.
    forecast : xarray.Dataset, optional
        What `forecast` returned, to continue the bands.
    var_names : list of str, optional
        The states and observations to show. By default all.
    observed : dict, optional
        Data to draw over a panel, by the name of its variable.

    Returns
    -------
    matplotlib.figure.Figure
    """
    paths = _as_dataset("paths", paths, "ada.latent_paths")
    future = {} if forecast is None else _as_dataset("forecast", forecast, "ada.forecast")
    names = [var_names] if isinstance(var_names, str) else list(var_names or paths.data_vars)
    for name in [*names, *(observed or ())]:
        if name not in paths:
            raise ValueError(f"{name!r} is not in paths: choose from {list(paths.data_vars)}.")
    parts = [(name, index) for name in names for index in np.ndindex(paths[name].shape[3:])]
    figure, all_axes = panels(len(parts), columns=1, size=(8.0, 2.2), sharex=True)
    for axes, (name, index) in zip(all_axes, parts):
        array = paths[name][(..., *index)]
        _bands(axes, array, COLOURS[0], "fit")
        if name in future:
            _bands(axes, future[name][(..., *index)], COLOURS[1], "forecast")
        if observed and name in observed:
            values = np.asarray(observed[name], dtype=float)[(..., *index)]
            axes.plot(_times(array, array.dims[2]), values, ".", color="0.1", label="observed")
        suffix = ", ".join(str(paths[dim].values[k]) for dim, k in zip(paths[name].dims[3:], index))
        axes.set_ylabel(f"{name}[{suffix}]" if index else name)
    _label_time(all_axes[-1], array.dims[2])
    shared_legend(figure)
    return figure


def plot_filter(diagnostics: Any) -> Any:
    """Plot the particles' effective number and the log-likelihood over time.

    Parameters
    ----------
    diagnostics : xarray.Dataset
        What `filter_diagnostics` returned.

    Returns
    -------
    matplotlib.figure.Figure
    """
    diagnostics = _as_dataset("diagnostics", diagnostics, "ada.filter_diagnostics")
    [dim] = diagnostics["ess"].dims
    times = _times(diagnostics["ess"], dim)
    figure, (top, bottom) = panels(2, columns=1, size=(8.0, 2.2), sharex=True)
    marker = "." if len(times) < 300 else None
    top.plot(times, diagnostics["ess"], color=COLOURS[0], linewidth=1, marker=marker)
    top.set(ylabel="particle ESS", ylim=(0, 1.05 * diagnostics.attrs["particles"]))
    top.set_title(diagnostics.attrs["failure"], fontsize="medium")
    bottom.plot(times, diagnostics["loglik"], color=COLOURS[0], linewidth=1, marker=marker)
    bottom.set(ylabel="log-likelihood")
    _label_time(bottom, dim)
    return figure
