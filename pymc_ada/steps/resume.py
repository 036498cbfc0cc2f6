"""Making sure that a checkpoint belongs to the run that is about to use it."""

import math
import os
from typing import Any

import numpy as np

from pymc_ada.evaluation.checkpoint import Checkpoint
from pymc_ada.model.target import Target
from pymc_ada.steps.settings import Settings

_NEW_FILE = "Undo the change, or choose another path"
_AS_TRAINING = f"{_NEW_FILE} and pass this one as training="
_CHANGES = {
    "variables": f"it was made for a model with the variables {{0}}, not {{1}}. {_NEW_FILE}",
    "data": f"it was made with other data. {_NEW_FILE}",
    "effort": f"it was made with other particle settings, {{0}}, not {{1}}. {_AS_TRAINING}",
    "sampler": f"it was made with the sampler settings {{0}}, not {{1}}. {_AS_TRAINING}",
}


def _same(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=True))


class Resumer:
    """All checks but the seed's are made when the step is, and write nothing."""

    def __init__(self, path: Any, target: Target, settings: Settings, trained: bool) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint={path!r} is not allowed: pass the path of a file.")
        self.checkpoint, self._target = Checkpoint(path), target
        options = {
            name: value if isinstance(value, str | int | float | None) else type(value).__name__
            for name, value in vars(settings).items()
        }
        self._sampler = options | {"training": trained}
        file = self.checkpoint.path
        if file.is_dir() or not file.parent.is_dir():
            raise self.checkpoint.refuse("it must name a file in a folder that exists")
        if not os.access(file.parent, os.W_OK) or (file.exists() and not os.access(file, os.W_OK)):
            raise self.checkpoint.refuse("it is read-only. Choose a place where you may write")
        try:
            if file.exists() and (stored := self.checkpoint.description()):
                self.checkpoint.check_integrity()
                self._compare(stored)
                self._evaluate_again()
        finally:
            self.checkpoint.close()

    def _description(self) -> dict[str, Any]:
        target = self._target
        probe = target.centre + 0.1 * np.sin(np.arange(1, len(target.centre) + 1))
        return {
            "variables": target.labels,
            "data": target.split.fingerprint(),
            "effort": [term.effort for term in target.split.likelihood().terms],
            "sampler": self._sampler,
            "probe": probe.tolist(),
            "probe_values": {name: value.tolist() for name, value in target.natural(probe).items()},
            "probe_prior": target(probe),
        }

    def _compare(self, stored: dict[str, Any]) -> None:
        now = self._description()
        for key, reason in _CHANGES.items():
            before, after = stored[key], now[key]
            if key == "sampler":  # Options that a later release adds do not count.
                changed = [name for name in before if before[name] != after.get(name)]
                before, after = ({name: s.get(name) for name in changed} for s in (before, after))
            if before != after:
                raise self.checkpoint.refuse(reason.format(before, after))
        probe = np.array(stored["probe"])
        values = self._target.natural(probe)
        same_scale = all(
            _same(values[name], value) for name, value in stored["probe_values"].items()
        )
        if not same_scale or not _same(self._target(probe), stored["probe_prior"]):
            raise self.checkpoint.refuse(f"the model's priors have changed. {_NEW_FILE}")

    def _evaluate_again(self) -> None:
        target = self._target
        for seed, point, value in self.checkpoint.evaluations(finite_limit=1):
            now = target.split.likelihood()(target.arguments(point), seed).value
            if not math.isclose(now, value, rel_tol=1e-9, abs_tol=1e-9):
                raise self.checkpoint.refuse(
                    f"the likelihood function or its data have changed: it gave {value!r} at "
                    f"{target.describe(point)}, and now gives {now!r}. {_NEW_FILE}. A function "
                    "that is random must draw only from its `rng` argument"
                )

    def begin(self, seed: Any) -> Checkpoint:
        """Call it before any other step has moved the target's context."""
        stored = self.checkpoint.begin(self._description() | {"seed": seed})
        self._compare(stored)
        if stored["seed"] != seed:
            raise self.checkpoint.refuse(
                "it was made with another seed, so none of its evaluations would be used. Pass "
                f"random_seed={stored['seed']} to pm.sample to resume it, or choose another path"
            )
        self.checkpoint.open_for_writing()
        return self.checkpoint

    def check_phase(self, chain: int, iteration: int, tuning: bool) -> bool:
        """False once the chain has passed its stored draws."""
        stored = self.checkpoint.was_tuning(chain, iteration)
        if stored is not None and stored != tuning:
            raise self.checkpoint.refuse(
                f"it was made with {'more than' if stored else 'exactly'} {iteration} tuning "
                f"iterations. Pass the same tune= as before. {_AS_TRAINING}"
            )
        return stored is not None
