"""The paper's surrogate, first stage and case selector, from a pilot run."""

import numpy as np

from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.mcmc.moves.published import PublishedStageOne
from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE
from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.linear_algebra import root
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.fitting import (
    DelayedOptions,
    Fit,
    fit_selector,
    new_model,
    surrogate_posterior,
)
from pymc_ada.tuning.training_set import Pairs, TrainingSet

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
    data: TrainingSet,
    rng: np.random.Generator,
) -> Fit:
    """The surrogate sees all of the run's calls, and not only those among the `data`."""
    model, ours = surrogate = new_model(delayed)
    if ours:
        finite = np.isfinite(run.loglik)
        adapters.fit(model, run.proposals[finite], run.loglik[finite])
    posterior = surrogate_posterior(surrogate, prior, data, Whitening.around(run.draws), run.draws)
    move = PublishedStageOne(posterior.surrogate, prior, _WIDENING * pilot_step_root(run))
    selector = None
    if delayed.selector is not None:
        both = ~np.isnan(run.loglik) & np.isfinite(run.compared_loglik)
        ratios = (run.loglik - run.compared_loglik)[both]
        pairs = Pairs(run.origins[both], run.proposals[both], ratios)
        pairs = pairs if both.any() else data.random_pairs(rng)
        selector = fit_selector(delayed.selector, posterior.surrogate, pairs, rng)
    return Fit(model, posterior, move, 1, data, selector)
