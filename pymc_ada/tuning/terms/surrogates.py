"""The surrogates of one mode's blocks while they are trained, and the draws that they give."""

import copy
import functools
from collections.abc import Collection

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from pymc_ada.mcmc.moves.hamiltonian import Hamiltonian
from pymc_ada.mcmc.moves.subchain import Subchain
from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import DelayedOptions, Fit
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.terms.ascent import Ascent, cloud_size
from pymc_ada.tuning.terms.fitting import TermModels
from pymc_ada.tuning.terms.population import Population, Sample
from pymc_ada.tuning.terms.sampling import HamiltonianTuner

_LAPLACE_DRAWS = 50  # Times one more than a block's inputs, to place the first fit.
_DESIGN_WIDTH = 1.2  # Of the first points, in sds of the Laplace approximation.
_SAMPLE_SIZES = (200, 700)  # The least and the most. On a large emulator a draw takes milliseconds.
_KEPT_DRAWS = 1000  # Of a population. They show a tail of a few in a thousand.
_POOLED_DRAWS = 250  # Of a population and of trajectories each, which take about as long.
_LINKS = 15  # From each draw to its nearest. With so many, chance hardly breaks a line of draws.
_CANDIDATES = 10  # For each point of a batch. The tails of many terms are met only so.
_FALSE_MASS_ERROR = 1.0  # A fifth of the draws, or more, then lie where there is no posterior.
_MOST_FOR_A_POPULATION = 20  # Parameters, with solvers. With more, its jumps are seldom accepted.


