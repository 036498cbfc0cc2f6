"""The two samplers that call the likelihood for every proposal."""

from typing import Any

import pymc as pm

from pymc_ada.arguments import share
from pymc_ada.model.target import Target
from pymc_ada.steps.base import Step
from pymc_ada.tuning.samplers import metropolis


class _Metropolis(Step):
    _sampler: str
    _refresh: bool

    def __init__(
        self,
        vars: Any = None,
        *,
        target_accept: float | None = None,
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        if target_accept is not None and share("target_accept", target_accept) in (0, 1):
            raise ValueError(f"target_accept={target_accept} is not allowed: stay inside (0, 1).")
        sampler = metropolis(self._sampler, self._refresh, target_accept)
        target = Target(pm.modelcontext(model), vars, expensive)
        super().__init__(sampler, target, checkpoint, executor, {"target_accept": target_accept})


class PMCMC(_Metropolis):
    """Pseudo-marginal adaptive Metropolis. Exact: an accepted estimate is kept.

    Parameters
    ----------
    vars
        The variables to sample. By default all continuous ones or, if they hold more than
        30 numbers, those that the expensive part depends on.
    target_accept
        The acceptance rate to tune for; by default the best for the dimension and the noise.
    expensive
        Observed variables or Potentials, or their names, to treat as expensive beside any
        StateSpace and BlackBox. In a model with neither, the default is all of them.
    checkpoint
        The path of a file that keeps each evaluation, so that the run can be resumed.
    executor
        A `concurrent.futures.Executor`, a Dask client, or a Dask scheduler's address.
    model
        By default the model in context.
    """

    name = "pmcmc"
    _sampler, _refresh = "PMCMC", False


class MCWM(_Metropolis):
    """Monte Carlo within Metropolis. Approximate: the current point is estimated anew each time.

    It takes the arguments of `PMCMC`.
    """

    name = "mcwm"
    _sampler, _refresh = "MCWM", True
