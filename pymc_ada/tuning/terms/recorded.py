"""Fitting the terms' surrogates to evaluations that were made for another purpose."""

import numpy as np

from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.search.objective import Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.surrogates import TermSurrogates
from pymc_ada.tuning.training_set import TooLittleDataError


def fit_to_draws(
    prior: Prior,
    delayed: DelayedOptions,
    inputs: TermInputs,
    evaluations: Evaluations,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> Fit:
    """Makes no call. Raises `TooLittleDataError`."""
    mode = Mode(draws.mean(0), np.diag(draws.var(0)), np.nan, 0.0, cloud=draws)
    objective = Objective(prior, False, evaluations, 0)
    learner = Learner(
        objective, delayed, mode, TermSurrogates(objective, delayed, mode, inputs, rng)
    )
    with one_thread(), np.errstate(all="ignore"):
        fit = learner.fit()
    if fit is None:
        raise TooLittleDataError(learner.shortage)
    return fit
