"""Training a mode's surrogates in rounds: draw, call where that teaches most, and refit.

It begins with the search's calls. It stops by the surrogates' own sd over their draws, scaled by
how far off they were on the latest calls, which they had not seen.
"""

import copy
import math
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.tuning import constants
from pymc_ada.tuning.design import most_informative
from pymc_ada.tuning.evaluations import TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.stand_in import calibration, largest_own_sd, squares
from pymc_ada.tuning.tail_probes import TailProbes
from pymc_ada.tuning.terms.population import Sample
from pymc_ada.tuning.terms.surrogates import Surrogates

# DA settles for more as its calls grow. At the latter, stage two accepts 92%.
_DA_ERRORS = 0.04, 0.15
_ERROR_PER_NOISE = 0.4  # An error of this share of the noise adds a sixth to its variance.
# ADA's first aims, which rise likewise. Halving an error under noise takes four times the calls.
_ADA_ERROR, _NOISY_ADA_ERROR = 0.1, 0.12
_CALLS_PER_ERROR = 3000  # About what an error of 1 loses in rejections, over a default run.
# A default run has 4,000. A round saves about a third of their calls, and under noise a tenth.
_DRAWS_PER_SAVING = {False: 1500, True: 400}
# Own sds. From the former on, mass may be hidden, and the latter keeps one point from deciding.
_HIDING_SDS = 1.0, 3.0
# Times the root of its inputs. Where an emulator is less sure, the recorded outputs need a call.
_RECORDED_SD = 0.015
_NEAR_JITTER = 1.6  # Times the sd of a solver's jitter. Calls hardly bring an emulator nearer.
_MOST_CALLS = (2000, 4)  # For a mode: a + b times the calls of a first fit.
# Twice the calls that gain less show jitter, or a wrong model. It takes so many to tell.
_SLOW_GAIN, _FEWEST_TO_STALL = 0.8, 600
_LEAST_BATCH, _GROWTH = 6, 0.25  # The latter of the calls so far: less would hardly change a fit.
_LARGE_BATCH = 18  # Fewer would not show an error under noise, or without an own sd, to a third.
_WIDEST_ROUND = 90  # Calls, that more workers alone can ask for. A few such fill a surrogate.
_CANDIDATES, _WIDE_WEIGHT = 120, 0.3  # Of each kind, and what the variance at a wide one counts.
_JUDGED_DRAWS = 500  # They show a share of a hundredth to within a half.
_TRIED_FITS = 4  # The latest. An earlier one has seen under half of the calls.
_GOOD_ROUNDS = 2  # One batch can be lucky.
_LOW_DRAWS = 0.25  # A point that is higher than this share of the draws counts as one of them.
_DIP_DEPTH, _DIP_CALLS = 2.0, 5  # Bearable jitter leaves fewer calls so far above a fit.
_REPEATS = 3  # In a batch, to measure noise.
_GOOD_TERM_SHARE = 0.25  # Of its even share of the error's variance. Such a term is not refitted.
_POOR = 1.0  # Stands for the error of a surrogate that missed a tail, or could not be measured.


class _Misses(NamedTuple):
    """A fit's errors at the calls of one round."""

    residuals: np.ndarray
    sds: np.ndarray  # Its own.
    weights: np.ndarray  # 1 at a draw, and less where the posterior is lower.


def _measured_error(misses: _Misses, noise_sd: float) -> float:
    """Estimate the sd of the surrogate's error over the posterior, from the residuals alone."""
    if not misses.weights.sum() > 1:
        return _POOR
    variance = np.average(squares(misses.residuals, noise_sd), weights=misses.weights)
    return math.sqrt(max(variance - noise_sd**2, 0.0))


