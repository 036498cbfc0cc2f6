"""What the kept draws and their calls show of a run, beyond what its chains knew."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_ada.judging.causes import LESS_NOISE, Finding, search_remedy
from pymc_ada.judging.condition import NOISE_LIMITS
from pymc_ada.judging.error_bound import error_bound
from pymc_ada.judging.missed_mass import heaviest_tail
from pymc_ada.judging.mixing import Mixing
from pymc_ada.mcmc.proposal import Route
from pymc_ada.model.normalisation import PriorKind
from pymc_ada.results.format import CENTRED, NOISE_REMEDY, ORIGIN, SAMPLERS, Flag, Row, flags_of
from pymc_ada.results.reading import recorded_points
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.tuning.constants import POOR_ERROR

_STUCK = 200  # Rejections in a row, which a tolerable surrogate or noise practically never causes.
_FEWEST_FOR_A_RATE = 100  # Fewer draws would raise false alarms.
_LEAST_STAGE_TWO = 0.1  # Of acceptance. A plain random walk does better.
_MOST_OUTSIDE = 0.25  # Of the draws. Fewer may be only a tail.
_FEWEST_FAULTS, _MOST_FAULTS = 10, 0.05  # A count and a share of proposals; fewer cut off little.
_UNDERRATED = 5.0  # In log. A chain that comes to such a point stays for about 150 proposals.
_ACCURATE = 0.1  # An sd of the surrogate's error. Its probes of the tails are then believed.
_AMPLE_ESS = 1000  # It meets a tail of half a percent five times.
_FUNNEL_ESS = 50  # Chains that merely need more draws have more.
_FEW_ASCENTS = 6  # So many can agree on a false mode that draws most starts.
_UNLEARNT = 0.3  # Twice its aim. A small emulator misses that only where the solver changes form.
_MOST_IN_A_TAIL = 0.045  # Where the draws have 0.01. The second fit's own error gives up to 0.03.
_LARGEST_SHIFT = 0.1  # In sds, that the checks prove. Noise alone can give a bound of 0.5.
_LARGEST_ERROR_BOUND = 1.0  # Checks that leave so much open vouch for nothing.
_FEW_SAVED = 0.5  # Calls for each draw. DA makes about one.
_REFIT = (
    "Leave out any surrogate=. If a BlackBox computes predictions, declare those as an ada.Solver, "
    "which is easier to learn. Otherwise take ten times the draws."
)
_AS_DECLARED = (
    "Declare that variable with default_transform=None, so that it is learnt on its own scale, and "
    "start at this run's means with initvals=."
)
_RETRAIN = "Train on a run that has reached the posterior, or leave out training= and surrogate=."
_SMOOTHER = (
    "If the solver's own error jumps about, tighten its tolerances. If a parameter can switch "
    "off a part of the model, take several times the draws, or narrow the priors to leave that out."
)
_PLAIN_MOVES = "Pass beta_mh=0.5 for more moves that ignore it, and take several times the draws."


def _column(stats: xr.Dataset, name: str) -> np.ndarray:
    """Return a stat over all chains as a vector, which is NaN if the format lacks it."""
    return stats[name].values.ravel() if name in stats else np.full(stats["route"].size, np.nan)


def _longest_stay(stats: xr.Dataset) -> int:
    """Count the most rejections at one point. Only calls count, unless a chain never moved."""
    points = recorded_points(stats, ORIGIN)[1].reshape(*stats["route"].shape, -1)
    longest = points.shape[1] * int((np.ptp(points, axis=1) == 0).all(1).any())
    was_called = (stats["likelihood_calls"] > 0) | (stats["route"] == Route.BATCH)
    for origins, accepted, called in zip(points, stats["accepted"].values, was_called.values):
        places = np.unique(origins, axis=0, return_inverse=True)[1].ravel()  # Lanes return to one.
        longest = max(longest, int(np.bincount(places, (accepted != 1) & called).max()))
    return longest


def _log_weights(stats: xr.Dataset) -> np.ndarray:
    """Return log(posterior / surrogate posterior) at each accepted proposal, less its median."""
    true = _column(stats, "proposal_loglik") + _column(stats, "proposal_log_prior")
    moved = _column(stats, "accepted") == 1
    weights = true[moved] - _column(stats, "surrogate_log_density")[moved]
    weights = weights[np.isfinite(weights)]
    return weights - np.median(weights) if len(weights) else weights


def _surrogates_fault(stats: xr.Dataset) -> str:
    route, accepted = _column(stats, "route"), _column(stats, "accepted")
    early = Route.EARLY_ACCEPTANCE, Route.EARLY_REJECTION
    passed = np.isin(route, [Route.STAGE_TWO, *early, Route.SURROGATE, Route.BATCH])
    outside = np.mean(_column(stats, "is_outside") == 1)
    if len(route) >= _FEWEST_FOR_A_RATE and outside > _MOST_OUTSIDE:
        return f"{outside:.0%} of the draws lie far outside the surrogate's training data"
    if passed.sum() >= _FEWEST_FOR_A_RATE and (rate := accepted[passed].mean()) < _LEAST_STAGE_TWO:
        return f"stage-two acceptance is low, {rate:.0%}, so the surrogate is poor"
    return ""


def _of_search(row: Row) -> str:
    """A false mode is often a plateau, on which no surrogate does well."""
    if Flag.UNCONFIRMED not in flags_of(row) and not 0 < row.get("restarts", 0) <= _FEW_ASCENTS:
        return ""
    return f" The search may also have ended in a false mode. {search_remedy(row)}"


def faults(stats: xr.Dataset) -> Iterator[Finding]:
    count, proposals = np.maximum(stats["faults"].values, 0).sum(), stats["route"].size
    if count >= _FEWEST_FAULTS and count > _MOST_FAULTS * proposals:
        yield Finding(
            "failures",
            f"many proposals, {count / proposals:.0%}, failed or gave NaN or +inf, so the "
            "posterior is cut off there. Mend the likelihood there, or return -inf if those values "
            "are impossible.",
        )


def slow_mixing(stats: xr.Dataset, mixing: Mixing, row: Row) -> Iterator[Finding]:
    """Yield at most one finding on slow mixing, with the cause that the stats point to."""
    stay, fault = _longest_stay(stats), _surrogates_fault(stats)
    is_noisy = bool(np.any(stats.get("ada_noisy", False)))
    stuck = f"the chain is stuck: it rejected {stay:,} proposals in a row"
    if mixing.is_good and stay < _STUCK:
        if fault:
            yield Finding("surrogate", f"{fault}. {_RETRAIN}", ends_trust=False)
        return
    symptom = stuck if stay >= _STUCK else f"the chains have not mixed: {mixing}"
    if is_noisy and (stay >= _STUCK or row.get("noise_sd", 0) > NOISE_LIMITS[True]):
        cause = "most likely because noise made one estimate of the likelihood too high"
        yield Finding("noise", f"{symptom}, {cause}. {stats.attrs.get(NOISE_REMEDY) or LESS_NOISE}")
        return
    if CENTRED in stats.attrs and mixing.ess < _FUNNEL_ESS:
        yield Finding(
            "funnel",
            f"{symptom}. {stats.attrs[CENTRED]}, so the chains are probably caught in the neck of "
            "a funnel, where more draws do not help. Write it non-centred, as the scale times "
            "standard normal variables: for a random walk, sigma * pm.Normal(...).cumsum().",
        )
        return
    if not fault and not is_noisy and (excess := _log_weights(stats).max(initial=0)) > _UNDERRATED:
        fault = f"the surrogate underrates part of the posterior, by {excess:.0f} in log density"
    if not fault and (error := _column(stats, "surrogate_error")[-1]) > POOR_ERROR:
        fault = f"the surrogate is poor, with an error of {error:.1f} in training"
    if not fault and stay < _STUCK:
        yield Finding("mixing", f"{symptom}. Take more draws.")
        return
    yield Finding(
        "surrogate", f"{fault}, and " * bool(fault) + f"{symptom}. {_REFIT}{_of_search(row)}"
    )


def rough_surrogate(stats: xr.Dataset, mixing: Mixing, row: Row) -> Iterator[Finding]:
    """Tails are entered seldom then, and an ESS cannot show one that was never entered."""
    # Noise, or another step that moves the prior, would pass for the surrogate's error.
    if row.get("ada_noisy", True) or row.get("ada_prior") == PriorKind.PARTIAL:
        return
    weights, trained = _log_weights(stats), float(stats["surrogate_error"].max())
    is_emulator = (
        row.get("ada_solvers", 0) > 0 and len(recorded_points(stats, ORIGIN)[0]) <= MOST_INPUTS
    )
    low, high = np.quantile(weights, [0.16, 0.84]) if len(weights) >= _FEWEST_FOR_A_RATE else (0, 0)
    harm = "Such a run can miss a thin tail, and understate an sd."
    if is_emulator and trained > _UNLEARNT:
        text = f"training could not learn the solver, and left an error of {trained:.1f}. {harm}"
        yield Finding("surrogate", f"{text} {_SMOOTHER}{_of_search(row)}")
    elif (error := (high - low) / 2) > POOR_ERROR and mixing.ess < _AMPLE_ESS:
        cause = f"the surrogate is poor, with an error of {error:.1f} in log density"
        text = f"{_surrogates_fault(stats) or cause}, and {mixing}. {harm}"
        remedy = _RETRAIN if row.get("training_calls", 0) > 0 else _REFIT
        yield Finding("surrogate", f"{text} {remedy}{_of_search(row)}")


def missed_mass(stats: xr.Dataset, row: Row) -> Iterator[Finding]:
    # More modes would be the cause, and another step would move what is fitted.
    if Flag.MORE_MODES in flags_of(row) or row.get("ada_prior") == PriorKind.PARTIAL:
        return
    weights = _log_weights(stats)
    if not len(weights) or np.any(stats["ada_noisy"]) or weights.std() < _ACCURATE:
        return
    if (tail := heaviest_tail(stats)) and tail.mass > _MOST_IN_A_TAIL:
        yield Finding(
            "missed mass",
            f"the surrogate underrates the {('lower', 'upper')[tail.is_upper]} tail of "
            f"{tail.label}: a second fit to the run's calls puts {tail.mass:.0%} of the posterior "
            f"where 1% of the draws lie. {_AS_DECLARED if tail.is_bounded else _PLAIN_MOVES}"
            f"{_of_search(row)}",
        )


def shortcuts(stats: xr.Dataset) -> Iterator[Finding]:
    bound = error_bound(stats)
    is_whole = bool((np.diff(stats["draw"]) == 1).all())  # Thinning takes the checks away.
    if (is_whole and bound > _LARGEST_ERROR_BOUND) or error_bound(
        stats, errors=-2
    ) > _LARGEST_SHIFT:
        yield Finding(
            "check",
            f"the decisions that it made without a call may have shifted a mean by {bound:.1f} "
            "sds, as its checks show. Use ada.DA(), which is exact.",
        )


def remarks(stats: xr.Dataset, row: Row) -> Iterator[Finding]:
    if Flag.SIMULATOR in flags_of(row):
        yield Finding(
            "simulator",
            "the result is approximate, since a pm.Simulator has no likelihood. The draws are of "
            "the posterior under its kernel on the summary statistics, which a larger epsilon "
            "widens. Run again with a smaller epsilon to see that bias. Its noise also makes the "
            "tails slow to fill, so take draws until the ESS is in the thousands.",
            ends_trust=False,
        )
    is_default = Flag.PUBLISHED not in flags_of(row) and not np.any(stats.get("has_outputs", False))
    if is_default and np.all(stats["ada_sampler"] == SAMPLERS.index("ADA")):
        share = float(stats["likelihood_calls"].mean())
        if share > _FEW_SAVED and stats["route"].size >= _FEWEST_FOR_A_RATE:
            yield Finding(
                "saving",
                f"it saved few calls: it made {share:.2f} for each draw, because its surrogate "
                "did not stand in for the likelihood. It does so only if it is known to be "
                "accurate, and never beside another step. ada.DA() costs little more, and is "
                "exact.",
                ends_trust=False,
            )
