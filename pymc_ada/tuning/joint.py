"""One surrogate of the whole log-likelihood, sampled by Metropolis moves.

It needs no gradient, so it also serves a user's surrogate, and a prior that other steps move.
"""

import math

import numpy as np

from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit, new_model, surrogate_posterior
from pymc_ada.tuning.learner import Effort, Sample
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.tail_probes import tail_probes
from pymc_ada.tuning.training_set import TrainingSet

_LAPLACE_DRAWS = 50  # Times d + 1, to place the first fit.
_DESIGN_WIDTH, _DESIGN_TRIES = 1.2, 8  # The first points, in sds of the Laplace approximation.
_BATCH_GROWTH = 0.2  # Of the calls so far. A smaller batch would hardly change the fit.
_CANDIDATES = 6  # For each wide point. More would pick only the outermost, far from the bulk.
_SAMPLING_PILOTS, _KEPT_DRAWS = 2, 1000  # Of the surrogate posterior, which cost no calls.
_REGION_GROWTH = 1.5  # Of the trust region's squared radius in a round.
_WALL_FIRMNESS = 0.2  # For the wide points, which must get past a wall that is not there.
_TAIL_DEPTH = 8.0  # A tail that is further below the mode there holds no mass worth a round.
_BULK_DEPTH = 5.0  # A probe above it is no tail: the draws have yet to spread. A normal's is at 9.


def _temperature(dim: int, noise_sd: float) -> float:
    """The variance of points that best show a posterior's shape, as a multiple of its own."""
    return 1 + min(max(5 * noise_sd, 2.0) / math.sqrt(dim), 3.0)


