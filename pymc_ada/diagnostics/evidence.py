"""The log marginal likelihood of a model, from a run that has sampled it."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ada.arguments import whole_number
from pymc_ada.compat import arviz, group
from pymc_ada.diagnostics.evaluated_run import EvaluatedRun, flat
from pymc_ada.diagnostics.evidence_estimates import Factor, HalfEstimate, stand_in_error
from pymc_ada.diagnostics.fresh_calls import priors_and_logliks
from pymc_ada.diagnostics.reference_density import ReferenceDensity, partition_of_draws
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.evaluation.sharing import key_of
from pymc_ada.judging.findings import findings_of
from pymc_ada.model.normalisation import PriorKind
from pymc_ada.model.target import Target
from pymc_ada.results.reading import own_stats
from pymc_ada.reuse.matching import reopen
from pymc_ada.reuse.recorded import read_run

_log = logging.getLogger("pymc.ada")
_LEAST_BUDGET = 50  # Each half needs enough calls to measure their spread.
_CHANCE = 4.0  # In standard errors. Two estimates that are further apart disagree.
_LARGEST_ERROR = 0.15  # Beyond it, the standard error is itself too uncertain.
_LARGEST_R_HAT = 1.1  # The customary limit for chains that have mixed.
_MORE_CALLS = "Pass budget=, or a larger one, to spend calls on it."
_REFUSALS = {
    PriorKind.IMPROPER: "has an improper prior, such as pm.Flat or pm.HalfFlat, so it has no "
    "evidence. Give every variable a proper prior, and sample again",
    PriorKind.PARTIAL: "left some variables to another method, and the evidence needs a step that "
    "sampled them all. List every variable in the step's vars=, and sample again",
}
_DOUBTS = {
    PriorKind.TRANSFORMED: "a variable has a transform, such as an ordered or a circular one, "
    "under which its prior need not integrate to 1. Correct for that constant, or write the prior "
    "without the transform",
    PriorKind.UNKNOWN: "the prior is not known to integrate to 1. PyMC leaves a constant out of "
    "some, such as CAR and LKJ, a censored or hurdle prior has mass that no chain can reach, and a "
    "scale that can be negative loses mass. Correct for the constant, or write the prior with "
    "ordinary distributions whose parameters are always valid",
    None: "the run's format does not say whether its prior integrates to 1. Pass its model as "
    "model=",
}
_FIRST_TO_KNOW_ITS_PRIOR = 6  # The format. Earlier ones took any unlisted prior to be proper.


@dataclass(frozen=True, repr=False)
class Evidence:
    """What `evidence` found.

    Attributes
    ----------
    log_evidence : float
        The natural logarithm of the marginal likelihood.
    standard_error : float
        Its Monte Carlo error.
    is_trusted : bool
        Whether all checks passed. None can show a part of the posterior that the run missed.
    reason : str
        If it is not trusted, why, and what to do.
    calls : int
        The new likelihood calls that were spent.
    """

    log_evidence: float
    standard_error: float
    is_trusted: bool
    reason: str
    calls: int

    def __repr__(self) -> str:
        text = (
            f"Log evidence {self.log_evidence:.3f} with standard error {self.standard_error:.3f}."
        )
        return text if self.is_trusted else f"{text} {self.reason}"


class _Posterior:
    """The log posterior at new points, and a count of the calls."""

    def __init__(self, target: Target, run: RecordedRun, executor: Any, rng: Any) -> None:
        self._target, self._settings, self.calls = target, (rng, executor, run._particles), 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        log_priors, logliks = priors_and_logliks(self._target, points, *self._settings)
        self.calls += int((log_priors > -np.inf).sum())
        return log_priors + logliks


def _log_priors(run: RecordedRun, stats: xr.Dataset, target: Target | None) -> np.ndarray:
    """Return the log prior at the proposals, which a run in an older format has not recorded."""
    recorded = np.ravel(stats.get("proposal_log_prior", np.full(len(run.loglik), np.nan)))
    if target is None:
        return recorded
    now = np.array(list(map(target.prior, run.proposals)))
    is_known = np.isfinite(recorded) & (np.isfinite(now) | ~np.isnan(run.loglik))
    if not np.allclose(now[is_known], recorded[is_known], atol=1e-6):
        raise ValueError("result= was sampled with other priors: pass its own model as model=.")
    return now


def _check_same_likelihood(target: Target, run: RecordedRun, posterior: _Posterior) -> None:
    for k in np.flatnonzero(np.isfinite(run.loglik))[:1]:
        now = posterior(run.proposals[k : k + 1])[0] - target.prior(run.proposals[k])
        if not math.isclose(now, run.loglik[k], rel_tol=1e-6, abs_tol=1e-3):
            raise ValueError(
                f"result= has the log-likelihood {run.loglik[k]:.3f} where the model has "
                f"{now:.3f}: pass its own model as model=."
            )


def _ratio(half: HalfEstimate, run: EvaluatedRun, is_exact: bool, is_noisy: bool) -> Factor:
    """The mean ratio of the posterior to the reference, from what the run has recorded."""
    drops_estimates = is_noisy and not is_exact and not run.is_stand_in.any()
    if drops_estimates or not half.knows_draws:  # So its draws are not of a known density.
        return half.from_proposals(is_noisy)
    error = stand_in_error(run)  # Both halves share it, so averaging them must not shrink it.
    ratio = half.from_draws(is_noisy).times(error._replace(variance=2 * error.variance))
    if is_noisy and is_exact:  # A chain that sticks has few estimates, but all proposals have one.
        return min(ratio, half.from_proposals(is_noisy), key=lambda f: (bool(f.flaw), f.variance))
    return ratio


def _better(free: Factor, paid: Factor) -> Factor:
    """Average two estimates by their precisions, unless the one from the run cannot be trusted."""
    total = free.variance + paid.variance
    if paid.flaw and not free.flaw:
        return free
    if free.flaw or not abs(free.log - paid.log) < _CHANCE * math.sqrt(total):
        return paid
    share = free.variance / total
    return Factor(free.log + share * (paid.log - free.log), share * paid.variance)


def _average(first: Factor, second: Factor) -> Factor:
    both = first.times(second)
    flaw = "the two halves of the run disagree"
    flaw *= bool(abs(first.log - second.log) > _CHANCE * math.sqrt(both.variance))
    if math.sqrt(both.variance) / 2 > _LARGEST_ERROR:
        flaw = "its error is too large to be measured"
    return Factor(both.log / 2, both.variance / 4, both.flaw or flaw)


def _halves(run: EvaluatedRun, modes: int, rng: np.random.Generator) -> list[HalfEstimate]:
    """A surrogate is judged only on evaluations that it has not seen."""
    middle, draws = run.held.shape[1] // 2, flat(run.draws)
    parts, estimates = [run.part(slice(middle)), run.part(slice(middle, None))], []
    has_moved = middle > 3 and draws.std(0).min() > 0
    partition = partition_of_draws(draws, modes) if has_moved else None
    for fitted, judged in (parts, parts[::-1]):
        known = np.isfinite(fitted.decided_by)
        points, values = fitted.proposals[known], fitted.decided_by[known]
        if not (
            partition
            and len(values)
            and (reference := ReferenceDensity(partition, flat(fitted.draws), points, values))
        ):
            raise ValueError("result= has too few distinct draws for the evidence: take more.")
        estimates.append(HalfEstimate(judged, reference, rng))
    return estimates


def _reason(run: EvaluatedRun, kind: PriorKind | None, flaw: str, result: Any) -> str:
    if kind in _DOUBTS:
        return f"It cannot be trusted, because {_DOUBTS[kind]}."
    findings = findings_of(result) if group(result, "posterior") is not None else []
    for finding in (finding for finding in findings if finding.ends_trust):
        return f"It cannot be trusted, because the run cannot. {finding.text}"
    middle = run.draws.shape[1] // 2
    axes = np.moveaxis(np.vstack([run.draws[:, :middle], run.draws[:, -middle:]]), -1, 0)
    if any(float(arviz().rhat(axis)) > _LARGEST_R_HAT for axis in axes):
        return "It cannot be trusted, because the chains have not mixed. Take more draws."
    return flaw and f"It cannot be trusted, because {flaw}. {_MORE_CALLS}"


def _kind_in_context(result: Any, expensive: Any) -> PriorKind | None:
    """Return the kind of the prior, or None unless the run's own model is in context."""
    try:
        return reopen(result, None, expensive)[0].prior_kind
    except (TypeError, ValueError):
        return None


