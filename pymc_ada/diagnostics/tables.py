"""Runs side by side."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ada.arguments import flag
from pymc_ada.compat import arviz, monte_carlo_errors
from pymc_ada.diagnostics.evidence import evidence as evidence_of
from pymc_ada.judging.error_bound import error_bound
from pymc_ada.mcmc.proposal import Route
from pymc_ada.results.draws import components_by_run, posterior_of
from pymc_ada.results.reading import chosen_particles, is_exact, sample_stats, stats_by_step

_COSTS = ["calls", "training_calls", "tuning_seconds"]
_COSTS += ["metropolis_moves", "early_rejections", "early_acceptances", "exact"]
_COSTS += ["surrogate_decisions", "error_bound", "restarts", "modes", "particles"]
_COSTS += ["discarded_calls", "search_calls"]
_EVIDENCE = ["log_evidence", "evidence_se", "evidence_trusted"]


def _own_costs(stats: xr.Dataset) -> dict[str, Any]:
    first, route = stats.isel(draw=0), pd.Series(stats["route"].values.ravel())
    route = route[route != Route.UNKNOWN]
    used, dropped = stats["likelihood_calls"], stats["discarded_calls"].clip(0)
    tuning_calls = (first["calls_so_far"] - (used + dropped).isel(draw=0)).sum()
    searched = np.asarray(stats.get("search_calls", -1))
    return {
        "seconds": float(stats["seconds"].sum()),
        "calls": int((used + dropped).sum()),
        "discarded_calls": int(dropped.sum()),
        "training_calls": int(tuning_calls + stats["training_calls"].max()),
        "tuning_seconds": float((first["seconds_so_far"] - first["seconds"]).sum()),
        "metropolis_moves": (route == Route.METROPOLIS).mean(),
        "early_rejections": route.isin([Route.STAGE_ONE_REJECTION, Route.EARLY_REJECTION]).mean(),
        "early_acceptances": (route == Route.EARLY_ACCEPTANCE).mean(),
        "exact": is_exact(stats),
        "surrogate_decisions": (route == Route.SURROGATE).mean(),
        "error_bound": sum(map(error_bound, stats_by_step(stats))),
        **{name: int(stats[name].max()) for name in ("restarts", "modes") if name in stats},
        "search_calls": int(searched.max()) if (searched >= 0).all() else np.nan,
        "particles": chosen_particles(stats) or np.nan,
    }


def _foreign_costs(stats: xr.Dataset, posterior: xr.Dataset) -> dict[str, Any]:
    """PyMC records one time for the whole run, which is shared out by iterations."""
    total, draws = posterior.attrs.get("sampling_time", np.nan), posterior.sizes["draw"]
    seconds = total * draws / (draws + posterior.attrs.get("tuning_steps", 0))
    calls = int(stats["n_steps"].sum()) if "n_steps" in stats else np.nan
    # Draws with no stats may be a variational fit's, or ours with the stats left out.
    label = posterior.attrs.get("ada_inference", "exact" if stats else None)
    exact = np.nan if label is None else label == "exact"
    return {"seconds": seconds, "calls": calls, "tuning_seconds": total - seconds, "exact": exact}


def _evidence_columns(name: Any, result: Any) -> dict[str, Any]:
    if "ada_format" not in (sample_stats(result) or ()):
        return dict.fromkeys(_EVIDENCE, np.nan)
    try:
        found = evidence_of(result)
    except (TypeError, ValueError) as error:  # Such as an older run with no model in context.
        logging.getLogger("pymc.ada").warning(f"runs[{name!r}] has no evidence: {error}")
        return dict.fromkeys(_EVIDENCE, np.nan)
    return dict(zip(_EVIDENCE, (found.log_evidence, found.standard_error, found.is_trusted)))


def compare(
    runs: Mapping[Any, Any], *, var_names: Sequence[str] | None = None, evidence: bool = False
) -> pd.DataFrame:
    """Tabulate the cost and the efficiency of several runs.

    All figures are of the kept draws, except `training_calls`, which counts tuning and any training
    run, and `tuning_seconds`. Both counts include calls that workers made in vain, and
    `discarded_calls` says how many of `calls` those were. `search_calls` says how many of
    `training_calls` went to this run's search for the posterior. `error_bound` is the most, in
    posterior sds, by which ADA's decisions without a call are likely to have shifted a mean. What a
    sampler does not record is NaN.

    Parameters
    ----------
    runs : dict
        Results of `pm.sample`, by the names under which to show them.
    var_names : list of str, optional
        The variables of which `least_ess` is the least.
    evidence : bool
        Also give each run's log `evidence`, its standard error, and whether it is trusted.

    Returns
    -------
    pandas.DataFrame
        One row for each run.
    """
    rows, evidence = {}, flag("evidence", evidence)
    for name, scalars in components_by_run(runs, var_names).items():
        posterior, stats = posterior_of(runs[name]), sample_stats(runs[name]) or xr.Dataset()
        costs = _own_costs(stats) if "ada_format" in stats else _foreign_costs(stats, posterior)
        # A constant is a Deterministic, unless nothing moved at all.
        ess = min((float(arviz().ess(x)) for x in scalars.values() if np.ptp(x) > 0), default=0.0)
        acceptance = stats.get("accepted", stats.get("acceptance_rate"))
        seconds, draws = costs["seconds"], posterior.sizes["chain"] * posterior.sizes["draw"]
        rows[name] = {
            "seconds_per_1000_draws": 1000 * seconds / draws,
            "acceptance": np.nan if acceptance is None else float(acceptance.mean()),
            "least_ess": ess,
            "ess_per_second": ess / seconds,
            "ess_per_call": ess / costs["calls"] if costs["calls"] else np.nan,
            **{column: costs.get(column, np.nan) for column in _COSTS},
            **(_evidence_columns(name, runs[name]) if evidence else {}),
        }
    return pd.DataFrame(list(rows.values()), index=list(rows))


def compare_posteriors(
    runs: Mapping[Any, Any], *, reference: Any = None, var_names: Sequence[str] | None = None
) -> pd.DataFrame:
    """Tabulate the means, sds and central 95% intervals of several runs.

    Each run is also measured against a reference: by its mean's distance, in the reference's sds
    and in Monte Carlo standard errors of the difference, and by the ratio of the sds. A variable
    with a circular transform is taken within half a turn of its circular mean.

    Parameters
    ----------
    runs : dict
        Results of `pm.sample`, by the names under which to show them.
    reference : key of runs, optional
        By default the first.
    var_names : list of str, optional
        The variables to show. By default all, but for a `BlackBox`'s outputs.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter and run.
    """
    by_run = components_by_run(runs, var_names)
    reference = next(iter(by_run)) if reference is None else reference
    if reference not in by_run:
        raise ValueError(f"reference={reference!r} names no run: pass one of {list(by_run)}.")
    rows = {}
    for label in dict.fromkeys(label for scalars in by_run.values() for label in scalars):
        base = by_run[reference].get(label)
        for name, scalars in by_run.items():
            if (draws := scalars.get(label)) is None:
                continue
            low, high = np.quantile(draws, [0.025, 0.975])
            row = {"mean": draws.mean(), "sd": draws.std(), "2.5%": low, "97.5%": high}
            if len(by_run) > 1 and base is not None and base.std() > 0:
                shift = draws.mean() - base.mean()
                row["shift_in_sds"] = shift / base.std()
                errors = monte_carlo_errors(draws)[0], monte_carlo_errors(base)[0]
                row["shift_in_mcse"] = shift / np.hypot(*errors)
                row["sd_ratio"] = draws.std() / base.std()
            rows[label, name] = row
    return pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["parameter", "run"])
    )
