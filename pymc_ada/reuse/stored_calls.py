"""Making a stored run's calls again, which shows what no digest can."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pymc_ada.evaluation.checkpoint_format import StoredEvaluation
from pymc_ada.evaluation.likelihood import Estimate, Likelihood
from pymc_ada.evaluation.sameness import SAME_DATA, difference
from pymc_ada.model.target import Target

STRICT_CHECKS = 3  # Of which one may differ, since rounding can change a filter's resampling.


def latest_finite(calls: Sequence[StoredEvaluation], count: int) -> list[StoredEvaluation]:
    finite = [call for call in calls if math.isfinite(call.value)]
    return sorted(finite, key=lambda call: call.seed[1:], reverse=True)[:count]


class Repeater:
    """Calling it repeats a stored call. `options` are those that each term then had, if known."""

    def __init__(self, target: Target, options: Sequence[Mapping[str, Any]] = ()) -> None:
        self._target, terms = target, target.split.likelihood().terms
        if len(options) == len(terms):
            terms = [term.as_stored(own) for term, own in zip(terms, options)]
        self.likelihood = Likelihood(terms)

    def __call__(self, call: StoredEvaluation, *more_seed: int) -> Estimate:
        seed = (*call.seed, *more_seed)
        return self.likelihood(self._target.arguments(call.point), seed, call.particles)

    def shows_same_data(self, calls: Sequence[StoredEvaluation]) -> bool:
        """Compare the data by repeating calls, for a format whose digest allows no rounding."""
        calls = latest_finite(calls, STRICT_CHECKS)
        same = sum(not difference(Estimate(call.value), self(call), SAME_DATA) for call in calls)
        return same > len(calls) / 2
