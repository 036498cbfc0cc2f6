"""Finding the posterior of a model with many terms: a few ascents, compared term by term."""

import contextlib
import copy
import math

import numpy as np

from pymc_ada.evaluation.restart import Restart
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.multistart import Agreement
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.starts import NoStartError
from pymc_ada.tuning.terms.ascent import Ascent, cloud_size
from pymc_ada.tuning.terms.sampling import HamiltonianTuner

# Of a restart in each parameter, in prior sds: its first points stay on its side.
_LEAST_OFFSET = 0.7
_MOST_RESTART_PAIRS = 3  # A subject that ends badly in every other ascent is then found.
_CHEAP_TERM_SEARCH = (600, 1400)  # Calls; more where the joint search could cover what they find.
_FREE_RESTART_PAIRS = 2  # On the surrogate. One finds the other sign of a parameter, as a rule.
_APART = 4.0  # In sds of their difference: two ends that are further apart are two modes.
_CLEAR_GAIN = 3.0  # In a term's typical value, which varies by about 1 between ascents.


def _are_apart(first: Mode, second: Mode) -> bool:
    variances = np.diag(first.covariance) + np.diag(second.covariance)
    return bool(((first.mean - second.mean) ** 2 > _APART**2 * variances).any())


class TermSearch:
    """A search term by term, which keeps one mode.

    An ascent that ends in a `known` one adds none.
    """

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
        self.agreement = Agreement()
        self._ends: list[Ascent] = []

    def best_guess(self) -> Mode:
        value, point = self._objective.best or (-math.inf, self.centre)
        return Mode(point, np.diag((constants.LOCAL_WIDTH * self._inputs.scales) ** 2), value, 0.0)

    def weighty_modes(self) -> list[Mode]:
        return self.modes or [self.best_guess()]

    @property
    def _best(self) -> Ascent:
        return max(self._ends, key=lambda end: end.log_mass)

    def _from(self, point: np.ndarray, width: float) -> Ascent:
        normal = self._rng.standard_normal((cloud_size(self._inputs), len(point)))
        cloud = point + width * self._inputs.scales * normal
        return Ascent(self._objective, self._inputs, np.vstack([point, cloud]), self._rng)

    def _complete(self, ascent: Ascent) -> Batches[None]:
        yield from ascent.run()
        self._ends.append(ascent)
        end, best = ascent.mode(), self._best.mode()
        self.restarts.append(Restart(end.mean, end.peak))
        self.modes = self._known + [best] * all(_are_apart(best, mode) for mode in self._known)

    def _differing(self, first: Ascent, second: Ascent) -> np.ndarray:
        """Mark the terms for which two ascents ended in different places."""
        clouds = [self._inputs.values(end.cloud) for end in (first, second)]
        radii = []
        for own, *_ in self._inputs.choices:
            a, b = (Whitening.around(own(cloud)) for cloud in clouds)
            radii.append(
                Whitening.of(a.centre, a.covariance + b.covariance).squared_radii(b.centre)
            )
        return np.array(radii) > _APART**2

    def run(self, is_local: bool, fewest: int = 1) -> Batches[None]:
        yield from self._first_ascent(constants.LOCAL_WIDTH if is_local else constants.COLD_WIDTH)
        if not is_local:
            yield from self._confirm()
        for pair in range(math.ceil((fewest - len(self.restarts)) / 2)):
            yield from self._restart_pair(pair)
        self.is_cut |= not self._best.has_converged
        floor = self._best.log_mass + math.log(constants.LEAST_MODE_MASS)
        self.has_more_modes |= any(
            end.log_mass > floor and self._differing(end, self._best).any() for end in self._ends
        )
        self.has_more_modes |= not is_local and self._has_other_parameters()

    def _first_ascent(self, width: float) -> Batches[None]:
        with contextlib.suppress(NoStartError):
            return (yield from self._complete(self._from(self.centre, width)))
        for start in self._starts(1):
            with contextlib.suppress(NoStartError):
                return (yield from self._complete(self._from(start, constants.COLD_WIDTH)))
        raise NoStartError

    def _starts(self, pair: int) -> list[np.ndarray]:
        """Opposite each other, so that each parameter is tried on both sides of the centre."""
        scales = self._inputs.wide_scales if pair % 2 else self._inputs.scales
        normal = self._rng.standard_normal(len(scales))
        offset = scales * np.copysign(np.maximum(np.abs(normal), _LEAST_OFFSET), normal)
        return [self.centre + offset, self.centre - offset]

    def _confirm(self) -> Batches[None]:
        """Restart in pairs until one improves nothing. Cheap ones go on, since they may yet."""
        objective, self.is_cut = self._objective, True
        cheap = _CHEAP_TERM_SEARCH[len(self.centre) <= MOST_INPUTS]
        for pair in range(_MOST_RESTART_PAIRS):
            best, each = self._best, objective.calls / len(self._ends)
            if objective.calls + 2 * each > constants.SEARCH_SHARE * objective.budget:
                self.is_cut = not pair or self.has_more_modes
                return
            yield from self._restart_pair(pair)
            self.has_more_modes = bool(self._differing(best, self._best).any())
            is_cheap = self._inputs.has_many_terms and objective.calls + 2 * each <= cheap
            if not (self.has_more_modes or is_cheap):
                break
        self.is_cut = False

    def _restart_pair(self, pair: int) -> Batches[None]:
        for start in self._starts(pair):
            with contextlib.suppress(NoStartError):
                yield from self._restart(start)

    def _restart(self, start: np.ndarray) -> Batches[None]:
        """Ascend again.

        If that places only some terms better, a further ascent takes the best of both.
        """
        best = self._best
        yield from self._complete(other := self._from(start, constants.COLD_WIDTH))
        differs = self._differing(best, other)
        is_taken = differs & (other.levels > best.levels - _CLEAR_GAIN)
        if is_taken.any() and (differs & ~is_taken).any():
            models = [b if takes else a for a, b, takes in zip(best.models, other.models, is_taken)]
            yield from self._complete(
                Ascent(self._objective, self._inputs, best.draws, self._rng, models)
            )

    def _has_other_parameters(self) -> bool:
        """Whether other modes give the terms the same inputs, as a sign can. It takes no calls."""
        posterior, best = self._best.posterior(), copy.copy(self._best.tuner)

        def is_apart(tuner: HamiltonianTuner, count: int) -> bool:
            tuner.sample(posterior, count)
            allowed = math.log(constants.LEAST_MODE_MASS) - math.sqrt(len(self.centre))
            modes = (Mode(t.draws.mean(0), t.covariance, math.nan, 0.0) for t in (best, tuner))
            return (
                _are_apart(*modes)
                and tuner.log_mass(posterior) - best.log_mass(posterior) > allowed
            )

        for start in (x for _ in range(_FREE_RESTART_PAIRS) for x in self._starts(0)):
            if self._objective.prior(start) > -math.inf:
                other = HamiltonianTuner(self._inputs, start[None], self._rng)
                if is_apart(other, constants.FEWEST_IN_CLOUD):
                    # Short chains also lie apart on one long ridge.
                    best.sample(posterior, constants.HMC_PILOT)
                    if is_apart(other, constants.HMC_PILOT):
                        return True
        return False
