"""Overlaid marginal posteriors."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_ada.compat import arviz, group, without_speed_warnings
from pymc_ada.plots.layout import COLOURS, panels, shared_legend
from pymc_ada.results.draws import angles_among, components, components_by_run, posterior_of
from pymc_ada.surrogates.angles import on_one_turn

_STYLES = ["-", "--", "-.", ":"]


def _prior_draws(priors: Any, model: pm.Model | None) -> dict[str, np.ndarray]:
    if priors is True:
        model = pm.modelcontext(model)
        names = [variable.name for variable in model.free_RVs]
        with without_speed_warnings(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The effect of Potentials")  # A BlackBox is one.
            priors = pm.sample_prior_predictive(4000, model, var_names=names, random_seed=0)
    if (prior := group(priors, "prior")) is None:
        raise TypeError("priors must be True, or what pm.sample_prior_predictive returned.")
    return components(prior)


def _true_values(true_values: Mapping[str, Any], runs: Mapping[Any, Any]) -> dict[str, Any]:
    scalars: dict[str, Any] = {}
    for name, value in true_values.items():
        holders = [p for p in map(posterior_of, runs.values()) if name in p]
        labels = list(components(holders[0], [name])) if holders else []
        if len(labels) != np.size(value):
            raise ValueError(
                f"true_values[{name!r}] has {np.size(value)} value(s), and the runs have "
                f"{len(labels)} by that name: check the name and the shape."
            )
        scalars.update(zip(labels, np.ravel(value)))
    return scalars


def _density(axes: Any, draws: np.ndarray, **style: Any) -> None:
    draws = draws[np.isfinite(draws)]
    values, counts = np.unique(draws, return_counts=True)
    if len(values) < 5 or (len(values) < 40 and np.all(values == values.round())):
        axes.plot(values, counts / len(draws), marker="o", **style)
        return
    # Repeated draws would lead an automatic bandwidth to resolve the chain, not the posterior.
    spread = min(draws.std(), float(np.diff(np.quantile(draws, [0.25, 0.75]))[0]) / 1.34 or np.inf)
    bandwidth = 0.9 * spread * min(len(values), max(float(arviz().ess(draws[None])), 20)) ** -0.2
    axes.plot(*arviz().kde(draws, bw=bandwidth)[:2], **style)


def _shade_prior(axes: Any, draws: np.ndarray, limits: tuple[float, float]) -> None:
    """The slope of the quantile function gives a density even where the draws are few."""
    levels = np.linspace(0, 1, 26)
    edges = np.nanquantile(draws, levels)
    if np.all(np.diff(edges) > 0):
        x = np.linspace(*limits, 200)
        heights = np.interp(x, (edges[1:] + edges[:-1]) / 2, np.diff(levels) / np.diff(edges))
        heights *= (edges[0] <= x) & (x <= edges[-1])
        axes.fill_between(x, heights, color="0.85", linewidth=0, label="prior", zorder=0)


def plot_posteriors(
    runs: Mapping[Any, Any],
    *,
    var_names: Sequence[str] | None = None,
    priors: Any = False,
    true_values: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Plot a panel for each parameter, with a curve for each run.

    Parameters
    ----------
    runs : dict
        Results of `pm.sample`, by the names under which to show them.
    var_names : list of str, optional
        The variables to show. By default all, but for a `BlackBox`'s outputs.
    priors : bool or result
        True draws from the model's priors, leaving Potentials aside. A result of
        `pm.sample_prior_predictive` is shown as it is.
    true_values : dict, optional
        Values to mark, by the variables' names.
    model : pymc.Model, optional
        By default the model in context.

    Returns
    -------
    matplotlib.figure.Figure
    """
    by_run = components_by_run(runs, var_names)
    prior = {} if priors is False or priors is None else _prior_draws(priors, model)
    truth = _true_values(true_values or {}, runs)
    labels = list(dict.fromkeys(label for scalars in by_run.values() for label in scalars))
    for name, scalars in by_run.items():
        for label in angles_among(scalars, runs[name]):
            for other in filter(lambda other: label in other, (prior, truth)):
                other[label] = on_one_turn(other[label], scalars[label])
    figure, all_axes = panels(len(labels))
    for label, axes in zip(labels, all_axes):
        shown = [scalars[label] for scalars in by_run.values() if label in scalars]
        for k, (name, scalars) in enumerate(by_run.items()):
            if label in scalars:
                style = {"color": COLOURS[k % len(COLOURS)], "linestyle": _STYLES[k % len(_STYLES)]}
                _density(axes, scalars[label].ravel(), label=str(name), **style)
        ends = [end for draws in shown for end in np.nanquantile(draws, [0.001, 0.999])]
        if label in truth:
            axes.axvline(truth[label], color="0.2", linewidth=1, label="true value")
            ends.append(truth[label])
        margin = 0.06 * np.ptp(ends) or 0.5
        limits = min(ends) - margin, max(ends) + margin
        if label in prior:
            _shade_prior(axes, prior[label].ravel(), limits)
        axes.set(xlabel=label, xlim=limits, ylim=(0, None), yticks=[])
        axes.locator_params(axis="x", nbins=5)
        axes.spines["left"].set_visible(False)
    shared_legend(figure)
    return figure
