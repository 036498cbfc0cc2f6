"""The surrogates of one mode's blocks while they are trained, and the draws that they give."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.ascent import Ascent, cloud_size
from pymc_ada.tuning.terms.fitting import TermModels
from pymc_ada.tuning.terms.metropolis_sampling import MetropolisTuner
from pymc_ada.tuning.terms.sampling import HamiltonianTuner

_LAPLACE_DRAWS = 50  # Times one more than a block's inputs, to place the first fit.
_DESIGN_WIDTH = 1.2  # Of the first points, in sds of the Laplace approximation.
_SAMPLE_SIZES = (200, 700)  # The least and the most. On a large emulator a draw takes milliseconds.
_CANDIDATES = 10  # For each point of a batch. The tails of many terms are met only so.
_FALSE_MASS_ERROR = 1.0  # A fifth of the draws, or more, then lie where there is no posterior.
_MOST_UNSEEN = 0.25  # Of the draws. Fewer cost only that share of rejections.

Sampling = HamiltonianTuner | MetropolisTuner


class Sample(NamedTuple):
    """Of the surrogate posterior."""

    draws: np.ndarray
    wide: np.ndarray  # With about twice the variance.


class Surrogates:
    """The `region` is a partition of modes, and the number of the `mode` in that."""

    def __init__(
        self,
        objective: Objective,
        delayed: DelayedOptions,
        mode: Mode,
        inputs: TermInputs,
        rng: np.random.Generator,
        region: tuple[Partition, int],
    ) -> None:
        self._objective, self._delayed, self._mode, self._rng = objective, delayed, mode, rng
        self.inputs = inputs = inputs.within(objective.prior.window)
        self.terms, solver = len(inputs.choices), inputs.largest_solver
        self.size = max(inputs.largest, solver)  # The inputs of the largest block.
        # About the calls of a first fit. An emulator's mean is linear, and a number's quadratic.
        self.fewest = max(fewest_points(inputs.largest), 2 * solver)
        self.needs_ascent = mode.cloud is None and not (solver or inputs.is_whole)
        if (cloud := mode.cloud) is None:
            size = cloud_size(inputs) if self.needs_ascent else _LAPLACE_DRAWS * (self.size + 1)
            cloud = mode.whitening.normal_draws(size, rng)
        # Where the posterior is believed to lie, and where the surrogates must be right.
        self.draws = self._cloud = inputs.window.wrapped(cloud)
        self.anchors: list[np.ndarray] = []  # Points that each fit must reach, if no draw does.
        self._region, self._models = region, TermModels(inputs, delayed)
        self.is_ours = self._models.is_ours  # Otherwise it is the user's, and is only measured.
        self._tuner: Sampling | None = None
        self._first: int | None = None  # Of the evaluations, the first that was made for it.
        self._designed, self._width = 0, _DESIGN_WIDTH

    @property
    def is_feasible(self) -> bool:
        return self._models.is_feasible

    def first_design(self) -> Batches[np.ndarray]:
        """More points towards a first fit, beyond the search's. There are none when it gives up."""
        objective, mode = self._objective, self._mode
        if self.needs_ascent:  # A normal approximation misses the bends of a hierarchy.
            ascent = Ascent(objective, self.inputs, self.draws, self._rng)
            yield from ascent.run()
            self._mode = mode = mode._replace(cloud=ascent.cloud)
            self.draws, self._cloud, self.needs_ascent = ascent.cloud, ascent.cloud, False
        if self._first is None:
            self._first = len(objective.evaluations)
        elif mode.cloud is None:
            values = np.nan_to_num(objective.so_far()[1][-self.size - 4 :], nan=-np.inf)
            self._width /= 1 + (np.median(values) < mode.log_posterior - 2 * mode.slack)
        count = max(self.fewest // 2, self._designed)
        points, self._designed = self.draws[self._designed :][:count], self._designed + count
        if mode.cloud is None:
            points = self.inputs.window.wrapped(mode.mean + self._width * (points - mode.mean))
        return points

    def refit(self, noise_sds: np.ndarray, kept: Collection[int]) -> None:
        """Terms that are `kept` need no better fit. Raises `TooLittleDataError`."""
        evaluations = self._objective.evaluations
        own = range(len(evaluations) if self._first is None else self._first, len(evaluations))
        cloud = np.vstack([self._cloud, *self.anchors])
        self.posterior = self._models.fit(evaluations, cloud, noise_sds, kept, own)

    def _sampler(self, draws: np.ndarray) -> Sampling:
        """A Hamiltonian one starts at the last of the `draws`."""
        if self.inputs.is_whole:
            noise_sd = self._objective.noise_sd(self._mode.noise_sd)
            return MetropolisTuner(self._kept_to_mode(draws), noise_sd, self._rng)
        return HamiltonianTuner(self.inputs, draws, self._rng)

    def own(self, points: np.ndarray) -> np.ndarray:
        return points[self._region[0](points) == self._region[1]]

    def _drawn(self, draw: Callable[[Sampling], np.ndarray]) -> np.ndarray:
        """Drawn again from the mode if they have left it, since no other sampler would go there.

        A surrogate lets them cross a valley until it has learnt it, and then they cannot return.
        """
        self._tuner, peak = self._tuner or self._sampler(self.draws), self._mode.mean
        draws = draw(self._tuner)
        surround = ((draws.min(0) <= peak) & (peak <= draws.max(0))).all()
        if not surround and 2 * len(self.own(draws)) < len(draws):
            near = self._mode.whitening.normal_draws(cloud_size(self.inputs), self._rng)
            self._tuner = self._sampler(np.vstack([self.inputs.window.wrapped(near), peak]))
            draws = draw(self._tuner)
        return draws

    def _kept_to_mode(self, points: np.ndarray) -> np.ndarray:
        """One quadratic mean cannot serve two modes, as an emulator can."""
        own = self.own(points) if self.inputs.is_whole else points
        return self._rng.permutation(own if len(own) > 2 * self.size else points)

    def sample(self, count: int) -> Sample:
        """Enough to choose `count` points from, in a random order."""
        posterior, size = self.posterior, int(np.clip(_CANDIDATES * count // 3, *_SAMPLE_SIZES))
        draws = self._drawn(lambda tuner: tuner.sample(posterior, max(size, count)))
        assert self._tuner is not None
        if self._first is None:
            self._first = len(self._objective.evaluations)
        return Sample(*map(self._kept_to_mode, (draws, self._tuner.widened(posterior, draws))))

    def follow(self, sample: Sample | None, error: float) -> None:
        """Take the latest sample for the posterior, or else forget it. It showed that `error`."""
        assert self._tuner is not None
        if self._models.solvers:
            self._models.solvers.is_confined = error > _FALSE_MASS_ERROR
        if sample and len(np.unique(sample.draws[:, 0])) > 2 * self.size:
            self.draws = sample.draws
            self._cloud = sample.draws if self.inputs.is_whole else np.vstack(sample)
        if self.inputs.is_whole or not sample:
            self._tuner.draws = self.draws

    def uncovered(self, draws: np.ndarray, is_beyond: np.ndarray) -> float:
        """For a lone number, the share of the draws beyond its data, but by no failed call."""
        beyond = draws[is_beyond]
        if not (self.inputs.is_whole and len(beyond)):
            return 0.0
        points, _, logliks = self._objective.evaluations.arrays()
        whitened = Whitening.around(self.draws).whitened
        nearest = cdist(whitened(beyond), whitened(points)).argmin(1)
        return float(np.isfinite(logliks[nearest]).sum() / len(draws))

    def _settle(self) -> np.ndarray:
        return self._drawn(lambda tuner: tuner.settle(self.posterior))

    def has_unseen_mass(self) -> bool:
        """An emulator's last draws can jump into a mode that no round has seen."""
        if not self._models.solvers:
            return False
        sds = self.posterior.sds(self._settle())
        return bool(np.mean(sds > _FALSE_MASS_ERROR) > _MOST_UNSEEN)

    def frozen(self) -> Fit:
        posterior, prior, draws = self.posterior, self._objective.prior, self._settle()
        assert self._tuner is not None
        tuner = self._tuner
        # Other steps move the prior's level, and in many dimensions an envelope holds nothing.
        if not prior.has_context and len(prior.centre) <= MOST_INPUTS:
            posterior.add_envelope(draws, self._rng)
        move = tuner.frozen(posterior, self._delayed.subchain)
        posterior.whitening = Whitening.of(tuner.draws.mean(0), tuner.covariance)
        # Without a hierarchy, trajectories diverge at the prior's edges, which the jumps cross.
        divergences = tuner.divergences * (prior.hierarchical or not move.jump)
        model = self._models.model(posterior, prior.is_logit)
        draws = tuner.draws[spaced_rows(len(tuner.draws), constants.FIT_DRAWS)]
        return Fit(model, posterior, move, move.length, draws, self.is_feasible, divergences)
