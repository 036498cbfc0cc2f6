"""From one start to the posterior, by sampling prior x local quadratics and refitting those.

One call gives every term a new point, so the calls depend on the largest term and not on their
number. Sampling, unlike maximising, is not drawn into the neck of a hierarchical prior.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.linear_algebra import quadratic_terms
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.starts import NoStartError
from pymc_ada.tuning.terms.local_quadratic import LocalQuadratic
from pymc_ada.tuning.terms.sampling import HamiltonianTuner

_ASCENT_BATCH = (8, 0.6)  # a + b times a quadratic's coefficients, so each fit has three batches.
_CLOUD_PER_INPUT = 8  # Draws that show a term's covariance to within a half.
_ASCENT_WIDTH = 0.3  # Keeps an ascent's points distinct where the Hamiltonian chain stays.
_SETTLED_SHARE = 0.9  # Of the terms. With many, some always move by chance.
_SETTLED_SHARED_MOVE = 1.0  # In posterior sds, from which the training's first points reach it.
_MOST_BLIND_ROUNDS = 12  # In which no further term was finite. The cloud has filled the prior.
# At the power 1; and enough to get there from 1e-8.
_MOST_WHOLE_ROUNDS, _MOST_ASCENT_ROUNDS = 15, 80


def cloud_size(inputs: TermInputs) -> int:
    """Enough points for a first fit of the largest term."""
    return constants.FEWEST_IN_CLOUD + math.ceil(
        constants.SPARE_POINTS * fewest_points(inputs.largest)
    )


class Ascent:
    """`cloud` has a `cloud_size` of points to begin with. With `models`, it is only a start."""

    def __init__(
        self,
        objective: Objective,
        inputs: TermInputs,
        cloud: np.ndarray,
        rng: np.random.Generator,
        models: Sequence[LocalQuadratic] = (),
    ) -> None:
        self._objective, self._inputs, self._rng, self.cloud = objective, inputs, rng, cloud
        inside = cloud[np.isfinite(list(map(objective.prior, cloud)))]
        if not len(inside):
            raise NoStartError
        self.tuner = HamiltonianTuner(inputs, inside, rng)
        self.models = [copy.copy(model) for model in models]
        self.has_converged = False
        self._log_prior = -math.inf  # Its mean over the draws, like that of each term.
        self.levels = np.full(len(inputs.choices), -math.inf)

    def posterior(self) -> SurrogatePosterior:
        return SurrogatePosterior(
            self._inputs, [model.surrogate(self._rng) for model in self.models]
        )

    @property
    def draws(self) -> np.ndarray:
        return self.tuner.draws

    @property
    def log_mass(self) -> float:
        """Return the log of the mode's mass by Laplace's approximation, up to a constant."""
        return self._log_prior + self.levels.sum() + self.tuner.metric.log_volume

    def mode(self) -> Mode:
        draws, level = self.draws, self._log_prior + self.levels.sum()
        return Mode(draws.mean(0), self.tuner.covariance, level, 0.0, cloud=self.cloud)

    def _draw(self, count: int) -> None:
        posterior = self.posterior()
        draws = self._rng.permutation(self.tuner.sample(posterior, count))
        self.cloud = self.tuner.widened(posterior, draws, _ASCENT_WIDTH)
        self._log_prior = float(np.mean(list(map(self._objective.prior, draws))))
        values = self._inputs.values(draws)
        self.levels = np.array([model.mean_over(values) for model in self.models])

    def _is_settled(self, before: np.ndarray) -> bool:
        """A shared parameter can still be far off when no single term sees it move."""
        moves = np.abs(self.draws.mean(0) - before.mean(0)) / self.draws.std(0)
        is_still = (moves < _SETTLED_SHARED_MOVE)[self._inputs.touches.sum(0) > 1].all()
        share = np.mean([model.is_settled for model in self.models])
        is_still &= (self.levels < [model.ceiling for model in self.models]).all()
        return bool(is_still and share >= _SETTLED_SHARE)

    def run(self) -> Batches[None]:
        inputs, terms = self._inputs, quadratic_terms(self._inputs.largest)
        batch = math.ceil(_ASCENT_BATCH[0] + _ASCENT_BATCH[1] * terms)
        drawn = max(batch, _CLOUD_PER_INPUT * (inputs.largest + 1))
        count, whole_rounds = max(batch, fewest_points(inputs.largest)), 0
        if self.models:
            self._draw(max(drawn, count))
        else:
            values, noisy = inputs.values(self.cloud), self._objective.noisy
            self.models = [
                LocalQuadratic(own.admitting(values), noisy) for own, *_ in inputs.choices
            ]
        blind: list[int] = []  # For each round, the terms that have no fit yet.
        for _ in range(_MOST_ASCENT_ROUNDS):
            _, logliks = yield from self._objective.by_term(self.cloud[:count], len(self.models))
            values, count = inputs.values(self.cloud), batch
            for model, column in zip(self.models, logliks.T):
                model.update(values, column)
            blind.append(sum(not model.power for model in self.models))
            if blind[-1] and blind.count(blind[-1]) >= _MOST_BLIND_ROUNDS:
                raise NoStartError
            whole_rounds += all(model.power == 1 for model in self.models)
            before = self.draws
            self._draw(drawn)
            if whole_rounds > (1 if self._is_settled(before) else _MOST_WHOLE_ROUNDS):
                self.has_converged = True
                break
        if blind[-1]:
            raise NoStartError
        self._draw(cloud_size(inputs))
