"""Training one mode's surrogate in rounds: draw from it, evaluate, measure its error, refit."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit, new_model, surrogate_posterior
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.response_surface import temperature_for
from pymc_ada.tuning.training_set import TooLittleDataError, TrainingSet

_LAPLACE_DRAWS = 50  # Times d + 1, to place the first fit.
_DESIGN_WIDTH, _DESIGN_TRIES = 1.2, 8  # The first points, in sds of the Laplace approximation.
_BATCH_GROWTH = 0.2  # Of the points so far: a smaller batch would not change the fit.
_CANDIDATES_PER_POINT = 5  # More would pick only the outermost, which say little of the bulk.
_SAMPLING_PILOTS, _KEPT_DRAWS = 2, 1000  # Of the surrogate posterior, which cost no calls.
_REGION_GROWTH = 1.5  # Of the trust region's squared radius in a round.
_TAIL_REACH = 1.4  # Times the furthest draw, along each parameter, where the tails are probed.
# A straight probe that is further from a bending ridge would see nothing of it.
_RIDGE_WIDTHS = 3.0
_TAIL_SHARES = (0.01, 0.05)  # Of the draws: the means of these outermost show where a tail leads.
_TAIL_DEPTH = 8.0  # A tail that is further below the mode there holds no mass worth a round.
_BULK_DEPTH = 5.0  # A probe above it is no tail: the draws have yet to spread. A normal's is at 9.


class _Batch(NamedTuple):
    """Points that were drawn from the surrogate posterior raised to `powers`, or chosen (NaN)."""

    points: np.ndarray
    powers: np.ndarray
    predicted: np.ndarray  # The surrogate's log posterior, before it saw them.


def discrepancy(batch: _Batch, log_posteriors: np.ndarray) -> float:
    """The sd of the surrogate's error over the posterior, if that is small.

    It is a Hellinger distance, in which one point cannot count for more than its mass. The
    tempered draws give an estimate of their own, which sees further into the tails.
    """
    squares = []
    for power in np.unique(batch.powers[~np.isnan(batch.powers)]):
        rows = (batch.powers == power) & np.isfinite(log_posteriors)
        if rows.sum() > 2:
            drawn_from = power * batch.predicted[rows]
            true, fitted = (
                softmax(x[rows] - drawn_from) for x in (log_posteriors, batch.predicted)
            )
            squares.append(
                4 * ((np.sqrt(true) - np.sqrt(fitted)) ** 2).sum() / (1 - fitted @ fitted + 1e-9)
            )
    return math.sqrt(np.mean(squares)) if squares else math.inf


def _along_parabola(draws: np.ndarray, axis: int, goal: float) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter as a quadratic in one of them: its value at `goal`, and its sd around it."""
    features = np.vander((draws[:, axis] - goal) / (draws[:, axis].std() or 1.0), 3)
    coefficients = np.linalg.lstsq(features, draws)[0]
    widths = (draws - features @ coefficients).std(0)
    return coefficients[-1], np.where(np.arange(draws.shape[1]) == axis, np.inf, widths)


