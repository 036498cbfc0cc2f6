"""A user's options, the surrogate that they ask for, and its case selector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.proposal import Move
from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.selectors import CaseSelector, OneSidedError
from pymc_ada.surrogates.sum_of_squares import SquaresProcess
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations

_SMALLEST_BATCH = 10  # One draw of each repeats the current point, which stage two does not.
_VARIANCE_SHARE = 0.7  # Added to a log estimate. 0.5 removes its bias; the rest prevents sticking.
_PAIRS_PER_POINT, _PAIRED_POINTS = 4, (12, 1000)  # For the selector, whose tree is shallow.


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
        """Return the share of a log estimate's variance to add to it.

        A stand-in must be unbiased.
        """
        return _VARIANCE_SHARE if self.selector is None else 0.5


class Fit(NamedTuple):
    model: Any
    posterior: SurrogatePosterior
    move: Move  # Stage one.
    steps: int  # On the surrogate, for each proposal.
    draws: np.ndarray  # Some that show where the posterior lies.
    is_feasible: bool  # Whether no call near them has failed.
    divergences: float = 0.0  # Their share, if the subchain is Hamiltonian.
    selector: CaseSelector | None = None
    offset: float = 0.0  # Of the likelihood's log over a user's surrogate.
    log_mass: float = math.nan  # Of its posterior, up to a constant, if that has been measured.
    is_mixing: bool = False  # Whether stage one's proposals are nearly independent.
    refit: Callable[[Evaluations], SurrogatePosterior] | None = None  # To more of them.


class Pairs(NamedTuple):
    origins: np.ndarray
    proposals: np.ndarray
    likelihood_ratios: np.ndarray


def default_process() -> SquaresProcess:
    return SquaresProcess(drop_lowest=0.0, warm_start=True, regularise=True)


def given_model(delayed: DelayedOptions) -> tuple[Any, bool]:
    """The user's surrogate or None, and whether it is for us to fit."""
    if delayed.surrogate is None or not adapters.needs_fitting(delayed.surrogate):
        return delayed.surrogate, delayed.surrogate is None
    return adapters.seeded_copy(delayed.surrogate), True


def random_pairs(fit: Fit, evaluations: Evaluations, rng: np.random.Generator) -> Pairs:
    """Pair calls that are as high as draws at random, as a long subchain would propose them."""
    points, log_priors, logliks = evaluations.arrays()
    heights = np.nan_to_num(log_priors + logliks - fit.offset, nan=-np.inf, neginf=-np.inf)
    levels = fit.posterior.at_each(fit.draws)[:, 0]
    count = np.sum(heights > levels[levels > -np.inf].min(initial=np.inf))
    count = min(max(count, _PAIRED_POINTS[0]), np.isfinite(heights).sum())
    rows = np.argsort(-heights, kind="stable")[:count]
    a, b = rng.choice(rows, (2, _PAIRS_PER_POINT * min(count, _PAIRED_POINTS[1])))
    return Pairs(points[a], points[b], logliks[b] - logliks[a])


def fit_selector(
    selector: Any,
    surrogate: adapters.Surrogate,
    pairs: Pairs,
    rng: np.random.Generator | None = None,
) -> CaseSelector:
    """Fit the case selector. With `rng`, its ratios come from predictive draws, as in the paper."""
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


def with_selector(
    delayed: DelayedOptions, fit: Fit, evaluations: Evaluations, rng: np.random.Generator
) -> Fit:
    if delayed.selector is None:
        return fit
    surrogate = adapters.Surrogate(fit.posterior.predict)
    pairs = random_pairs(fit, evaluations, rng)
    try:
        return fit._replace(selector=fit_selector(delayed.selector, surrogate, pairs))
    except OneSidedError:  # Without a selector, ADA moves as DA does.
        return fit
