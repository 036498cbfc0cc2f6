"""The two samplers that call the likelihood for every proposal."""

from typing import Any

import pymc as pm

from pymc_ada.arguments import share, whole_number
from pymc_ada.steps.base import Step, target_of
from pymc_ada.tuning.samplers import metropolis


class _Metropolis(Step):
    _sampler: str
    _refresh: bool

    def __init__(
        self,
        vars: Any = None,
        *,
        target_accept: float | None = None,
        restarts: int | None = None,
        max_calls: int | None = None,
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        if target_accept is not None and share("target_accept", target_accept) in (0, 1):
            raise ValueError(f"target_accept={target_accept} is not allowed: stay inside (0, 1).")
        restarts = None if restarts is None else whole_number("restarts", restarts, 1)
        sampler = metropolis(self._sampler, self._refresh, target_accept, restarts or 1)
        target = target_of(model, vars, expensive, checkpoint)
        options = {"target_accept": target_accept, "restarts": restarts}
        super().__init__(sampler, target, checkpoint, executor, options, max_calls=max_calls)


class PMCMC(_Metropolis):
    """Pseudo-marginal Metropolis, which with a particle filter is particle MCMC. It is exact.

    It is an adaptive random walk that calls the likelihood for every proposal, and keeps the
    estimate of the one that it accepts.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample. By default all continuous ones, and the whole numbers that the
        expensive part depends on. If they hold over 30 numbers, it may be only its inputs.
    target_accept : float, optional
        The acceptance rate to tune for. By default the best for the dimension and the noise.
    restarts : int, optional
        The fewest ascents that the search for the posterior makes, from different starts. By
        default it stops when they agree or grow expensive.
    max_calls : int, optional
        The most calls of the whole run, over all chains. At that cap it ends with its draws so far,
        and a `checkpoint` lets it go on under a higher one.
    expensive : list of str or variables, optional
        Observed variables or Potentials to treat as expensive, beside any `StateSpace` and
        `BlackBox`. In a model with neither, the default is all of them. Any other tensor or
        Deterministic that is listed counts as a `Solver`.
    checkpoint : str or path, optional
        A file that keeps each call and each draw. The same script then resumes from it.
    executor : Executor, Dask client or str, optional
        Workers that make several calls at once. A string is a Dask scheduler's address.
    model : pymc.Model, optional
        By default the model in context.
    """

    name = "pmcmc"
    _sampler, _refresh = "PMCMC", False


class MCWM(_Metropolis):
    """Monte Carlo within Metropolis. It is approximate if the likelihood is noisy.

    It is like `PMCMC`, but estimates the current point anew for each comparison. So it never gets
    stuck, and noise widens its intervals.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample. By default all continuous ones, and the whole numbers that the
        expensive part depends on. If they hold over 30 numbers, it may be only its inputs.
    target_accept : float, optional
        The acceptance rate to tune for. By default the best for the dimension and the noise.
    restarts : int, optional
        The fewest ascents that the search for the posterior makes, from different starts. By
        default it stops when they agree or grow expensive.
    max_calls : int, optional
        The most calls of the whole run, over all chains. At that cap it ends with its draws so far,
        and a `checkpoint` lets it go on under a higher one.
    expensive : list of str or variables, optional
        Observed variables or Potentials to treat as expensive, beside any `StateSpace` and
        `BlackBox`. In a model with neither, the default is all of them. Any other tensor or
        Deterministic that is listed counts as a `Solver`.
    checkpoint : str or path, optional
        A file that keeps each call and each draw. The same script then resumes from it.
    executor : Executor, Dask client or str, optional
        Workers that make several calls at once. A string is a Dask scheduler's address.
    model : pymc.Model, optional
        By default the model in context.
    """

    name = "mcwm"
    _sampler, _refresh = "MCWM", True
