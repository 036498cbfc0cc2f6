"""Training a mode's surrogate in rounds: draw from it, evaluate, measure its error, refit.

The rounds are the same for one surrogate of the whole likelihood, one for each term, and one of
each solver's outputs. Only the `Surrogates` differ.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.term_posterior import TermPosterior
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training_set import TooLittleDataError

_DA_ERROR = 0.15  # Stage two then accepts 92%, and more training would not repay its calls.
_ERROR_PER_NOISE = 0.4  # An error of this share of the noise adds a sixth to its variance.
_ADA_ERROR, _NOISY_ADA_ERROR = 0.1, 0.12  # Halving it under noise takes four times the calls.
_GOOD_ROUNDS = 2  # One batch can be lucky.
_SLOW_ROUNDS, _SLOW_GAIN = 4, 0.8  # Twice the points that gain less show jitter, or a wrong model.
_MOST_TRAINING_CALLS = (1200, 4)  # For a mode: a + b times the fewest points of a fit.
_CALLS_PER_ERROR = 3000  # About what an error of 1 loses in rejections, over a default run.
_WIDEST_ROUND = 90  # Calls, that more workers alone can ask for. A few such fill a surrogate.
_REPEATS = 3  # In a batch, to measure noise.
_EXPLAINED_BY_NOISE = 3.0  # In its sds, which are larger in the tails. Residuals beyond are error.
_GOOD_TERM_SHARE = 0.25  # Of its even share of the error's variance. Such a term is not refitted.
_POOR = 1.0  # Stands for the error of a surrogate that missed a tail, or could not be measured.


class Effort(NamedTuple):
    """What a kind of surrogate needs, in calls."""

    fewest: int  # For a fit.
    batch: int  # The least.
    growth: float  # Of a batch, as a share of the calls so far. A smaller one would change little.
    is_slow: bool = False  # Whether it gains so slowly that DA's rejections soon cost less.


class Sample(NamedTuple):
    """Of the surrogate posterior, each in a random order and with no point twice."""

    draws: np.ndarray
    wide: np.ndarray
    uncovered: float = 0.0  # The share of the draws that lie beyond the surrogate's data.


class Surrogates(Protocol):
    """Tables have a column for each of the `terms`."""

    terms: int
    effort: Effort
    draws: np.ndarray  # Where the posterior is believed to lie.
    anchors: list[np.ndarray]  # Points that every fit must reach, even if no draw does.
    is_ours: bool  # Otherwise it is the user's, and is only measured.

    @property
    def posterior(self) -> SurrogatePosterior | TermPosterior:
        """Of the latest fit."""

    def first_design(self) -> Batches[np.ndarray]:
        """More points towards a first fit. There are none when it gives up."""

    def refit(self, noise_sds: np.ndarray, kept: np.ndarray) -> None:
        """Terms that are `kept` need no better fit. Raises `TooLittleDataError`."""

    def sample(self, count: int) -> Sample:
        """Enough to choose `count` of each kind from."""

    def follow(self, sample: Sample | None, error: float) -> None:
        """Take the latest sample for the posterior, or else forget it. It showed that `error`."""

    def predict(self, points: np.ndarray) -> np.ndarray: ...

    def sds(self, points: np.ndarray) -> np.ndarray | None: ...

    def has_missed_a_tail(self) -> Batches[bool]: ...

    def frozen(self, typical: list[tuple[np.ndarray, float]]) -> Fit:
        """`typical` are draws with their log-likelihoods. Raises `TooLittleDataError`."""


def _variances(residuals: np.ndarray, weights: np.ndarray, noise_sds: np.ndarray) -> np.ndarray:
    """Of each column, over the rows in which it is finite.

    Large residuals are shrunk as in a Hellinger distance, so none counts for more than its mass.
    """
    weights = weights[:, None] * np.isfinite(residuals)
    residuals = np.ma.masked_array(residuals, weights == 0)
    middle = np.ma.median(np.ma.masked_where(weights < 1, residuals), axis=0)
    gaps, most = (residuals - middle).filled(0.0), 2 * (1 + _EXPLAINED_BY_NOISE * noise_sds)
    gaps, total = -most * np.sign(gaps) * np.expm1(-np.abs(gaps) / most), weights.sum(0) + 1e-300
    squares = (weights * (gaps - (weights * gaps).sum(0) / total) ** 2).sum(0)
    degrees = total - (weights**2).sum(0) / total
    return np.where(degrees > 1, squares / np.maximum(degrees, 1), _POOR**2)


class Learner:
    """Its attributes hold what is known so far, since it can be stopped between any batches."""

    def __init__(
        self, objective: Objective, delayed: DelayedOptions, mode: Mode, surrogates: Surrogates
    ) -> None:
        self._objective, self._delayed, self._mode = objective, delayed, mode
        self.surrogates = surrogates
        self._errors: list[float] = []  # One for each round.
        self._meters = [NoiseMeter() for _ in range(surrogates.terms)]
        self._typical: list[tuple[np.ndarray, float]] = []  # All draws that were evaluated.
        self._spreading = 0  # The last round whose draws were still moving out beyond the data.
        self._calls, self._is_fitted = 0, False
        self._offset = 0.0  # Of the likelihood's log over a user's surrogate.
        self.shortage = ""  # Why the latest fit that failed did.
        self.has_no_fit = False  # In the end.

    @property
    def error(self) -> float:
        latest = self._errors[-_GOOD_ROUNDS:]
        return math.sqrt(np.mean(np.square(latest))) if latest else math.inf

    @property
    def has_draws(self) -> bool:
        """Enough to show a covariance. A sampler that sticks gives one."""
        return bool(self._errors) and len(self.surrogates.draws) > len(self._mode.mean)

    @property
    def starts(self) -> list[tuple[np.ndarray, float]]:
        """Draws with their log-likelihoods, the latest first."""
        return self._typical[::-1]

    @property
    def _noise_sds(self) -> np.ndarray:
        if len(self._meters) > 1:
            return np.array([meter.sd for meter in self._meters])
        return np.array([self._objective.noise_sd(self._mode.noise_sd)])

    @property
    def _tolerance(self) -> float:
        if self._delayed.selector is not None:
            return _NOISY_ADA_ERROR if self._objective.noisy else _ADA_ERROR
        spent = self.surrogates.effort.is_slow * self._calls / _CALLS_PER_ERROR
        noise = _ERROR_PER_NOISE * float(np.linalg.norm(self._noise_sds))
        return max(_DA_ERROR, noise, min(spent, constants.POOR_ERROR))

    @property
    def is_good(self) -> bool:
        if len(self._errors) == 1 and self._objective.inherited:  # Another training has vouched.
            return self.error < self._tolerance / _GOOD_ROUNDS
        return len(self._errors) >= _GOOD_ROUNDS and self.error < self._tolerance

    @property
    def _has_stalled(self) -> bool:
        errors, slow = self._errors, _SLOW_ROUNDS
        if not self.surrogates.is_ours:
            return len(errors) >= _GOOD_ROUNDS
        errors = errors[self._spreading :]
        if len(errors) < (2 if self.error < constants.POOR_ERROR else 3) * slow:
            return False
        late, early = np.median(errors[-slow:]), np.median(errors[-2 * slow : -slow])
        return bool(min(errors[-1], late) > self._tolerance and late > _SLOW_GAIN * early)

    def run(self) -> Batches[None]:
        surrogates = self.surrogates
        if self._objective.inherited:
            self._refit()
        while not self._is_fitted and len(points := (yield from surrogates.first_design())):
            yield from self._evaluate(points)
            self._refit()
        most = _MOST_TRAINING_CALLS[0] + _MOST_TRAINING_CALLS[1] * surrogates.effort.fewest
        while self._is_fitted and self._calls < most:
            yield from self._round()
            if self.is_good and (yield from surrogates.has_missed_a_tail()):
                self._errors.append(_POOR)
                self._refit()
            if self.is_good or self._has_stalled:
                return

    def extend_to(self, point: np.ndarray) -> Batches[None]:
        """Train on, so that the surrogate covers a tail in which that call was underrated."""
        self.surrogates.anchors.append(point)
        self._errors.append(_POOR)
        self._spreading = len(self._errors)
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

    def _refit(self, kept: np.ndarray | None = None) -> None:
        kept = np.zeros(len(self._meters), bool) if kept is None else kept
        try:
            self.surrogates.refit(self._noise_sds, kept)
            self._is_fitted = True
        except TooLittleDataError as error:
            self.shortage = str(error)

    def _round(self) -> Batches[None]:
        """A third each: draws, wider ones, and the least certain of many more wide ones."""
        surrogates, effort = self.surrogates, self.surrogates.effort
        # Workers beyond those that the default batch fills would otherwise be idle.
        spare = min(self._objective.width - constants.BATCH_SIZE, _WIDEST_ROUND)
        count = math.ceil(max(effort.batch, effort.growth * self._calls, spare) / 3)
        sample = surrogates.sample(count)
        drawn, wide, rest = sample.draws[:count], sample.wide[:count], sample.wide[count:]
        if len(rest) and (sds := surrogates.sds(rest)) is not None:
            rest = rest[np.argsort(-(sds**2).sum(1), kind="stable")]
        points = np.vstack([drawn, wide, rest[:count]])
        predicted, own_sds = surrogates.predict(points), surrogates.sds(drawn)
        log_priors, table = yield from self._evaluate(points)
        residuals, totals = table - predicted, table.sum(1)
        typical = np.flatnonzero(np.isfinite(totals[: len(drawn)]))
        if len(typical) and not surrogates.is_ours:
            self._offset = float(residuals[typical].mean())

        # Mass that the likelihood does not bear out must not draw the training after it.
        floors = self._offset - constants.FALSE_MASS - self._noise_sds**2
        is_real = len(typical) > 0 and (np.median(residuals[typical], axis=0) > floors).all()
        if is_real:
            self._typical += [(points[k], totals[k]) for k in typical]

        # A wider point counts as far as it is, or was thought to be, as high as the draws.
        heights = log_priors + np.fmax(totals - self._offset, predicted.sum(1))
        weights = np.exp(np.minimum(heights - np.median(heights[: len(drawn)]), 0.0))
        weights[: len(drawn)], weights[len(drawn) + len(wide) :] = 1.0, 0.0
        variances = self._error_variances(residuals, np.nan_to_num(weights), own_sds)
        self._errors.append(math.sqrt(max(variances.sum(), sample.uncovered)))
        surrogates.follow(sample if is_real else None, self._errors[-1])
        if sample.uncovered > max(variances.sum(), self._tolerance**2):
            self._spreading = len(self._errors)
        is_close = ~(np.abs(residuals) > constants.LARGEST_OWN_SD).any(0)
        is_close &= variances < _GOOD_TERM_SHARE * self._tolerance**2 / len(variances)
        # A surrogate that has passed is kept as it was measured.
        self._refit(is_close if len(variances) > 1 else np.array([self.is_good]))

    def _error_variances(
        self, residuals: np.ndarray, weights: np.ndarray, own_sds: np.ndarray | None
    ) -> np.ndarray:
        """Of each term over the posterior. Noise hides them, unless they are far larger."""
        measured = _variances(residuals, weights, noise := self._noise_sds)
        if not self._objective.noisy:
            # Terms that are alike err alike, and then their errors do not average out.
            [together] = _variances(residuals.sum(1, keepdims=True), weights, np.zeros(1))
            return measured * max(1.0, together / max(measured.sum(), 1e-12))
        if own_sds is None:
            return np.maximum(measured - noise**2, 0.0)
        return np.maximum(measured - (_EXPLAINED_BY_NOISE * noise) ** 2, (own_sds**2).mean(0))

    def fit(self) -> Fit | None:
        if not self._errors:  # It was stopped, and may have evaluations that no fit has seen.
            self._refit()
        try:
            if self._is_fitted:
                return self.surrogates.frozen(self._typical)._replace(offset=self._offset)
        except TooLittleDataError as error:
            self.shortage = str(error)
        self.has_no_fit = True
        return None
