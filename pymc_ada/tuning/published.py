"""The paper's surrogate, first stage and case selector, from a pilot run."""

from dataclasses import replace

import numpy as np

from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.mcmc.moves.published import PublishedStageOne
from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE
from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.linear_algebra import root, spaced_rows
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.constants import FIT_DRAWS
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import (
    DelayedOptions,
    Fit,
    Pairs,
    fit_selector,
    given_model,
    random_pairs,
)
from pymc_ada.tuning.terms.fitting import TermModels

_WIDENING = 1.1  # The paper's stage one, over its pilot's kernel.
_FEWEST_PILOT_STEPS = 30  # For each parameter, to read the pilot's kernel from its steps.


def pilot_step_root(run: RecordedRun) -> np.ndarray:
    """Times a standard normal vector, one step of the run's own random walk."""
    dim = len(run.labels)
    if run._walked.sum() <= _FEWEST_PILOT_STEPS * dim:
        return OPTIMAL_SCALE / np.sqrt(dim) * Whitening.around(run.draws).root
    steps = (run.proposals - run.origins)[run._walked]
    return root(steps.T @ steps / len(steps))


def fit_as_published(
    delayed: DelayedOptions,
    prior: Prior,
    run: RecordedRun,
    calls: Evaluations,
    noise_sd: float,
    rng: np.random.Generator,
) -> Fit:
    """The surrogate sees all of the run's calls. Raises `TooLittleDataError`."""
    model, ours = given_model(delayed)
    model, finite = GaussianProcess() if model is None else model, np.isfinite(run.loglik)
    if ours:
        adapters.fit(model, run.proposals[finite], run.loglik[finite])
    surrogate = adapters.as_surrogate(model)
    models = TermModels(prior.whole_inputs(), replace(delayed, surrogate=model))
    posterior = models.fit(calls, run.draws, np.array([noise_sd]))
    posterior.whitening = Whitening.around(run.draws)
    move = PublishedStageOne(surrogate, prior, _WIDENING * pilot_step_root(run))
    draws = run.draws[spaced_rows(len(run.draws), FIT_DRAWS)]
    fit = Fit(model, posterior, move, 1, draws, models.is_feasible)
    if delayed.selector is None:
        return fit
    both = ~np.isnan(run.loglik) & np.isfinite(run.compared_loglik)
    pairs = Pairs(run.origins[both], run.proposals[both], (run.loglik - run.compared_loglik)[both])
    pairs = pairs if both.any() else random_pairs(fit, calls, rng)
    return fit._replace(selector=fit_selector(delayed.selector, surrogate, pairs, rng))
