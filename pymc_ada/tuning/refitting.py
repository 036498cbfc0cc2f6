"""The phase that fits a surrogate to the chain's own evaluations, again and again."""

import numpy as np

from pymc_ada.evaluation.seeds import Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.moves.mixture import Mixture
from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.mcmc.moves.tempered import Tempered
from pymc_ada.mcmc.proposal import Move
from pymc_ada.tuning import constants
from pymc_ada.tuning.findings import Findings
from pymc_ada.tuning.fitting import DelayedOptions, fit_subchain, new_model, with_selector
from pymc_ada.tuning.phase import Phase
from pymc_ada.tuning.random_walk import RandomWalkAdaptation, noise_sd, random_walk
from pymc_ada.tuning.search.response_surface import temperature_for
from pymc_ada.tuning.training_set import TooLittleDataError, TrainingSet

_FIRST_FIT = 25  # Times d + 1 draws: about twice a quadratic's terms up to 20 parameters.
_RETRY_GROWTH = 1.2  # After a fit that lacked data.
_TEMPERED_SHARE = (0.4, 0.7)  # With no noise, and at an sd of 1: noise hides the shape of the bulk.


class Refitting(Phase):
    """The random walk goes on adapting meanwhile."""

    def __init__(self, chain: Chain, findings: Findings, delayed: DelayedOptions) -> None:
        self._chain, self._findings, self._delayed = chain, findings, delayed
        self._adaptation = RandomWalkAdaptation(chain, findings, move=self._next_move)
        self._model = new_model(delayed, regularise=chain.evaluator.noisy)
        assert findings.mode is not None
        count, laplace = _FIRST_FIT * (len(chain.point) + 1), findings.mode.whitening
        findings.laplace_draws = list(laplace.normal_draws(count, chain.rng(Stream.LAPLACE)))
        findings.begin_refitting(None)
        self._next_fit, self._shortage = 0, ""

    def advance(self) -> Transition:
        return self._adaptation.advance()

    def finish(self) -> None:
        findings = self._findings
        self._refit()
        findings.problems.shortage = "" if findings.fit else self._shortage
        if findings.fit is not None:
            rng = self._chain.rng(Stream.SELECTOR)
            findings.fit = with_selector(self._delayed, findings.fit, rng)

    def _next_move(self, chain: Chain, findings: Findings) -> Move:
        if len(findings.draws) >= self._next_fit:
            self._refit()
            head_start = len(findings.laplace_draws) // 2
            growth = constants.REFIT_GROWTH if findings.fit else _RETRY_GROWTH
            self._next_fit = int((len(findings.draws) + head_start) * growth) - head_start
        if findings.fit is None:
            return random_walk(chain, findings)
        assert isinstance(findings.fit.move, Subchain)
        noise, (least, most) = noise_sd(chain, findings), _TEMPERED_SHARE
        share = least + (most - least) * min(noise, 1.0)
        tempered = Tempered(findings.fit.move, share, temperature_for(len(chain.point), noise))
        return Mixture(random_walk(chain, findings), tempered, constants.TUNING_BETA_MH)

    def _refit(self) -> None:
        chain, findings = self._chain, self._findings
        assert findings.walk is not None
        count, whitening = len(findings.draws), findings.walk.whitening()
        late = findings.draws[int(constants.BURN_IN_SHARE * count) :]
        draws = np.array(findings.laplace_draws[count:] + late)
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
