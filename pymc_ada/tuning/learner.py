"""What all ways of training a surrogate have in common: its measured error, and when to stop."""

import math

import numpy as np

from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode

_DA_ERROR = 0.15  # Stage two then accepts 92%, and more training would not repay its calls.
_ERROR_PER_NOISE = 0.4  # An error of this share of the noise adds a sixth to its variance.
_ADA_ERROR, _NOISY_ADA_ERROR = 0.1, 0.12  # Halving it under noise takes four times the calls.
_SLOW_ROUNDS, _SLOW_GAIN = 4, 0.8  # Twice the points that gain less show jitter, or a wrong model.
_MOST_TRAINING_CALLS = (1200, 4)  # For a mode: a + b times the fewest points of a fit.
_UNBIASED_SHARE = 0.5  # Of its variance, added to a log estimate, removes its bias.


class Learner:
    """Its attributes hold what is known so far, since it can be stopped between any batches."""

    draws: np.ndarray  # Of the surrogate posterior.

    def __init__(
        self, objective: Objective, delayed: DelayedOptions, mode: Mode, rng: np.random.Generator
    ) -> None:
        self._objective, self._delayed, self._mode, self._rng = objective, delayed, mode, rng
        self._errors: list[float] = []  # One for each round.
        stands_in = delayed.selector is not None
        self._variance_share = _UNBIASED_SHARE if stands_in else constants.VARIANCE_SHARE
        self.offset = 0.0  # Of the likelihood's log over the surrogate's.
        self.starts: list[tuple[np.ndarray, float]] = []  # Draws, with their log-likelihoods.
        self.shortage = ""
        self.divergences = 0.0  # Their share, if the subchain is Hamiltonian.

    def run(self) -> Batches[None]:
        raise NotImplementedError

    def fit(self) -> Fit | None:
        raise NotImplementedError

    @property
    def error(self) -> float:
        latest = self._errors[-constants.GOOD_ROUNDS :]
        return math.sqrt(np.mean(np.square(latest))) if latest else math.inf

    @property
    def _noise_sd(self) -> float:
        noise = self._objective.noise
        return noise.sd if noise.is_informed else max(noise.sd, self._mode.noise_sd)

    @property
    def tolerance(self) -> float:
        if self._delayed.selector is not None:
            return _NOISY_ADA_ERROR if self._objective.noisy else _ADA_ERROR
        return max(_DA_ERROR, _ERROR_PER_NOISE * self._noise_sd)

    @property
    def _is_good(self) -> bool:
        return len(self._errors) >= constants.GOOD_ROUNDS and self.error < self.tolerance

    @property
    def _has_stalled(self) -> bool:
        errors, slow = self._errors, _SLOW_ROUNDS
        if len(errors) < (2 if self.error < constants.POOR_ERROR else 3) * slow:
            return False
        late, early = np.median(errors[-slow:]), np.median(errors[-2 * slow : -slow])
        return bool(errors[-1] > self.tolerance and late > _SLOW_GAIN * early)

    def _has_spent(self, first: int, fewest: int) -> bool:
        """The most calls for a fit of so few points, since the objective had made `first`."""
        fixed, factor = _MOST_TRAINING_CALLS
        return self._objective.calls - first >= fixed + factor * fewest