def _error(rounds: list[_Misses], own_sds: np.ndarray, noise_sd: float, tolerance: float) -> float:
    """The same for the latest fit, which has those sds at its draws.

    Its own variance is scaled by the ratio of squared residuals to own variances in the `rounds`.
    """
    residuals, sds, weights = misses = _Misses(*map(np.concatenate, zip(*rounds)))
    measured = _measured_error(misses, noise_sd)
    if not (sds.any() and weights.sum() > 1):
        return measured
    allowed, variances = (constants.NOISE_ALLOWANCE * noise_sd) ** 2, squares(sds, noise_sd)
    weights = weights / (variances + allowed + tolerance**2)  # Lest the least sure decide alone.
    ratio = weights @ (squares(residuals, noise_sd) - allowed) / (weights @ variances)
    own = float(squares(own_sds, noise_sd).mean())
    least = 1 if noise_sd else constants.LEAST_CALIBRATION**2
    return math.sqrt(max(min(ratio * own, measured**2), least * own))


def _good_terms(residuals: np.ndarray, tolerance: float) -> list[int]:
    """List the terms, among several, that need no better fit."""
    misses, count = np.nan_to_num(residuals, nan=np.inf) ** 2, residuals.shape[1]
    is_good = misses.max(0) < constants.LARGEST_OWN_SD**2
    is_good &= misses.mean(0) < _GOOD_TERM_SHARE * tolerance**2 / count
    return np.flatnonzero(is_good & (count > 1)).tolist()


