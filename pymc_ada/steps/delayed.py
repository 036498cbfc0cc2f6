"""The two samplers that test proposals on a surrogate first."""

import contextlib
import functools
import logging
from dataclasses import replace
from typing import Any, NamedTuple, Self

import pymc as pm

from pymc_ada.arguments import flag, share, whole_number
from pymc_ada.compat import Given
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.model.target import Target
from pymc_ada.recording.solver_results import Traced
from pymc_ada.reuse.matching import matched
from pymc_ada.reuse.recorded import read_run
from pymc_ada.reuse.warm_start import shares_variables, warm_start
from pymc_ada.steps.base import Step, check_has_all_inputs, target_of
from pymc_ada.steps.limits import check_size
from pymc_ada.steps.user_surrogate import on_vectors
from pymc_ada.surrogates.selectors import CaseSelector, check_kind
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.recorded_training import RecordedFit, fit_to_run
from pymc_ada.tuning.samplers import delayed_acceptance
from pymc_ada.tuning.start import OtherLikelihoodError
from pymc_ada.tuning.tuner import Sampler

_LONGEST_SUBCHAIN = _LARGEST_BATCH = 100_000
_log = logging.getLogger("pymc.ada")


class _Plan(NamedTuple):
    sampler: Sampler
    training: RecordedRun | None
    recorded: RecordedFit | None  # Unless the step trains while it tunes.


def _has_solver_calls(run: RecordedRun | None, target: Target) -> bool:
    return bool(run and run._solver_calls and target.has_only_solvers)


def _fitted(options: DelayedOptions, target: Target, run: RecordedRun) -> RecordedFit:
    split = target.split
    return fit_to_run(options, target.prior, run, split.hides_data, split.likelihood().noisy)


