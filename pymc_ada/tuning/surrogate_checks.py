"""Where ADA lets its surrogate decide, and the checks that can end that."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.surrogates.partition import Partition
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import Fit

_LARGEST_CHECKED_ERROR = 0.3  # Twice what training promised.
_LARGEST_CHECKED_NOISE = 3.0  # An sd. The allowance for it already passes any check.
_LARGEST_RESIDUAL_AT_CHECK = 1.5  # Five times the largest own sd: something was missed.
# No chain would take such a step, so one early acceptance of it is too many.
_LARGEST_EARLY_FALL = 30.0
_CHECK_NOISE_SDS = 4.0  # Beyond chance, over the checks of a long run.
_FEWEST_TO_TAPER, _TIGHT = 4, 0.1  # Checks of one chain, and the sd that ADA's training aims at.
_TAPERED_SHARE = 0.01  # It still meets an error in a tenth of the posterior, 49 times in 50.
_TIGHT_NOISE = 1.5  # Times the noise's sd, which a few checks can show by chance.
_NOISE_AT_TAPERED_SHARE = 0.6  # An sd, at which 40 checks bound a shift by about 0.3 sds.


class StandIn:
    """The surrogate's log-likelihood where it is inside its data and sure of itself, else NaN."""

    def __init__(self, partition: Partition, fits: Sequence[Fit]) -> None:
        self._partition, self._fits = partition, fits
        self._latest: dict[bytes, float] = {}  # A proposal is the next move's origin.

    def __call__(self, point: np.ndarray) -> float:
        value = self._latest.pop(key := point.tobytes(), None)
        if len(self._latest) > 1:
            del self._latest[next(iter(self._latest))]
        self._latest[key] = self._compute(point) if value is None else value
        return self._latest[key]

    def _compute(self, point: np.ndarray) -> float:
        fit = self._fits[int(self._partition(point)) if len(self._fits) > 1 else 0]
        value = fit.posterior.at_each(point[None])[0, 2]
        if math.isnan(value) or fit.posterior.sds(point[None])[0] > constants.LARGEST_OWN_SD:
            return math.nan
        return float(value + fit.offset)


class SurrogateChecks:
    """Compares the calls that were made to check a decision with the surrogate's values."""

    def __init__(self, chain: Chain) -> None:
        self._noisy, self._noise_sd = chain.evaluator.noisy, chain.noise.sd
        self._residuals: list[float] = []
        self.share = constants.CHECKED_SHARE
        # A log-likelihood of the user's own can hide a cliff, which only more checks would meet.
        has_solvers = chain.prior.solver_inputs() is not None
        self._fewest_to_taper = _FEWEST_TO_TAPER if has_solvers else constants.FEWEST_CHECKS
        # Noisy checks tell less, so as many are kept as hold the bound on a shift where it is.
        needed = _TAPERED_SHARE * max(1.0, self._noise_sd / _NOISE_AT_TAPERED_SHARE) ** 2
        self._tapered_share = min(needed, self.share)

    def failure(self, transition: Transition) -> str:
        """Empty while the checks hold."""
        route = transition.proposal.route if transition.called else None
        if route is Route.EARLY_ACCEPTANCE and not self._noisy:
            if not (fall := transition.compared - transition.loglik) < _LARGEST_EARLY_FALL:
                return f"it would have accepted a point whose log-likelihood is {fall:.3g} lower"
        if route is not Route.SURROGATE:
            return ""
        residual = transition.loglik - transition.proposal.surrogate
        if not math.isfinite(residual):
            return (
                "" if self._noisy and residual < 0 else "the likelihood was zero or NaN at a draw"
            )
        self._residuals.append(residual)
        tight = math.hypot(_TIGHT, _TIGHT_NOISE * self._noise_sd)
        is_tight = len(self._residuals) >= self._fewest_to_taper and np.std(self._residuals) < tight
        self.share = self._tapered_share if is_tight else constants.CHECKED_SHARE
        # A noisy estimate is often far too low, but never far too high.
        excess = residual if self._noisy else abs(residual)
        if excess > _LARGEST_RESIDUAL_AT_CHECK + _CHECK_NOISE_SDS * self._noise_sd:
            return f"it was off by {abs(residual):.1f} at a draw"
        if (count := len(self._residuals)) < constants.FEWEST_CHECKS:
            return ""
        error, allowed = float(np.std(self._residuals)), _LARGEST_CHECKED_ERROR
        if self._noisy:
            error = abs(float(logsumexp(self._residuals)) - math.log(count))
            allowed += _CHECK_NOISE_SDS * math.sqrt(
                math.expm1(min(self._noise_sd, _LARGEST_CHECKED_NOISE) ** 2) / count
            )
        return f"it was off by {error:.2f} over {count} draws" if error > allowed else ""
