"""The phase that fits a surrogate to the chain's own evaluations, again and again.

It serves where the shared training has none, or has seen only the start of another step's
variables. It does not mend a poor surrogate: a chain that sticks shows a fit too few places.
"""

import numpy as np

from pymc_ada.evaluation.seeds import Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Move
from pymc_ada.tuning import constants
from pymc_ada.tuning.findings import Findings, Stop
from pymc_ada.tuning.fitting import DelayedOptions, fit_subchain, new_model, with_selector
from pymc_ada.tuning.phase import Phase
from pymc_ada.tuning.random_walk import RandomWalkAdaptation, noise_sd, tuning_move
from pymc_ada.tuning.training_set import TooLittleDataError, TrainingSet

_FIRST_FIT = 25  # Times d + 1 draws: about twice a quadratic's terms up to 20 parameters.
_RETRY_GROWTH = 1.2  # After a fit that lacked data.


class Refitting(Phase):
    """The random walk goes on adapting meanwhile."""

    def __init__(self, chain: Chain, findings: Findings, delayed: DelayedOptions) -> None:
        self._chain, self._findings, self._delayed = chain, findings, delayed
        self._adaptation = RandomWalkAdaptation(chain, findings, move=self._next_move)
        self._model = new_model(delayed, regularise=chain.evaluator.noisy)
        assert findings.mode is not None
        count, laplace = _FIRST_FIT * (len(chain.point) + 1), findings.mode.whitening
        # They stand in for the chain's draws until there are as many of those.
        self._laplace_draws = list(laplace.normal_draws(count, chain.rng(Stream.LAPLACE)))
        findings.begin_refitting(None)
        self._next_fit, self._shortage = 0, ""

    def advance(self) -> Transition:
        return self._adaptation.advance()

    def finish(self) -> None:
        findings = self._findings
        self._refit()
        findings.problems.shortage = "" if findings.fit else self._shortage
        if findings.fit is None:
            findings.problems.stop = Stop(by_budget=False, in_search=False)
        else:
            rng = self._chain.rng(Stream.SELECTOR)
            findings.fit = with_selector(self._delayed, findings.fit, rng)

    def _next_move(self, chain: Chain, findings: Findings) -> Move:
        if len(findings.draws) >= self._next_fit:
            self._refit()
            head_start = len(self._laplace_draws) // 2
            growth = constants.REFIT_GROWTH if findings.fit else _RETRY_GROWTH
            self._next_fit = int((len(findings.draws) + head_start) * growth) - head_start
        return tuning_move(chain, findings)

    def _refit(self) -> None:
        chain, findings = self._chain, self._findings
        assert findings.walk is not None
        count, whitening = len(findings.draws), findings.walk.whitening()
        late = findings.draws[int(constants.BURN_IN_SHARE * count) :]
        draws = np.array(self._laplace_draws[count:] + late)
        try:
            if len(draws) < constants.FEWEST_DRAWS * len(chain.point):
                raise TooLittleDataError(f"only {count} iterations followed the search")
            noise, logits = noise_sd(chain, findings), self._delayed.logits_of(chain.prior)
            data = TrainingSet.select(findings.evaluations, whitening, draws, noise, logits)
        except TooLittleDataError as error:
            self._shortage = str(error)
            return
        rng = chain.rng(Stream.FIT)
        findings.fit = fit_subchain(
            self._delayed, self._model, chain.prior, data, whitening, draws, rng
        )
