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
from pymc_ada.diagnostics.scenarios import Horizon, changed_theta, warn_if_edited
from pymc_ada.diagnostics.state_space_view import StateSpaceView
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.filtering.particle_filter import ParticleFilter
from pymc_ada.results.draws import posterior_of

_MOST_TRIES = 50  # For one draw, since a filter can be lost by chance.


def _with_cause(failed: Estimate, cause: str) -> str:
    return f"{failed.detail}: {cause}" if cause else failed.detail


def _over_draws(
    view: StateSpaceView,
    result: Any,
    draws: int | None,
    random_seed: Any,
    run: Callable[..., tuple[Any, ...]],
    then: Callable[..., tuple[Any, ...]] | None = None,
) -> tuple[list[np.ndarray], dict[str, Any]]:
    """The arrays that `run` returns for a filter, by chain and draw, and those coordinates.

    `then` makes others of them, given the draw and a generator that nothing else uses.
    """
    posterior, seeds = posterior_of(result), np.random.default_rng(random_seed)
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws is not None:
        each = min(length, -(-whole_number("draws", draws, 1) // chains))
        posterior = posterior.isel(draw=np.linspace(0, length - 1, each).round().astype(int))
    arrays = {str(name): variable.values for name, variable in posterior.items()}
    outputs, settings = [], view.settings(result)
    for place in np.ndindex(chains, posterior.sizes["draw"]):
        theta = view.theta(point := {name: values[place] for name, values in arrays.items()})
        rng = np.random.default_rng(seeds.integers(2**63))  # Scenarios stay paired, draw by draw.
        particle_filter = view.declaration.filters.for_parameters(theta)
        arguments = theta, view.series, settings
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
        outputs.append(then(point, rng, *output) if then else output)
    stacked = [np.reshape(part, (chains, -1, *part[0].shape)) for part in zip(*outputs)]
    return stacked, {dim: posterior[dim].values for dim in ("chain", "draw")}


def _paths(
    view: StateSpaceView, arrays: list[np.ndarray], coords: dict[str, Any], labels: pd.Index
) -> xr.Dataset:
    """Make a dataset of the states and the simulated observations, at times with those `labels`."""
    (states, simulated), dims = arrays, ["chain", "draw", view.time_dim]
    observations, columns = view.observations(simulated, dims)
    coords = coords | {view.time_dim: labels.rename(None), **columns}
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
    traced = _over_draws(view, result, draws, random_seed, ParticleFilter.trace_path)
    paths = _paths(view, *traced, view.labels)
    return _kept(result, "latent_paths", name, paths, extend_inferencedata)


def forecast(
    result: Any,
    *,
    steps: int | None = None,
    times: Any = None,
    start: Any = None,
    parameters: Mapping[str, Any] | None = None,
    covariates: Any = None,
    covariate_times: Any = None,
    name: str | None = None,
    draws: int | None = None,
    extend_inferencedata: bool = False,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """For each posterior draw, draw states and observations after the last time, or after `start`.

    Forecasts with the same `random_seed` begin at the same states and share their random numbers,
    so the difference between two scenarios has a small variance.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    steps : int, optional
        The number of future times, each as far apart as the last two observations. After a
        `start`, the data's own times come first, and by default there are no others.
    times : array of numbers or dates, optional
        The future times, in place of `steps`.
    start : number, date or label, optional
        A time of the data at which to branch off, from the states given all the data.
    parameters : dict, optional
        Model variables to change from the start on, by name. Each has a new value, or a function
        from a draw's value to the new one. The past is filtered with the draw's own values.
    covariates : dict or DataFrame, optional
        The future values of the model's covariates. They can be left out if the model's have times
        of their own, and reach far enough. After a `start`, they replace the model's own.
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
    horizon, theta_of = Horizon(view, start, steps, times), changed_theta(view, parameters)
    series = horizon.series(covariates, covariate_times)
    warn_if_edited(result, view.model)

    def branch(point: Any, rng: np.random.Generator, states: np.ndarray, _: Any) -> tuple[Any, ...]:
        simulate = view.declaration.filters.for_parameters(theta := theta_of(point)).simulate
        for _ in range(_MOST_TRIES):
            estimate, *path = simulate(theta, series, states[horizon.row], rng)
            if np.isfinite(estimate.value):
                return tuple(rows[1:] for rows in path)
        raise ValueError(
            f"The forecast failed {_MOST_TRIES} times at one draw: {estimate.detail}. Check that "
            "the model's functions allow those times, and any covariates= and parameters=."
        )

    traced = _over_draws(view, result, draws, random_seed, ParticleFilter.trace_path, branch)
    paths = _paths(view, *traced, horizon.labels)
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
    [summary], coords = _over_draws(view, result, draws, random_seed, summarise)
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
        means = (posterior := posterior_of(at, "at")).mean(["chain", "draw"])
        at = {
            k: v.values if posterior[k].dtype.kind == "f" else v.values.round()
            for k, v in means.items()
        }
    theta = view.theta(at)
    particle_filter, replay = view.declaration.filters.for_parameters(theta), copy.deepcopy(rng)
    estimate, summary = particle_filter.summarise(theta, view.series, settings, rng)
    cause = estimate.is_fault and particle_filter.explain(theta, view.series, settings, replay)
    return xr.Dataset(
        {"loglik": (view.time_dim, summary[:, 0]), "ess": (view.time_dim, summary[:, 1])},
        {view.time_dim: view.labels.rename(None)},
        {"particles": settings.particles, "failure": _with_cause(estimate, cause or "")},
    )
