"""What a step records for each draw. docs/results.md describes the format."""

import itertools
import math
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning

from pymc_ada.evaluation.checkpoint_format import StoredDraw, is_same_point
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.likelihood import most_particles, particles_of
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.model.target import Target
from pymc_ada.recording.payload import PAYLOAD
from pymc_ada.results.format import (
    FORMAT_VERSION,
    ORIGIN,
    PROPOSAL,
    SAMPLERS,
    SKETCH,
    TERM_LOGLIK,
    TERM_PARTICLES,
    UNKNOWN,
    Flag,
    point_stats,
    restart_stats,
)
from pymc_ada.tuning.trained import Trained
from pymc_ada.tuning.tuner import Sampler

_COUNTS = {"likelihood_calls", "discarded_calls", "faults", "calls_so_far", "training_calls"}
_COUNTS |= {"route", "case", "ada_format", "ada_sampler", "stage", "restarts", "modes", "particles"}
_COUNTS |= {"faults_so_far", "ada_prior", "ada_flags", "best_ends", "lone_ends", "ada_solvers"}
_COUNTS |= {"search_calls"}
_NUMBERS = (
    "accepted acceptance_so_far proposal_loglik compared_loglik surrogate_loglik seconds "
    "seconds_so_far data_fingerprint surrogate_error proposal_log_prior "
    "surrogate_log_density is_outside noise_sd surrogate_divergences irreproducibility "
    "failure_distance misfit penalty is_emulated"
)


def _term_stats(target: Target) -> tuple[list[str], list[str]]:
    """The names for each term's value and for its particles, if there are several terms."""
    likelihood = target.split.likelihood()
    names = [term.name for term in likelihood.terms] if len(likelihood.terms) > 1 else []
    tuned = names if likelihood.particle_work else []
    return point_stats(TERM_LOGLIK, names), point_stats(TERM_PARTICLES, tuned)


def declared(target: Target) -> dict[str, tuple[Any, Any]]:
    """Give each stat's type and shape. Points are split, as PyMC's trace takes no vectors."""
    labels, (logliks, particles) = target.labels, _term_stats(target)
    points = [name for kind in (PROPOSAL, ORIGIN) for name in point_stats(kind, labels)]
    numbers = [*_NUMBERS.split(), *SKETCH, *points, *restart_stats(labels), *logliks]
    return {
        **{name: (np.int64, []) for name in [*sorted(_COUNTS), *particles]},
        **{name: (np.float64, []) for name in numbers},
        "ada_exact": (bool, []),
        "ada_noisy": (bool, []),
        "has_outputs": (bool, []),
        "warning": (SamplerWarning, None),
        PAYLOAD: (object, None),
    }


