"""The phase that starts a chain from a recorded run, and checks that the run fits the model."""

import math

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.evaluation.recorded_run import RecordedRun
from pymc_ada.evaluation.sameness import OTHER_MACHINE, difference
from pymc_ada.evaluation.seeds import FIRST_SPARE_SLOT
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.tuning import constants
from pymc_ada.tuning.earlier_calls import OtherLikelihoodError
from pymc_ada.tuning.findings import Findings
from pymc_ada.tuning.no_start import no_start
from pymc_ada.tuning.phase import Phase
from pymc_ada.tuning.recorded_training import Accuracy, Trained
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training import Stage, Status

_MOST_STARTS = 50  # Draws tried before a chain gives up.
_START_STRIDE = 64  # Between one chain's tries, so that up to this many chains never share one.
_FEWEST_EVALUATED_DRAWS = 8  # With more, chains start only where the run has a value to check.
_NOISY_CHECKS = 10  # Calls that show a shift of about 2.5 sds.
_CHECK_SDS = 2.5  # A mean gap beyond this many sds of one gap is no chance.


class RecordedStart(Phase):
    finished = True  # It takes no iterations.

    def __init__(self, chain: Chain, findings: Findings, trained: Trained) -> None:
        whitening = trained.fit.posterior.whitening
        findings.fit = trained.fit
        chain.keep_within(trained.window)
        findings.mode = Mode(whitening.centre, whitening.covariance, math.nan, 0.0)
        if accuracy := trained.accuracy:
            _trust_if_accurate(chain, findings, accuracy)
        if not findings.is_resumed:
            if chain.evaluator.particles and trained.run._particles:
                chain.evaluator.particles = trained.run._particles
            _start(
                chain, trained.run, findings.chain_index, findings.start_given, trained.hides_data
            )


def _trust_if_accurate(chain: Chain, findings: Findings, accuracy: Accuracy) -> None:
    """The surrogate then serves as one that the step had trained itself."""
    assert findings.fit and findings.mode
    error = accuracy.own if chain.evaluator.noisy else accuracy.residual
    if error < constants.POOR_ERROR and not chain.kernel.refresh:
        findings.fits, findings.modes = [findings.fit], [findings.mode]
        findings.status = Status(Stage.READY, error)
        if chain.evaluator.noisy:
            chain.adopt_noise(NoiseMeter.of(accuracy.of_calls))


def _other_likelihood(chain: Chain, point: np.ndarray, recorded: float, now: float) -> ValueError:
    return OtherLikelihoodError(
        f"training= was recorded with other data or another likelihood: it holds {recorded:.8g} at "
        f"{chain.evaluator.describe(point)}, where this model gives {now:.8g}. Record a run of "
        "this model, or leave training= out and the step trains itself."
    )


def _check_noisy(chain: Chain, run: RecordedRun, rows: np.ndarray) -> None:
    """A digest cannot see data inside a function, so some points are evaluated again."""
    near = np.argsort(np.abs(run.proposals[rows] - run.draws.mean(0)) @ (1 / run.draws.std(0)))
    rows = rows[near[: len(near) // 2 : max(1, len(near) // (2 * _NOISY_CHECKS))][:_NOISY_CHECKS]]
    slot = FIRST_SPARE_SLOT + _MOST_STARTS
    now = np.array([e.value for e in chain.evaluator.many(list(run.proposals[rows]), 0, slot)])
    gaps = (now - run.loglik[rows])[np.isfinite(now)]
    # Fewer particles lower the mean of a log estimate by half its variance.
    if len(gaps) > 3 and abs(gaps.mean()) > _CHECK_SDS * gaps.std(ddof=1) + gaps.var() / 2 + 0.01:
        raise _other_likelihood(chain, run.proposals[rows[0]], run.loglik[rows[0]], now[0])


def _start(chain: Chain, run: RecordedRun, index: int, start_given: bool, hides_data: bool) -> None:
    """`index` numbers the chain."""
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
        _check_noisy(chain, run, np.fromiter(known.values(), int))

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
