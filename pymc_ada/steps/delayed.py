"""The two samplers that test proposals on a surrogate first."""

from dataclasses import replace
from typing import Any, Self

import pymc as pm

from pymc_ada.arguments import flag, share, whole_number
from pymc_ada.model.target import Target
from pymc_ada.steps.base import Step, check_has_all_inputs
from pymc_ada.steps.limits import check_size
from pymc_ada.steps.recorded import matched, read_run
from pymc_ada.steps.user_surrogate import on_vectors
from pymc_ada.surrogates.selectors import CaseSelector, check_kind
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.recorded_training import train
from pymc_ada.tuning.samplers import delayed_acceptance

_LONGEST_SUBCHAIN = 100_000


class _Delayed(Step):
    _sampler: str
    _published = False

    def _options(
        self, surrogate: Any, subchain: Any, beta_mh: Any, selector: Any, budget: Any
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
        return DelayedOptions(surrogate, subchain, beta_mh, selector, self._published, budget)

    def _set_up(
        self,
        options: DelayedOptions,
        refresh: Any,
        target: Target,
        training: Any,
        checkpoint: Any,
        executor: Any,
    ) -> None:
        check_size(target, options)
        if options.selector is not None or training is not None:
            check_has_all_inputs(target)
        refresh = flag("refresh", refresh)
        options = replace(options, surrogate=on_vectors(options.surrogate, target))
        run = None if training is None else matched(read_run(training), target)
        self._trained = train(options, target, run, target.split.hides_data) if run else None
        sampler = delayed_acceptance(self._sampler, refresh, options, self._trained)
        super().__init__(sampler, target, checkpoint, executor, vars(options), run)

    @classmethod
    def as_published(cls, training: Any, **options: Any) -> Self:
        """The step with the paper's settings, trained on a recorded run. It is approximate.

        That is: one proposal at a time, from the pilot's kernel widened by 1.1; predictive
        draws of the paper's Gaussian process; `beta_mh=0.15`; `refresh=True`; the tree.
        `options` are the step's other arguments, and may change the last three.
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
        if self._trained:
            return self._trained.fit
        return self._run.tuner.findings.fit if self._run else None

    @property
    def surrogate(self) -> Any:
        """The fitted surrogate: of `training`, or else of the last chain run in this process."""
        return self._fit.model if self._fit else None


class DelayedAcceptance(_Delayed):
    """Delayed acceptance on a surrogate of the log-likelihood. Exact, unless `refresh` is on.

    Parameters
    ----------
    training
        A result of any of the four steps, or the path of its netCDF file or its checkpoint.
        Without it the step trains itself while tuning.
    surrogate
        A scikit-learn regressor on the unconstrained scale, which is used as it is if
        already fitted; or a function that returns an approximate log-likelihood, given
        variables by name or one dict of them. By default a `GaussianProcess`.
    subchain
        The number of steps on the surrogate for each proposal; by default chosen while tuning.
    refresh
        Estimate the current point's likelihood anew at each comparison.
    beta_mh
        The share of plain Metropolis moves; by default 0.05, or more for a poor surrogate.
    training_budget
        The most calls that the search and the surrogate's training may make, over all chains.
        If it binds, the step says so, and is as exact as otherwise.
    vars, expensive, checkpoint, executor, model
        As for `PMCMC`.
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
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        options = self._options(surrogate, subchain, beta_mh, None, training_budget)
        target = Target(pm.modelcontext(model), vars, expensive, has_gradients=True)
        self._set_up(options, refresh, target, training, checkpoint, executor)


class AcceleratedDelayedAcceptance(_Delayed):
    """Delayed acceptance that decides most proposals without a call. Approximate.

    An accurate surrogate stands in for the likelihood, and a share of its decisions is checked.
    It takes the arguments of `DelayedAcceptance`, and `selector`: "coin", "logistic",
    "tree", a scikit-learn classifier, or a fitted `CaseSelector`.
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
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        check_kind(selector.kind if isinstance(selector, CaseSelector) else selector)
        options = self._options(surrogate, subchain, beta_mh, selector, training_budget)
        target = Target(pm.modelcontext(model), vars, expensive, has_gradients=True)
        self._set_up(options, refresh, target, training, checkpoint, executor)

    @property
    def selector(self) -> CaseSelector | None:
        """The fitted selector, like `surrogate`."""
        return self._fit.selector if self._fit else None
