"""Fitting once to a recorded run. The result depends on no chain's seed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.angles import Window
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.prior import Prior
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.chain_start import start_from_record
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions, Fit, default_process, with_selector
from pymc_ada.tuning.published import fit_as_published
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.selection import Column, Selection
from pymc_ada.tuning.trained import Stage, Status
from pymc_ada.tuning.training import fit_without_calls, promising_inputs
from pymc_ada.tuning.tuner import Tuner

_RECORDED_NOISE_PAIRS = 200  # The latest in a stored run; the meter keeps fewer still.
_BULK = 0.99  # Of the draws. A proposal beyond them says little of the error that matters.
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 30, 300  # They show an sd to within 13% and 4%.
_QUARTILES = (0.25, 0.5, 0.75)
_LARGEST_SHIFT = 0.3  # Of the draws' quartile range. It is beyond the error of a hundred draws.
_SPARED = 10  # At most one evaluation in so many is held out.


class Accuracy(NamedTuple):
    """A surrogate's errors over the posterior, as sds."""

    residual: float  # At evaluations that it was not fitted to. It includes their noise.
    own: float  # What it takes for its error.
    of_calls: float  # The residual at real calls, and not at ADA's stand-ins.


class RecordedFit(NamedTuple):
    fit: Fit
    accuracy: Accuracy | None
    run: RecordedRun
    hides_data: bool  # Whether the likelihood may depend on data that the run's digest misses.
    window: Window

    def phase(self, tuner: Tuner) -> Iterator[Transition]:
        """Hand the recorded fit to a chain, in place of a training. It takes no iterations."""
        chain, start, whitening = tuner.chain, tuner.start, self.fit.posterior.whitening
        chain.keep_within(self.window)
        mode = Mode(whitening.centre, whitening.covariance, math.nan, 0.0)
        noisy = chain.evaluator.noisy
        tuner.trained = tuner.trained._replace(modes=[mode], fits=[self.fit])
        if (accuracy := self.accuracy) and not chain.kernel.refresh:
            if (error := accuracy.own if noisy else accuracy.residual) < constants.POOR_ERROR:
                status = Status(Stage.READY, error, searched=start.searched)
                tuner.trained = tuner.trained._replace(status=status)
                if noisy:
                    chain.adopt_noise(NoiseMeter.of(accuracy.of_calls))
        if not start.is_resumed:
            if chain.evaluator.particles and self.run._particles:
                chain.evaluator.particles = self.run._particles
            start_from_record(
                chain,
                self.run,
                tuner.index,
                start.is_local,
                self.hides_data,
                tuner.sampler.is_published,
            )
        yield from ()


def _calls_of(run: RecordedRun, prior: Prior, inputs: int) -> Evaluations:
    """Collect a run's calls, or raise `TooLittleDataError` if too few for so many `inputs`."""
    made, evaluations = np.flatnonzero(~np.isnan(run.loglik)), Evaluations()
    if (moves := len(np.unique(run.draws, axis=0))) < 2 * inputs + 2 or not len(made):
        raise TooLittleDataError(f"its chains visited only {moves} points")
    for k in made:
        terms = () if run._terms is None else run._terms[k]
        evaluations.add(run.proposals[k], prior(run.proposals[k]), run.loglik[k], terms)
    return evaluations


def _fit_terms(
    delayed: DelayedOptions, prior: Prior, run: RecordedRun, rng: np.random.Generator
) -> Fit | None:
    """Fit a surrogate to each term, or return None where one for all serves as well, or must."""
    inputs, draws = promising_inputs(prior, delayed), run.draws
    if inputs is None or not inputs.is_sparse:
        return None
    try:
        if run._terms is None and len(inputs.choices) > 1:
            raise TooLittleDataError("it holds no values of terms with this model's names")
        mode = Mode(draws.mean(0), np.diag(draws.var(0)), math.nan, 0.0, draws)
        calls = _calls_of(run, prior, inputs.largest)
        fit = fit_without_calls(prior, delayed, inputs, calls, mode, rng)
        return with_selector(delayed, fit, calls, rng)
    except TooLittleDataError:
        if len(run.labels) > MOST_INPUTS:
            raise
        return None


def _noise_sd(run: RecordedRun, calls: Evaluations, is_noisy: bool) -> float:
    """Estimate a run's noise from repeats at the current point, as in MCWM, or from residuals."""
    noise = NoiseMeter()
    repeated = np.flatnonzero((run.origins[1:] == run.origins[:-1]).all(1))
    for k in repeated[-_RECORDED_NOISE_PAIRS:]:
        noise.add(*run.compared_loglik[k : k + 2])
    if noise.sd or not is_noisy:
        return noise.sd
    points, log_priors, _ = calls.arrays()
    [logliks] = calls.by_term(1).T
    chosen = Selection(points, run.draws, Column(logliks, 0.0, log_priors), len(points))
    chosen.fit(process := default_process(), z := chosen.whitening.whitened(points), 0.0)
    with one_thread():
        sd = float(np.std(logliks[chosen.typical] - process.predict(z[chosen.typical])))
    return sd * (sd > constants.NEGLIGIBLE_NOISE)


