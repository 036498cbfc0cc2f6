"""The package's samplers, each as its phases and its move."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import cast

from pymc_ada.mcmc.batch import LANES, InBatches, Shortcuts
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.moves.early_decision import EarlyDecision
from pymc_ada.mcmc.moves.hamiltonian import Hamiltonian
from pymc_ada.mcmc.moves.mixture import Mixture
from pymc_ada.mcmc.moves.mode_jump import ModeJump
from pymc_ada.mcmc.moves.multimodal_subchain import MultimodalSubchain
from pymc_ada.mcmc.moves.random_walk import RandomWalk
from pymc_ada.mcmc.moves.refreshing import Refreshing
from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE, Subchain
from pymc_ada.mcmc.moves.surrogate_decision import SurrogateDecision
from pymc_ada.mcmc.moves.within_mode import WithinMode
from pymc_ada.mcmc.proposal import Move
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.tuning import constants
from pymc_ada.tuning.adaptation import Adaptation, Refitting, tuning_move
from pymc_ada.tuning.fitting import DelayedOptions
from pymc_ada.tuning.published import pilot_step_root
from pymc_ada.tuning.recorded_training import RecordedFit
from pymc_ada.tuning.stand_in import StandIn
from pymc_ada.tuning.start import OtherLikelihoodError
from pymc_ada.tuning.surrogate_checks import SurrogateChecks
from pymc_ada.tuning.trained import Stage, Trained
from pymc_ada.tuning.training import jump_weights, partition_of
from pymc_ada.tuning.training_phase import TrainingPhase
from pymc_ada.tuning.tuner import Phase, Sampler, Tuner
from pymc_ada.tuning.warm_start import WarmStart

_JUMP_SHARE = 0.4  # Of plain moves. Rarer jumps leave a chain's share of a mode uncertain.
# Shares of plain moves. A user's poor surrogate, or one of another posterior, needs more.
_BETA_MH, _POOR_BETA_MH = 0.05, 0.3
_LEAST_STAND_IN = 0.5  # Of the posterior, where a poor surrogate must be sure, to be worth batches.
_ADA_PATIENCE = 8  # ADA is approximate anyway, and need not sit out an overestimate.


def metropolis(name: str, refresh: bool, target_accept: float | None, restarts: int = 1) -> Sampler:
    phases = partial(TrainingPhase, restarts=restarts), partial(_adaptation, target_accept)
    return Sampler(name=name, phases=phases, move=_plain_move, has_exact_move=True, refresh=refresh)


def delayed_acceptance(
    name: str,
    refresh: bool,
    delayed: DelayedOptions,
    recorded: RecordedFit | None,
    earlier: Callable[[], WarmStart] | None = None,
) -> Sampler:
    pilot = recorded.run if recorded and delayed.published else None
    pilot_walk = RandomWalk(pilot_step_root(pilot)) if pilot else None
    move = partial(_delayed_move, delayed, pilot_walk)
    train = partial(TrainingPhase, delayed=delayed, restarts=delayed.restarts or 1, earlier=earlier)
    phases: tuple[Phase, ...] = train, partial(_after_training, delayed)
    if recorded:
        own = cast(Callable[[Chain, Trained], Move], move)  # The paper's has no batches.
        first = partial(
            _from_record, recorded, partial(train, is_for_all=False) if earlier else None
        )
        phases = first, partial(_after_recording, own if pilot_walk else tuning_move)
    is_exact = delayed.selector is None
    return Sampler(
        name=name,
        phases=phases,
        move=move,
        has_exact_move=is_exact,
        prepare=partial(_with_stand_in, delayed),
        refresh=refresh,
        checks=None if is_exact else SurrogateChecks,
        is_published=delayed.published,
        batch_size=delayed.width,
        most_at_once=delayed.batch_size or math.inf,
    )


def _adaptation(target_accept: float | None, tuner: Tuner) -> Iterable[Transition]:
    """Adapt a random walk to a lone mode. Several each keep the shape that the search found."""
    return Adaptation(tuner, target_accept) if len(tuner.trained.modes) == 1 else ()


def _from_record(
    recorded: RecordedFit, otherwise: Phase | None, tuner: Tuner
) -> Iterable[Transition]:
    """Use a recorded fit, or train `otherwise` if a call shows that it is of another likelihood."""
    before = tuner.trained
    try:
        yield from recorded.phase(tuner)
    except OtherLikelihoodError:
        if otherwise is None:
            raise
        tuner.trained = before
        yield from otherwise(tuner)


def _after_recording(move: Callable[[Chain, Trained], Move], tuner: Tuner) -> Iterable[Transition]:
    """Nothing, if the run has shown that its surrogate is good."""
    return () if tuner.trained.status.stage is Stage.READY else Adaptation(tuner, move=move)


def _after_training(delayed: DelayedOptions, tuner: Tuner) -> Iterable[Transition]:
    """Refit along the chain, if other steps move the posterior or the training gave no fit."""
    trained, inputs = tuner.trained, tuner.trained.inputs
    may_call = delayed.budget is None and trained.caveats.stop is None and len(trained.modes) == 1
    is_needed = tuner.chain.prior.has_context
    if not trained.fits:  # One surrogate for all is tried then.
        is_needed = not inputs or (len(inputs.scales) <= MOST_INPUTS and not inputs.solvers)
    return Refitting(tuner, delayed) if may_call and is_needed else ()


def _partition(trained: Trained) -> Partition:
    laplace = partition_of(trained.modes)
    fitted = [fit.posterior.whitening for fit in trained.fits]
    measured = [fit.log_mass for fit in trained.fits]
    is_measured = bool(measured) and all(map(math.isfinite, measured))
    weights = jump_weights(measured) if is_measured else laplace.weights.tolist()
    return Partition(fitted or laplace.whitenings, weights)


def _plain_move(chain: Chain, trained: Trained) -> Move:
    if trained.walk is not None:
        return RandomWalk(trained.walk.step_root())
    partition, scale = _partition(trained), OPTIMAL_SCALE / math.sqrt(len(chain.point))
    walks = [RandomWalk(scale * whitening.root) for whitening in partition.whitenings]
    if len(walks) == 1:
        return walks[0]
    return Mixture(ModeJump(partition), WithinMode(partition, walks), _JUMP_SHARE)


def _beta_mh(delayed: DelayedOptions, chain: Chain, trained: Trained) -> float:
    if delayed.beta_mh is not None:
        return delayed.beta_mh
    is_misleading = trained.caveats.is_surrogate_poor and delayed.surrogate is not None
    is_outside = trained.fits[0].posterior.is_outside(chain.point)
    return _POOR_BETA_MH if is_misleading or is_outside else _BETA_MH


def _stage_one(trained: Trained) -> Move:
    moves = [fit.move for fit in trained.fits]
    subchains = [move for move in moves if isinstance(move, Subchain | Hamiltonian)]
    return MultimodalSubchain(_partition(trained), subchains) if len(moves) > 1 else moves[0]


def _delayed_move(
    delayed: DelayedOptions, walk: Move | None, chain: Chain, trained: Trained
) -> Move | InBatches:
    walk = walk or _plain_move(chain, trained)
    if not trained.fits:
        return walk
    stage_one = _stage_one(trained)
    one_by_one = Mixture(walk, stage_one, _beta_mh(delayed, chain, trained))
    if trained.caveats.failed_check:
        return one_by_one
    if shortcuts := _accelerated(delayed, chain, trained, one_by_one):
        return shortcuts
    if delayed.may_batch(chain) and trained.status.error < constants.POOR_ERROR:
        # All lanes begin at one point, which a slow subchain would not forget in their time.
        has_lanes = delayed.batch_size is None and all(fit.is_mixing for fit in trained.fits)
        return InBatches(stage_one, walk, delayed.width, lanes=LANES if has_lanes else 1)
    return one_by_one


def _with_stand_in(delayed: DelayedOptions, chain: Chain, trained: Trained) -> Trained:
    """Our own surrogate stands in point by point, and a user's only if it is accurate."""
    fits, error = trained.fits, trained.status.error
    if not fits or fits[0].selector is None or math.isnan(error):
        return trained
    is_accurate = error < constants.STAND_IN_ERROR and all(fit.is_feasible for fit in fits)
    if not (is_accurate or fits[0].posterior.has_own_sd):
        return trained
    calls, is_noisy = trained.evaluations, chain.evaluator.noisy
    stand_in = StandIn.of(_partition(trained), fits, calls, error, is_noisy)
    is_used = error < constants.POOR_ERROR or stand_in.share > _LEAST_STAND_IN
    return trained._replace(stand_in=stand_in if is_used else None)


