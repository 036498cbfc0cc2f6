"""The tuning phase: search, adapt a random walk, then fit and refit a surrogate.

PyMC 5 does not tell a step how long tuning will last, so the schedule is open-ended,
and never looks at a clock: a seed must fix the draws.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_ada.mcmc.adaptation import AdaptiveMetropolis, best_acceptance
from pymc_ada.mcmc.chain import FIRST_SPARE_SLOT, Chain, Transition
from pymc_ada.mcmc.mixture import MixtureAdvisor
from pymc_ada.mcmc.moves import Move, Proposer, Route, SubchainStage
from pymc_ada.mcmc.progress import Mode
from pymc_ada.mcmc.search import Search
from pymc_ada.mcmc.survey import heat_for
from pymc_ada.mcmc.training import Evaluations, TooLittleDataError, TrainingSet
from pymc_ada.steps.fitting import (
    Fit,
    Trained,
    fit_subchain,
    new_model,
    with_selector,
)
from pymc_ada.steps.health import Health
from pymc_ada.steps.settings import Settings

_BLOCK = 16  # Iterations between changes of the proposer; workers can run that far ahead.
_LONGEST_STICK = 20
_TUNING_BETA_MH = 0.15
_FIT_STREAM, _SELECTOR_STREAM, _STAND_IN_STREAM = 2, 3, 4


def _first_fit(dim: int) -> int:
    return 25 + 25 * dim


class Tuner:
    def __init__(
        self,
        settings: Settings,
        chain: Chain,
        health: Health,
        trained: Trained | None,
        start_given: bool,
        adapts_to_noise: bool,
    ) -> None:
        """Without `adapts_to_noise`, a noisy likelihood is tuned as an exact one is."""
        self._adapts_to_noise = adapts_to_noise
        self._settings, self._chain, self._health, self._trained = settings, chain, health, trained
        self._evaluations = Evaluations()
        self._draws: list[np.ndarray] = []
        self._stand_ins = np.empty((0, len(chain.point)))  # For draws, until there are enough.
        self._search_noise_sd = 0.0
        self._mixture = MixtureAdvisor()
        self._left_in_block = 0
        self._next_fit = _first_fit(len(chain.point))
        self._rival: Mode | None = None
        self._shortage, self._summit = "", math.inf
        self.fit: Fit | None = trained.fit if trained else None
        self._search = (
            None if trained else Search(chain, self._evaluations, start_given, adapts_to_noise)
        )
        if trained:
            frame = trained.fit.stage.screen.frame
            self._walk = AdaptiveMetropolis(frame.centre, frame.covariance)
        else:
            self._surrogate = new_model(settings, adapts_to_noise)

    def advance(self) -> Transition:
        if self._search is not None:
            return self._search_further(self._search)
        chain = self._chain
        if self._left_in_block == 0:
            self._begin_block()
        transition = chain.advance(self._proposer, self._left_in_block)
        self._left_in_block -= 1
        self._learn(transition)
        if chain.evaluator.noisy and not chain.refresh:
            self._mind_the_noise()
        if transition.accepted and transition.log_prior + transition.loglik > self._summit:
            self._search_again()
        return transition

    def _search_further(self, search: Search) -> Transition:
        origin = self._chain.point
        for _ in range(1 + self._chain.iteration // 20):  # A short tuning phase stays cheap.
            search.advance()
        if search.finished:
            self._end_search(search)
        return Transition(
            origin, Move(self._chain.point, Route.SEARCH), self._chain.point is not origin
        )

    def _search_again(self) -> None:
        """The chain has come upon a far better place, to which nothing learnt so far applies."""
        self._search = Search(
            self._chain, self._evaluations, start_given=True, surveys=self._adapts_to_noise
        )
        self._draws, self.fit = [], None
        self._surrogate = new_model(self._settings, self._adapts_to_noise)
        self._next_fit, self._left_in_block = _first_fit(len(self._chain.point)), 0
        self._mixture = MixtureAdvisor()

    def _end_search(self, search: Search) -> None:
        self._walk = AdaptiveMetropolis(search.mode.mean, search.mode.covariance)
        self._search = None
        self._stand_ins = self._stand_ins[:0]
        if self._adapts_to_noise:
            self._search_noise_sd = search.mode.noise_sd
        if search.mode.surveyed:  # Its evaluations are a better harvest than a random walk's.
            frame, rng = self._walk.frame(), self._chain.rng(_STAND_IN_STREAM)
            self._stand_ins, self._next_fit = frame.normal_draws(self._next_fit, rng), 0
        if not self._chain.prior.hierarchical:  # Whose density has no summit.
            self._summit = search.mode.height + len(search.mode.mean) + 4 * search.mode.slack
        self._rival = search.rival or self._rival

    def _check_rival(self) -> None:
        """Climbs also end apart on one curved ridge, but then the chain has been to both ends."""
        if self._rival is not None and self._draws:
            frame = self._walk.frame()
            visited = frame.squared_radii(np.array(self._draws)).max()
            if frame.squared_radii(self._rival.mean) > 3 * visited:
                self._health.several_modes(frame.centre, self._rival.mean)

    def _measured_noise(self) -> float:
        meter = self._health.noise
        return meter.sd if meter.is_informed else self._search_noise_sd or meter.sd

    def _begin_block(self) -> None:
        self._left_in_block, self._noise_sd = _BLOCK, self._measured_noise()
        if self._settings.published and self._trained:
            self._proposer = self._frozen_proposer()
            return
        if self._settings.delayed and not self._trained and len(self._draws) >= self._next_fit:
            self._refit()
            head_start = len(self._stand_ins) // 2
            growth = 2.0 if self.fit else 1.2
            self._next_fit = int((len(self._draws) + head_start) * growth) - head_start
        stage = self.fit.stage if self.fit else None
        if isinstance(stage, SubchainStage):
            stage = stage if self._trained else self._exploring(stage)
            self._left_in_block *= 2
        self._proposer = Proposer(self._walk.step_root(), stage, _TUNING_BETA_MH)

    def _exploring(self, stage: SubchainStage) -> SubchainStage:
        """The more noise, the more a fit gains from points beyond the posterior's bulk."""
        noise_sd = self._noise_sd if self._adapts_to_noise else 0.0
        heat = heat_for(len(self._chain.point), noise_sd)
        return replace(stage, flattened=0.4 + 0.3 * min(noise_sd, 1.0), heat=heat)

    def _learn(self, transition: Transition) -> None:
        move, point = transition.move, self._chain.point
        if transition.called:
            self._evaluations.add(move.point, transition.log_prior, transition.loglik)
        self._draws.append(point)
        if move.route is Route.METROPOLIS:
            noise = 0.0 if self._chain.refresh else min(self._noise_sd, 2.5)
            target = self._settings.target_accept or best_acceptance(len(point), noise)
            self._walk.steer(transition.acceptance, target)
        self._mixture.observe(transition)
        leaps = move.route is Route.STAGE_TWO and self._settings.subchain != 1
        worth = float(len(point)) if leaps else 1.0
        if self._adapts_to_noise and not self._chain.refresh:
            # A chain sticks for about exp(variance) leaps, and the covariance would collapse there.
            worth = max(1.0, worth * math.exp(-(self._noise_sd**2)))
        self._walk.observe(point, worth)

    def _mind_the_noise(self) -> None:
        """Measure it, and drop an estimate so lucky that nothing is learnt while it stands."""
        chain, count = self._chain, len(self._draws)
        chain.drop_lucky_estimate(_LONGEST_STICK)
        if count % (10 if count <= 200 else 30 if count <= 1200 else 100) == 0:
            pair = chain.evaluator.many([chain.point] * 2, chain.iteration, FIRST_SPARE_SLOT)
            self._health.noise.add(*pair)
            for loglik in pair:
                self._evaluations.add(chain.point, chain.prior(chain.point), loglik)

    def _refit(self) -> None:
        count, frame = len(self._draws), self._walk.frame()
        draws = np.array([*self._stand_ins[count:], *self._draws[count // 4 :]])
        try:
            if len(draws) < 10 * len(frame.centre):
                raise TooLittleDataError(f"only {len(self._draws)} iterations followed the search")
            data = TrainingSet.select(self._evaluations, frame, draws, self._measured_noise())
        except TooLittleDataError as error:
            self._shortage = str(error)
            return
        chain = self._chain
        rng = chain.rng(_FIT_STREAM)
        self.fit = fit_subchain(
            self._settings, self._surrogate, chain.prior, data, frame, draws, rng
        )

    def freeze(self) -> Proposer:
        """The proposer for the kept draws."""
        if (search := self._search) is not None:
            while not search.found_start:
                search.advance()
            self._end_search(search)
            self._health.search_cut_short(self._chain.iteration, self._settings.delayed)
        elif self._settings.delayed and not self._trained:
            self._refit()
            if self.fit is None:
                self._health.no_surrogate(self._shortage)
            else:
                self.fit = with_selector(
                    self._settings, self.fit, self._chain.rng(_SELECTOR_STREAM)
                )
        self._check_rival()
        return self._frozen_proposer()

    def _frozen_proposer(self) -> Proposer:
        published = self._trained if self._settings.published else None
        step_root = published.step_root if published else self._walk.step_root()
        if self.fit is None:
            return Proposer(step_root)
        beta_mh = self._settings.beta_mh
        if beta_mh is None:
            beta_mh = self._mixture.beta_mh(self._walk.frame(), self._health.noise.sd)
        return self.fit.proposer(step_root, beta_mh)
