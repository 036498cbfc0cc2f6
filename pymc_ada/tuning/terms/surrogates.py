"""One surrogate for each term or solver, sampled by Hamiltonian moves."""

import math
from collections.abc import Callable

import numpy as np

from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.learner import Effort, Sample
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.ascent import Ascent, cloud_size
from pymc_ada.tuning.terms.fitting import TermModels
from pymc_ada.tuning.terms.sampling import HamiltonianTuner
from pymc_ada.tuning.training_set import TooLittleDataError, TrainingSet

_FEWEST_IN_BATCH, _BATCH_GROWTH = 40, 0.4  # A round refits every term, so they are few.
_CANDIDATES = 10  # For each wide point. The tails of many terms are met only so.
_AMPLE_DRAWS = 700  # A larger batch has a large emulator, on which each draw takes milliseconds.
_DESIGN_WIDTH = 1.0  # Doubles the variance, like the joint surrogate's tempered draws.
# An emulator's mean is linear, so its needs grow with the inputs and not with their square.
_FIRST_PER_SOLVER_INPUT, _BATCH_PER_SOLVER_INPUT = 4, 3
_FALSE_MASS_ERROR = 1.0  # A fifth of the draws, or more, then lie where there is no posterior.
_MOST_UNSEEN = 0.25  # Of the draws. Fewer cost only that share of rejections.
_SELECTOR_POINTS = 12  # Draws with a call. If there are fewer, the highest calls stand for them.
_CLOUD_PER_SOLVER_INPUT = 12  # They show a covariance to within a third, and cost no call.


