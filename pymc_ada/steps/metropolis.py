"""The two samplers that call the likelihood for every proposal."""

from typing import Any

import pymc as pm

from pymc_ada.arguments import share
from pymc_ada.steps.base import Step
from pymc_ada.steps.settings import Settings


class _Metropolis(Step):
    _sampler: str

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
        settings = Settings(self._sampler, self._sampler == "MCWM", target_accept)
        super().__init__(settings, vars, model, expensive, checkpoint, executor)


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
    _sampler = "PMCMC"


class MCWM(_Metropolis):
    """Monte Carlo within Metropolis. Approximate: the current point is estimated anew each time.

    It takes the arguments of `PMCMC`.
    """

    name = "mcwm"
    _sampler = "MCWM"
