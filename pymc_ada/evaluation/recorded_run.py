"""A finished run as arrays."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.evaluation.checkpoint_format import StoredEvaluation
from pymc_ada.evaluation.data_identity import DataIdentity
from pymc_ada.evaluation.likelihood import Particles


class SolverCalls(NamedTuple):
    """A run's calls of its solvers, a row for each and the best first. A failed one is NaN."""

    variables: dict[str, np.ndarray]  # Their natural values.
    results: list[np.ndarray]
    is_search_settled: bool = False  # The run's search ended, with one mode that was not flagged.


@dataclass(frozen=True)
class RecordedRun:
    """One row for each proposal, on PyMC's unconstrained scale.

    Attributes
    ----------
    labels : list of str
        The names of the columns of `proposals`, `origins` and `draws`.
    proposals, loglik : array
        The points, and their estimates. An estimate is NaN where none was made.
    origins, compared_loglik : array
        Where the chain was, and the estimate that it compared with. A checkpoint holds neither,
        and gives NaN.
    draws : array
        States of the chains after tuning.
    calls : int
        The likelihood calls that the run cost, tuning included.
    """

    labels: list[str]
    proposals: np.ndarray
    loglik: np.ndarray
    origins: np.ndarray
    compared_loglik: np.ndarray
    draws: np.ndarray
    calls: int
    _walked: np.ndarray  # Which proposals were plain Metropolis moves.
    _fingerprint: float  # Like `_sketch`, as in a `DataIdentity`.
    _example: tuple[np.ndarray, dict[str, Any]] | None  # A point and its natural values.
    _stand_ins: np.ndarray | None = None  # The surrogate's values, where ADA decided by them.
    _particles: Particles = 0
    _terms: np.ndarray | None = None  # A column of `loglik` for each, if there are several.
    _term_names: tuple[str, ...] = ()  # Empty if they are not known.
    _sketch: tuple[float, ...] = ()
    _seeded_calls: tuple[StoredEvaluation, ...] = ()  # A few of a checkpoint's.
    _term_options: tuple[dict[str, Any], ...] = ()  # With which those were made.
    _is_search_doubted: bool = False
    _kept_results: bool = False  # Of its solvers. Otherwise they were just parts of the graph.
    _solver_calls: SolverCalls | None = None
    _stand_in_error: float = 0.0  # As the run's training measured it.
    _is_settled: bool = False  # Its search ended with one mode, and any other ends are known.
    _ends: np.ndarray | None = None  # Of its ascents.

    @property
    def _data(self) -> DataIdentity:
        return DataIdentity(self._fingerprint, self._sketch)
