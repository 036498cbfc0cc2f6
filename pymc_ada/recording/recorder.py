"""The parts of a payload that PyMC's trace needs at the moment when it records a draw."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pymc_ada.evaluation.restart import Restart
from pymc_ada.recording.payload import PAYLOAD, Payload
from pymc_ada.recording.solver_results import ResultCells
from pymc_ada.results.format import restart_stats


class Recorder:
    """Stands in for the `record` method of one chain's trace.

    `labels` name the parameters of each of our steps. `cells` are where the trace's graphs read the
    solvers' results, if they need them.
    """

    def __init__(
        self, record: Callable[..., Any], labels: Sequence[Sequence[str]], cells: ResultCells | None
    ) -> None:
        self._record, self._cells = record, cells
        self._solved = cells.first if cells else ()
        self._restart_stats = list(map(restart_stats, labels))
        self._restarts = [deque[Restart]() for _ in labels]

    def __call__(self, point: Any, stats: Sequence[dict[str, Any]], **options: Any) -> Any:
        ours = (own for own in stats if PAYLOAD in own)
        for own, names, restarts in zip(ours, self._restart_stats, self._restarts):
            payload = own[PAYLOAD] or Payload()
            # A result lists the restarts along `draw`, the only axis that every backend has.
            restarts.extend(payload.restarts or ())
            own |= dict.fromkeys(names, math.nan)
            if restarts:
                end, log_posterior = restarts.popleft()
                own |= dict(zip(names, [log_posterior, *end]))
            if payload.solved is not None:  # The trace is about to store what it needs of them.
                self._solved = payload.solved
                own[PAYLOAD] = replace(payload, solved=None).unless_empty()
        if self._cells is None:
            return self._record(point, stats, **options)
        with self._cells.holding(self._solved):
            return self._record(point, stats, **options)
