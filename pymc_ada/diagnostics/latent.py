"""What the filter can tell about the hidden states."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ada.arguments import whole_number
from pymc_ada.compat import group, set_group
from pymc_ada.diagnostics.results import posterior_of
from pymc_ada.diagnostics.state_space_view import StateSpaceView
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.filtering.arrays import Series
from pymc_ada.filtering.particle_filter import ParticleFilter

_MOST_TRIES = 50  # For one draw, since a filter can be lost by chance.


def _with_cause(failed: Estimate, cause: str) -> str:
    return f"{failed.detail}: {cause}" if cause else failed.detail


def _over_draws(
    view: StateSpaceView,
    result: Any,
    draws: int | None,
    random_seed: Any,
    run: Callable[..., tuple[Any, ...]],
    series: Series,
) -> tuple[list[np.ndarray], dict[str, Any]]:
    """The arrays that `run` returns for a filter, by chain and draw, and those coordinates."""
    posterior, rng = posterior_of(result), np.random.default_rng(random_seed)
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws is not None:
        each = min(length, -(-whole_number("draws", draws, 1) // chains))
        posterior = posterior.isel(draw=np.linspace(0, length - 1, each).round().astype(int))
    arrays = {str(name): variable.values for name, variable in posterior.items()}
    outputs, settings = [], view.settings(result)
    for place in np.ndindex(chains, posterior.sizes["draw"]):
        theta = view.theta({name: values[place] for name, values in arrays.items()})
        particle_filter = view.declaration.filters.for_parameters(theta)
        arguments = theta, series, settings
        for _ in range(_MOST_TRIES):
            estimate, *output = run(particle_filter, *arguments, rng)
            if np.isfinite(estimate.value):
                break
        else:
            cause = particle_filter.explain(*arguments, rng) if estimate.is_fault else ""
            remedy = "" if estimate.is_fault else ", or use more particles"
            raise ValueError(
                f"The filter failed {_MOST_TRIES} times at chain {place[0]}, draw {place[1]}: "
                f"{_with_cause(estimate, cause)}. Check that the result is of this model{remedy}."
            )
        outputs.append(output)
    stacked = [np.reshape(part, (chains, -1, *part[0].shape)) for part in zip(*outputs)]
    return stacked, {dim: posterior[dim].values for dim in ("chain", "draw")}


def _paths(
    view: StateSpaceView,
    result: Any,
    draws: int | None,
    random_seed: Any,
    series: Series,
    labels: pd.Index,
) -> xr.Dataset:
    """Paths at the last times of `series`, which have these `labels`."""

    def trace(*arguments: Any) -> tuple[Any, ...]:
        estimate, states, simulated = ParticleFilter.trace_path(*arguments)
        return estimate, states[-len(labels) :], simulated[-len(labels) :]

    (states, simulated), coords = _over_draws(view, result, draws, random_seed, trace, series)
    dims = ["chain", "draw", view.time_dim]
    observations, columns = view.observations(simulated, dims)
    coords |= {view.time_dim: labels.rename(None), **columns}
    return xr.Dataset(view.states(states, dims) | observations, coords)


def _kept(
    result: Any, group_name: str, name: str | None, dataset: xr.Dataset, extend: bool
) -> xr.Dataset:
    if extend:
        set_group(result, group_name if name is None else f"{group_name}_{name}", dataset)
    return dataset


def latent_paths(
    result: Any,
    *,
    name: str | None = None,
    draws: int | None = None,
    extend_inferencedata: bool = False,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """For each posterior draw, draw one path of the states given all the data.

    Beside the states, the result holds observations that are drawn anew along that path.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    name : str, optional
        The `StateSpace`, if the model has several.
    draws : int, optional
        Thin the posterior evenly to about so many draws in all. Each costs one filter.
    extend_inferencedata : bool
        Also add the Dataset to `result`, as a group that is named like this function, followed by
        an underscore and `name` if that was given.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    xarray.Dataset
        By chain, draw and time.
    """
    view = StateSpaceView(model, name)
    paths = _paths(view, result, draws, random_seed, view.series, view.labels)
    return _kept(result, "latent_paths", name, paths, extend_inferencedata)


def forecast(
    result: Any,
    *,
    steps: int | None = None,
    times: Any = None,
    covariates: Any = None,
    covariate_times: Any = None,
    name: str | None = None,
    draws: int | None = None,
    extend_inferencedata: bool = False,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """For each posterior draw, draw states and observations after the last time.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    steps : int, optional
        The number of future times, each as far apart as the last two observations.
    times : array of numbers or dates, optional
        The future times, in place of `steps`.
    covariates : dict or DataFrame, optional
        The future values of the model's covariates. They can be left out if the model's have times
        of their own, and reach far enough.
    covariate_times : array of numbers or dates, optional
        The times of those values, if the model's covariates have times of their own. By default
        they are the values' labels.
    name : str, optional
        The `StateSpace`, if the model has several.
    draws : int, optional
        Thin the posterior evenly to about so many draws in all. Each costs one filter.
    extend_inferencedata : bool
        Also add the Dataset to `result`, as a group that is named like this function, followed by
        an underscore and `name` if that was given.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    xarray.Dataset
        By chain, draw and time.
    """
    view = StateSpaceView(model, name)
    paths = _paths(
        view, result, draws, random_seed, *view.extended(steps, times, covariates, covariate_times)
    )
    return _kept(result, "forecast", name, paths, extend_inferencedata)


def filtered_means(
    result: Any,
    *,
    name: str | None = None,
    draws: int | None = None,
    extend_inferencedata: bool = False,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """For each posterior draw, give the mean of each state given the data up to its time.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    name : str, optional
        The `StateSpace`, if the model has several.
    draws : int, optional
        Thin the posterior evenly to about so many draws in all. Each costs one filter.
    extend_inferencedata : bool
        Also add the Dataset to `result`, as a group that is named like this function, followed by
        an underscore and `name` if that was given.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    xarray.Dataset
        By chain, draw and time.
    """
    view = StateSpaceView(model, name)
    summarise = ParticleFilter.summarise
    [summary], coords = _over_draws(view, result, draws, random_seed, summarise, view.series)
    variables = view.states(summary[..., 2:], ["chain", "draw", view.time_dim])
    means = xr.Dataset(variables, coords | {view.time_dim: view.labels.rename(None)})
    return _kept(result, "filtered_means", name, means, extend_inferencedata)


def filter_diagnostics(
    at: Any, *, name: str | None = None, model: pm.Model | None = None, random_seed: Any = None
) -> xr.Dataset:
    """Run one particle filter, to show which observations it finds hard.

    Parameters
    ----------
    at : dict or result
        A point, as values by the names of the free variables, or what `pm.sample` returned. A
        result stands for its posterior mean.
    name : str, optional
        The `StateSpace`, if the model has several.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    xarray.Dataset
        The `loglik` and the particles' `ess` at each time. Both are NaN after a failure.
    """
    view, rng = StateSpaceView(model, name), np.random.default_rng(random_seed)
    settings = view.settings(at)
    if not isinstance(at, Mapping) or group(at, "posterior") is not None:
        at = {k: v.values for k, v in posterior_of(at, "at").mean(["chain", "draw"]).items()}
    theta = view.theta(at)
    particle_filter, replay = view.declaration.filters.for_parameters(theta), copy.deepcopy(rng)
    estimate, summary = particle_filter.summarise(theta, view.series, settings, rng)
    cause = estimate.is_fault and particle_filter.explain(theta, view.series, settings, replay)
    return xr.Dataset(
        {"loglik": (view.time_dim, summary[:, 0]), "ess": (view.time_dim, summary[:, 1])},
        {view.time_dim: view.labels.rename(None)},
        {"particles": settings.particles, "failure": _with_cause(estimate, cause or "")},
    )