class TermSurrogates:
    """A kind of `Surrogates`. The `region` is a partition of modes, and its number in that."""

    is_ours = True

    def __init__(
        self,
        objective: Objective,
        delayed: DelayedOptions,
        mode: Mode,
        inputs: TermInputs,
        rng: np.random.Generator,
        region: tuple[Partition, int],
    ) -> None:
        self._objective, self._delayed, self._rng = objective, delayed, rng
        self.inputs = inputs = inputs.within(objective.prior.window)
        self.terms, solver = len(inputs.choices), inputs.largest_solver
        if (cloud := mode.cloud) is None:
            size = cloud_size(inputs) + _CLOUD_PER_SOLVER_INPUT * solver
            cloud = mode.whitening.normal_draws(size, rng)
        self.draws = self._cloud = inputs.window.wrapped(cloud)
        self.anchors: list[np.ndarray] = []
        # A sampler starts at the last of its points.
        self._region, self._at_mode = region, np.vstack([self.draws, mode.mean])
        self._needs_ascent = mode.cloud is None and not solver
        self._models = TermModels(inputs, delayed.variance_share)
        self._tuner: HamiltonianTuner | None = None
        self._first: int | None = None  # Of the evaluations, the first that was made for it.
        self._designed, self._design_size = 0, math.ceil(len(cloud) / 2)
        batch = max(_FEWEST_IN_BATCH, fewest_points(inputs.largest) // 2)
        if solver and self.terms == 1:
            batch = max(constants.FEWEST_IN_BATCH, _BATCH_PER_SOLVER_INPUT * solver)
            self._design_size = _FIRST_PER_SOLVER_INPUT * (solver + 1)
        # An emulator may take about half the square of its inputs.
        fewest = fewest_points(inputs.largest) + solver**2 // 8
        self.effort = Effort(fewest, batch, _BATCH_GROWTH, is_slow=solver > MOST_INPUTS)

    def first_design(self) -> Batches[np.ndarray]:
        """In parts, since the search's own points often make the later ones needless."""
        if self._needs_ascent:  # A normal approximation misses the bends of a hierarchy.
            ascent = Ascent(self._objective, self.inputs, self.draws, self._rng)
            yield from ascent.run()
            self.draws, self._cloud, self._needs_ascent = ascent.cloud, ascent.cloud, False
        if self._first is None:
            self._first = len(self._objective.evaluations)
        self._designed += self._design_size
        return self.draws[self._designed - self._design_size : self._designed]

    def refit(self, noise_sds: np.ndarray, kept: np.ndarray) -> None:
        evaluations = self._objective.evaluations
        own = range(len(evaluations) if self._first is None else self._first, len(evaluations))
        cloud = np.vstack([self._cloud, *self.anchors])
        self.posterior = self._models.fit(evaluations, cloud, noise_sds, kept, own)

    def _sampler(self) -> HamiltonianTuner:
        self._tuner = self._tuner or HamiltonianTuner(self.inputs, self.draws, self._rng)
        return self._tuner

    def _have_left(self, draws: np.ndarray) -> bool:
        """Whether they lie mostly in other modes, and no longer surround the peak of their own."""
        (partition, number), peak = self._region, self._at_mode[-1]
        surround = ((draws.min(0) <= peak) & (peak <= draws.max(0))).all()
        return not surround and 2 * np.sum(partition(draws) == number) < len(draws)

    def _drawn(self, draw: Callable[[HamiltonianTuner], np.ndarray]) -> np.ndarray:
        """Drawn again from the mode if they have left it, since no other sampler would go there.

        An emulator lets them cross a valley until it has learnt it, and then they cannot return.
        """
        draws = draw(self._sampler())
        if self._have_left(draws):
            self._tuner = HamiltonianTuner(self.inputs, self._at_mode, self._rng)
            draws = draw(self._tuner)
        return draws

    def _settle(self) -> np.ndarray:
        return self._drawn(lambda tuner: tuner.settle(self.posterior))

    def sample(self, count: int) -> Sample:
        posterior, size = self.posterior, min(_CANDIDATES * count, max(3 * count, _AMPLE_DRAWS))
        draws = self._drawn(lambda tuner: tuner.sample(posterior, size))
        draws = self._rng.permutation(np.unique(draws, axis=0))
        return Sample(draws, self._sampler().widened(posterior, draws[::-1], _DESIGN_WIDTH))

    def follow(self, sample: Sample | None, error: float) -> None:
        if self._models.solvers:
            self._models.solvers.is_confined = error > _FALSE_MASS_ERROR
        if sample:
            self.draws, self._cloud = sample.draws, np.vstack([sample.draws, sample.wide])
        else:
            self._sampler().draws = self.draws

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.posterior.by_term(points)

    def sds(self, points: np.ndarray) -> np.ndarray:
        return self.posterior.sd_by_term(points)

    def has_missed_a_tail(self) -> Batches[bool]:
        """These surrogates fall slowly beyond their data, so their own draws go there.

        But an emulator's last draws can jump into a mode that no round has seen.
        """
        yield from ()
        if not self._models.solvers:
            return False
        sds = np.linalg.norm(self.sds(self._settle()), axis=1)
        return bool(np.mean(sds > _FALSE_MASS_ERROR) > _MOST_UNSEEN)

    def _training_set(self, typical: list[tuple[np.ndarray, float]]) -> TrainingSet:
        """For the case selector."""
        points, log_priors, logliks = self._objective.evaluations.arrays()
        infeasible, [finite] = points[sorted(self._models.infeasible)], np.where(logliks > -np.inf)
        if len(finite) < constants.FEWEST_IN_BATCH:
            raise TooLittleDataError(f"only {len(finite)} evaluations were finite in every term")
        if len(typical) < _SELECTOR_POINTS:
            ranked = finite[np.argsort(-(log_priors + logliks)[finite])]
            typical = [
                (points[k], logliks[k]) for k in ranked[: max(_SELECTOR_POINTS, len(finite) // 4)]
            ]
        points, logliks = map(np.array, zip(*typical))
        noise_sd = self._objective.noise.sd
        return TrainingSet(points, logliks, np.zeros(len(points)), infeasible, noise_sd)

    def frozen(self, typical: list[tuple[np.ndarray, float]]) -> Fit:
        posterior, data = self.posterior, self._training_set(typical)
        self._settle()
        tuner = self._sampler()
        move = tuner.frozen(posterior, self._delayed.subchain)
        posterior.whitening = Whitening.of(tuner.draws.mean(0), tuner.covariance)
        # Without a hierarchy, trajectories diverge at the prior's edges, which the jumps cross.
        divergences = tuner.divergences * (self._objective.prior.hierarchical or not move.jump)
        return Fit(posterior, posterior, move, move.length, data, divergences=divergences)
