"""What a step records for each draw. docs/results.md describes the format."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.stats.convergence import SamplerWarning

from pymc_ada.compat import group
from pymc_ada.evaluation.checkpoint_format import StoredDraw, is_same_point
from pymc_ada.evaluation.data_identity import SKETCH_SIZE
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.likelihood import most_particles, particles_of
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.model.target import Target
from pymc_ada.steps.condition import Flag
from pymc_ada.tuning.trained import Trained
from pymc_ada.tuning.tuner import Sampler

FORMAT_VERSION = 10
SAMPLERS = ("PMCMC", "MCWM", "DA", "ADA")  # Positions are stored in results.
UNKNOWN = -1  # For a whole number; any other unknown stat is NaN.
PROPOSAL, ORIGIN, RESTART = "proposal:", "origin:", "restart:"
TERM_LOGLIK, TERM_PARTICLES = "loglik:", "particles:"
SKETCH = [f"data_sketch:{k}" for k in range(SKETCH_SIZE)]
_STEP_PREFIX = re.compile(r"^sampler_\d+__")
_COUNTS = {"likelihood_calls", "discarded_calls", "faults", "calls_so_far", "training_calls"}
_COUNTS |= {"route", "case", "ada_format", "ada_sampler", "stage", "restarts", "modes", "particles"}
_COUNTS |= {"faults_so_far", "ada_prior", "ada_flags", "best_ends", "lone_ends", "ada_solvers"}
_COUNTS |= {"search_calls"}
_NUMBERS = (
    "accepted acceptance_so_far proposal_loglik compared_loglik surrogate_loglik seconds "
    "seconds_so_far data_fingerprint surrogate_error restart_log_posterior proposal_log_prior "
    "surrogate_log_density is_outside noise_sd surrogate_divergences irreproducibility "
    "failure_distance misfit penalty is_emulated"
)


def point_stats(prefix: str, labels: Sequence[str]) -> list[str]:
    return [prefix + saveable(label) for label in labels]


def _term_stats(target: Target) -> tuple[list[str], list[str]]:
    """The names for each term's value and for its particles, if there are several terms."""
    likelihood = target.split.likelihood()
    names = [term.name for term in likelihood.terms] if len(likelihood.terms) > 1 else []
    tuned = names if likelihood.particle_work else []
    return point_stats(TERM_LOGLIK, names), point_stats(TERM_PARTICLES, tuned)


def declared(target: Target) -> dict[str, tuple[Any, Any]]:
    """One scalar for each component of a point: PyMC's default backend takes no vectors."""
    labels, (logliks, particles) = target.labels, _term_stats(target)
    points = [name for kind in (PROPOSAL, ORIGIN, RESTART) for name in point_stats(kind, labels)]
    numbers = [*_NUMBERS.split(), *SKETCH, *points, *logliks]
    return {
        **{name: (np.int64, []) for name in [*sorted(_COUNTS), *particles]},
        **{name: (np.float64, []) for name in numbers},
        "ada_exact": (bool, []),
        "ada_noisy": (bool, []),
        "has_outputs": (bool, []),
        "warning": (SamplerWarning, None),
    }


class ChainStats:
    """The stats of one chain's draws: those of each, and the running totals."""

    def __init__(
        self, sampler: Sampler, target: Target, evaluator: Evaluator, training_calls: int
    ) -> None:
        self._evaluator = evaluator
        self._proposal, self._origin = (point_stats(p, target.labels) for p in (PROPOSAL, ORIGIN))
        self._points = self._proposal + self._origin
        self._restart = ["restart_log_posterior", *point_stats(RESTART, target.labels)]
        self._logliks, self._particles = _term_stats(target)
        self._is_tuned = [bool(term.particle_work) for term in target.split.likelihood().terms]
        self._no_restart = dict.fromkeys(self._restart, math.nan)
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
        self._unknown = {
            name: UNKNOWN if kind is np.int64 else math.nan
            for name, (kind, _) in declared(target).items()
            if name not in (*self.constants, "warning", "has_outputs")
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

    def _restart_at(self, trained: Trained, tuning: bool) -> dict[str, float]:
        """Stats are the only way out of a chain's process, so kept draw k tells of restart k."""
        if tuning or self._draws >= len(trained.restarts):
            return self._no_restart
        point, log_posterior = trained.restarts[self._draws]
        return dict(zip(self._restart, [log_posterior, *point.tolist()]))

    def _by_term(self, transition: Transition) -> dict[str, float]:
        stats = dict(zip(self._logliks, transition.terms or itertools.repeat(math.nan)))
        for k, name in enumerate(self._particles):
            stats[name] = particles_of(k, self._evaluator.particles) * self._is_tuned[k]
        return stats

    def of(
        self, transition: Transition, trained: Trained, tuning: bool, seconds: float
    ) -> dict[str, Any]:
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
            **self._restart_at(trained, tuning),
            **dict(zip(self._points, proposal.point.tolist() + transition.origin.tolist())),
        }

    def of_stored(
        self, draw: StoredDraw, origin: np.ndarray, replayed: dict[str, Any]
    ) -> dict[str, Any]:
        """What the file holds comes first, and then what replaying or the draws themselves tell."""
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
        """Of an iteration that only fills the trace."""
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


def sample_stats(result: Any) -> xr.Dataset | None:
    """As the default backend names them. A ZarrTrace puts the step's number before each name."""
    stats = group(result, "sample_stats")
    if stats is None:
        return None
    by_name: dict[str, list[xr.DataArray]] = {}
    for name, values in stats.items():
        by_name.setdefault(_STEP_PREFIX.sub("", str(name)), []).append(values)
    if set(by_name) == set(stats):
        return stats
    merged = {
        name: each[0]
        if len(each) == 1
        else xr.concat(each, f"{name}_step").transpose(..., f"{name}_step")
        for name, each in by_name.items()
        if name != "warning"
    }
    return xr.Dataset(merged, attrs=stats.attrs).compute()


def is_exact(stats: xr.Dataset) -> bool:
    """Whether the sampler is, and its likelihood is the model's own."""
    flags = np.maximum(np.asarray(stats.get("ada_flags", 0)), 0).astype(int)
    return bool(stats["ada_exact"].all() and not (flags & Flag.SIMULATOR).any())


def label_result(result: Any) -> None:
    """Say in a result's attributes which sampler made it, and whether that is exact."""
    stats = sample_stats(result)
    if stats is None or "ada_sampler" not in stats or not stats["ada_sampler"].size:
        return
    names = dict(enumerate(SAMPLERS))
    attrs = {
        "ada_sampler": " + ".join(names.get(k, "other") for k in np.unique(stats["ada_sampler"])),
        "ada_inference": "exact" if is_exact(stats) else "approximate",
    }
    if "is_emulated" in stats and (stats["is_emulated"] == 1).any():
        attrs["ada_solver_results"] = "emulated"
    if "misfit" in (own := result["sample_stats"]) and own["misfit"].ndim == 2:
        own["misfit"].values[:] = own["misfit"].values[:1]  # So that any choice of chains has it.
    for holder in (result, result["posterior"], result["sample_stats"]):
        holder.attrs.update(attrs)
