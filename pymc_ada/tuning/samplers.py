"""The package's samplers, each as its phases and its move."""

from functools import partial

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.moves.early_decision import EarlyDecision
from pymc_ada.mcmc.moves.mixture import Mixture
from pymc_ada.mcmc.moves.random_walk import RandomWalk
from pymc_ada.mcmc.moves.refreshing import Refreshing
from pymc_ada.mcmc.proposal import Move
from pymc_ada.tuning import options
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.mode_search import ModeSearch
from pymc_ada.tuning.phase import Findings, PhaseFactory
from pymc_ada.tuning.random_walk import RandomWalkAdaptation, random_walk
from pymc_ada.tuning.recorded_start import RecordedStart
from pymc_ada.tuning.recorded_training import Trained
from pymc_ada.tuning.surrogate_training import SurrogateTraining
from pymc_ada.tuning.tuner import Sampler


def metropolis(name: str, refresh: bool, target_accept: float | None) -> Sampler:
    phases = ModeSearch, partial(RandomWalkAdaptation, target_accept=target_accept)
    return Sampler(name=name, phases=phases, move=random_walk, has_exact_move=True, refresh=refresh)


def delayed_acceptance(
    name: str, refresh: bool, delayed: DelayedOptions, trained: Trained | None
) -> Sampler:
    pilot_walk = RandomWalk(trained.step_root) if trained and delayed.published else None
    move = partial(_delayed_move, delayed.beta_mh, pilot_walk)
    phases: tuple[PhaseFactory, ...] = ModeSearch, partial(SurrogateTraining, delayed=delayed)
    if trained:
        adaptation = partial(RandomWalkAdaptation, move=move if pilot_walk else _tuning_move)
        phases = partial(RecordedStart, trained=trained), adaptation
    is_exact = delayed.selector is None
    return Sampler(name=name, phases=phases, move=move, has_exact_move=is_exact, refresh=refresh)


def _tuning_move(chain: Chain, findings: Findings) -> Move:
    assert findings.fit is not None
    return Mixture(random_walk(chain, findings), findings.fit.move, options.TUNING_BETA_MH)


def _delayed_move(
    beta_mh: float | None, walk: Move | None, chain: Chain, findings: Findings
) -> Move:
    walk, fit = walk or random_walk(chain, findings), findings.fit
    if fit is None or findings.walk is None:
        return walk
    if beta_mh is None:
        beta_mh = findings.mixture.beta_mh(findings.walk.whitening(), chain.noise.sd)
    if fit.selector is None:
        return Mixture(walk, fit.move, beta_mh)
    # Only a call can tell that a proposal lies where the likelihood is zero.
    early = EarlyDecision(fit.move, fit.selector, may_accept=not len(fit.data.infeasible))
    return Refreshing(Mixture(walk, early, beta_mh), options.ADA_PATIENCE)
