"""The phase that refits the terms' surrogates along a chain, whose prior other steps move."""

import contextlib

import numpy as np

from pymc_ada.evaluation.seeds import Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning import constants
from pymc_ada.tuning.findings import Findings
from pymc_ada.tuning.fitting import DelayedOptions, with_selector
from pymc_ada.tuning.phase import Phase
from pymc_ada.tuning.terms.recorded import fit_to_draws
from pymc_ada.tuning.training_set import TooLittleDataError

_FIRST_TERM_REFIT = 60  # Calls along a chain, which then show where other steps have led it.


class TermRefitting(Phase):
    """The shared training saw the other steps' variables only at their start."""

    def __init__(
        self, chain: Chain, findings: Findings, delayed: DelayedOptions, inputs: TermInputs
    ) -> None:
        self._chain, self._findings, self._delayed, self._inputs = chain, findings, delayed, inputs
        findings.begin_refitting(findings.fit)
        self._next_fit = _FIRST_TERM_REFIT
        self._proposals: list[np.ndarray] = []

    def advance(self) -> Transition:
        findings = self._findings
        if len(self._proposals) >= self._next_fit:
            self._next_fit = int(constants.REFIT_GROWTH * self._next_fit)
            self.finish()
        assert findings.fit is not None
        transition = self._chain.advance(findings.fit.move, 1)
        if transition.called:
            point, log_prior = transition.proposal.point, transition.log_prior
            solved = self._chain.evaluator.recently_solved(point)
            findings.evaluations.add(point, log_prior, transition.loglik, transition.terms, solved)
            self._proposals.append(point)
        return transition

    def finish(self) -> None:
        chain, findings, rng = self._chain, self._findings, self._chain.rng(Stream.FIT)
        if len(self._proposals) >= _FIRST_TERM_REFIT:
            cloud = np.array([*self._proposals, chain.point])
            with contextlib.suppress(TooLittleDataError):
                fit = fit_to_draws(
                    chain.prior, self._delayed, self._inputs, findings.evaluations, cloud, rng
                )
                findings.fit = with_selector(self._delayed, fit, rng)