def _accelerated(
    delayed: DelayedOptions, chain: Chain, trained: Trained, exact: Mixture
) -> Move | InBatches | None:
    """ADA's form of the `exact` mixture of a walk and stage one. None where it moves as DA does."""
    walk, stage_one, fits = exact.first, exact.second, trained.fits
    if (selector := fits[0].selector) is None:
        return None
    # Only a call can tell that a proposal lies where the likelihood is zero.
    early = EarlyDecision(stage_one, selector, all(fit.is_feasible for fit in fits))
    if stand_in := trained.stand_in:
        share = trained.checked_share
        if delayed.may_batch(chain):
            plain = SurrogateDecision(walk, stand_in, share)
            share = 1.0 if chain.evaluator.has_outputs else share  # Each draw needs a call then.
            return InBatches(stage_one, plain, delayed.width, Shortcuts(stand_in, share, selector))
        decision = SurrogateDecision(replace(exact, second=early), stand_in, share)
        return Refreshing(decision, _ADA_PATIENCE)
    if len(fits) > 1:  # The selector has seen one mode, and would guess wrongly between two.
        return None
    if trained.caveats.is_surrogate_poor and delayed.surrogate is None:
        # Early decisions would save few calls, and accept its false mass. A case is still recorded.
        return replace(exact, second=replace(early, may_accept=False, may_reject=False))
    early = replace(early, checked_share=0.0 if delayed.published else constants.CHECKED_SHARE)
    return Refreshing(replace(exact, second=early), _ADA_PATIENCE)