def evidence(
    result: Any,
    *,
    budget: int = 0,
    model: pm.Model | None = None,
    expensive: Any = None,
    executor: Any = None,
    random_seed: Any = None,
) -> Evidence:
    """Estimate the log marginal likelihood from the evaluations that a run has already made.

    The difference between two models' values is the log of their Bayes factor. The likelihood must
    include every constant in which the models differ, and a Potential counts as part of it.

    Parameters
    ----------
    result : DataTree or InferenceData
        What `pm.sample` returned, with a step of this package that sampled every variable.
    budget : int
        The most new likelihood calls to spend, on a smaller error or an estimate that can be
        trusted. Either 0, or at least 50.
    model : pymc.Model, optional
        Needed only with a `budget`, or for a run in an older format. By default that in context.
    expensive : list of str or variables, optional
        The same as was given to the step.
    executor : Executor, Dask client or str, optional
        Workers for the new calls, as for the steps.
    random_seed : int or numpy.random.Generator, optional
        By default, the same result always gives the same estimate.

    Returns
    -------
    Evidence
        With `log_evidence`, `standard_error`, `is_trusted`, `reason` and `calls`.
    """
    stats = own_stats(result)
    budget = 0 if budget == 0 else whole_number("budget", budget, _LEAST_BUDGET)
    target, is_old = None, "ada_prior" not in stats or stats["proposal_log_prior"].isnull().all()
    knows_prior = int(stats["ada_format"].max()) >= _FIRST_TO_KNOW_ITS_PRIOR
    kind: PriorKind | None
    if budget or is_old or (model is not None and not knows_prior):
        target, recorded = reopen(result, model, expensive)
        kind, is_noisy = target.prior_kind, target.split.likelihood().noisy
    else:
        recorded = read_run(result)
        kind, is_noisy = PriorKind(int(stats["ada_prior"].max())), bool(stats["ada_noisy"].any())
        if kind is PriorKind.PROPER and not knows_prior:
            kind = _kind_in_context(result, expensive)
    if kind in _REFUSALS:
        raise ValueError(f"result= {_REFUSALS[kind]}.")
    run = EvaluatedRun.of(recorded, stats, _log_priors(recorded, stats, target))
    rng = np.random.default_rng(
        key_of(run.draws[0, -1].tolist()) if random_seed is None else random_seed
    )
    posterior = _Posterior(target, recorded, executor, rng) if target and budget else None
    if target and posterior and not is_noisy:
        _check_same_likelihood(target, recorded, posterior)
        budget -= posterior.calls

    is_exact, factors = bool(stats["ada_exact"].all()), []
    for half in _halves(run, max(int(np.max(stats.get("modes", 1))), 1), rng):
        factors.append(half.scale(is_exact).times(_ratio(half, run, is_exact, is_noisy)))
        if posterior:
            factors[-1] = _better(factors[-1], half.from_calls(posterior, budget // 2, rng))
    value, variance, flaw = _average(*factors)
    reason = _reason(run, kind, flaw, result)
    found = Evidence(
        value, math.sqrt(variance), not reason, reason, posterior.calls if posterior else 0
    )
    if reason:
        _log.warning(repr(found))
    return found