def tail_probes(draws: np.ndarray, whitening: Whitening) -> np.ndarray:
    """Points at which one parameter lies beyond its extreme draw.

    The others are at their means given that, and again where the outer draws lead, for a ridge
    that bends. A thin ridge that bends leaves that straight line too, and gets a third.
    """
    centre, covariance, probes = whitening.centre, whitening.covariance, []
    outer, inner = (math.ceil(share * len(draws)) for share in _TAIL_SHARES)
    for axis, sign in itertools.product(range(len(centre)), (-1, 1)):
        ranked = draws[np.argsort(-sign * draws[:, axis], kind="stable")]
        goal = centre[axis] + _TAIL_REACH * (ranked[0, axis] - centre[axis])
        end = ranked[:outer].mean(0)
        for start, direction in (centre, covariance[axis]), (end, end - ranked[:inner].mean(0)):
            probes.append(start + direction * (goal - start[axis]) / direction[axis])
        on_curve, width = _along_parabola(ranked[: len(ranked) // 2], axis, goal)
        if (np.abs(on_curve - probes[-1]) > _RIDGE_WIDTHS * width).any():
            probes.append(on_curve)
    return np.array(probes)


class ActiveLearning(Learner):
    def __init__(
        self,
        objective: Objective,
        delayed: DelayedOptions,
        mode: Mode,
        region: tuple[Partition, int],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(objective, delayed, mode, rng)
        self._partition, self._number = region
        self._dim = len(mode.mean)
        self._model, self._is_ours = new_model(delayed, regularise=True)
        self.whitening = mode.whitening
        self.draws = self.whitening.normal_draws(_LAPLACE_DRAWS * (self._dim + 1), rng)
        self._data: TrainingSet | None = None

    def run(self) -> Batches[None]:
        first, errors = self._objective.calls, self._errors
        yield from self._first_design()
        while self._data is not None and not self._has_spent(first, fewest_points(self._dim)):
            yield from self._round(self._data)
            if self._is_good and self._is_ours and (yield from self._has_missed_a_tail(self._data)):
                errors.append(constants.MISSED_TAIL_ERROR)
                self._refit()
            is_measured = not self._is_ours and len(errors) >= constants.GOOD_ROUNDS
            if self._is_good or is_measured or self._has_stalled:
                return

    def _first_design(self) -> Batches[None]:
        """From the Laplace approximation, a little widened, and narrower if that misses."""
        count, width = fewest_points(self._dim) // 2 + constants.FEWEST_IN_BATCH, _DESIGN_WIDTH
        for _ in range(_DESIGN_TRIES):
            offsets = self.whitening.normal_draws(count, self._rng) - self.whitening.centre
            values = yield from self._objective(self.whitening.centre + width * offsets)
            if self._refit():
                return
            if np.median(values) < self._mode.log_posterior - 2 * self._mode.slack:
                width /= 2

    def _refit(self, keeps_model: bool = False) -> bool:
        evaluations, logits = (
            self._objective.evaluations,
            self._delayed.logits_of(self._objective.prior),
        )
        try:
            data = TrainingSet.select(
                evaluations, self.whitening, self.draws, self._noise_sd, logits
            )
        except TooLittleDataError as error:
            self.shortage = str(error)
            return False
        if self._is_ours and not keeps_model:
            data.fit(self._model, self._variance_share)
        self._data = data
        return True

    def _posterior(self, data: TrainingSet) -> SurrogatePosterior:
        surrogate, prior = (self._model, self._is_ours), self._objective.prior
        typical = data.points[data.depths == 0]
        return surrogate_posterior(surrogate, prior, data, self.whitening, typical)

    def _sample(self, subchain: Subchain, start: np.ndarray, power: float) -> np.ndarray:
        steps = _SAMPLING_PILOTS * subchain.pilot_length
        path = subchain.pilot(start, steps, self._rng, power)[steps // 10 :]
        path = path[:: max(1, len(path) // _KEPT_DRAWS)]
        own = path[self._partition(path) == self._number]
        return own if len(own) > 2 * self._dim else path

    def _round(self, data: TrainingSet) -> Batches[None]:
        posterior, rng = self._posterior(data), self._rng
        # The trust region reaches beyond the data, so that mass at its edge is followed.
        wide = posterior.without_envelope(_REGION_GROWTH)
        start = data.points[np.nanargmax(wide.at_each(data.points)[:, 0])]
        subchain, power = (
            Subchain(wide, None if wide.is_compiled else 1, start, rng),
            1 / temperature_for(self._dim, self._noise_sd),
        )
        draws, tempered = (self._sample(subchain, start, p) for p in (1.0, power))
        beyond = np.mean(posterior.region.squared_radii(draws) > posterior.reach)

        batch = self._batch(wide, draws, tempered, power, len(data.points))
        repeats = constants.REPEATS_IN_BATCH * self._objective.noisy
        log_priors, logliks = yield from self._objective.logliks(
            np.vstack([batch.points, batch.points[:repeats]])
        )
        for pair in zip(logliks[:repeats], logliks[len(batch.points) :]):
            self._objective.noise.add(*pair)
        values = (log_priors + logliks)[: len(batch.points)]
        typical = np.flatnonzero((batch.powers == 1) & np.isfinite(values))
        self.starts = [(batch.points[k], logliks[k]) for k in typical] or self.starts
        if len(typical) and not self._is_ours:
            self.offset = float(np.mean((values - batch.predicted)[typical]))

        # Mass that the likelihood does not bear out must not draw the region after it.
        residuals = (values - batch.predicted)[typical] - self.offset
        is_real = (
            len(typical) > 0 and np.median(residuals) > -constants.FALSE_MASS - self._noise_sd**2
        )
        if is_real and len(np.unique(draws[:, 0])) > constants.FEWEST_DRAWS * self._dim:
            self.draws, self.whitening = draws, Whitening.around(draws)
        if self._objective.noisy:
            self._refit()
        self._errors.append(max(self._error(batch, values), math.sqrt(beyond)))
        if not self._objective.noisy:  # A surrogate that has passed is kept as it was measured.
            self._refit(keeps_model=self._is_good)

    def _has_missed_a_tail(self, data: TrainingSet) -> Batches[bool]:
        """A surrogate falls away beyond its data, so its own draws never show a plateau there."""
        points = tail_probes(self.draws, self.whitening)
        log_priors, logliks = yield from self._objective.logliks(points)
        predicted = self._posterior(data).without_envelope(_REGION_GROWTH).at_each(points)
        excess = log_priors + logliks - predicted[:, 0] - 2 * self._noise_sd
        depths = self._mode.peak - log_priors - logliks
        is_missed = (depths < _TAIL_DEPTH) & (excess > constants.FALSE_MASS)
        if len(data.infeasible):  # Its classifier can put a second wall opposite a true one.
            is_missed |= depths + 2 * self._noise_sd < _BULK_DEPTH
        return bool((is_missed & (self._partition(points) == self._number)).any())

    def _batch(
        self,
        posterior: SurrogatePosterior,
        draws: np.ndarray,
        tempered: np.ndarray,
        power: float,
        known: int,
    ) -> _Batch:
        """A third each: draws, tempered draws, and those of the latter that are least certain."""
        size = max(constants.FEWEST_IN_BATCH, fewest_points(self._dim) // 4, _BATCH_GROWTH * known)
        count, rng = math.ceil(size / 3), self._rng
        draws, tempered = (rng.permutation(points) for points in (draws, tempered))
        draws, tempered = (
            p[np.sort(np.unique(p, axis=0, return_index=True)[1])] for p in (draws, tempered)
        )
        rest = tempered[count:]
        if (sd_at_each := posterior.surrogate.sd_at_each) is not None and len(rest):
            rest = rest[: _CANDIDATES_PER_POINT * count]
            rest = rest[np.argsort(-sd_at_each(rest), kind="stable")]
        groups = draws[:count], tempered[:count], rest[:count]
        points = np.vstack(groups)
        powers = np.repeat([1.0, power, math.nan], list(map(len, groups)))
        return _Batch(points, powers, posterior.at_each(points)[:, 0])

    def _error(self, batch: _Batch, values: np.ndarray) -> float:
        measured = discrepancy(batch, values)
        if not self._objective.noisy or self._data is None:
            return measured
        # Noise hides the error in single residuals, but not in how far they move the fit.
        surrogate = self._posterior(self._data).surrogate
        if surrogate.sd_at_each is None or not self._is_ours:
            return math.sqrt(max(measured**2 - self._noise_sd**2, 0.0))
        refitted = np.array([self._objective.prior(x) for x in batch.points]) + surrogate.at_each(
            batch.points
        )
        own_sds = surrogate.sd_at_each(batch.points[batch.powers == 1])
        beyond_noise = max(measured**2 - (constants.EXPLAINED_BY_NOISE * self._noise_sd) ** 2, 0.0)
        own = math.sqrt(max(np.mean(own_sds**2), beyond_noise))
        return max(discrepancy(batch, refitted), own)

    def fit(self) -> Fit | None:
        if not self._errors:  # It was stopped, and may have evaluations that no fit has seen.
            self._refit()
        if self._data is None:
            return None
        surrogate, prior = (self._model, self._is_ours), self._objective.prior
        inside = self.draws[np.isfinite(list(map(prior, self.draws)))]
        posterior = surrogate_posterior(surrogate, prior, self._data, self.whitening, inside)
        subchain = Subchain(posterior, self._delayed.subchain, inside[-1], self._rng)
        return Fit(self._model, posterior, subchain, subchain.length, self._data)
