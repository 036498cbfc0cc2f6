"""A finished run as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ada.evaluation.likelihood import Particles


@dataclass(frozen=True)
class RecordedRun:
    """One row for each proposal, on PyMC's unconstrained scale.

    Attributes
    ----------
    labels : the names of the columns of `proposals`, `origins` and `draws`
    proposals, loglik : the points, and their estimates; NaN where none was made
    origins, compared_loglik : where the chain was, and the estimate compared with; NaN for
        a checkpoint, which holds neither
    draws : states of the chains after tuning
    calls : the likelihood calls that the run cost, tuning included
    """

    labels: list[str]
    proposals: np.ndarray
    loglik: np.ndarray
    origins: np.ndarray
    compared_loglik: np.ndarray
    draws: np.ndarray
    calls: int
    _walked: np.ndarray  # Which proposals were plain Metropolis moves.
    _fingerprint: float
    _example: tuple[np.ndarray, dict[str, Any]] | None  # A point and its natural values.
    _stand_ins: np.ndarray | None = None  # The surrogate's values, where ADA decided by them.
    _particles: Particles = 0
    _terms: np.ndarray | None = None  # A column of `loglik` for each, if there are several.
    _term_names: tuple[str, ...] = ()  # Empty if they are not known.