class ChainStats:
    """The stats of one chain's draws: those of each, and the running totals."""

    def __init__(
        self, sampler: Sampler, target: Target, evaluator: Evaluator, training_calls: int
    ) -> None:
        self._evaluator = evaluator
        self._proposal, self._origin = (point_stats(p, target.labels) for p in (PROPOSAL, ORIGIN))
        self._points = self._proposal + self._origin
        self._logliks, self._particles = _term_stats(target)
        self._is_tuned = [bool(term.particle_work) for term in target.split.likelihood().terms]
        data = target.split.data_identity()
        self.constants = {
            "ada_format": FORMAT_VERSION,
            "ada_sampler": SAMPLERS.index(sampler.name) if sampler.name in SAMPLERS else UNKNOWN,
            "training_calls": training_calls,
            "ada_exact": sampler.exact,
            "ada_noisy": evaluator.noisy,
            "ada_prior": int(target.prior_kind),
            "ada_solvers": len(target.split.cut.blocks) if target.split.cut else 0,
            "data_fingerprint": data.digest,
            **dict(zip(SKETCH, data.sketch)),
        }
        others = {*self.constants, *restart_stats(target.labels), "warning", "has_outputs", PAYLOAD}
        self._unknown = {
            name: UNKNOWN if kind is np.int64 else math.nan
            for name, (kind, _) in declared(target).items()
            if name not in others
        }
        self._counted = (0, 0, 0)
        self._calls, self._faults, self._seconds = 0, 0, 0.0
        self.restart_acceptance()

    def restart_acceptance(self) -> None:
        self._accepted, self._draws = 0.0, 0

    def add_overhead(self, seconds: float) -> None:
        self._seconds += seconds

    def _new_counts(self) -> list[int]:
        evaluator, before = self._evaluator, self._counted
        self._counted = now = evaluator.calls, evaluator.discarded, evaluator.faults
        return [now[0] - before[0], now[1] - before[1], now[2] - before[2]]

    def _by_term(self, transition: Transition) -> dict[str, float]:
        stats = dict(zip(self._logliks, transition.terms or itertools.repeat(math.nan)))
        for k, name in enumerate(self._particles):
            stats[name] = particles_of(k, self._evaluator.particles) * self._is_tuned[k]
        return stats

    def of(self, transition: Transition, trained: Trained, seconds: float) -> dict[str, Any]:
        """Return the stats of an iteration that the chain has just made."""
        proposal, (calls, discarded, faults) = transition.proposal, self._new_counts()
        return {
            "accepted": float(transition.accepted),
            "route": int(proposal.route),
            "case": proposal.case,
            "proposal_loglik": transition.loglik,
            "proposal_log_prior": transition.log_prior,
            "compared_loglik": transition.compared,
            "surrogate_loglik": proposal.surrogate,
            "likelihood_calls": calls,
            "discarded_calls": discarded,
            "faults": faults,
            "seconds": seconds,
            "stage": int(trained.status.stage),
            "surrogate_error": trained.status.error,
            "search_calls": trained.status.searched.calls,
            "restarts": trained.status.searched.ascents,
            "particles": most_particles(self._evaluator.particles),
            "modes": trained.status.searched.modes,
            **self._by_term(transition),
            **dict(zip(self._points, proposal.point.tolist() + transition.origin.tolist())),
        }

    def of_stored(
        self, draw: StoredDraw, origin: np.ndarray, replayed: dict[str, Any]
    ) -> dict[str, Any]:
        """Return a checkpoint's stats of a draw, completed by any replay and by its points."""
        self._new_counts()  # An attempt to replay that failed has cost no call.
        stats = self._unknown | dict(zip(self._origin, origin.tolist()))
        stats["accepted"] = float(not is_same_point(draw.point, origin))
        if draw.proposal is not None:
            stats |= dict(zip(self._proposal, draw.proposal.point.tolist()))
            value = draw.proposal.value
            stats["proposal_loglik"] = value if value < math.inf else math.nan
        stats |= replayed | {name: value for name, value in draw.stats.items() if name in stats}
        return stats | {
            name: int(stats[name]) for name in (*_COUNTS, *self._particles) if name in stats
        }

    def beyond_cap(self) -> dict[str, Any]:
        """Return the stats of an iteration past `max_calls`, which only fills the trace."""
        calls, discarded, faults = self._new_counts()
        counts = {"likelihood_calls": calls, "discarded_calls": discarded, "faults": faults}
        return self._unknown | counts | {"accepted": 0.0, "ada_flags": int(Flag.BEYOND_CAP)}

    def with_totals(self, stats: dict[str, Any]) -> dict[str, Any]:
        self._calls += stats["likelihood_calls"] + max(stats["discarded_calls"], 0)
        stats["faults_so_far"] = self._faults = self._faults + max(stats["faults"], 0)
        self._accepted, self._draws = self._accepted + stats["accepted"], self._draws + 1
        if stats.get("seconds_so_far", math.nan) >= 0:  # Stored, with the time of the fits.
            self._seconds = stats["seconds_so_far"]
        elif stats["seconds"] >= 0:
            self._seconds += stats["seconds"]
        # Calls in flight count at once, since the chain may end before it uses or drops them.
        stats["calls_so_far"] = self._calls + self._evaluator.started
        stats["seconds_so_far"] = self._seconds
        stats["acceptance_so_far"] = self._accepted / self._draws
        return stats
