"""Figures of how a run went, on PyMC's unconstrained scale."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ada.mcmc.proposal import Route
from pymc_ada.plots.layout import COLOURS, panels, shared_legend
from pymc_ada.results.format import PROPOSAL
from pymc_ada.results.reading import own_stats, recorded_points

_MOST_DOTS = 3000
_DOT = {"s": 5, "alpha": 0.45, "linewidths": 0, "rasterized": True}


def _proposals(result: Any, var_names: Sequence[str] | None) -> dict[str, np.ndarray]:
    labels, points = recorded_points(own_stats(result), PROPOSAL)
    columns = dict(zip(labels, points.T))
    if var_names is None:
        return columns
    names = [var_names] if isinstance(var_names, str) else var_names

    def belongs(label: str, name: str) -> bool:
        stem = label.split("[")[0]
        return name in (label, stem) or (
            stem.endswith("__") and stem[:-2].rpartition("_")[0] == name
        )

    for name in names:
        if not any(belongs(label, name) for label in labels):
            raise ValueError(f"var_names holds {name!r}: choose from {labels}.")
    return {label: columns[label] for label in labels if any(belongs(label, n) for n in names)}


def _thinned(mask: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(mask)
    return rows[:: 1 + len(rows) // _MOST_DOTS]


def plot_surrogate(result: Any, *, var_names: Sequence[str] | None = None) -> Any:
    """Plot the surrogate of a DA or ADA run against the likelihood, and its residuals.

    It shows calls that were made after tuning, none of which the surrogate was fitted to.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    var_names : list of str, optional
        The parameters to show, which are on PyMC's unconstrained scale. By default all.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stats, columns = own_stats(result), _proposals(result, var_names)
    predicted, actual = (
        stats[f"{name}_loglik"].values.ravel() for name in ("surrogate", "proposal")
    )
    rows = _thinned(np.isfinite(predicted) & np.isfinite(actual))
    if not len(rows):
        raise ValueError("result= used no surrogate: pass a run of DA or ADA that fitted one.")
    # A filter that collapses now and then would otherwise set the scale of every panel.
    distances = np.abs((residuals := actual[rows] - predicted[rows]) - np.median(residuals))
    near = distances <= 6 * np.quantile(distances, 0.9)
    rows, off_scale = rows[near], f"; {np.sum(~near)} off the scale" * (not near.all())
    predicted, actual = predicted[rows], actual[rows]
    figure, (first, *others) = panels(1 + len(columns), size=(3.1, 2.8))
    first.scatter(predicted, actual, color=COLOURS[0], **_DOT)
    first.axline((np.median(predicted),) * 2, slope=1, color="0.2", linewidth=1)
    first.set(xlabel="surrogate", ylabel="held-out log-likelihood")
    first.set_title(f"residual sd {np.std(actual - predicted):.2g}{off_scale}", fontsize="medium")
    first.locator_params(nbins=4)
    for axes, (label, values) in zip(others, columns.items()):
        axes.scatter(values[rows], actual - predicted, color=COLOURS[0], **_DOT)
        axes.axhline(0, color="0.2", linewidth=1)
        axes.set(xlabel=label, ylabel="residual")
        axes.locator_params(axis="x", nbins=4)
    return figure


def plot_proposals(result: Any, *, var_names: Sequence[str] | None = None) -> Any:
    """Plot where the proposals went and what became of them, by pairs of parameters.

    With more than four parameters, each is shown against the next.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    var_names : list of str, optional
        The parameters to show, which are on PyMC's unconstrained scale. By default all.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stats, columns = own_stats(result), _proposals(result, var_names)
    accepted, route = stats["accepted"].values.ravel() > 0, stats["route"].values.ravel()
    called = np.isin(
        route, [Route.METROPOLIS, Route.STAGE_TWO, Route.BATCH]
    )  # A check decides nothing.
    fates = {
        "rejected without a call": (~accepted & ~called, "0.7"),
        "rejected after a call": (~accepted & called, COLOURS[1]),
        "accepted after a call": (accepted & called, COLOURS[0]),
        "accepted without a call": (accepted & ~called, COLOURS[2]),
    }
    if len(columns) == 1:
        columns = {"draw": np.arange(len(route)), **columns}
    pairs = list(
        itertools.combinations(columns, 2) if len(columns) <= 4 else itertools.pairwise(columns)
    )
    figure, all_axes = panels(len(pairs), columns=3 if len(pairs) <= 6 else 4, size=(3.3, 3.0))
    shown = np.zeros(len(route), bool)
    shown[_thinned(~shown)] = True
    for axes, (x, y) in zip(all_axes, pairs):
        for fate, (mask, colour) in fates.items():
            if mask.any():
                label, rows = f"{fate} ({mask.mean():.0%})", mask & shown
                axes.scatter(columns[x][rows], columns[y][rows], color=colour, label=label, **_DOT)
        axes.set(xlabel=x, ylabel=y)
        axes.locator_params(nbins=4)
    shared_legend(figure)
    for handle in figure.legends[0].legend_handles:
        handle.set(sizes=[30], alpha=1)
    return figure
