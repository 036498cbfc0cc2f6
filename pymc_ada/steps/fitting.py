"""Fitting the first stage and the selector, to a recorded run or to a chain's own tuning."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.mcmc.moves import Proposer, PublishedStage, StageOne, SubchainStage
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.mcmc.posterior import Prior
from pymc_ada.mcmc.region import Frame
from pymc_ada.mcmc.subchain import Subchain
from pymc_ada.mcmc.training import (
    Evaluations,
    Pairs,
    TooLittleDataError,
    TrainingSet,
    fit_selector,
    screen_for,
)
from pymc_ada.steps.recorded import RecordedRun
from pymc_ada.steps.settings import Settings
from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.linear_algebra import one_thread, root
from pymc_ada.surrogates.selectors import CaseSelector

_PUBLISHED_WIDENING = 1.1


class Fit(NamedTuple):
    model: Any
    stage: StageOne
    data: TrainingSet
    selector: CaseSelector | None = None

    def proposer(self, step_root: np.ndarray, beta_mh: float) -> Proposer:
        # Only a call can tell that a proposal lies where the likelihood is zero.
        return Proposer(step_root, self.stage, beta_mh, self.selector, not len(self.data.dead))


def new_model(settings: Settings, regularise: bool = False) -> tuple[Any, bool]:
    """A surrogate, and whether it is for us to fit."""
    if settings.surrogate is None:
        default = GaussianProcess(
            drop_lowest=0.0, whiten=True, warm_start=True, regularise=regularise
        )
        return GaussianProcess() if settings.published else default, True
    if adapters.needs_fitting(settings.surrogate):
        return adapters.seeded_copy(settings.surrogate), True
    return settings.surrogate, False


def fit_subchain(
    settings: Settings,
    surrogate: tuple[Any, bool],
    prior: Prior,
    data: TrainingSet,
    frame: Frame,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> Fit:
    model, ours = surrogate
    with one_thread():
        if ours:
            data.teach(model)
        screen = screen_for(model, ours, prior, data, frame, draws)
        subchain = Subchain(screen, settings.subchain, draws[-1], rng)
    return Fit(model, SubchainStage(subchain), data)


def with_selector(settings: Settings, fit: Fit, rng: np.random.Generator) -> Fit:
    if settings.selector is None:
        return fit
    pairs = fit.data.random_pairs(rng)
    return fit._replace(selector=fit_selector(settings.selector, fit.stage.screen, pairs))


class Trained(NamedTuple):
    fit: Fit
    step_root: np.ndarray
    run: RecordedRun


def train(settings: Settings, prior: Prior, run: RecordedRun) -> Trained:
    """Fit once to a recorded run. The result depends on no chain's seed."""
    dim, rng = len(run.labels), np.random.default_rng(0)
    evaluations, noise = Evaluations(), NoiseMeter()
    made = ~np.isnan(run.loglik)
    for point, loglik in zip(run.proposals[made], run.loglik[made]):
        evaluations.add(point, prior(point), loglik)
    for k in np.flatnonzero((run.origins[1:] == run.origins[:-1]).all(1))[-200:]:
        noise.add(*run.compared_loglik[k : k + 2])
    try:
        if (moves := len(np.unique(run.draws, axis=0))) < 2 * dim + 2 or not made.any():
            raise TooLittleDataError(f"its chains visited only {moves} points")
        frame = Frame.around(run.draws)
        data = TrainingSet.select(evaluations, frame, run.draws, noise.sd)
    except TooLittleDataError as error:
        raise ValueError(
            f"training= is too short: {error}. Record more draws, or leave training= out and "
            "the step trains itself."
        ) from None

    step_root = 2.38 / math.sqrt(dim) * frame.root
    if run._walked.sum() > 30 * dim:  # The pilot's own kernel, as its steps show it.
        steps = (run.proposals - run.origins)[run._walked]
        step_root = root(steps.T @ steps / len(steps))
    model, ours = new_model(settings)
    if not settings.published:
        fit = fit_subchain(settings, (model, ours), prior, data, frame, run.draws, rng)
        return Trained(with_selector(settings, fit, rng), step_root, run)

    if ours:
        finite = np.isfinite(run.loglik)
        adapters.fit(model, run.proposals[finite], run.loglik[finite])
    screen = screen_for(model, ours, prior, data, frame, run.draws)
    fit = Fit(model, PublishedStage(screen, prior, _PUBLISHED_WIDENING * step_root), data)
    if settings.selector is not None:
        both = made & np.isfinite(run.compared_loglik)
        pairs = Pairs(
            run.origins[both], run.proposals[both], (run.loglik - run.compared_loglik)[both]
        )
        pairs = pairs if both.any() else data.random_pairs(rng)
        fit = fit._replace(selector=fit_selector(settings.selector, screen, pairs, rng))
    return Trained(fit, step_root, run)
