"""The two samplers that screen proposals with a surrogate."""

from dataclasses import replace
from typing import Any, Self

import pymc as pm

from pymc_ada.arguments import flag, share, whole_number
from pymc_ada.steps.base import Step
from pymc_ada.steps.fitting import Fit
from pymc_ada.steps.settings import Settings
from pymc_ada.surrogates.selectors import CaseSelector, check_kind

_LONGEST_SUBCHAIN = 100_000


class _Delayed(Step):
    _published = False

    def _settings(
        self, sampler: str, surrogate: Any, subchain: Any, refresh: Any, beta_mh: Any
    ) -> Settings:
        if subchain is not None:
            subchain = whole_number("subchain", subchain, 1, _LONGEST_SUBCHAIN)
        if self._published and subchain != 1:
            raise ValueError(
                f"subchain={subchain} is not allowed: the paper makes one proposal at a time. "
                f"Use ada.{sampler}(training=..., subchain=...)."
            )
        return Settings(
            sampler,
            refresh=flag("refresh", refresh),
            surrogate=surrogate,
            subchain=subchain,
            beta_mh=None if beta_mh is None else share("beta_mh", beta_mh),
            published=self._published,
        )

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
        if self._setup.trained:
            return self._setup.trained.fit
        return self._run.tuner.fit if self._run else None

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
    vars, expensive, checkpoint, executor, model
        As for `PMCMC`.
    """

    name = "delayed_acceptance"

    def __init__(
        self,
        vars: Any = None,
        *,
        training: Any = None,
        surrogate: Any = None,
        subchain: int | None = None,
        refresh: bool = False,
        beta_mh: float | None = None,
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        settings = self._settings("DA", surrogate, subchain, refresh, beta_mh)
        super().__init__(settings, vars, model, expensive, checkpoint, executor, training)


class AcceleratedDelayedAcceptance(_Delayed):
    """Delayed acceptance that decides some proposals without a call. Approximate.

    It takes the arguments of `DelayedAcceptance`, and `selector`: "coin", "logistic",
    "tree", a scikit-learn classifier, or a fitted `CaseSelector`.
    """

    name = "accelerated_delayed_acceptance"

    def __init__(
        self,
        vars: Any = None,
        *,
        training: Any = None,
        surrogate: Any = None,
        subchain: int | None = None,
        refresh: bool = False,
        beta_mh: float | None = None,
        selector: Any = "tree",
        expensive: Any = None,
        checkpoint: Any = None,
        executor: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        check_kind(selector.kind if isinstance(selector, CaseSelector) else selector)
        settings = self._settings("ADA", surrogate, subchain, refresh, beta_mh)
        settings = replace(settings, selector=selector)
        super().__init__(settings, vars, model, expensive, checkpoint, executor, training)

    @property
    def selector(self) -> CaseSelector | None:
        """The fitted selector, like `surrogate`."""
        return self._fit.selector if self._fit else None
