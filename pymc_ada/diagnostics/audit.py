"""Estimating the error of an approximate run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ada.arguments import whole_number
from pymc_ada.compat import monte_carlo_errors, pareto_smoothed
from pymc_ada.diagnostics.importance import EVEN_SHARE, SOUND_K, importance_sample
from pymc_ada.model.target import Target
from pymc_ada.results.draws import angles_among, components, posterior_of
from pymc_ada.results.reading import own_stats
from pymc_ada.reuse.matching import reopen
from pymc_ada.surrogates.angles import on_one_turn
from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points

_TOLERANCES = np.array([[0.2], [0.12]])  # For a mean, in sds, and for the log of an sd.
_SOUND_ESS = 50  # With fewer, a mean's standard error is near its tolerance.
_RESAMPLES, _REFITS = 100, 12  # For a standard error. Each refit costs a Gaussian process.
_CHANCE = {True: 3, False: 4}  # In standard errors, by whether the weights are sound.
_PASSING = 2.5  # Times the tolerances: the 0.5 sd and 35% that a pass promises.
_POINTS_TO_REFIT = 2.2  # Times the fewest of a fit, so that half of them suffice.


@dataclass(frozen=True, repr=False)
class Audit:
    """What `audit` found.

    Attributes
    ----------
    verdict : str
        "pass", "biased" or "cannot tell".
    reason : str
        A sentence on why.
    table : pandas.DataFrame
        For each parameter, the error of the run's mean in sds and the relative error of its sd.
        Each has a standard error, which includes the run's own Monte Carlo error.
    pareto_k, ess : float
        The tail index and the effective size of the importance weights.
    calls : int
        The likelihood calls that were spent.
    draws : xarray.Dataset or None
        Corrected draws, if the weights are sound.
    """

    verdict: str
    reason: str
    table: pd.DataFrame
    pareto_k: float
    ess: float
    calls: int
    draws: xr.Dataset | None

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3g}".format)
        return f"Audit: {self.verdict}. {self.reason}\n{table}"


def _moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, parameters): means and sds."""
    mean = np.average(values, axis=0, weights=weights)
    return np.array([mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))])