def _refitted(
    models: TermModels, cloud: np.ndarray, noise_sds: np.ndarray, first: int, calls: Evaluations
) -> SurrogatePosterior:
    """The `models` stay as they are, since all chains of a process share them."""
    return copy.copy(models).fit(calls, cloud, noise_sds, own=range(first, len(calls)))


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
        self.inputs = inputs = inputs.within(objective.prior.window, objective.prior.is_integer)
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
        noise_sd = objective.noise_sd(mode.noise_sd)
        self._region = region
        # A sum of squares must grow from a peak. Fitted to a whole ridge at once, it misses it.
        may_square = mode.cloud is None and not (objective.noisy or noise_sd > 0)
        self._models = TermModels(inputs, delayed, may_square)
        self.is_ours = self._models.is_ours  # Otherwise it is the user's, and is only measured.
        # A quadratic mean cannot serve two modes. Later ones are those that the first left over.
        spans = self._models.has_squares and region[1] == 0
        self.may_span_modes = bool(self._models.solvers) or spans
        self._population = Population(len(mode.mean), noise_sd, rng)
        self._tuner: HamiltonianTuner | None = None  # Wherever trajectories are needed.
        self._settled: tuple[SurrogatePosterior, np.ndarray] | None = None  # A fit, and its draws.
        self._first: int | None = None  # Of the evaluations, the first that was made for it.
        self._designed, self._width = 0, _DESIGN_WIDTH

    def __copy__(self) -> "Surrogates":
        """Make a copy that keeps the present fit when this one is refitted."""
        other = object.__new__(Surrogates)
        names = "_models", "_population", "_tuner"
        vars(other).update(vars(self) | {name: copy.copy(vars(self)[name]) for name in names})
        return other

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
        self._refit = functools.partial(_refitted, self._models, cloud, noise_sds, own.start)

    def is_own(self, points: np.ndarray) -> np.ndarray:
        """Mark the points that lie in this mode's region."""
        return self._region[0](points) == self._region[1]

    @property
    def _has_population(self) -> bool:
        is_small = len(self._mode.mean) <= _MOST_FOR_A_POPULATION
        is_needed = bool(self.inputs.is_integer.any())  # No gradient leads across a step.
        return self.inputs.is_whole or (is_small and (is_needed or self.posterior.has_quick_head))

    @property
    def _has_quick_gradient(self) -> bool:
        """Whether it can follow a thin ridge, and has a gradient that is quick to take there."""
        is_compiled = self.posterior.compiled is not None
        return self.posterior.has_quick_head or (self._models.has_squares and is_compiled)

    def _tuner_from(self, draws: np.ndarray) -> HamiltonianTuner:
        """Return the tuner, with the latest jump. A new one begins at the `draws`."""
        self._tuner = self._tuner or HamiltonianTuner(self.inputs, draws, self._rng)
        self._tuner.jump = self._population.jump(self.posterior)
        return self._tuner

    def _from(self, start: np.ndarray, count: int) -> Sample:
        """Sample from `start`.

        Without a `count`, the draws serve to tune a move, and none need be wide.
        """
        if self._has_population:
            return self._population.sample(self.posterior, start)
        tuner = self._tuner_from(start)
        if not count:
            return Sample(tuner.settle(self.posterior), start[:0])
        draws = tuner.sample(self.posterior, count)
        return Sample(draws, tuner.widened(self.posterior, draws))

    def _drawn(self, count: int) -> Sample:
        """Drawn again from the mode if they have left it, since no other sampler would go there.

        A surrogate lets them cross a valley until it has learnt it, and then they cannot return.
        """
        sample, peak = self._from(self.draws, count), self._mode.mean
        surround = ((sample.draws.min(0) <= peak) & (peak <= sample.draws.max(0))).all()
        if not surround and self.is_own(sample.draws).mean() < 0.5:
            near = self._mode.whitening.normal_draws(cloud_size(self.inputs), self._rng)
            self._tuner, self._population.hot = None, []
            sample = self._from(np.vstack([self.inputs.window.wrapped(near), peak]), count)
        if self._has_population and self._has_quick_gradient:
            # The population weighs distant parts, but only trajectories get far along a thin one.
            own, wide = (points[spaced_rows(len(points), _POOLED_DRAWS)] for points in sample)
            more = (tuner := self._tuner_from(own)).sample(self.posterior, _POOLED_DRAWS)
            wider = tuner.tempered(self.posterior, self._population.power)
            sample = Sample(np.vstack([own, more]), np.vstack([wide, wider]))
        return Sample(*map(self._kept_to_mode, sample))

    def _kept_to_mode(self, points: np.ndarray) -> np.ndarray:
        """Drop other modes' points for a lone number, unless its surrogate may span those."""
        is_confined = self.inputs.is_whole and not self.may_span_modes
        own = points[self.is_own(points)] if is_confined else points
        return self._rng.permutation(own if len(own) > 2 * self.size else points)

    def sample(self, count: int) -> Sample:
        """Enough to choose `count` points from, in a random order."""
        if self._first is None:
            self._first = len(self._objective.evaluations)
        size = max(count, int(np.clip(_CANDIDATES * count // 3, *_SAMPLE_SIZES)))
        sample = Sample(*(points[: max(size, _KEPT_DRAWS)] for points in self._drawn(size)))
        if self._has_population:
            self._settled = self.posterior, sample.draws[:_KEPT_DRAWS]
        return sample

    def follow(self, sample: Sample | None, error: float) -> None:
        """Take the latest sample for the posterior, or else forget it. It showed that `error`."""
        if self._models.solvers:
            self._models.solvers.is_confined = error > _FALSE_MASS_ERROR
        if sample and len(np.unique(sample.draws[:, 0])) > 2 * self.size:
            self.draws = sample.draws
            self._cloud = sample.draws if self.inputs.is_whole else np.vstack(sample)
        if not sample:
            self._population.hot = []
            if self._tuner:
                self._tuner.draws = self.draws

    def covering_draws(self) -> np.ndarray:
        """Return the draws that show which other ends of ascents are parts of its own mode.

        A number's are those that neighbours link to the mode. A sum of squares follows a ridge,
        but too few separate modes to vouch that there are no more.
        """
        if not self.inputs.is_whole:
            return self.draws
        draws = np.unique(self.draws, axis=0)
        z = Whitening.around(draws).whitened(np.vstack([self._mode.mean, draws]))
        parts = connected_components(kneighbors_graph(z, min(_LINKS, len(draws))))[1]
        return draws[parts[1:] == parts[0]]

    def uncovered(self, draws: np.ndarray, is_beyond: np.ndarray) -> float:
        """Return the share of a lone number's draws beyond its data and by no failed call."""
        beyond = draws[is_beyond]
        if not (self.inputs.is_whole and len(beyond)):
            return 0.0
        points, _, logliks = self._objective.evaluations.arrays()
        whitened = Whitening.around(self.draws).whitened
        nearest = cdist(whitened(beyond), whitened(points)).argmin(1)
        return float(np.isfinite(logliks[nearest]).sum() / len(draws))

    def _settle(self) -> np.ndarray:
        """Draws of the latest fit."""
        if not (self._settled and self._settled[0] is self.posterior):
            self._settled = self.posterior, self._drawn(0).draws[:_KEPT_DRAWS]
        return self._settled[1]

    def _move(self, draws: np.ndarray) -> Subchain | Hamiltonian:
        posterior, length = self.posterior, self._delayed.subchain
        if self.inputs.is_whole:
            jump = self._population.jump(posterior)
            subchain = Subchain(posterior, draws, length, jump, self._rng)
            if not (subchain.is_slow and self._has_quick_gradient):
                return subchain
        return self._tuner_from(draws).frozen(posterior, length)

    def frozen(self) -> Fit:
        posterior, prior, draws = self.posterior, self._objective.prior, self._settle()
        log_mass = self._population.log_mass(posterior, self.is_own)
        # Other steps move the prior's level, and in many dimensions an envelope holds nothing.
        if not prior.has_context and len(prior.centre) <= MOST_INPUTS:
            posterior.add_envelope(draws, self._rng)
        move, divergences = self._move(draws), 0.0
        if self.inputs.is_whole and (prior.has_context or not self.is_ours):
            draws = self.draws  # The surrogate's own need not be like the posterior's.
        posterior.whitening = Whitening.around(draws)
        if tuner := self._tuner:
            # Without a hierarchy, trajectories diverge at the prior's edges, which jumps cross.
            has_funnel = prior.hierarchical and not self.inputs.is_whole
            divergences = tuner.divergences * (has_funnel or not move.jump)
            if not self._has_population:
                draws = tuner.draws
                posterior.whitening = Whitening.of(draws.mean(0), tuner.covariance)
        model = self._models.model(posterior, prior.is_logit)
        draws = draws[spaced_rows(len(draws), constants.FIT_DRAWS)]
        fit = Fit(model, posterior, move, move.length, draws, self.is_feasible, divergences)
        refit = self._refit if posterior.has_own_sd else None
        return fit._replace(log_mass=log_mass, is_mixing=move.is_mixing, refit=refit)
