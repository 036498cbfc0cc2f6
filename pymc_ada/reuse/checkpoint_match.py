"""Making sure that a checkpoint belongs to the run that is about to use it."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_ada.evaluation import checkpoint_format
from pymc_ada.evaluation.chain_seed import ChainSeed, RunSeed
from pymc_ada.evaluation.chain_store import ChainStore
from pymc_ada.evaluation.checkpoint import Checkpoint, CheckpointError
from pymc_ada.evaluation.checkpoint_format import StoredEvaluation
from pymc_ada.evaluation.data_identity import DataIdentity
from pymc_ada.evaluation.environment import environment
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.outputs import Outputs
from pymc_ada.evaluation.sameness import OTHER_MACHINE, SAME_MACHINE, difference, sds_of
from pymc_ada.judging.call_order import part_of
from pymc_ada.model.target import Target
from pymc_ada.reuse.stored_calls import Repeater, latest_finite

_NEW_FILE = "Undo the change, or choose another path"
_AS_TRAINING = f"{_NEW_FILE} and pass this one as training="
_NOISY_CHECKS = 12  # Stored calls, which show a shift of about two sds of the noise.
_CHANCE = 4.5  # In standard errors; a larger shift is a change of model.
_WIDER_NOISE = 4.0  # Gaps beyond this multiple of the present noise are not noise.


def _same(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-9, equal_nan=True))


def _has_same_arithmetic(stored: dict[str, str] | None) -> bool:
    return all((stored or {}).get(key) == environment()[key] for key in ("libraries", "processor"))


def _differ_by_chance(
    repeat: Repeater, calls: Sequence[StoredEvaluation], again: np.ndarray
) -> bool:
    """Test whether new estimates differ from stored ones only by other random numbers."""
    gaps = again - [call.value for call in calls]
    noise = again - [repeat(call, 1).value for call in calls]
    if (finite := np.isfinite(gaps + noise)).sum() <= max(1, len(calls) / 2):
        return False
    gaps, spread = gaps[finite], math.sqrt(np.mean(noise[finite] ** 2))
    # Another particle count shifts the mean of a log estimate by half its variance.
    allowed = _CHANCE * gaps.std(ddof=1) / math.sqrt(len(gaps)) + spread**2 / 4
    return abs(gaps.mean()) < allowed and gaps.std() < _WIDER_NOISE * spread


def kept_results(path: Any) -> bool:
    """Say whether a checkpoint's run kept its solvers' results. A new file counts as doing so."""
    if (
        not isinstance(path, str | os.PathLike)
        or not (checkpoint := Checkpoint(path)).path.is_file()
    ):
        return True
    try:
        stored = checkpoint.description()
    except CheckpointError:  # A match says what is wrong with it.
        return True
    finally:
        checkpoint.close()
    return not stored or bool(stored.get("solvers"))


class CheckpointMatch:
    """Checks that a checkpoint is of this run. All but the seed and the start are checked at once.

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
        self._same_data: float | None = None  # The digest of data that were found to be the stored.
        file = self.checkpoint.path
        if file.is_dir() or not file.parent.is_dir():
            raise self.checkpoint.refuse("it must name a file in a folder that exists")
        if not os.access(file.parent, os.W_OK) or (file.exists() and not os.access(file, os.W_OK)):
            raise self.checkpoint.refuse("it is read-only. Choose a place where you may write")
        try:
            if file.exists() and (stored := self.checkpoint.description()):
                self.checkpoint.check_integrity()
                with self.checkpoint.reading() as db:
                    calls = [c for c in checkpoint_format.evaluations(db) if c.value < math.inf]
                    latest = latest_finite(calls, _NOISY_CHECKS)
                    last = latest and checkpoint_format.find(db, latest[0].seed, latest[0].point)
                self._compare(stored, calls)
                if last:
                    self._check_likelihood(stored, latest, last)
                if not target.split.likelihood().noisy:
                    self._known = {
                        c.point.tobytes(): Estimate(c.value, terms=c.terms, solved=c.solved)
                        for c in calls
                    }
        finally:
            self.checkpoint.close()
            end_idle_processes()

    def _description(self) -> dict[str, Any]:
        target, terms = self._target, self._target.split.likelihood().terms
        probe = target.centre + 0.1 * np.sin(np.arange(1, len(target.centre) + 1))
        data, cut = target.split.data_identity(), target.split.cut
        return {
            "variables": target.labels,
            "data": data.digest,
            "data_sketch": data.sketch,
            "terms": [dict(term.options) for term in terms],
            "term_names": [term.name for term in terms],
            "solvers": [block.name for block in cut.blocks] if cut else [],
            "streams": [term.stream for term in terms],
            "sampler": self._options,
            "defaults": self._defaults | {k: v for t in terms for k, v in t.defaults.items()},
            "definitions": target.split.definitions(),
            "environment": environment(),
            "probe": probe.tolist(),
            "probe_values": {name: value.tolist() for name, value in target.natural(probe).items()},
            "probe_prior": target.prior(probe),
        }

    def _has_same_data(self, stored: dict[str, Any], calls: Sequence[StoredEvaluation]) -> bool:
        data = self._target.split.data_identity()
        is_same = data.matches(DataIdentity(stored["data"], stored.get("data_sketch", ())))
        if is_same is None and data.digest != self._same_data:
            is_same = Repeater(self._target, stored["terms"]).shows_same_data(calls)
        if is_same is not False:
            self._same_data = data.digest
        return is_same is not False

    def _compare(self, stored: dict[str, Any], calls: Sequence[StoredEvaluation] = ()) -> None:
        now, refuse = self._description(), self.checkpoint.refuse
        if stored["variables"] != now["variables"]:
            raise refuse(
                f"it was made for a model with the variables {stored['variables']}, not "
                f"{now['variables']}. {_NEW_FILE}"
            )
        if len(stored["terms"]) != len(now["terms"]) or not self._has_same_data(stored, calls):
            reason = "it was made with other data"
            if "data_sketch" not in stored:
                reason = (
                    f"the likelihood function or its data have changed: {reason}, if only in "
                    "their last digits, and its stored calls now give other values"
                )
            raise refuse(f"{reason}. {_AS_TRAINING}")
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
            if changed == ["training"]:
                given = "with" if before["training"] else "without"
                raise refuse(f"it was made {given} training=, unlike this run. {_NEW_FILE}")
            if changed:
                before, after = ({name: s.get(name) for name in changed} for s in (before, after))
                raise refuse(
                    f"it was made with {kind} settings {before}, not {after}. {_AS_TRAINING}"
                )
        probe = np.array(stored["probe"])
        values = self._target.natural(probe)
        same_scale = all(_same(values[k], value) for k, value in stored["probe_values"].items())
        if not same_scale or not _same(self._target.prior(probe), stored["probe_prior"]):
            raise refuse(f"the model's priors have changed. {_AS_TRAINING}")

    def _check_likelihood(
        self, stored: dict[str, Any], calls: list[StoredEvaluation], before: Estimate
    ) -> None:
        """Code and data inside a function are seen only by making the first of `calls` again."""
        repeat, split = Repeater(self._target, stored["terms"]), self._target.split
        has_same_bits = stored["data"] == self._same_data
        is_same_machine = has_same_bits and stored["environment"] == environment()
        tolerance, now = SAME_MACHINE if is_same_machine else OTHER_MACHINE, repeat(calls[0])
        self.outputs, sds = now.outputs, sds_of([call.solved for call in calls])
        if not (found := difference(before, now, tolerance, sds)):
            return
        is_alike = [(term.options, term.stream) for term in repeat.likelihood.terms] == list(
            zip(stored["terms"], stored["streams"])
        )
        is_same = False
        if split.likelihood().noisy and not (is_same_machine and is_alike) and found.part is None:
            again = np.array([repeat(call).value for call in calls])
            # Rounding changes a filter's resampling now and then.
            pairs = [(Estimate(call.value), Estimate(x)) for call, x in zip(calls, again)]
            is_same = sum(not difference(*pair, tolerance) for pair in pairs) > len(again) / 2
            if not (is_same or is_alike):
                # Another arithmetic changes the last bits of the numbers in a graph too.
                is_comparable = has_same_bits and _has_same_arithmetic(stored["environment"])
                is_other = is_comparable and split.has_definitions(stored["definitions"]) is False
                is_same = not is_other and _differ_by_chance(repeat, calls, again)
        if not is_same:
            raise self.checkpoint.refuse(
                f"the likelihood function or its data have changed: {part_of(found, self._target)} "
                f"had {found.before!r} at {self._target.describe(calls[0].point)}, and now has "
                f"{found.now!r}. {_NEW_FILE}. A function that is random must draw only from its "
                "`rng` argument"
            )

    def _check_seed(self, stored: dict[str, Any], seed: ChainSeed) -> None:
        run, place = seed.run, seed.place
        if "spawn" in stored:
            before = RunSeed(stored["seed"], *stored["spawn"])
        else:  # It holds only the first chain's key, less its first number, as the place.
            before = run._replace(entropy=stored["seed"])
            place = [*run.spawn_key, run.n_children_spawned, *place][1:]
        if before != run:
            raise self.checkpoint.refuse(
                "it was made with another seed, so none of its evaluations would be used. Pass "
                f"random_seed={before} to pm.sample to resume it, or choose another path"
            )
        if stored["place"] not in (None, place):
            raise self.checkpoint.refuse(
                "the step had another place among the steps of pm.sample, which changes its random "
                f"numbers. {_AS_TRAINING}"
            )

    def open(self, seed: ChainSeed, key: int, start: np.ndarray) -> ChainStore:
        """Open one chain's store. Call it before any other step has moved the target's context."""
        seeds = {"seed": seed.run.entropy, "spawn": seed.run[1:], "place": seed.place}
        stored = self.checkpoint.begin(self._description() | seeds)
        self._compare(stored)
        self._check_seed(stored, seed)
        with self.checkpoint.reading() as db:
            self._last_tuning, self._first_kept = checkpoint_format.end_of_tuning(db)
        store = ChainStore(self.checkpoint, key, start, self._known)
        if store.start is not None and not _same(store.start, start):
            raise self.checkpoint.refuse(
                "the stored run had another start, "
                f"{self._target.describe(store.start)}, so its initvals differ. {_AS_TRAINING}"
            )
        return store

    def shared_calls(self) -> int:
        """Count the stored calls of the training that the chains share."""
        try:
            if not (self.checkpoint.path.exists() and self.checkpoint.description()):
                return 0
            with self.checkpoint.reading() as db:
                return checkpoint_format.shared_count(db)
        finally:
            self.checkpoint.close()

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
