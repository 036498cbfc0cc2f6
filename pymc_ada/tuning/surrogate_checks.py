"""What ADA learns from its calls while it draws: a better surrogate, and when to stop using it."""

import math

import numpy as np
from scipy.special import logsumexp

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.tuning import constants
from pymc_ada.tuning.trained import Trained

_LARGEST_CHECKED_ERROR = 0.3  # Twice what training promised.
_LARGEST_CHECKED_NOISE = 3.0  # An sd. The allowance for it already passes any check.
_LARGEST_RESIDUAL_AT_CHECK = 1.5  # Five times the largest own sd: something was missed.
# No chain would take such a step, so one early acceptance of it is too many.
_LARGEST_EARLY_FALL = 30.0
_CHECK_NOISE_SDS = 4.0  # Beyond chance, over the checks of a long run.
_FEWEST_TO_TAPER, _TIGHT = 4, 0.1  # Checks of one chain, and the sd that ADA first trains for.
_TAPERED_SHARE = 0.01  # It still meets an error in a tenth of the posterior, 49 times in 50.
_TIGHT_NOISE = 1.5  # Times the noise's sd, which a few checks can show by chance.
_NOISE_AT_TAPERED_SHARE = 0.6  # An sd, at which 40 checks bound a shift by about 0.3 sds.
_CALIBRATING_CALLS = 100  # The latest. They show an sd to within a tenth.
_FEWEST_NEW_CALLS, _REFIT_GROWTH = 40, 0.25  # The latter of all so far. Fewer hardly change a fit.


class SurrogateChecks:
    """Compares the calls that were made to check a decision with the surrogate's values."""

    def __init__(self, chain: Chain) -> None:
        self._noisy, self._noise_sd = chain.evaluator.noisy, chain.noise.sd
        self._evaluator, self._unseen = chain.evaluator, 0  # Calls, since the latest fit.
        self._residuals: list[float] = []
        self._share = constants.CHECKED_SHARE
        # A log-likelihood of the user's own can hide a cliff, which only more checks would meet.
        has_solvers = chain.prior.solver_inputs() is not None
        self._fewest_to_taper = _FEWEST_TO_TAPER if has_solvers else constants.FEWEST_CHECKS
        # Noisy checks tell less, so as many are kept as hold the bound on a shift where it is.
        needed = _TAPERED_SHARE * max(1.0, self._noise_sd / _NOISE_AT_TAPERED_SHARE) ** 2
        self._tapered_share = min(needed, self._share)

    def after(self, transition: Transition, trained: Trained) -> Trained:
        """The same record, unless the move must change."""
        if failure := self._failure(transition):
            return trained.with_caveats(failed_check=failure)
        if self._share != trained.checked_share:
            trained = trained._replace(checked_share=self._share)
        if not (transition.called and (stand_in := trained.stand_in)):
            return trained
        point, calls = transition.proposal.point, trained.evaluations
        solved = self._evaluator.recently_solved(point) if trained.inputs else ()
        calls.add(point, transition.log_prior, transition.loglik, transition.terms, solved)
        self._unseen += 1
        if self._unseen % constants.FEWEST_CHECKS:
            return trained
        points, _, logliks = calls.arrays()
        latest = slice(-min(self._unseen, _CALIBRATING_CALLS), None)
        stand_in = stand_in.calibrated(points[latest], logliks[latest])
        if self._unseen >= max(_FEWEST_NEW_CALLS, _REFIT_GROWTH * len(calls)):
            stand_in, self._unseen = stand_in.refitted(calls), 0
        return trained._replace(stand_in=stand_in)

    def _failure(self, transition: Transition) -> str:
        """Describe the check that has failed, or return "" while they hold."""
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
        self._share = self._tapered_share if is_tight else constants.CHECKED_SHARE
        # A noisy estimate is often far too low, but never far too high.
        excess = residual if self._noisy else abs(residual)
        if excess > _LARGEST_RESIDUAL_AT_CHECK + _CHECK_NOISE_SDS * self._noise_sd:
            return f"it was off by {abs(residual):.1f} at a draw"
        if (count := len(self._residuals)) < constants.FEWEST_CHECKS:
            return ""
        # One residual of a few can be large, since the errors have heavy tails.
        error, allowed = (
            float(np.std(self._residuals)),
            _LARGEST_CHECKED_ERROR * (1 + 2 / math.sqrt(count)),
        )
        if self._noisy:
            error = abs(float(logsumexp(self._residuals)) - math.log(count))
            allowed = _LARGEST_CHECKED_ERROR + _CHECK_NOISE_SDS * math.sqrt(
                math.expm1(min(self._noise_sd, _LARGEST_CHECKED_NOISE) ** 2) / count
            )
        return f"it was off by {error:.2f} over {count} draws" if error > allowed else ""