def _is_typical(run: RecordedRun) -> np.ndarray:
    """Mark the proposals that lie in the bulk of the draws."""
    whitening = Whitening.around(run.draws)
    reach = np.quantile(whitening.squared_radii(run.draws), _BULK)
    return whitening.squared_radii(run.proposals) < reach


def _held_out(run: RecordedRun) -> np.ndarray:
    """Rows that the fit can spare. Too few could not measure its error."""
    [rows] = np.nonzero(np.isfinite(run.loglik) & _is_typical(run))
    rows = rows[:: max(_SPARED, len(rows) // _MOST_HELD_OUT)]
    return rows if len(rows) >= _FEWEST_HELD_OUT else rows[:0]


def _has_same_shape(fit: Fit, draws: np.ndarray) -> bool:
    """An error over the `draws` says nothing of a posterior that another prior has moved."""
    low, middle, high = np.quantile(draws, _QUARTILES, axis=0)
    shifts = np.quantile(fit.draws, _QUARTILES, axis=0) - [low, middle, high]
    return bool((np.abs(shifts) < _LARGEST_SHIFT * (high - low)).all())


def _accuracy(fit: Fit, run: RecordedRun, rows: np.ndarray, values: np.ndarray) -> Accuracy | None:
    """`values` are those of the held-out `rows`, and may be ADA's stand-ins."""
    posterior = fit.posterior
    [calls] = np.nonzero(np.isfinite(run.loglik) & _is_typical(run))
    if not (len(rows) and len(calls) > 1):
        return None
    if not _has_same_shape(fit, run.draws):
        return None
    residuals = values - posterior.at_each(run.proposals[rows])[:, 2]
    own = posterior.sds(run.proposals[rows])
    errors = np.hypot([np.sqrt(np.nanmean(x**2)) for x in (residuals, own)], run._stand_in_error)
    of_calls = run.loglik[calls] - posterior.at_each(run.proposals[calls])[:, 2]
    return Accuracy(float(errors[0]), float(errors[1]), float(np.nanstd(of_calls)))


def _fit_jointly(
    delayed: DelayedOptions,
    prior: Prior,
    recorded: RecordedRun,
    is_noisy: bool,
    rng: np.random.Generator,
) -> tuple[Fit, Accuracy | None]:
    run, draws = recorded, recorded.draws
    if run._stand_ins is not None:  # Such a run made few calls, but its checks vouch for these.
        run = replace(run, loglik=np.where(np.isnan(run.loglik), run._stand_ins, run.loglik))
    is_measured = delayed.may_fit_terms and not prior.has_context and np.ptp(draws, axis=0).all()
    rows, loglik = _held_out(run) if is_measured else np.empty(0, int), run.loglik.copy()
    loglik[rows] = np.nan
    calls = _calls_of(replace(run, loglik=loglik), prior, len(run.labels))
    whitening, noise_sd = Whitening.around(draws), _noise_sd(run, calls, is_noisy)
    if delayed.published:
        return fit_as_published(delayed, prior, run, calls, noise_sd, rng), None
    mode = Mode(whitening.centre, whitening.covariance, math.nan, noise_sd, draws)
    fit = fit_without_calls(prior, delayed, None, calls, mode, rng)
    return with_selector(delayed, fit, calls, rng), _accuracy(fit, recorded, rows, run.loglik[rows])


def fit_to_run(
    delayed: DelayedOptions, prior: Prior, run: RecordedRun, hides_data: bool, is_noisy: bool
) -> RecordedFit:
    window = prior.window = Window.around(run.draws, prior.is_angle)
    proposals, origins, draws = map(window.wrapped, (run.proposals, run.origins, run.draws))
    run = replace(run, proposals=proposals, origins=origins, draws=draws)
    rng = np.random.default_rng(0)
    try:
        if fit := _fit_terms(delayed, prior, run, rng):
            return RecordedFit(fit, None, run, hides_data, window)
        fit, accuracy = _fit_jointly(delayed, prior, run, is_noisy, rng)
        return RecordedFit(fit, accuracy, run, hides_data, window)
    except TooLittleDataError as error:
        raise ValueError(
            f"training= is too short: {error}. Record more draws, or leave training= out and the "
            "step trains itself."
        ) from None