def _on_natural_scale(
    target: Target, points: np.ndarray, posterior: xr.Dataset, chains: int
) -> xr.Dataset:
    unique, places = np.unique(points, axis=0, return_inverse=True)
    rows = [target.natural(point) for point in unique]
    dataset = xr.Dataset()
    for name in target.natural_names:
        values = np.array([row[name] for row in rows])[places]
        dims = [f"{name}_dim_{k}" for k in range(values.ndim - 1)]
        dims = list(map(str, posterior[name].dims[2:])) if name in posterior else dims
        dataset[name] = ["chain", "draw", *dims], values.reshape(chains, -1, *values.shape[1:])
    labelled = set(dataset.dims) & set(posterior.coords) - {"chain", "draw"}
    numbered = {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")}
    return dataset.assign_coords(numbered | {dim: posterior[dim].values for dim in labelled})


def _by_regression(
    points: np.ndarray,
    logliks: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Moments from weights in which a smooth fit replaces each estimate: of all, then of halves."""
    finite = np.flatnonzero(np.isfinite(logliks))
    estimates: list[np.ndarray] = []
    model = GaussianProcess(drop_lowest=0.0, whiten=True, warm_start=True)
    for rows in [finite, *(rng.permutation(finite)[::2] for _ in range(_REFITS))]:
        smooth = model.fit(points[rows], logliks[rows]).predict(points[finite])
        log_weights = np.full(len(points), -np.inf)
        log_weights[finite] = smooth + offsets[finite]
        weights = np.exp(log_weights - log_weights.max())
        estimates.append(
            _moments(values, weights * (rng.exponential(size=len(points)) if estimates else 1))
        )
    return estimates


def _judge(
    errors: np.ndarray, uncertainty: np.ndarray, labels: list[str], sound: bool
) -> tuple[str, str]:
    beyond = (np.abs(errors) > _TOLERANCES) & (np.abs(errors) > _CHANCE[sound] * uncertainty)
    caveat = "" if sound else " The weights were too uneven, so this rests on a regression."
    if beyond.any():
        kind, k = np.unravel_index(np.argmax(beyond * np.abs(errors) / _TOLERANCES), errors.shape)
        finding = (
            f"The mean of {labels[k]} is off by {errors[0, k]:+.2f} sd.",
            f"The sd of {labels[k]} is off by {np.expm1(errors[1, k]):+.0%}.",
        )[kind]
        return "biased", f"{finding}{caveat} Use ada.DA, or lower the noise."
    if not sound:
        return "cannot tell", "The weights were too uneven. Raise budget=, or lower the noise."
    if (np.abs(errors) + 2 * uncertainty < _PASSING * _TOLERANCES).all():
        return "pass", "No error was found, and any is below 0.5 sd in a mean and 35% in an sd."
    return "cannot tell", "The errors are too uncertain. Raise budget=, or take more draws."


def audit(
    result: Any,
    *,
    budget: int = 1000,
    model: pm.Model | None = None,
    expensive: Any = None,
    executor: Any = None,
    random_seed: Any = None,
) -> Audit:
    """Check a run's means and sds by importance sampling, with new calls.

    The points come from a Student-t that is fitted to the run, so the audit cannot find a mode far
    from it.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned.
    budget : int
        The most likelihood calls to spend.
    model : pymc.Model, optional
        By default the model in context.
    expensive : list of str or variables, optional
        The same as was given to the step.
    executor : Executor, Dask client or str, optional
        Workers for the new calls, as for the steps.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    Audit
        A verdict, its reason, and a table of errors.
    """
    target, run = reopen(result, model, expensive)
    if target.others:
        raise ValueError(
            f"result= left {[v.name for v in target.others]} to another method, and the audit "
            "needs a run whose step sampled every variable. Compare with a run of ada.DA instead."
        )
    try:
        budget = whole_number("budget", budget, max(50, 3 * fewest_points(len(target.labels))))
    except ValueError as error:
        raise ValueError(
            f"{error} An audit of {len(target.labels)} parameters needs so many calls. If they are "
            "too expensive, see the error_bound of ada.compare, or compare with a run of ada.DA."
        ) from None
    rng, posterior = np.random.default_rng(random_seed), posterior_of(result)
    if len(np.unique(run.draws, axis=0)) < 2 * len(target.labels) + 2:
        raise ValueError("result= has hardly moved, so there is nothing to audit: sample again.")

    points, logliks, offsets = importance_sample(target, run, budget, rng, executor)

    chains = own_stats(result).sizes["chain"]
    sampled = components(_on_natural_scale(target, run.draws, posterior, chains))
    proposed = _on_natural_scale(target, points, posterior, 1)
    columns = components(proposed)
    for label in angles_among(sampled, result):
        columns[label], sampled[label] = (
            on_one_turn(x[label], sampled[label]) for x in (columns, sampled)
        )
    values = np.column_stack([array[0] for array in columns.values()])
    log_weights = offsets + logliks
    weights, pareto_k = pareto_smoothed(log_weights)
    ess = float(1 / (weights @ weights))
    sound = (pareto_k < SOUND_K or ess > EVEN_SHARE * budget) and ess > _SOUND_ESS
    draws = None
    if sound or np.isfinite(logliks).sum() < _POINTS_TO_REFIT * fewest_points(len(target.labels)):
        resampled = (weights * rng.exponential(size=budget) for _ in range(_RESAMPLES))
        estimates = [_moments(values, w) for w in (weights, *resampled)]
    else:
        estimates = _by_regression(points, logliks, offsets, values, rng)
    if sound:
        chosen = rng.choice(budget, budget, p=weights)
        draws = proposed.isel(draw=chosen).assign_coords(draw=np.arange(budget))

    errors, uncertainty, table = _errors(sampled, np.array(estimates))
    verdict, reason = _judge(errors, uncertainty, list(sampled), sound)
    return Audit(verdict, reason, table, pareto_k, ess, int((offsets > -np.inf).sum()), draws)


def _errors(
    sampled: dict[str, np.ndarray], estimates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """`estimates` holds the audit's means and sds, then replicates of them."""
    mean, sd = np.array([[x.mean(), x.std()] for x in sampled.values()]).T
    mcse = np.array([monte_carlo_errors(x) for x in sampled.values()]).T
    true_mean, true_sd = estimates[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.stack([(mean - estimates[:, 0]) / true_sd, np.log(sd / estimates[:, 1])], axis=1)
        errors = each[0]
        uncertainty = np.sqrt(((each[1:] - errors) ** 2).mean(0) + (mcse / [true_sd, sd]) ** 2)
    columns = {"mean": mean, "audited_mean": true_mean, "mean_error": errors[0]}
    columns |= {"mean_error_se": uncertainty[0], "sd": sd, "audited_sd": true_sd}
    columns |= {"sd_error": np.expm1(errors[1]), "sd_error_se": np.exp(errors[1]) * uncertainty[1]}
    return errors, uncertainty, pd.DataFrame(columns, index=list(sampled))
