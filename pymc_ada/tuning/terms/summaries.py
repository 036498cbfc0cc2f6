"""Finding that a lone term is a function of a Deterministic, and so of fewer numbers."""

import numpy as np

from pymc_ada.surrogates.coordinates import Coordinates
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.objective import Batches, Objective

_PROBES = 4  # Pairs of points. Equal likelihoods at half as many are no chance.


def summarised(
    objective: Objective, inputs: TermInputs, rng: np.random.Generator
) -> Batches[TermInputs]:
    """Return the inputs through the first Deterministic that determines the term, if any does."""
    for summary in inputs.summaries:
        if inputs.through(summary).is_sparse:
            if (yield from _depends_only_on(objective, inputs, summary, rng)):
                return inputs.through(summary)
    return inputs


def _depends_only_on(
    objective: Objective, inputs: TermInputs, summary: Coordinates, rng: np.random.Generator
) -> Batches[bool]:
    """Whether different points with the same summary have the same likelihood."""
    points, normal = [], rng.standard_normal((_PROBES, 2, len(inputs.scales)))
    for first, start in objective.prior.centre + inputs.scales * normal:
        second = inputs.point_with(summary, summary(inputs.function(first)), start)
        points += [] if second is None else [first, second]
    if len(points) < _PROBES:
        return False
    _, logliks = yield from objective.logliks(np.array(points), trains=False)
    is_same = np.isclose(logliks[::2], logliks[1::2], 1e-4, constants.REPEAT_TOLERANCE)
    return bool(np.isfinite(logliks).all() and is_same.all())
