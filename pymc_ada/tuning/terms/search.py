"""Finding the posterior of a model with many terms: a few ascents, compared term by term."""

import contextlib
import math

import numpy as np

from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import options
from pymc_ada.tuning.search.multistart import NoStartError, Restart
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.ascent import Ascent, cloud_size
from pymc_ada.tuning.terms.sampling import HamiltonianTuner


def _are_apart(first: Mode, second: Mode) -> bool:
    variances = np.diag(first.covariance) + np.diag(second.covariance)
    return bool(((first.mean - second.mean) ** 2 > options.APART**2 * variances).any())


class TermSearch:
    """Like a `Search`, but it keeps one mode. An ascent that ends in a `known` one adds none."""

    def __init__(
        self,
        objective: Objective,
        inputs: TermInputs,
        start: np.ndarray,
        rng: np.random.Generator,
        known: list[Mode],
    ) -> None:
        self._objective, self._inputs, self.centre, self._rng = objective, inputs, start, rng
        self._known, self.modes = known, list(known)
        self.restarts: list[Restart] = []
        self.is_cut = self.has_more_modes = False
        self._ends: list[Ascent] = []

    def best_guess(self) -> Mode:
        value, point = self._objective.best or (-math.inf, self.centre)
        return Mode(point, np.diag((options.LOCAL_WIDTH * self._inputs.scales) ** 2), value, 0.0)

    def weighty_modes(self) -> list[Mode]:
        return self.modes or [self.best_guess()]

    @property
    def _best(self) -> Ascent:
        return max(self._ends, key=lambda end: end.log_mass)

    def _around(self, point: np.ndarray, width: float, count: int) -> np.ndarray:
        return point + width * self._inputs.scales * self._rng.standard_normal((count, len(point)))

    def _from(self, point: np.ndarray, width: float) -> Ascent:
        cloud = self._around(point, width, cloud_size(self._inputs))
        return Ascent(self._objective, self._inputs, np.vstack([point, cloud]), self._rng)

    def _complete(self, ascent: Ascent) -> Batches[None]:
        yield from ascent.run()
        self._ends.append(ascent)
        end, best = ascent.mode(), self._best.mode()
        self.restarts.append(Restart(end.mean, end.peak))
        self.modes = self._known + [best] * all(_are_apart(best, mode) for mode in self._known)

    def _differing(self, first: Ascent, second: Ascent) -> np.ndarray:
        """For each term, whether the two ended in different places."""
        clouds = [self._inputs.values(end.cloud) for end in (first, second)]
        radii = []
        for own, *_ in self._inputs.choices:
            a, b = (Whitening.around(own(cloud)) for cloud in clouds)
            radii.append(
                Whitening.of(a.centre, a.covariance + b.covariance).squared_radii(b.centre)
            )
        return np.array(radii) > options.APART**2

    def run(self, is_local: bool, confirms: bool) -> Batches[None]:
        """To `confirm` the best end is to restart until an ascent finds no term a better place."""
        width = options.LOCAL_WIDTH if is_local else options.COLD_WIDTH
        before = self._objective.calls
        yield from self._complete(self._from(self.centre, width))
        self.is_cut, each = confirms and not is_local, self._objective.calls - before
        while self.is_cut and len(self._ends) < options.MOST_TERM_RESTARTS:
            if self._objective.calls + each > options.SEARCH_SHARE * self._objective.budget:
                return
            self.is_cut = yield from self._restart()
        self.has_more_modes, self.is_cut = self.is_cut, not self._best.has_converged
        floor = self._best.log_mass + math.log(options.LEAST_MODE_MASS)
        self.has_more_modes |= any(
            end.log_mass > floor and self._differing(end, self._best).any() for end in self._ends
        )
        if len(self.centre) <= MOST_INPUTS and not is_local:
            self.has_more_modes |= self._has_other_parameters()

    def _restart(self) -> Batches[bool]:
        """Whether it led to a better mode. Each term may take its better place of the two."""
        best = self._best
        with contextlib.suppress(NoStartError):
            [start] = self._around(self.centre, options.RESTART_WIDTH, 1)
            yield from self._complete(other := self._from(start, options.COLD_WIDTH))
            gains = (other.levels - best.levels) * self._differing(best, other)
            is_clear = np.abs(gains) > options.CLEAR_GAIN
            if (gains[is_clear] > 0).any() and (gains[is_clear] < 0).any():
                models = [(a, b)[int(g > 0)] for a, b, g in zip(best.models, other.models, gains)]
                start = self._best.draws
                yield from self._complete(
                    Ascent(self._objective, self._inputs, start, self._rng, models)
                )
        return bool(self._differing(best, self._best).any())

    def _has_other_parameters(self) -> bool:
        """Whether other modes give the terms the same inputs, as a sign can. It takes no calls."""
        best, posterior = self._best.mode(), self._best.posterior()
        for start in self._around(self.centre, options.RESTART_WIDTH, options.FREE_RESTARTS):
            if self._objective.prior(start) > -math.inf:
                tuner = HamiltonianTuner(self._inputs, start[None], self._rng)
                draws = tuner.sample(posterior, options.FEWEST_IN_CLOUD)
                if _are_apart(best, Mode(draws.mean(0), tuner.covariance, math.nan, 0.0)):
                    return True
        return False
