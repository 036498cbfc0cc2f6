"""Making sure that a checkpoint belongs to the run that is about to use it."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_ada.evaluation import checkpoint_format
from pymc_ada.evaluation.chain_store import ChainStore
from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.evaluation.checkpoint_format import StoredEvaluation
from pymc_ada.evaluation.environment import environment
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.likelihood import Estimate, Likelihood
from pymc_ada.evaluation.outputs import Outputs
from pymc_ada.model.target import Target

_NEW_FILE = "Undo the change, or choose another path"
_AS_TRAINING = f"{_NEW_FILE} and pass this one as training="
# Between two log-likelihoods. An adaptive solver can turn a last digit into its own tolerance.
_SAME_MACHINE_TOLERANCE, _OTHER_MACHINE_TOLERANCE = 1e-5, 1e-3
_NOISY_CHECKS = 12  # Stored calls, which show a shift of about two sds of the noise.
_CHANCE = 4.5  # In standard errors; a larger shift is a change of model.
_WIDER_NOISE = 4.0  # Gaps beyond this multiple of the present noise are not noise.


def _same(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-9, equal_nan=True))


def _agree(a: float, b: float, tolerance: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-9, abs_tol=tolerance)


class CheckpointMatch:
    """All checks but those of the seed and the start are made when the step is, and write nothing.

    `options` are the step's, and `defaults` the values that mean that the user chose none.
    """

    def __init__(
        self, path: Any, target: Target, options: Mapping[str, Any], defaults: Mapping[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint={path!r} is not allowed: pass the path of a file.")
        self.checkpoint, self._target, self._defaults = Checkpoint(path), target, dict(defaults)
        self._options = {
            name: value if isinstance(value, str | int | float | None) else type(value).__name__
            for name, value in options.items()
        }
        self._known: dict[bytes, Estimate] = {}
        self.outputs: Outputs | None = None  # Of a stored call that was made again.
        file = self.checkpoint.path
        if file.is_dir() or not file.parent.is_dir():
            raise self.checkpoint.refuse("it must name a file in a folder that exists")
        if not os.access(file.parent, os.W_OK) or (file.exists() and not os.access(file, os.W_OK)):
            raise self.checkpoint.refuse("it is read-only. Choose a place where you may write")
        try:
            if file.exists() and (stored := self.checkpoint.description()):
                self.checkpoint.check_integrity()
                self._compare(stored)
                with self.checkpoint.reading() as db:
                    calls = [c for c in checkpoint_format.evaluations(db) if c.value < math.inf]
                self._check_likelihood(stored, [c for c in calls if math.isfinite(c.value)])
                if not target.split.likelihood().noisy:
                    self._known = {
                        c.point.tobytes(): Estimate(c.value, terms=c.terms) for c in calls
                    }
        finally:
            self.checkpoint.close()
            end_idle_processes()

    def _description(self) -> dict[str, Any]:
        target, terms = self._target, self._target.split.likelihood().terms
        probe = target.centre + 0.1 * np.sin(np.arange(1, len(target.centre) + 1))
        return {
            "variables": target.labels,
            "data": target.split.fingerprint(),
            "terms": [dict(term.options) for term in terms],
            "term_names": [term.name for term in terms],
            "streams": [term.stream for term in terms],
            "sampler": self._options,
            "defaults": self._defaults | {k: v for t in terms for k, v in t.defaults.items()},
            "definitions": target.split.definitions(),
            "environment": environment(),
            "probe": probe.tolist(),
            "probe_values": {name: value.tolist() for name, value in target.natural(probe).items()},
            "probe_prior": target(probe),
        }

    def _compare(self, stored: dict[str, Any]) -> None:
        now, refuse = self._description(), self.checkpoint.refuse
        if stored["variables"] != now["variables"]:
            raise refuse(
                f"it was made for a model with the variables {stored['variables']}, not "
                f"{now['variables']}. {_NEW_FILE}"
            )
        if stored["data"] != now["data"] or len(stored["terms"]) != len(now["terms"]):
            raise refuse(f"it was made with other data. {_NEW_FILE}")
        names = stored.get("term_names", [])
        if names != now["term_names"] and sorted(names) == sorted(now["term_names"]):
            raise refuse(f"its terms were declared in another order, {names}. {_AS_TRAINING}")
        pairs = [("other particle", *pair) for pair in zip(stored["terms"], now["terms"])]
        for kind, before, after in [*pairs, ("the sampler", stored["sampler"], now["sampler"])]:
            # Neither an option that a later release adds, nor a default that it changes, counts.
            changed = [
                name
                for name, value in before.items()
                if value != after.get(name)
                and (value, after.get(name))
                != (stored["defaults"].get(name), now["defaults"].get(name))
            ]
            if changed:
                before, after = ({name: s.get(name) for name in changed} for s in (before, after))
                raise refuse(
                    f"it was made with {kind} settings {before}, not {after}. {_AS_TRAINING}"
                )
        probe = np.array(stored["probe"])
        values = self._target.natural(probe)
        same_scale = all(_same(values[k], value) for k, value in stored["probe_values"].items())
        if not same_scale or not _same(self._target(probe), stored["probe_prior"]):
            raise refuse(f"the model's priors have changed. {_NEW_FILE}")

    def _evaluate(self, call: StoredEvaluation, *more_seed: int) -> float:
        seed = (*call.seed, *more_seed)
        estimate = self._as_stored(self._target.arguments(call.point), seed, call.particles)
        self.outputs = estimate.outputs or self.outputs
        return estimate.value

    def _check_likelihood(self, stored: dict[str, Any], calls: list[StoredEvaluation]) -> None:
        """Data and code inside a function are seen only by making a stored call again."""
        if not calls:
            return
        terms = zip(self._target.split.likelihood().terms, stored["terms"])
        self._as_stored = Likelihood([term.as_stored(options) for term, options in terms])
        calls.sort(key=lambda call: call.seed[1:], reverse=True)
        is_same_machine = stored["environment"] == environment()
        tolerance = _SAME_MACHINE_TOLERANCE if is_same_machine else _OTHER_MACHINE_TOLERANCE
        if _agree(now := self._evaluate(calls[0]), calls[0].value, tolerance):
            return
        is_alike = [(term.options, term.stream) for term in self._as_stored.terms] == list(
            zip(stored["terms"], stored["streams"])
        )
        is_same = False
        if self._target.split.likelihood().noisy and not (is_same_machine and is_alike):
            again = np.array([self._evaluate(call) for call in calls[:_NOISY_CHECKS]])
            # Rounding changes a filter's resampling now and then.
            is_same = (
                sum(_agree(a, c.value, tolerance) for a, c in zip(again, calls)) > len(again) / 2
            )
            if not (is_same or is_alike):
                is_same = self._target.split.has_definitions(stored["definitions"]) is not False
                is_same = is_same and self._differ_by_chance(calls[:_NOISY_CHECKS], again)
        if not is_same:
            raise self.checkpoint.refuse(
                f"the likelihood function or its data have changed: it gave {calls[0].value!r} at "
                f"{self._target.describe(calls[0].point)}, and now gives {now!r}. {_NEW_FILE}. A "
                "function that is random must draw only from its `rng` argument"
            )

    def _differ_by_chance(self, calls: Sequence[StoredEvaluation], again: np.ndarray) -> bool:
        """For a filter that draws other random numbers than it did."""
        gaps = again - [call.value for call in calls]
        noise = again - [self._evaluate(call, 1) for call in calls]
        if (finite := np.isfinite(gaps + noise)).sum() <= max(1, len(calls) / 2):
            return False
        gaps, spread = gaps[finite], math.sqrt(np.mean(noise[finite] ** 2))
        # Another particle count shifts the mean of a log estimate by half its variance.
        allowed = _CHANCE * gaps.std(ddof=1) / math.sqrt(len(gaps)) + spread**2 / 4
        return abs(gaps.mean()) < allowed and gaps.std() < _WIDER_NOISE * spread

    def open(self, seed: Any, place: list[int], key: int, start: np.ndarray) -> ChainStore:
        """For one chain; `place` is the step's among others.

        Call it before any other step has moved the target's context.
        """
        stored = self.checkpoint.begin(self._description() | {"seed": seed, "place": place})
        self._compare(stored)
        if stored["seed"] != seed:
            raise self.checkpoint.refuse(
                "it was made with another seed, so none of its evaluations would be used. Pass "
                f"random_seed={stored['seed']} to pm.sample to resume it, or choose another path"
            )
        if stored["place"] not in (None, place):
            raise self.checkpoint.refuse(
                "the step had another place among the steps of pm.sample, which changes its random "
                f"numbers. {_AS_TRAINING}"
            )
        with self.checkpoint.reading() as db:
            self._last_tuning, self._first_kept = checkpoint_format.end_of_tuning(db)
        store = ChainStore(self.checkpoint, key, start, self._known)
        if store.start is not None and not _same(store.start, start):
            raise self.checkpoint.refuse(
                "the stored run had another start, "
                f"{self._target.describe(store.start)}, so its initvals differ. {_AS_TRAINING}"
            )
        return store

    def check_phase(self, iteration: int, tuning: bool) -> None:
        """Against all stored chains, since another may have come further than this one."""
        was_tuning = iteration <= self._last_tuning
        if was_tuning != tuning and (was_tuning or iteration >= self._first_kept):
            raise self.checkpoint.refuse(
                f"it was made with {'more than' if was_tuning else 'exactly'} {iteration} tuning "
                f"iterations. Pass the same tune= as before. {_AS_TRAINING}"
            )

    def difference(self) -> str:
        """Why this run may be unable to replay the stored one, to follow "it was written"."""
        stored, now = self.checkpoint.description()["environment"], environment()
        if stored is None or stored["release"] != now["release"]:
            return "by another release of pymc_ada"
        if stored["libraries"] != now["libraries"]:
            return f"with other libraries ({stored['libraries']})"
        if stored["processor"] != now["processor"]:
            return f"on another processor ({stored['processor']})"
        return "with other tuning, arithmetic or training"
