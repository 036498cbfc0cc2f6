"""The phase that runs the chain, adapts a random walk to it, and may refit its surrogate."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pymc_ada.evaluation.seeds import Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.moves.mixture import Mixture
from pymc_ada.mcmc.moves.random_walk import RandomWalk
from pymc_ada.mcmc.moves.refreshing import Refreshing
from pymc_ada.mcmc.proposal import Move, Route
from pymc_ada.tuning import constants
from pymc_ada.tuning.adaptive_metropolis import AdaptiveMetropolis, best_acceptance
from pymc_ada.tuning.evaluations import TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions, with_selector
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.trained import Stage, Stop, Trained
from pymc_ada.tuning.training import fit_without_calls
from pymc_ada.tuning.tuner import Tuner

_CAPPED_SHARE = 0.4  # Of a chain's part of a cap, so that most calls are left for its draws.
_BLOCK = 16  # Iterations between changes of the move; workers can run that far ahead.
_TUNING_BETA_MH = 0.15  # Enough plain moves to steer the walk's scale.
_TUNING_PATIENCE = 20  # Rejections before an estimate is dropped: a stuck chain learns nothing.
# Up to which draw, and how often, noise is measured: often at first, when nothing is known of it.
_NOISE_INTERVALS = ((200, 10), (1200, 30), (float("inf"), 100))
_START_OVER_MARGIN = 4.0  # In a mode's slack. A draw so far above shows that it was not the best.
_FIRST_DRAWS = 25  # Times d + 1: about twice a quadratic's terms up to 20 inputs.
_REFIT_GROWTH = 2.0  # The draws double between fits, so all fits cost twice the last.
_RETRY_GROWTH = 1.2  # While no fit has had enough data.


def tuning_move(_chain: Chain, trained: Trained) -> Move:
    assert trained.walk is not None
    walk = RandomWalk(trained.walk.step_root())
    return Mixture(walk, trained.fits[0].move, _TUNING_BETA_MH) if trained.fits else walk


class Adaptation:
    """`move` makes the move of each block of iterations. It lasts until tuning ends."""

    def __init__(
        self,
        tuner: Tuner,
        target_accept: float | None = None,
        move: Callable[[Chain, Trained], Move] = tuning_move,
    ) -> None:
        self._tuner, self._chain = tuner, tuner.chain
        self._target_accept, self._make_move = target_accept, move
        self._mode = mode = tuner.trained.modes[0]
        self._walk = AdaptiveMetropolis(mode.mean, mode.covariance)
        tuner.trained = tuner.trained._replace(walk=self._walk).at(Stage.ADAPTING)
        self._keeps_noisy_estimates = self._chain.evaluator.noisy and not self._chain.kernel.refresh
        self._draws: list[np.ndarray] = []
        self._ceiling = math.inf  # A log posterior above which the mode cannot be the best one.
        if not (self._chain.prior.hierarchical or self._chain.prior.has_context):
            self._ceiling = mode.log_posterior + len(mode.mean) + _START_OVER_MARGIN * mode.slack

    @property
    def _noise_sd(self) -> float:
        meter = self._chain.noise
        return meter.sd if meter.is_informed else self._mode.noise_sd or meter.sd

    def __iter__(self) -> Iterator[Transition]:
        tuner, chain, start = self._tuner, self._chain, self._tuner.start
        most = _CAPPED_SHARE * chain.evaluator.cap.part / (1 + chain.kernel.refresh)
        while tuner.is_tuning and tuner.start is start and len(self._draws) < most:
            if (done := len(self._draws) % _BLOCK) == 0:
                move, noise_sd = self._next_move(), self._noise_sd * self._keeps_noisy_estimates
            transition = chain.advance(move, _BLOCK - done)
            self._record(transition)
            self._adapt(transition, noise_sd)
            if self._keeps_noisy_estimates:
                self._measure_noise(transition.iteration)
            if transition.accepted and transition.log_prior + transition.loglik > self._ceiling:
                tuner.start = Start(chain.point, tuner.trained.evaluations, is_local=True)
            yield transition

    def _next_move(self) -> Move:
        move = self._make_move(self._chain, self._tuner.trained)
        return Refreshing(move, _TUNING_PATIENCE) if self._keeps_noisy_estimates else move

    def _record(self, transition: Transition) -> None:
        self._draws.append(self._chain.point)
        if transition.called:
            point, trained = transition.proposal.point, self._tuner.trained
            solved = self._chain.evaluator.recently_solved(point) if trained.inputs else ()
            made = transition.log_prior, transition.loglik, transition.terms, solved
            trained.evaluations.add(point, *made)

    def _adapt(self, transition: Transition, noise_sd: float) -> None:
        fits, route, point = self._tuner.trained.fits, transition.proposal.route, self._chain.point
        if route is Route.METROPOLIS:
            target = self._target_accept or best_acceptance(len(point), noise_sd)
            self._walk.steer(transition.acceptance, target)
        # A long subchain's draw is worth d steps of a walk, but under noise a chain sticks for
        # about exp(variance) of them, and the covariance would collapse there.
        is_long = route is Route.STAGE_TWO and fits and fits[0].steps > 1
        worth = max(1.0, len(point) * math.exp(-(noise_sd**2))) if is_long else 1.0
        self._walk.observe(point, worth)

    def _measure_noise(self, iteration: int) -> None:
        chain, count = self._chain, len(self._draws)
        if count % next(every for last, every in _NOISE_INTERVALS if count <= last) == 0:
            pair = chain.evaluate([chain.point] * 2, iteration)
            chain.noise.add(*pair)
            for loglik in pair:
                self._tuner.trained.evaluations.add(chain.point, chain.prior(chain.point), loglik)


class Refitting(Adaptation):
    """An adaptation that also fits the surrogate to the chain's own calls, again and again.

    That serves where the shared training has none, or has seen only the start of another step's
    variables. It does not mend a poor surrogate: a chain that sticks shows a fit too few places.
    """

    def __init__(self, tuner: Tuner, delayed: DelayedOptions) -> None:
        super().__init__(tuner)
        trained, mode, self._delayed = tuner.trained, self._mode, delayed
        self._inputs = inputs = trained.inputs if trained.fits else None
        count = _FIRST_DRAWS * (1 + (inputs.largest if inputs else len(mode.mean)))
        # They stand in for the chain's draws until there are as many of those.
        laplace = mode.whitening.normal_draws(count, self._chain.rng(Stream.LAPLACE))
        self._first_draws = list(laplace if mode.cloud is None else mode.cloud[-count:])
        self._head_start, self._last_fit = count // 2, 0
        tuner.trained = trained._replace(status=trained.status._replace(error=math.nan))

    def __iter__(self) -> Iterator[Transition]:
        tuner, start = self._tuner, self._tuner.start
        yield from super().__iter__()
        if tuner.start is not start:
            return
        if self._draws or not tuner.trained.fits:
            self._refit()
        if fits := tuner.trained.fits:
            calls, rng = tuner.trained.evaluations, self._chain.rng(Stream.SELECTOR)
            fit = with_selector(self._delayed, fits[0], calls, rng)
            tuner.trained = tuner.trained._replace(fits=[fit]).with_caveats(shortage="")
        else:
            tuner.trained = tuner.trained.with_caveats(stop=Stop(by_budget=False, in_search=False))

    def _next_move(self) -> Move:
        growth = _REFIT_GROWTH if self._tuner.trained.fits else _RETRY_GROWTH
        if len(self._draws) + self._head_start >= growth * (self._last_fit + self._head_start):
            self._refit()
        return super()._next_move()

    def _refit(self) -> None:
        tuner, chain, count = self._tuner, self._chain, len(self._draws)
        late = self._draws[int(constants.BURN_IN_SHARE * count) :]
        draws, self._last_fit = np.array(self._first_draws[count:] + late), count
        mode = Mode(self._walk.mean, self._walk.covariance, math.nan, self._noise_sd, draws)
        calls, rng = tuner.trained.evaluations, chain.rng(Stream.FIT)
        try:
            fit = fit_without_calls(chain.prior, self._delayed, self._inputs, calls, mode, rng)
            tuner.trained = tuner.trained._replace(fits=[fit])
        except TooLittleDataError as error:
            if not tuner.trained.fits:
                tuner.trained = tuner.trained.with_caveats(shortage=str(error))
