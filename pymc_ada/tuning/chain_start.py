"""Putting a chain at a point of its own in the posterior, so that chains start dispersed."""

import math

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.evaluation.sameness import OTHER_MACHINE, difference
from pymc_ada.evaluation.seeds import FIRST_SPARE_SLOT, Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.tuning.no_start import no_start
from pymc_ada.tuning.start import OtherLikelihoodError
from pymc_ada.tuning.training import Training

_SETTLING_TRIES, _SETTLING_SHRINKAGE = 20, 0.7  # Down to a thousandth of an sd.
_MOST_STARTS = 50  # Recorded draws that are tried before a chain gives up.
_START_STRIDE = 64  # Between one chain's tries, so that up to this many chains never share one.
_FEWEST_EVALUATED_DRAWS = 8  # With more, chains start only where the run has a value to check.
_NOISY_CHECKS = 10  # Calls. By chance their mean gap passes 1.2 sds once in 200.
# Of their mean gap, in sds of one: where a false alarm only costs a training, and where it refuses.
_CHECK_SDS = {False: 1.2, True: 2.5}


def start_from_training(chain: Chain, training: Training, index: int) -> None:
    """Start chain number `index` at a draw that the training evaluated, or else near its mode."""
    objective, mode = training.objective, training.modes[0]
    starts = training.learners[0].starts if training.learners else []
    if starts and (training.learnt_inputs or not chain.prior.has_context):
        point, loglik = starts[index % len(starts)]
        chain.jump(point, None if chain.evaluator.noisy else loglik)
        return
    root, rng = mode.whitening.root, chain.rng(Stream.LAPLACE)
    tries = _SETTLING_TRIES * (objective.budget == math.inf)
    for shrink in _SETTLING_SHRINKAGE ** np.arange(tries):
        point = mode.mean + shrink * root @ rng.standard_normal(len(root))
        if (log_prior := chain.prior(point)) > -math.inf:
            [loglik] = chain.evaluate([point])
            chain.evaluator.forget_faults()
            is_high = log_prior + loglik > mode.log_posterior - 2 * mode.slack
            if is_high or (chain.prior.has_context and math.isfinite(loglik)):
                chain.jump(point, loglik)
                return
    chain.jump(objective.best[1] if objective.best else chain.point)


def _other_likelihood(chain: Chain, point: np.ndarray, recorded: float, now: float) -> ValueError:
    return OtherLikelihoodError(
        f"training= was recorded with other data or another likelihood: it holds {recorded:.8g} at "
        f"{chain.evaluator.describe(point)}, where this model gives {now:.8g}. Record a run of "
        "this model, or leave training= out and the step trains itself."
    )


def _check_noisy(chain: Chain, run: RecordedRun, rows: np.ndarray, refuses: bool) -> None:
    """A digest cannot see data inside a function, so some points are evaluated again."""
    near = np.argsort(np.abs(run.proposals[rows] - run.draws.mean(0)) @ (1 / run.draws.std(0)))
    rows = rows[near[: len(near) // 2 : max(1, len(near) // (2 * _NOISY_CHECKS))][:_NOISY_CHECKS]]
    slot = FIRST_SPARE_SLOT + _MOST_STARTS
    now = np.array([e.value for e in chain.evaluator.many(list(run.proposals[rows]), 0, slot)])
    gaps = (now - run.loglik[rows])[np.isfinite(now)]
    # Fewer particles lower the mean of a log estimate by half its variance.
    if (
        len(gaps) > 3
        and abs(gaps.mean()) > _CHECK_SDS[refuses] * gaps.std(ddof=1) + gaps.var() / 2 + 0.01
    ):
        raise _other_likelihood(chain, run.proposals[rows[0]], run.loglik[rows[0]], now[0])


def start_from_record(
    chain: Chain, run: RecordedRun, index: int, start_given: bool, hides_data: bool, refuses: bool
) -> None:
    """Start a chain at a recorded draw, whose call checks that the run is of this likelihood."""
    evaluator, given = chain.evaluator, chain.point
    known = {
        point.tobytes(): row
        for row, point in enumerate(run.proposals)
        if math.isfinite(run.loglik[row])
    }
    draws = np.unique(run.draws, axis=0)
    evaluated = [draw for draw in draws if draw.tobytes() in known]
    draws = np.random.default_rng(0).permutation(
        evaluated if len(evaluated) > _FEWEST_EVALUATED_DRAWS else draws
    )
    if hides_data and evaluator.noisy:
        _check_noisy(chain, run, np.fromiter(known.values(), int), refuses)

    candidates = [draws[(index + k * _START_STRIDE) % len(draws)] for k in range(_MOST_STARTS - 1)]
    if start_given:
        candidates.insert(hides_data and not evaluator.noisy, given)
    for attempt, point in enumerate(candidates):
        if chain.prior(point) == -math.inf:
            continue
        loglik = evaluator(point, 0, FIRST_SPARE_SLOT + attempt).value
        if not evaluator.noisy and (row := known.get(point.tobytes())) is not None:
            if difference(Estimate(run.loglik[row]), Estimate(loglik), OTHER_MACHINE):
                raise _other_likelihood(chain, point, run.loglik[row], loglik)
        only_checking = start_given and attempt == 0 and point is not given
        if math.isfinite(loglik) and not only_checking:
            chain.jump(point, loglik)
            return
    raise no_start(chain, candidates[-1])
