"""The phase that finds the posterior."""

import math

from pymc_ada.evaluation.seeds import Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import options
from pymc_ada.tuning.phase import Findings, Phase
from pymc_ada.tuning.search.multistart import Search


class ModeSearch(Phase):
    def __init__(self, chain: Chain, findings: Findings) -> None:
        self._chain, self._findings = chain, findings
        self.finished = findings.mode is not None
        if not self.finished:
            self._search = Search(
                chain, findings.evaluations, findings.start_given, findings.is_resumed
            )

    def advance(self) -> Transition:
        chain, origin = self._chain, self._chain.point
        # The run that a checkpoint goes on from has used up iterations, so its search takes none.
        is_resumed = self._findings.is_resumed
        self._run(math.inf if is_resumed else 1 + chain.iteration // options.SEARCH_SPEED_UP)
        return chain.end_iteration(origin, Route.SEARCH)

    def finish(self) -> None:
        if self._findings.is_resumed:
            self._run(math.inf)
            return
        while not self._search.found_start:
            self._search.advance()
        self._hand_over()
        self._findings.problems.search_cut_at = self._chain.iteration

    def _run(self, batches: float) -> None:
        while batches > 0 and not self._search.finished:
            self._search.advance()
            batches -= 1
        if self._search.finished:
            self._hand_over()
        self._chain.evaluator.forget_faults()  # The search tries absurd values on purpose.

    def _hand_over(self) -> None:
        chain, findings, mode = self._chain, self._findings, self._search.mode
        findings.mode, findings.search_noise_sd = mode, mode.noise_sd
        findings.runner_up = self._search.runner_up or findings.runner_up
        if mode.has_design:  # Its evaluations serve a first fit better than a random walk's.
            count = options.FIRST_FIT * (len(mode.mean) + 1)
            laplace = Whitening.of(mode.mean, mode.covariance)
            findings.laplace_draws = list(laplace.normal_draws(count, chain.rng(Stream.LAPLACE)))
        if not chain.prior.hierarchical:  # Whose density has no highest point.
            margin = len(mode.mean) + options.START_OVER_MARGIN * mode.slack
            findings.ceiling = mode.log_posterior + margin
        self._check_repeatability()
        self.finished = True

    def _check_repeatability(self) -> None:
        """A function can be random without saying so, by drawing from a generator of its own."""
        chain, first = self._chain, self._chain.state.loglik
        if not chain.evaluator.noisy and first is not None:
            [second] = chain.evaluate([chain.point])
            if not math.isclose(first, second, abs_tol=options.REPEAT_TOLERANCE):
                self._findings.problems.irreproducibility = abs(second - first)
