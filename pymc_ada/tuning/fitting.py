"""A user's options, the surrogate that they ask for, and its case selector."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.proposal import Move
from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.declared_scale import NO_LOGITS
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.selectors import CaseSelector, OneSidedError
from pymc_ada.surrogates.term_posterior import TermPosterior
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.training_set import VARIANCE_SHARE, Pairs, TrainingSet

_SMALLEST_BATCH = 10  # One draw of each repeats the current point, which stage two does not.


@dataclass(frozen=True)
class DelayedOptions:
    """What a user chose for DA or ADA. None leaves the choice to tuning."""

    surrogate: Any = None  # A regressor, or a function of the unconstrained vector.
    subchain: int | None = None
    beta_mh: float | None = None
    selector: Any = None  # None for DA.
    published: bool = False
    budget: int | None = None
    restarts: int | None = None
    batch_size: int | None = None

    @property
    def width(self) -> int:
        return self.batch_size or constants.BATCH_SIZE

    def may_batch(self, chain: Chain) -> bool:
        """`subchain`, `beta_mh` and `refresh` describe moves that are decided one by one."""
        is_chosen = self.subchain is None and self.beta_mh is None and self.width >= _SMALLEST_BATCH
        return is_chosen and not (chain.kernel.refresh or chain.prior.has_context)

    @property
    def may_fit_terms(self) -> bool:
        return self.surrogate is None and not self.published

    @property
    def variance_share(self) -> float:
        """Of a log estimate's variance, to add to it. A stand-in must be unbiased."""
        return VARIANCE_SHARE if self.selector is None else 0.5

    def logits_of(self, prior: Prior) -> np.ndarray:
        """Those that may be undone. A user's surrogate, and the paper's, take them as they are."""
        return prior.is_logit if self.may_fit_terms else NO_LOGITS


class Fit(NamedTuple):
    model: Any
    posterior: SurrogatePosterior | TermPosterior
    move: Move  # Stage one.
    steps: int  # On the surrogate, for each proposal.
    data: TrainingSet
    selector: CaseSelector | None = None
    divergences: float = 0.0  # Their share, if the subchain is Hamiltonian.
    offset: float = 0.0  # Of the likelihood's log over a user's surrogate.


def default_process() -> GaussianProcess:
    return GaussianProcess(drop_lowest=0.0, whiten=True, warm_start=True, regularise=True)


def new_model(delayed: DelayedOptions) -> tuple[Any, bool]:
    """A surrogate, and whether it is for us to fit."""
    if delayed.surrogate is None:
        return GaussianProcess() if delayed.published else default_process(), True
    if adapters.needs_fitting(delayed.surrogate):
        return adapters.seeded_copy(delayed.surrogate), True
    return delayed.surrogate, False


def surrogate_posterior(
    surrogate: tuple[Any, bool],
    prior: Prior,
    data: TrainingSet,
    whitening: Whitening,
    draws: np.ndarray,
) -> SurrogatePosterior:
    model, ours = surrogate
    covered = np.vstack([data.points[data.depths < constants.COVERED_DEPTH], draws])
    return SurrogatePosterior(
        prior, adapters.as_surrogate(model), whitening, draws, covered, data.infeasible, capped=ours
    )


def fit_selector(
    selector: Any,
    surrogate: adapters.Surrogate,
    pairs: Pairs,
    rng: np.random.Generator | None = None,
) -> CaseSelector:
    """With `rng`, the surrogate's ratios come from predictive draws, as in the paper."""
    if isinstance(selector, CaseSelector) and hasattr(selector, "classifiers_"):
        return selector
    points, places = np.unique(np.vstack(pairs[:2]), axis=0, return_inverse=True)
    values = surrogate.at_each(points)[places]
    if rng is not None and surrogate.sd_at_each is not None:
        values += surrogate.sd_at_each(points)[places] * rng.standard_normal(len(values))
    before, after = values.reshape(2, -1)
    kind = selector.kind if isinstance(selector, CaseSelector) else selector
    with np.errstate(invalid="ignore"):
        return CaseSelector(kind).fit(pairs.proposals, after - before, pairs.likelihood_ratios)


def with_selector(delayed: DelayedOptions, fit: Fit, rng: np.random.Generator) -> Fit:
    if delayed.selector is None:
        return fit
    pairs = fit.data.random_pairs(rng)
    try:
        return fit._replace(selector=fit_selector(delayed.selector, fit.posterior.surrogate, pairs))
    except OneSidedError:  # Without a selector, ADA moves as DA does.
        return fit