class _Delayed(Step):
    _latest: RecordedRun | None  # The last run in which it trained itself.
    _sampler: str
    _published = False

    def _options(
        self,
        surrogate: Any,
        subchain: Any,
        beta_mh: Any,
        selector: Any,
        budget: Any,
        restarts: Any,
        size: Any,
    ) -> DelayedOptions:
        if subchain is not None:
            subchain = whole_number("subchain", subchain, 1, _LONGEST_SUBCHAIN)
        if self._published and subchain != 1:
            raise ValueError(
                f"subchain={subchain} is not allowed: the paper makes one proposal at a time. "
                f"Use ada.{self._sampler}(training=..., subchain=...)."
            )
        beta_mh = None if beta_mh is None else share("beta_mh", beta_mh)
        budget = None if budget is None else whole_number("training_budget", budget, 1)
        restarts = None if restarts is None else whole_number("restarts", restarts, 1)
        size = None if size is None else whole_number("batch_size", size, 1, _LARGEST_BATCH)
        return DelayedOptions(
            surrogate, subchain, beta_mh, selector, self._published, budget, restarts, size
        )

    def _set_up(
        self,
        options: DelayedOptions,
        refresh: Any,
        target: Target,
        training: RecordedRun | None,
        checkpoint: Any,
        executor: Any,
        max_calls: Any,
    ) -> None:
        check_size(target, options, training is None or _has_solver_calls(training, target))
        if options.selector is not None or training is not None:
            check_has_all_inputs(target)
        self._refresh = flag("refresh", refresh)
        self._delayed = options = replace(options, surrogate=on_vectors(options.surrogate, target))
        self._given, self._latest = training, None
        self._plan = self._own_plan = self._planned(target, training)
        sampler, run, _ = self._plan
        super().__init__(sampler, target, checkpoint, executor, vars(options), run, max_calls)

    def _plan_with(
        self, run: RecordedRun | None, recorded: RecordedFit | None, earlier: Any
    ) -> _Plan:
        sampler = delayed_acceptance(self._sampler, self._refresh, self._delayed, recorded, earlier)
        return _Plan(sampler, run, recorded)

    def _warm_plan(
        self, target: Target, run: RecordedRun, error: ValueError | None = None
    ) -> _Plan:
        """Plan a warm start from `run`. `error` says why its calls cannot be used as they are."""
        if error and (self._published or not shares_variables(run, target)):
            raise error
        earlier = functools.partial(warm_start, run, target)
        # It searches again if that run's search was flagged.
        return self._plan_with(replace(run, _is_search_doubted=False), None, earlier)

    def _planned(self, target: Target, run: RecordedRun | None) -> _Plan:
        options = self._delayed
        if run is None:
            return self._plan_with(None, None, None)
        if (
            _has_solver_calls(run, target)
            and options.may_fit_terms
            and target.prior.solver_inputs()
        ):
            if shares_variables(run, target):
                return self._warm_plan(target, run)
        try:
            same = matched(run, target)
        except OtherLikelihoodError as error:
            return self._warm_plan(target, run, error)
        if options.restarts:
            raise ValueError(
                f"restarts={options.restarts} is not allowed with training=, which takes the "
                "place of the search: leave one of them out."
            )
        # Only a chain's first calls can show that the data inside a function have changed.
        earlier = None if self._published else functools.partial(warm_start, run, target)
        return self._plan_with(same, _fitted(options, target, same), earlier)

    def _remember(self, result: Any) -> None:
        """Keep a run in which the step trained itself, for a later one with tune=0."""
        if self._plan is self._own_plan and self._given is None and not self._checkpoint_path:
            with contextlib.suppress(ValueError):  # It shares its run with another of our steps.
                self._latest = read_run(result)

    def _begin_run(self, given: Given) -> Traced:
        """Choose the plan for this run. With tune=0, a used step keeps its latest training."""
        plan, target = self._own_plan, self._setup.target
        target.reset()
        if self._latest is not None and given.get("tune") == 0 and not target.foreign_inputs:
            try:
                plan = self._planned(target, self._latest)
            except ValueError as error:
                _log.warning(
                    f"{self._sampler}: with tune=0 the step would go on from its last training, "
                    "but that does not serve. Leave tune= out, and it trains again. As training=, "
                    f"its run is refused so: {error}"
                )
        elif plan.recorded and plan.training:
            try:  # pm.set_data may have been called since.
                matched(plan.training, target)
            except OtherLikelihoodError as error:
                plan = self._warm_plan(target, self._given or plan.training, error)
        self._adopt(plan)
        return super()._begin_run(given)

    def _adopt(self, plan: _Plan) -> None:
        self._plan = plan
        self._setup.sampler, self._setup.training, _ = plan

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_latest": None}

    @classmethod
    def as_published(cls, training: Any, **options: Any) -> Self:
        """Make the step with the paper's settings. It is approximate.

        It makes one proposal at a time, from the pilot run's random walk widened by 1.1, and judges
        it by predictive draws of the paper's Gaussian process.

        Parameters
        ----------
        training : result, str or path
            The pilot run, usually of `MCWM`.
        **options
            The step's other arguments. Here the defaults are ``beta_mh=0.15`` and ``refresh=True``.
        """
        if training is None:
            raise ValueError("training=None is not allowed: pass a recorded run, such as MCWM's.")
        step = cls.__new__(cls, **options)
        step._published = True
        step.__init__(
            training=training, **{"subchain": 1, "refresh": True, "beta_mh": 0.15} | options
        )
        return step

    @property
    def _fit(self) -> Fit | None:
        if self._plan.recorded:
            return self._plan.recorded.fit
        if self._run:
            return next(iter(self._run.tuner.trained.fits), None)
        return self._fit_of_training

    @functools.cached_property
    def _fit_of_training(self) -> Fit | None:
        """A step that reuses a solver's calls trains as it tunes, but may be asked before."""
        target = self._setup.target
        with contextlib.suppress(ValueError):
            if self._given is not None:
                run = matched(self._given, target)
                return _fitted(self._delayed, target, run).fit
        return None

    @property
    def surrogate(self) -> Any:
        """The fitted surrogate: of `training`, or else of the last chain run in this process."""
        return self._fit.model if self._fit else None


