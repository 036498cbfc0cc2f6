"""What a chain records of its own condition, so that its result alone can be diagnosed."""

import math
from typing import Any

from pymc_ada.evaluation.evaluator import Failure
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.evaluation.seeds import Stream
from pymc_ada.judging.failures import failure_in_bulk, likely_failures, out_of_range
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.model.target import Target
from pymc_ada.results.format import (
    CENTRED,
    FAILED_CHECK,
    NEAREST_FAILURE,
    NOISE_REMEDY,
    OUT_OF_RANGE,
    SHORTAGE,
    Flag,
)
from pymc_ada.tuning.trained import Searched, Trained
from pymc_ada.tuning.tuner import Sampler

_UPDATE_EVERY = 25  # Draws; an update costs about as much as a draw on a cheap likelihood.
NOISE_LIMITS = {True: 1.8, False: 1.3}  # For an exact sampler, and for an approximate one.


class Condition:
    """Measures one chain's warning signs.

    Only the first chain `judges_fit`, as that costs a call.
    """

    def __init__(
        self,
        sampler: Sampler,
        chain: Chain,
        target: Target,
        judges_fit: bool,
        training: RecordedRun | None,
    ) -> None:
        self._training = training
        self._sampler, self._chain, self._target = sampler, chain, target
        self._judges_fit = judges_fit and bool(target.misfit)
        self._draws = self._judged_failures = 0
        self._likely_failures: list[Failure] = []
        self._slow: dict[str, Any] = dict.fromkeys(
            ("failure_distance", "misfit", "penalty"), math.nan
        )
        self._notes = {NOISE_REMEDY: chain.evaluator.noise_remedy}
        self._notes |= {CENTRED: target.prior.centred} if target.prior.centred else {}
        self._has_simulator = any(term.is_simulator for term in target.split.likelihood().terms)
        self._searched: Searched | None = None  # At the latest update.
        self._has_news = True

    def new_notes(self) -> dict[str, str] | None:
        """Return all notes, if they or the flags have changed."""
        has_news, self._has_news = self._has_news, False
        return dict(self._notes) if has_news else None

    def _flags(self, trained: Trained) -> Flag:
        caveats, sampler, stop = trained.caveats, self._sampler, trained.caveats.stop
        searched = trained.status.searched
        conditions = {
            Flag.BUDGET_SPENT: stop and stop.by_budget,
            Flag.TUNING_ENDED: stop and not (stop.by_budget or stop.by_cap),
            Flag.TRAINING_CAPPED: stop and stop.by_cap,
            Flag.NO_MODE: stop and stop.in_search,
            Flag.NO_SURROGATE: not trained.fits,
            Flag.SEARCH_CUT: searched.is_cut,
            Flag.MORE_MODES: searched.has_more_modes,
            Flag.START_UNEXPLORED: caveats.is_start_unexplored,
            Flag.UNCONFIRMED: not searched.agreement.is_confirmed,
            Flag.TOO_NOISY: self._chain.noise.is_surely_above(NOISE_LIMITS[sampler.exact]),
            Flag.NO_COUNT_IS_ENOUGH: caveats.noise_at_most_particles,
            Flag.FAILED_CHECK: caveats.failed_check,
            Flag.REFRESHES: sampler.refresh,
            Flag.PUBLISHED: sampler.is_published,
            Flag.FLAGGED_TRAINING: self._training and self._training._is_search_doubted,
            Flag.SIMULATOR: self._has_simulator,
            Flag.OUT_OF_RANGE: OUT_OF_RANGE in self._notes,
        }
        return Flag(sum(flag for flag, holds in conditions.items() if holds))

    def _update(self, trained: Trained, tuning: bool) -> None:
        caveats, evaluator, flags = trained.caveats, self._chain.evaluator, self._flags(trained)
        self._searched = trained.status.searched
        self._has_news |= flags != self._slow.get("ada_flags")
        self._slow |= {
            "ada_flags": int(flags),
            "best_ends": trained.status.searched.agreement.best_ends,
            "lone_ends": trained.status.searched.agreement.lone_ends,
            "noise_sd": caveats.noise_at_most_particles or self._chain.noise.sd,
            "surrogate_divergences": caveats.divergences,
            "irreproducibility": caveats.irreproducibility,
        }
        texts = {SHORTAGE: caveats.shortage, FAILED_CHECK: caveats.failed_check}
        self._notes |= {name: text for name, text in texts.items() if text}
        new = evaluator.cut_off[self._judged_failures :]
        if new and not tuning and NEAREST_FAILURE not in self._notes:
            self._judged_failures += len(new)
            self._likely_failures += likely_failures(new, trained)
            if found := failure_in_bulk(self._likely_failures, trained):
                self._notes[NEAREST_FAILURE] = evaluator.explain(found[0])
                self._slow["failure_distance"], self._has_news = found[1], True

    def _judge_fit(self) -> None:
        chain, self._has_news = self._chain, True
        chain.evaluator.cap.spend(1)
        point, rng = self._target.point_of(chain.point), chain.rng(Stream.MISFIT)
        self._slow["misfit"] = self._target.misfit(point, rng)
        chain.evaluator.calls += 1

    def _of_surrogate(self, transition: Transition, trained: Trained) -> dict[str, float]:
        posteriors = [fit.posterior for fit in trained.fits]
        proposal, density = transition.proposal, transition.proposal.log_density
        if not posteriors:
            return {"surrogate_log_density": math.nan, "is_outside": math.nan}
        if proposal.route is Route.METROPOLIS and transition.called:
            density = max(posterior.at_each(proposal.point[None])[0, 0] for posterior in posteriors)
        is_outside = all(posterior.is_outside(self._chain.point) for posterior in posteriors)
        return {"surrogate_log_density": density, "is_outside": float(is_outside)}

    def of(
        self, transition: Transition, trained: Trained, tuning: bool, is_new: bool
    ) -> dict[str, Any]:
        """The stats of one draw. One that is not new has come from a checkpoint."""
        self._draws += not tuning
        if self._draws == 1 and (text := out_of_range(trained, self._target)):
            self._notes[OUT_OF_RANGE] = text
        has_failed = trained.caveats.failed_check and FAILED_CHECK not in self._notes
        has_changed = has_failed or trained.status.searched != self._searched
        if self._draws % _UPDATE_EVERY == 1 or has_changed:
            self._update(trained, tuning)
        if tuning:
            return self._slow | {"surrogate_log_density": math.nan, "is_outside": math.nan}
        if self._draws == 1:
            self._slow["penalty"] = trained.evaluations.penalty
            if self._judges_fit and is_new and self._chain.evaluator.cap.left > 0:
                self._judge_fit()
        return self._slow | self._of_surrogate(transition, trained)