class Learner:
    """Trains one mode's surrogates. It can be stopped between any batches, and then gives a fit."""

    def __init__(
        self,
        objective: Objective,
        delayed: DelayedOptions,
        mode: Mode,
        surrogates: Surrogates,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._delayed, self._mode, self._rng = objective, delayed, mode, rng
        self.surrogates, self.error = surrogates, math.inf
        self._misses: list[_Misses] = []  # Of the latest rounds.
        self._errors: dict[int, float] = {}  # By the calls, since the draws last moved outwards.
        # The latest fits, with their errors.
        self._tried: deque[tuple[float, Surrogates]] = deque(maxlen=_TRIED_FITS)
        self._meters = [NoiseMeter() for _ in range(surrogates.terms)]
        # Draws with their calls, the latest first.
        self.starts: list[tuple[np.ndarray, float]] = []
        self._sample: Sample | None = None  # Of the latest fit, once it has been drawn.
        self._calls, self._is_fitted = 0, False
        self._last_call = 0  # Of the objective, that the present run may make.
        self._saving = 0.0  # The calls that another round may spare the chains.
        self._offset = 0.0  # Of the likelihood's log over a user's surrogate.
        self.shortage = ""  # Why the latest fit that failed did.
        self.has_no_fit = False  # In the end.

    @property
    def has_draws(self) -> bool:
        """Enough to show a covariance. A sampler that sticks gives one."""
        return self.error < math.inf and len(self.surrogates.draws) > len(self._mode.mean)

    @property
    def _noise_sds(self) -> np.ndarray:
        if len(self._meters) > 1:
            return np.array([meter.sd for meter in self._meters])
        return np.array([self._objective.noise_sd(self._mode.noise_sd)])

    @property
    def _tolerance(self) -> float:
        affordable = self._calls / _CALLS_PER_ERROR
        if self._delayed.selector is not None:
            least = _NOISY_ADA_ERROR if self._objective.noisy else _ADA_ERROR
            return float(np.clip(affordable, least, constants.STAND_IN_ERROR))
        noise = _ERROR_PER_NOISE * float(np.linalg.norm(self._noise_sds))
        # A large emulator gains so slowly that rejections soon cost less.
        most = constants.POOR_ERROR if self.surrogates.size > MOST_INPUTS else _DA_ERRORS[1]
        least = _DA_ERRORS[
            self.surrogates.terms > 1 or self._objective.noisy or not self.surrogates.is_ours
        ]
        return max(noise, float(np.clip(affordable, least, most)))

    @property
    def is_good(self) -> bool:
        return len(self._misses) == _GOOD_ROUNDS and self.error < self._tolerance

    @property
    def _has_stalled(self) -> bool:
        if not self.surrogates.is_ours:
            return len(self._misses) == _GOOD_ROUNDS
        calls, errors = np.array(list(self._errors)), np.array(list(self._errors.values()))
        if len(calls) < 4 * _GOOD_ROUNDS:
            return False
        calls = calls - calls[0]
        is_late = calls > calls[-1] / 2
        late, early = np.median(errors[is_late]), np.median(errors[~is_late][-is_late.sum() :])
        is_poor = late > constants.POOR_ERROR  # Such errors saturate, and show gains later.
        usual = (1 + is_poor) * max(_FEWEST_TO_STALL, self.surrogates.fewest)
        fewest = max(usual, self._saving / 2)  # Slow gains are worth more where they spare calls.
        return bool(calls[-1] > fewest and late > _SLOW_GAIN * early)

    @property
    def _may_call(self) -> bool:
        return self._objective.calls < self._last_call

    def run(self) -> Batches[None]:
        surrogates, probes = self.surrogates, TailProbes(self._objective, self._sds)
        most = _MOST_CALLS[0] + _MOST_CALLS[1] * surrogates.fewest
        self._last_call = self._objective.calls + most - self._calls
        if not (self._is_fitted or surrogates.needs_ascent):
            self._refit()
        while not self._is_fitted and len(points := (yield from surrogates.first_design())):
            yield from self._evaluate(points)
            self._refit()
        while self._is_fitted and self._may_call:
            yield from self._round()
            if self.is_good and self._saving > self._batch_size and not self._has_stalled:
                continue
            if self.is_good and (yield from self._follow_tails(probes)):
                continue
            if self.is_good or self._has_stalled:
                break
        if not self.is_good and any(error >= _POOR for error, _ in self._tried):
            # A fit that no call has tried may hold false mass, as some before it did.
            error, tried = min(self._tried, key=lambda pair: pair[0])
            if error < _POOR:
                self.error, self.surrogates, self._sample = error, tried, None
        if self._has_false_dip:
            self.error = max(self.error, _POOR)

    @property
    def _has_false_dip(self) -> bool:
        """Whether the fit underrates its own calls, as beside a kink. No draw of it shows that."""
        surrogates = self.surrogates
        if self._objective.noisy or surrogates.terms > 1 or not surrogates.is_ours:
            return False
        if not (self._is_fitted and self.has_draws):
            return False
        points, log_priors, logliks = self._objective.evaluations.arrays()
        levels = surrogates.posterior.at_each(surrogates.draws[:_JUDGED_DRAWS])[:, 0]
        is_high = log_priors + logliks > np.quantile(levels, _LOW_DRAWS)
        if not (is_high := is_high & surrogates.is_own(points)).any():
            return False
        misses = logliks[is_high] - surrogates.posterior.at_each(points[is_high])[:, 2]
        return bool((misses > _DIP_DEPTH).sum() >= _DIP_CALLS)

    def _follow_tails(self, probes: TailProbes) -> Batches[bool]:
        """Refit until no probe is missed, and say whether any was.

        The mean of a lone number's surrogate falls away beyond its data, and hides plateaus.
        """
        surrogates, noise_sd = self.surrogates, float(self._noise_sds[0])
        if not (surrogates.inputs.is_whole and surrogates.is_ours):
            return False
        first = sample = self._latest_sample()
        while self._may_call and (
            yield from probes.are_missed(surrogates.posterior, sample, noise_sd)
        ):
            self._tried.clear()  # Those fits miss the tail too.
            surrogates.follow(sample, 0.0)
            self._refit()
            sample = self._latest_sample()
        return sample is not first

    def extend_to(self, point: np.ndarray) -> Batches[None]:
        """Train on, so that the surrogate covers a tail in which that call was underrated."""
        self.surrogates.anchors.append(point)
        self._errors, self._misses, self.error = {}, [], _POOR
        self._tried.clear()
        self._refit()
        yield from self.run()

    def _evaluate(self, points: np.ndarray) -> Batches[tuple[np.ndarray, np.ndarray]]:
        objective, count = self._objective, len(points)
        both = np.vstack([points, points[: _REPEATS * objective.noisy]])
        log_priors, table = yield from objective.by_term(both, len(self._meters))
        self._calls += len(both)
        for first, second in zip(table, table[count:]):
            objective.noise.add(first.sum(), second.sum())
            for meter, *pair in zip(self._meters, first, second):
                meter.add(*pair)
        return log_priors[:count], table[:count]

    def _refit(self, kept: Collection[int] = ()) -> None:
        try:
            self.surrogates.refit(self._noise_sds, kept)
            self._is_fitted, self._sample = True, None
        except TooLittleDataError as error:
            self.shortage = str(error)

    @property
    def _has_own_sd(self) -> bool:
        return self.surrogates.posterior.has_own_sd

    @property
    def _batch_size(self) -> int:
        surrogates, objective = self.surrogates, self._objective
        least = _LARGE_BATCH if objective.noisy or not self._has_own_sd else _LEAST_BATCH
        if surrogates.terms > 1:  # A round refits every term, so they are few.
            least = 2 * _LARGE_BATCH
        # Workers beyond those that the default batch fills would otherwise be idle.
        spare = min(objective.width - constants.BATCH_SIZE, _WIDEST_ROUND)
        return math.ceil(
            max(least, surrogates.size, surrogates.fewest / 8, _GROWTH * self._calls, spare)
        )

    def _latest_sample(self) -> Sample:
        self._sample = self._sample or self.surrogates.sample(self._batch_size)
        return self._sample

    def _candidates(self, points: np.ndarray) -> np.ndarray:
        """Shuffle the points worth a call. Without noise, one that was called hides the error."""
        points = self._rng.permutation(np.unique(points, axis=0))
        is_new = self._objective.evaluations.are_new(points) | self._objective.noisy
        return points[is_new] if is_new.any() else points

    def _batch(self, sample: Sample, count: int) -> tuple[np.ndarray, int]:
        """Choose a round's points, and say how many of the first are plain draws. A third are."""
        posterior, plain = self.surrogates.posterior, math.ceil(count / 3)
        draws, wide = map(self._candidates, sample)
        drawn, draws, size = draws[:plain], draws[plain:], max(_CANDIDATES, count)
        if not self._has_own_sd:
            return np.vstack([drawn, draws[:plain], wide[:plain]]), len(drawn)
        # Half of the wide ones are the least sure, and the others are left to chance.
        wide, half = np.vstack([wide, draws[size:]]), size // 2
        unsure = np.argsort(-posterior.sds(wide)[half:], kind="stable")[:half]
        points = np.vstack([drawn, draws[:size], wide[:half], wide[half:][unsure]])
        weights = np.where(np.arange(len(points)) < len(drawn) + len(draws[:size]), 1, _WIDE_WEIGHT)
        covariance, noise = posterior.uncertainty(points), posterior.nugget + 1e-9
        rows = most_informative(covariance, count - plain, weights, noise, range(len(drawn)))
        return points[rows], len(drawn)

    def _sds(self, points: np.ndarray) -> np.ndarray:
        if not self._has_own_sd:
            return np.zeros(len(points))
        return self.surrogates.posterior.error_sds(points, self._objective.noisy)

    def _round(self) -> Batches[None]:
        surrogates, count = self.surrogates, self._batch_size
        sample = self._latest_sample()
        draws = sample.draws[:_JUDGED_DRAWS]
        levels, _, trusted = surrogates.posterior.at_each(draws).T
        is_beyond = np.isnan(trusted)
        uncovered = math.sqrt(surrogates.uncovered(draws, is_beyond))  # Their error is not known.
        residuals, is_real = yield from self._measure(*self._batch(sample, count), levels)
        noise_sd, tolerance = float(np.linalg.norm(self._noise_sds)), self._tolerance
        missed = _measured_error(self._misses[-1], noise_sd)
        is_followed = is_real and (surrogates.is_ours or missed < constants.POOR_ERROR)
        surrogates.follow(sample if is_followed else None, missed)
        self._tried.append((max(missed, uncovered) if is_real else math.inf, copy.copy(surrogates)))
        # Under noise the residuals vouch for no gain, so the sds are those before the refit.
        own_sds = self._sds(draws) if self._objective.noisy else None
        self._refit(_good_terms(residuals, tolerance))
        if own_sds is None:  # A new fit can hold new mass, which only its own draws show.
            own_sds = self._sds(self._latest_sample().draws[:_JUDGED_DRAWS])
        error = _error(self._misses, own_sds, noise_sd, tolerance) if is_real else _POOR
        unsure = max(self._called_share(own_sds, error, is_beyond), self._hidden_share())
        self._saving = unsure * _DRAWS_PER_SAVING[self._objective.noisy]
        if uncovered > max(error, tolerance):
            self._errors = {}
        self.error = self._errors[self._calls] = max(error, uncovered)

    def _called_share(self, own_sds: np.ndarray, error: float, is_beyond: np.ndarray) -> float:
        """Return the share of the draws at which ADA would make a call that a better fit spares."""
        if self._delayed.selector is None or not self._has_own_sd:
            return 0.0
        largest = largest_own_sd(own_sds, calibration(own_sds, error))
        if emulation := self.surrogates.posterior.emulation:
            jitter = math.sqrt(sum(process.jitter for process in emulation.processes))
            recorded = _RECORDED_SD * math.sqrt(self.surrogates.size)
            largest = min(largest, max(recorded, _NEAR_JITTER * jitter))
        return min(float(np.mean(own_sds > largest) + is_beyond.mean()), 1.0)

    def _hidden_share(self) -> float:
        """Estimate the mass that a lone, exact block would gain, were it an sd higher where unsure.

        A chain would stick there. The wide draws follow about the root of the posterior.
        """
        if self._objective.noisy or self.surrogates.terms > 1:
            return 0.0
        sds = self._sds(wide := self._latest_sample().wide)
        weights = softmax(self.surrogates.posterior.at_each(wide)[:, 0] / 2)
        gains = np.where(sds > _HIDING_SDS[0], np.expm1(np.minimum(sds, _HIDING_SDS[1])), 0.0)
        return min(float(np.nan_to_num(weights @ gains)), 1.0)

    def _measure(
        self, points: np.ndarray, plain: int, levels: np.ndarray
    ) -> Batches[tuple[np.ndarray, bool]]:
        """The residuals by term, and whether the first `plain` points bear the surrogate out.

        Those are draws, and `levels` are the log densities of more.
        """
        surrogates = self.surrogates
        predicted, sds = surrogates.posterior.by_term(points), self._sds(points)
        log_priors, table = yield from self._evaluate(points)
        residuals, totals = table - predicted, table.sum(1)
        typical = np.flatnonzero(np.isfinite(residuals[:plain].sum(1)))
        if len(typical) and not surrogates.is_ours:
            self._offset = float(residuals[typical].mean())
        # Mass that the likelihood does not bear out must not draw the training after it.
        floors = self._offset - constants.FALSE_MASS - self._noise_sds**2
        is_real = len(typical) > 0 and bool((np.median(residuals[typical], axis=0) > floors).all())
        if is_real:
            self.starts = [(points[k], totals[k]) for k in typical] + self.starts
        # A chosen point counts as far as it is, or was thought to be, as high as the draws.
        heights = log_priors + np.fmax(totals - self._offset, predicted.sum(1))
        weights = np.exp(np.minimum(heights - np.quantile(levels, _LOW_DRAWS), 0.0))
        weights[:plain], misses = 1.0, residuals.sum(1) - self._offset
        if surrogates.terms > 1 and len(typical):  # The biases of many add up, and do no harm.
            misses -= np.median(misses[typical])
        rows = np.isfinite(misses) & (weights > 0)
        latest = _Misses(misses[rows], sds[rows], weights[rows])
        self._misses = [*self._misses, latest][-_GOOD_ROUNDS:]
        return residuals, is_real

    def fit(self) -> Fit | None:
        if self.error == math.inf:  # It was stopped, and may have evaluations that no fit has seen.
            self._refit()
        self.has_no_fit = not self._is_fitted
        return self.surrogates.frozen()._replace(offset=self._offset) if self._is_fitted else None