class JointSurrogate:
    """The `Surrogates` of the mode that has this `region`: a partition, and its number in that."""

    terms = 1

    def __init__(
        self,
        objective: Objective,
        delayed: DelayedOptions,
        mode: Mode,
        region: tuple[Partition, int],
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._delayed, self._mode, self._rng = objective, delayed, mode, rng
        (self._partition, self._number), self._dim = region, len(mode.mean)
        self._model, self.is_ours = new_model(delayed)
        self._whitening, fewest = mode.whitening, fewest_points(self._dim)
        self.effort = Effort(fewest, max(constants.FEWEST_IN_BATCH, fewest // 4), _BATCH_GROWTH)
        if (draws := mode.cloud) is None:
            draws = self._normal_draws(_LAPLACE_DRAWS * (self._dim + 1), 1.0)
        self.draws = self._latest = draws
        self.anchors: list[np.ndarray] = []
        self._width, self._designs = _DESIGN_WIDTH, 0

    def _normal_draws(self, count: int, width: float) -> np.ndarray:
        points = self._whitening.normal_draws(count, self._rng)
        return self._objective.prior.window.wrapped(width * points + (1 - width) * self._mode.mean)

    def first_design(self) -> Batches[np.ndarray]:
        """From the Laplace approximation, a little widened, and narrower if that missed."""
        yield from ()
        count = self.effort.fewest // 2 + constants.FEWEST_IN_BATCH
        if self._designs:
            _, log_priors, logliks = self._objective.evaluations.arrays()
            level = np.median(np.nan_to_num((log_priors + logliks)[-count:], nan=-np.inf))
            self._width /= 1 + (level < self._mode.log_posterior - 2 * self._mode.slack)
        self._designs += 1
        return self._normal_draws(count * (self._designs <= _DESIGN_TRIES), self._width)

    def refit(self, noise_sds: np.ndarray, kept: np.ndarray) -> None:
        objective, logits = self._objective, self._delayed.logits_of(self._objective.prior)
        place = self._whitening, np.vstack([self.draws, *self.anchors])
        data = TrainingSet.select(objective.evaluations, *place, noise_sds[0], logits)
        if self.is_ours and (objective.noisy or not kept[0]):
            data.fit(self._model, self._delayed.variance_share)
        self._data, self.posterior = data, self._around(data, data.points[data.depths == 0])

    def _around(self, data: TrainingSet, typical: np.ndarray) -> SurrogatePosterior:
        surrogate, prior = (self._model, self.is_ours), self._objective.prior
        return surrogate_posterior(surrogate, prior, data, self._whitening, typical)

    def _path(self, subchain: Subchain, start: np.ndarray, power: float) -> np.ndarray:
        steps = _SAMPLING_PILOTS * subchain.pilot_length
        path = subchain.pilot(start, steps, self._rng, power)[steps // 10 :]
        path = path[:: max(1, len(path) // _KEPT_DRAWS)]
        own = path[self._partition(path) == self._number]
        return own if len(own) > 2 * self._dim else path

    def _distinct(self, path: np.ndarray) -> np.ndarray:
        path = self._rng.permutation(path)
        return path[np.sort(np.unique(path, axis=0, return_index=True)[1])]

    def sample(self, count: int) -> Sample:
        """The trust region reaches beyond the data, so that mass at its edge is followed."""
        posterior, points = self.posterior, self._data.points
        wider = posterior.without_envelope(_REGION_GROWTH)
        # The data can reach into a higher mode, from which the draws would never return.
        own = points[self._partition(points) == self._number]
        starts = own if len(own) else points
        start = starts[np.nanargmax(wider.at_each(starts)[:, 0])]
        subchain = Subchain(wider, None if wider.is_compiled else 1, start, self._rng)
        power = 1 / _temperature(self._dim, self._data.noise_sd)
        self._latest = self._path(subchain, start, 1.0)
        subchain.posterior = posterior.without_envelope(_REGION_GROWTH, _WALL_FIRMNESS)
        tempered = self._path(subchain, start, power)
        uncovered = float(np.mean(posterior.region.squared_radii(self._latest) > posterior.reach))
        wide = self._distinct(tempered)[: _CANDIDATES * count]
        return Sample(self._distinct(self._latest), wide, uncovered)

    def follow(self, sample: Sample | None, error: float) -> None:
        if sample and len(sample.draws) > constants.FEWEST_DRAWS * self._dim:
            self.draws, self._whitening = self._latest, Whitening.around(self._latest)

    def predict(self, points: np.ndarray) -> np.ndarray:
        values = self.posterior.without_envelope(_REGION_GROWTH).at_each(points)
        return values[:, :1] - values[:, 1:2]

    def sds(self, points: np.ndarray) -> np.ndarray | None:
        sd_at_each = self.posterior.surrogate.sd_at_each
        return sd_at_each(points)[:, None] if sd_at_each and self.is_ours else None

    def has_missed_a_tail(self) -> Batches[bool]:
        """A surrogate falls away beyond its data, so its own draws never show a plateau there."""
        if not self.is_ours:
            return False
        points, noise_sd = tail_probes(self.draws, self._whitening), self._data.noise_sd
        log_priors, logliks = yield from self._objective.logliks(points)
        predicted = np.nan_to_num(self.predict(points)[:, 0], nan=-np.inf)
        depths = self._mode.peak - log_priors - logliks
        is_missed = (depths < _TAIL_DEPTH) & (
            logliks - predicted > constants.FALSE_MASS + 2 * noise_sd
        )
        if len(self._data.infeasible):  # A false wall hides it from the prediction too.
            is_missed |= depths + 2 * noise_sd < _BULK_DEPTH
        return bool((is_missed & (self._partition(points) == self._number)).any())

    def frozen(self, typical: list[tuple[np.ndarray, float]]) -> Fit:
        inside = self.draws[np.isfinite(list(map(self._objective.prior, self.draws)))]
        posterior = self._around(self._data, inside)
        subchain = Subchain(posterior, self._delayed.subchain, inside[-1], self._rng)
        return Fit(self._model, posterior, subchain, subchain.length, self._data)
