"""A run's kept draws and proposals, with all that it knows of the log posterior at each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.mcmc.proposal import Route


@dataclass(frozen=True)
class EvaluatedRun:
    """A run's draws and calls, as arrays that begin with chain and draw. NaN is unknown."""

    draws: np.ndarray
    held: np.ndarray  # The log posterior by which the chain accepted each draw.
    proposals: np.ndarray
    evaluated: np.ndarray  # By a call; -inf where that failed, or the prior is zero.
    decided_by: np.ndarray  # The same, or ADA's surrogate where that took a call's place.
    is_stand_in: np.ndarray

    @classmethod
    def of(cls, run: RecordedRun, stats: xr.Dataset, log_priors: np.ndarray) -> "EvaluatedRun":
        column = {name: stats[name].values.ravel() for name in ("route", "accepted", "faults")}
        is_stand_in = column["route"] == Route.SURROGATE
        has_failed = (np.isnan(run.loglik) & (column["faults"] > 0)) | (log_priors == -np.inf)
        evaluated = np.where(has_failed, -np.inf, log_priors + run.loglik)
        stand_ins = stats["surrogate_loglik"].values.ravel() + log_priors
        decided_by = np.where(is_stand_in, stand_ins, evaluated)
        accepted = np.flatnonzero(column["accepted"] == 1)
        known = {run.proposals[k].tobytes(): decided_by[k] for k in accepted}
        held = np.array([known.get(point.tobytes(), np.nan) for point in run.origins])
        arrays = run.origins, held, run.proposals, evaluated, decided_by, is_stand_in
        return cls(*(a.reshape(stats["route"].shape + a.shape[1:]) for a in arrays))

    def part(self, draws: Any) -> "EvaluatedRun":
        return EvaluatedRun(*(array[:, draws] for array in vars(self).values()))


def flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[2:])