class DelayedAcceptance(_Delayed):
    """Delayed acceptance, or `DA`. It is exact, unless `refresh` is on.

    A cheap surrogate of the log-likelihood makes nearly independent proposals, and one call of the
    likelihood weighs each.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample. By default all continuous ones, and the whole numbers that the
        expensive part depends on. If they hold over 30 numbers, it may be only its inputs.
    training : result, str or path, optional
        A result of any step of this package, its netCDF file, or its checkpoint, to fit the
        surrogate to. Without it the step trains itself while tuning. If the run had other data
        or variables, the calls that still hold are reused, and otherwise it is a warm start.
    surrogate : regressor or callable, optional
        A scikit-learn regressor on the unconstrained scale, which is used as it is if it is fitted
        already. Or a function that returns an approximate log-likelihood, given variables by name
        or one dict of them. By default a `GaussianProcess`.
    subchain : int, optional
        The number of steps on the surrogate for each proposal. By default tuning chooses it. With
        this or `beta_mh`, proposals are decided one by one, and not in batches.
    refresh : bool
        Estimate a noisy likelihood anew at the current point for each comparison, as the paper
        does. That is not exact.
    beta_mh : float, optional
        The share of plain Metropolis moves, which ignore the surrogate. By default 0.01 between
        batches, and otherwise 0.05, or 0.3 if `surrogate` is poor or tuning leaves the chain
        outside the surrogate's data.
    training_budget : int, optional
        The most calls that the search and the training may make, over all chains. If it binds, the
        step says so, and is as exact as otherwise.
    restarts : int, optional
        The fewest ascents that the search for the posterior makes, from different starts. By
        default it stops when they agree or grow expensive.
    batch_size : int, optional
        How many calls may be in flight at once, on an executor or in a vectorized function. By
        default the draws come in batches of 50. It changes the draws, which the number of workers
        never does.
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

    name = "delayed_acceptance"
    _sampler = "DA"

    def __init__(
        self,
        vars: Any = None,
        *,
        training: Any = None,
        surrogate: Any = None,
        subchain: int | None = None,
        refresh: bool = False,
        beta_mh: float | None = None,
        training_budget: int | None = None,
        restarts: int | None = None,
        batch_size: int | None = None,
        max_calls: int | None = None,
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        options = self._options(
            surrogate, subchain, beta_mh, None, training_budget, restarts, batch_size
        )
        run = None if training is None else read_run(training)
        target = target_of(model, vars, expensive, checkpoint, run, has_gradients=True)
        self._set_up(options, refresh, target, run, checkpoint, executor, max_calls)


class AcceleratedDelayedAcceptance(_Delayed):
    """Accelerated delayed acceptance, or `ADA`. It is approximate.

    It is like `DelayedAcceptance`, but an accurate surrogate decides most proposals without a call.
    A share of those decisions is checked.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample. By default all continuous ones, and the whole numbers that the
        expensive part depends on. If they hold over 30 numbers, it may be only its inputs.
    training : result, str or path, optional
        A result of any step of this package, its netCDF file, or its checkpoint, to fit the
        surrogate to. Without it the step trains itself while tuning. If the run had other data
        or variables, the calls that still hold are reused, and otherwise it is a warm start.
    surrogate : regressor or callable, optional
        A scikit-learn regressor on the unconstrained scale, which is used as it is if it is fitted
        already. Or a function that returns an approximate log-likelihood, given variables by name
        or one dict of them. By default a `GaussianProcess`.
    subchain : int, optional
        The number of steps on the surrogate for each proposal. By default tuning chooses it. With
        this or `beta_mh`, proposals are decided one by one, and not in batches.
    refresh : bool
        Estimate a noisy likelihood anew at the current point for each comparison, as the paper
        does. That is not exact.
    beta_mh : float, optional
        The share of plain Metropolis moves, which ignore the surrogate. By default 0.01 between
        batches, and otherwise 0.05, or 0.3 if `surrogate` is poor or tuning leaves the chain
        outside the surrogate's data.
    training_budget : int, optional
        The most calls that the search and the training may make, over all chains. If it binds, the
        step says so, and is as exact as otherwise.
    selector : str, classifier or CaseSelector
        What guesses whether the likelihood rises, where the surrogate is not accurate enough to
        stand in: "coin", "logistic", "tree", a scikit-learn classifier, or a fitted `CaseSelector`.
    restarts : int, optional
        The fewest ascents that the search for the posterior makes, from different starts. By
        default it stops when they agree or grow expensive.
    batch_size : int, optional
        How many calls may be in flight at once, on an executor or in a vectorized function. By
        default the draws come in batches of 50. It changes the draws, which the number of workers
        never does.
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

    name = "accelerated_delayed_acceptance"
    _sampler = "ADA"

    def __init__(
        self,
        vars: Any = None,
        *,
        training: Any = None,
        surrogate: Any = None,
        subchain: int | None = None,
        refresh: bool = False,
        beta_mh: float | None = None,
        training_budget: int | None = None,
        selector: Any = "tree",
        restarts: int | None = None,
        batch_size: int | None = None,
        max_calls: int | None = None,
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        check_kind(selector.kind if isinstance(selector, CaseSelector) else selector)
        options = self._options(
            surrogate, subchain, beta_mh, selector, training_budget, restarts, batch_size
        )
        run = None if training is None else read_run(training)
        target = target_of(model, vars, expensive, checkpoint, run, has_gradients=True)
        self._set_up(options, refresh, target, run, checkpoint, executor, max_calls)

    @property
    def selector(self) -> CaseSelector | None:
        """The fitted selector, like `surrogate`."""
        return self._fit.selector if self._fit else None
