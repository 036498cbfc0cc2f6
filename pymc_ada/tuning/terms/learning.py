"""Training the terms' surrogates in rounds: draw, evaluate, measure their errors, refit."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ada.mcmc.noise import NoiseMeter
from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.term_posterior import TermPosterior
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.ascent import Ascent, cloud_size
from pymc_ada.tuning.terms.fitting import TermModels
from pymc_ada.tuning.terms.sampling import HamiltonianTuner
from pymc_ada.tuning.training_set import TooLittleDataError, TrainingSet

_FIRST_TERM_BATCHES = 2  # The search's own points often make the second needless.
_FEWEST_IN_TERM_BATCH, _TERM_BATCH_GROWTH = 40, 0.4  # A round refits every term, so they are few.
_TERM_CANDIDATES = 12  # For each uncertain point. The tails of many terms are met only so.
_TERM_DESIGN_WIDTH = 1.0  # Doubles the variance, like the joint surrogate's tempered draws.
_GOOD_TERM_SHARE = 0.25  # Of its even share of the error's variance. Such a term is not refitted.
# An emulator's mean is linear, so its needs grow with the inputs and not with their square.
_FIRST_PER_SOLVER_INPUT, _BATCH_PER_SOLVER_INPUT = 4, 3
_FEWEST_FOR_SOLVERS = 20  # In a batch. Two of them measure an error to within a sixth.
_CLOUD_PER_SOLVER_INPUT = 12  # They show a covariance to within a third, and cost no call.
_CALLS_PER_ERROR = 3000  # About what an error of 1 loses in rejections, over a default run.


class _Batch(NamedTuple):
    points: np.ndarray
    plain: int  # So many of them, the first, are draws taken at random.
    draws: np.ndarray  # All that they were chosen from.
    wide: np.ndarray  # Those, widened.
    sds: np.ndarray  # Of each term's surrogate at each draw.


class TermLearning(Learner):
    def __init__(
        self,
        objective: Objective,
        delayed: DelayedOptions,
        mode: Mode,
        inputs: TermInputs,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(objective, delayed, mode, rng)
        self.inputs, self._count = inputs, len(inputs.choices)
        if (cloud := mode.cloud) is None:
            size = cloud_size(inputs) + _CLOUD_PER_SOLVER_INPUT * inputs.largest_solver
            cloud = mode.whitening.normal_draws(size, rng)
        self.draws = self._cloud = cloud
        self._models = TermModels(inputs, self._variance_share)
        self._posterior: TermPosterior | None = None
        self._tuner: HamiltonianTuner | None = None
        self._meters = [NoiseMeter() for _ in range(self._count)]
        self._typical: list[tuple[np.ndarray, float]] = []  # All draws that were evaluated.
        self._own: list[int] = []  # Its places among the evaluations.
        self._has_scalars = self._count > bool(inputs.solvers)

    @property
    def _noise_sds(self) -> np.ndarray:
        return np.array([meter.sd for meter in self._meters])

    @property
    def tolerance(self) -> float:
        """A large emulator gains so slowly that DA's rejections soon cost less than training on."""
        is_large = self._delayed.selector is None and self.inputs.largest_solver > MOST_INPUTS
        return max(
            super().tolerance,
            is_large * min(len(self._own) / _CALLS_PER_ERROR, constants.POOR_ERROR),
        )

    def run(self) -> Batches[None]:
        first, size = self._objective.calls, self.inputs.largest
        if self._mode.cloud is None and not self.inputs.solvers:
            # A normal approximation misses the bends of a hierarchy.
            ascent = Ascent(self._objective, self.inputs, self.draws, self._rng)
            yield from ascent.run()
            self.draws = self._cloud = ascent.cloud
        count = math.ceil(len(self.draws) / _FIRST_TERM_BATCHES)
        if not self._has_scalars:
            count = _FIRST_PER_SOLVER_INPUT * self.inputs.largest_solver + _FEWEST_FOR_SOLVERS // 4
        for batch in np.split(self.draws, range(count, len(self.draws), count)):
            yield from self._evaluate(batch)
            if self._refit():
                break
        # An emulator may take about half the square of its inputs.
        fewest = fewest_points(size) + self.inputs.largest_solver**2 // 8
        while self._posterior and not self._has_spent(first, fewest):
            yield from self._round(self._posterior)
            if self._is_good or self._has_stalled:
                return

    def _evaluate(self, points: np.ndarray) -> Batches[np.ndarray]:
        repeats = constants.REPEATS_IN_BATCH * self._objective.noisy
        both = np.vstack([points, points[:repeats]])
        known = len(self._objective.evaluations)
        _, table = yield from self._objective.by_term(both, self._count)
        self._own += range(known, len(self._objective.evaluations))
        for first, second in zip(table, table[len(points) :]):
            self._objective.noise.add(first.sum(), second.sum())
            for meter, *pair in zip(self._meters, first, second):
                meter.add(*pair)
        return table[: len(points)]

    def _refit(self, kept: np.ndarray | None = None) -> bool:
        kept = np.zeros(self._count, bool) if kept is None else kept
        try:
            evaluations = self._objective.evaluations
            self._posterior = self._models.fit(
                evaluations, self._cloud, self._noise_sds, kept, self._own
            )
        except TooLittleDataError as error:
            self.shortage = str(error)
            return False
        return True

    def _sampler(self) -> HamiltonianTuner:
        self._tuner = self._tuner or HamiltonianTuner(self.inputs, self.draws, self._rng)
        return self._tuner

    def _batch(self, posterior: TermPosterior) -> _Batch:
        """Half are draws, a quarter widened ones, and a quarter the least certain draws."""
        known, tuner = 2 * len(self._typical), self._sampler()
        fewest = max(_FEWEST_IN_TERM_BATCH, fewest_points(self.inputs.largest) / 2)
        if not self._has_scalars:
            fewest = max(_FEWEST_FOR_SOLVERS, _BATCH_PER_SOLVER_INPUT * self.inputs.largest_solver)
        quarter = math.ceil(max(fewest, _TERM_BATCH_GROWTH * known) / 4)
        draws = tuner.sample(posterior, (3 + _TERM_CANDIDATES) * quarter)
        draws = self._rng.permutation(np.unique(draws, axis=0))
        wide, sds = (
            tuner.widened(posterior, draws, _TERM_DESIGN_WIDTH),
            posterior.sd_by_term(draws),
        )
        plain, rest = np.split(np.arange(len(draws)), [2 * quarter])
        unsure = rest[np.argsort(-(sds[rest] ** 2).sum(1), kind="stable")[:quarter]]
        points = np.vstack([draws[plain], wide[-quarter:], draws[unsure]])
        return _Batch(points, len(plain), draws, wide, sds)

    def _round(self, posterior: TermPosterior) -> Batches[None]:
        batch = self._batch(posterior)
        table = yield from self._evaluate(batch.points)
        residuals, plain = table - posterior.by_term(batch.points), np.s_[: batch.plain]
        variances = self._error_variances(residuals[plain], batch.sds)
        infeasible = np.isinf(table[plain]).any(1).mean()  # Lost like proposals of such an error.
        self._errors.append(math.hypot(math.sqrt(variances.sum()), infeasible))

        # Mass that the likelihood does not bear out must not draw the training after it.
        floors = -constants.FALSE_MASS - self._noise_sds**2
        if (np.median(residuals[plain], axis=0) > floors).all():
            self.draws, self._cloud = batch.draws, np.vstack([batch.draws, batch.wide])
            totals = table[plain].sum(1)
            evaluated = [pair for pair in zip(batch.points, totals) if math.isfinite(pair[1])]
            self.starts, self._typical = evaluated or self.starts, self._typical + evaluated
        else:
            self._sampler().draws = self.draws
        is_close = (np.abs(residuals) < constants.LARGEST_OWN_SD).all(0)
        share = _GOOD_TERM_SHARE * self.tolerance**2 / self._count
        self._refit(kept=is_close & (variances < share))

    def _error_variances(self, residuals: np.ndarray, own_sds: np.ndarray) -> np.ndarray:
        """Of each term over the posterior. Noise hides them, unless they are far larger."""
        known = np.ma.masked_invalid(residuals)
        measured = np.ma.filled(known.var(0, ddof=1), constants.MISSED_TAIL_ERROR**2)
        if self._objective.noisy:
            beyond_noise = measured - (constants.EXPLAINED_BY_NOISE * self._noise_sds) ** 2
            return np.maximum(beyond_noise, np.mean(own_sds**2, axis=0))
        # Terms that are alike err alike, and then their errors do not average out.
        together = float(np.ma.filled(known.sum(1).var(ddof=1), 0.0))
        return measured * max(1.0, together / max(measured.sum(), 1e-12))

    def fit(self) -> Fit | None:
        if not self._errors:  # It was stopped, and may have evaluations that no fit has seen.
            self._refit()
        if (posterior := self._posterior) is None:
            return None
        move = (tuner := self._sampler()).frozen(posterior, self._delayed.subchain)
        posterior.whitening = Whitening.of(tuner.draws.mean(0), tuner.covariance)
        self.divergences = tuner.divergences
        points, _, logliks = self._objective.evaluations.arrays()
        infeasible, finite = points[sorted(self._models.infeasible)], np.isfinite(logliks)
        points, logliks = points[finite], logliks[finite]
        if len(self._typical) >= constants.FEWEST_IN_BATCH:
            points, logliks = map(np.array, zip(*self._typical))
        if len(points) < constants.FEWEST_IN_BATCH:
            self.shortage = f"only {len(points)} evaluations were finite in every term"
            return None
        data = TrainingSet(points, logliks, np.zeros(len(points)), infeasible, self._noise_sd)
        return Fit(posterior, posterior, move, move.length, data)
