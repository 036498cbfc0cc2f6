"""All that leaves a chain beside its draws and their scalar stats.

Stats are PyMC's only way out of a chain's process. So a draw's `Payload` is one more stat, which
holds an object. A `Recorder` reads it on its way into the trace, and `completion.py` unpacks the
rest and takes the stat out of the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ada.compat import group, set_group
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.evaluation.outputs import Outputs
from pymc_ada.evaluation.recorded_run import SolverCalls
from pymc_ada.evaluation.restart import Restart

PAYLOAD = "ada_payload"


@dataclass(frozen=True)
class Payload:
    """What one draw sends. Its stat is None if all of these have their defaults."""

    outputs: Outputs | None = None  # Of a BlackBox, at this draw.
    solved: Solved | None = None  # The solvers' results, unless they are the previous draw's.
    notes: dict[str, str] | None = None  # The details of any warnings, whenever they change.
    calls: SolverCalls | None = None  # Of the training, with the first chain's first kept draw.
    restarts: Sequence[Restart] | None = None  # Of the search, with each chain's first kept draw.

    def unless_empty(self) -> "Payload | None":
        return self if any(part is not None for part in vars(self).values()) else None


def take_payloads(result: Any) -> list[np.ndarray]:
    """Remove the stat from a result, and return a (chain, draw) array of it for each step."""
    by_step = []
    for name in "warmup_sample_stats", "sample_stats":
        if (stats := group(result, name)) is not None and PAYLOAD in stats:
            cells = stats[PAYLOAD].transpose("chain", "draw", ...)
            set_group(result, name, stats.drop_vars([PAYLOAD, *cells.dims[2:]], errors="ignore"))
            if name == "sample_stats":
                by_step = [cells.values[(..., *step)] for step in np.ndindex(cells.shape[2:])]
    return by_step
