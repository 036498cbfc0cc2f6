"""The most, in posterior sds, by which ADA's shortcuts are likely to have shifted a mean."""

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_ada.compat import arviz
from pymc_ada.mcmc.proposal import Route
from pymc_ada.results.format import ORIGIN, PROPOSAL, SAMPLERS, Flag, flags_of
from pymc_ada.results.reading import recorded_points
from pymc_ada.tuning import constants


def _of_stand_ins(stats: xr.Dataset, errors: float) -> float:
    """Bound the shift from stand-ins: to first order, a parameter's covariance with their error.

    The error's sd bounds it, and so does its estimate, which is the closer bound under noise.
    """
    stands_in = stats["route"].values.ravel() == Route.SURROGATE
    if not stands_in.any():
        return 0.0
    residuals = (stats["proposal_loglik"] - stats["surrogate_loglik"]).values.ravel()
    residuals = np.where(stats["faults"].values.ravel() > 0, -np.inf, residuals)
    checked = stands_in & ~np.isnan(residuals)
    residuals, count = residuals[checked], int(checked.sum())
    if count < constants.FEWEST_CHECKS:  # The training's own measure then says more.
        return max(errors, 0) * float(np.abs([stats["surrogate_error"].max(), *residuals]).max())
    points, weights = recorded_points(stats, PROPOSAL)[1][checked], softmax(residuals)
    products = (count * weights - 1)[:, None] * (points - points.mean(0)) / points.std(0)
    shifts = np.abs(products.mean(0)) + errors * products.std(0) / np.sqrt(count)
    sd = residuals.std() if np.isfinite(residuals).all() else np.inf
    return float(min(sd * (1 + np.sqrt(2 / count)), shifts.max()))


def _wrong_moves(
    stats: xr.Dataset, origins: np.ndarray, steps: np.ndarray, errors: float
) -> np.ndarray:
    """Bound, for each parameter, the sum of the `steps` that exact decisions would not make."""
    route, accepted = stats["route"].values.ravel(), stats["accepted"].values.ravel()
    compared = stats["compared_loglik"].values.ravel()
    total = np.zeros(steps.shape[1])
    is_early = np.isin(route, (Route.EARLY_ACCEPTANCE, Route.EARLY_REJECTION))
    if is_early.any():
        checked = is_early & ~np.isnan(compared)
        wrong = ((route == Route.EARLY_ACCEPTANCE) - accepted)[checked, None] * steps[checked]
        # One more error of the usual size, or a few checks without any would prove too much.
        variance = (wrong**2).sum(0) + (steps[is_early] ** 2).mean(0)
        bound = np.abs(wrong.sum(0)) + errors * np.sqrt(variance)
        total += bound * is_early.sum() / max(checked.sum(), 1)
    # Any move that follows a dropped estimate may be one that the old estimate would have blocked.
    values = compared[known := np.flatnonzero(~np.isnan(compared))]
    is_dropped = ~np.diff(origins[known], axis=0).any(1) & (values[1:] != values[:-1])
    is_dropped &= bool(stats["ada_noisy"].any())
    next_moves = np.flatnonzero(accepted == 1)
    places = np.unique(next_moves.searchsorted(known[1:][is_dropped]))
    freed = steps[next_moves[places[places < len(next_moves)]]]
    return total + np.abs(freed.sum(0)) + errors * np.sqrt((freed**2).sum(0))


def _of_moves(stats: xr.Dataset, errors: float) -> float:
    """A small drift in each draw shifts a mean by as much, times the chain's time to relax."""
    origins, proposals = (recorded_points(stats, kind)[1] for kind in (ORIGIN, PROPOSAL))
    sds = np.where(origins.std(0) > 0, origins.std(0), np.inf)
    drifts = _wrong_moves(stats, origins, np.nan_to_num(proposals - origins) / sds, errors) / len(
        origins
    )
    if not drifts.any():
        return 0.0
    by_chain = origins.reshape(*stats["route"].shape, -1)
    sizes = [float(arviz().ess(by_chain[..., k], method="mean")) for k in range(len(sds))]
    times = len(origins) / np.nan_to_num(sizes, nan=1.0)
    return float((drifts * (1 + times) / 2).max())


def error_bound(stats: xr.Dataset, errors: float = 2.0) -> float:
    """The estimated shift, plus so many standard `errors`.

    It is 0 for an exact run, and NaN for one that does not check what makes it approximate.
    """
    if stats["ada_exact"].all():
        return 0.0
    if not (stats["ada_sampler"] == SAMPLERS.index("ADA")).all():
        return np.nan
    if "ada_flags" not in stats:  # An older format checked only the stand-ins.
        return _of_stand_ins(stats, errors) or np.nan
    flags = flags_of({"ada_flags": int(stats["ada_flags"].max())})
    if Flag.PUBLISHED in flags or (Flag.REFRESHES in flags and stats["ada_noisy"].any()):
        return np.nan
    return _of_stand_ins(stats, errors) + _of_moves(stats, errors)
