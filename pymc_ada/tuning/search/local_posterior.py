"""The posterior around one point: the exact prior and head, on local processes of the blocks."""

import math
from typing import Protocol

import numpy as np
from scipy.special import expit

from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.additive_kernel import AdditiveKernel
from pymc_ada.surrogates.emulator import Emulator
from pymc_ada.surrogates.input_scales import declared
from pymc_ada.surrogates.posterior import Emulation, SurrogatePosterior
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.term_prediction import TermSurrogate
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.search.local_process import (
    Kernel,
    LocalProcess,
    are_cliffs,
    nearest,
    shows_curvature,
)
from pymc_ada.tuning.search.objective import Objective

_DIFFERENCE = 0.01  # In the region's sds. What is differenced is exact, so only rounding limits it.


class LocalPosterior(Protocol):
    """A surrogate near an ascent, refitted in each round.

    Derivatives are in whitened coordinates.
    """

    size: int  # The inputs of its largest block.
    processes: list[LocalProcess]
    has_failed: np.ndarray  # Of each call, and also if it fell off a cliff.

    def fit(self, region: Whitening) -> None: ...

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """What the search maximises. Never NaN."""

    def whitened(self, points: np.ndarray) -> list[np.ndarray]:
        """The inputs of each block, in the region's sds."""

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and minus the Hessian. The latest point sets the next fit's prior mean."""


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


class LocalNumber:
    """The local surrogate of a likelihood that is one number, on the parameters' declared scale.

    Where the calls are too few for a whole curvature, it may borrow that of a `known` mode.
    """

    def __init__(self, objective: Objective, dim: int, known: Whitening | None = None) -> None:
        self._known = None if shows_curvature(dim) else known
        self._objective, self._is_logit, self.size = objective, objective.prior.is_logit, dim
        self._kernel, self._curvature = Kernel.first(objective.noisy), np.zeros((dim, dim))

    def _slopes(self, point: np.ndarray) -> np.ndarray:
        return np.where(self._is_logit, expit(point) * expit(-point), 1.0)

    def fit(self, region: Whitening) -> None:
        slopes = np.maximum(self._slopes(region.centre), 1e-6)
        root, whitener = region.root * slopes[:, None], region.whitener / slopes
        self._region = region
        self._declared = Whitening(declared(region.centre, self._is_logit), root, whitener)
        points, _, logliks = self._objective.evaluations.arrays()
        [z], self.has_failed = self.whitened(points), ~np.isfinite(logliks)
        rows = nearest(z, ~self.has_failed, True, self._objective.noisy)
        is_lower = logliks[rows] < logliks[rows[0]]
        self.has_failed[rows] = are_cliffs(z[rows], logliks[rows, None]) & is_lower
        rows, curvature = rows[~self.has_failed[rows]], root.T @ self._curvature @ root
        shape = None
        if self._known is not None:
            shape = (factor := self._known.whitener @ region.root).T @ factor
        outputs = logliks[rows, None]
        self.processes = [LocalProcess(z[rows], outputs, self._kernel, curvature, shape)]
        self._kernel = self.processes[0].kernel

    def whitened(self, points: np.ndarray) -> list[np.ndarray]:
        return [self._declared.whitened(declared(points, self._is_logit))]

    def _log_priors(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(list(map(self._objective.prior, points)), self._objective.prior_cap)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self._log_priors(points) + self.processes[0].at(*self.whitened(points))[:, 0]
        return np.where(np.isfinite(values), values, -math.inf)

    def _prior_derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate the prior twice, with 0 across an edge.

        Many parameters count as independent.
        """
        dim, h = len(point), _DIFFERENCE / np.linalg.norm(self._region.whitener, axis=0)
        (i, j), steps = np.triu_indices(dim * (dim <= MOST_INPUTS), 1), np.diag(h)
        values = self._log_priors(point + np.vstack([0 * h, steps, -steps, steps[i] + steps[j]]))
        up, down, both = np.split(values[1:] - values[0], [dim, 2 * dim])
        curvature = np.diag(-up - down)
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - both
        return _finite((up - down) / (2 * h)), _finite(curvature / np.outer(h, h))

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, bend = self.processes[0].derivatives(self.whitened(point[None])[0][0])
        whitener, root, slopes = self._declared.whitener, self._region.root, self._slopes(point)
        own, self._curvature = own @ whitener, whitener.T @ bend @ whitener
        gradient, curvature = self._prior_derivatives(point)
        bends = self._is_logit * slopes * (1 - 2 * expit(point))
        curvature += self._curvature * np.outer(slopes, slopes) - np.diag(bends * own)
        return (gradient + slopes * own) @ root, _finite(root.T @ curvature @ root)


class LocalSolvers:
    """The exact head on local emulators of the solvers. `solved` are the results at `point`."""

    def __init__(
        self, objective: Objective, inputs: TermInputs, point: np.ndarray, solved: Solved
    ) -> None:
        assert inputs.solvers is not None
        self._objective, self._inputs, self._solvers = objective, inputs, inputs.solvers
        self._example, self.size = solved, inputs.largest_solver
        self._is_log = list(map(bool, self._solvers.need_logs(point, solved)))
        self._kernels = [Kernel.first(False)] * len(self._is_log)
        self._values = np.empty((0, len(inputs.function(point))))  # Of the inputs, at each call.

    def _emulator(self, k: int, whitening: Whitening, process: LocalProcess) -> Emulator:
        level, slopes, weights = process.expansion()
        loadings = np.linalg.qr(np.vstack([slopes, weights]).T)[0].T
        weights, slopes = loadings @ weights.T, loadings @ slopes.T @ whitening.whitener
        kernel = AdditiveKernel(whitening.whitener[None] / process.length, np.ones(1), 0.0)
        parts = kernel, process.z @ whitening.root.T, weights, slopes, loadings, level
        own, is_log = self._solvers.inputs[k], np.full(len(level), self._is_log[k])
        return Emulator(own, whitening.centre, *parts, is_log, True)

    def _process(self, k: int, z: np.ndarray) -> LocalProcess:
        solved = self._objective.evaluations.solved
        rows = nearest(z, ~self.has_failed, False, False)
        y = np.nan_to_num([self._solvers.outputs_of(k, solved[row]) for row in rows])
        y = np.log(np.maximum(y, 1e-300)) if self._is_log[k] else y.clip(-1e100, 1e100)
        is_kept = ~are_cliffs(z[rows], y)
        return LocalProcess(z[rows[is_kept]], y[is_kept], self._kernels[k], None)

    def fit(self, region: Whitening) -> None:
        evaluations, solvers, self._region = self._objective.evaluations, self._solvers, region
        points, _, logliks = evaluations.arrays()
        if len(new := points[len(self._values) :]):
            self._values = np.vstack([self._values, self._inputs.values(new)])
        has_results = solvers.are_usable(evaluations.solved, self._example, logliks)
        self.has_failed = ~(has_results & np.isfinite(self._values).all(1))
        steps = _DIFFERENCE * np.vstack([0 * region.centre, region.root.T])
        around, self._whitenings = self._inputs.values(region.centre + steps), []
        for own in solvers.inputs:
            slopes = _finite(own(around[1:]) - own(around[0])) / _DIFFERENCE
            self._whitenings.append(Whitening.of(own(around[0]), slopes.T @ slopes))
        self.processes = [self._process(k, z) for k, z in enumerate(self._own(self._values))]
        self._kernels = [process.kernel for process in self.processes]
        emulators = list(
            map(self._emulator, range(len(self._is_log)), self._whitenings, self.processes)
        )
        # Results that the observation model has refused show an edge, which steps must keep to.
        is_strict = (has_results & ~np.isfinite(logliks))[-self.size - 1 :].any()
        for is_relaxed in (not is_strict, True):
            emulation = Emulation(solvers.head(self._example, is_relaxed), emulators)
            self._posterior = SurrogatePosterior(
                self._inputs, [TermSurrogate.zero()], emulation=emulation
            )
            if self(region.centre[None])[0] > -math.inf:
                break

    def _own(self, values: np.ndarray) -> list[np.ndarray]:
        return [w.whitened(own(values)) for w, own in zip(self._whitenings, self._solvers.inputs)]

    def whitened(self, points: np.ndarray) -> list[np.ndarray]:
        return self._own(self._inputs.values(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values, log_priors, _ = self._posterior.at_each(points).T
        return values - np.maximum(log_priors - self._objective.prior_cap, 0)

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        value, log_prior, _, gradient = self._posterior(point)
        if log_prior > self._objective.prior_cap:
            assert self._inputs.prior is not None
            gradient = gradient - self._inputs.prior.pullback(point, np.ones(1))
        return gradient @ self._region.root * (1.0 if value > -math.inf else math.nan)

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, falls = self._gradient(point), []
        for step in _DIFFERENCE * self._region.root.T:
            fall = here - self._gradient(point + step)
            falls.append(fall if np.isfinite(fall).all() else self._gradient(point - step) - here)
        curvature = _finite(np.array(falls)).clip(-1e100, 1e100) / _DIFFERENCE
        return _finite(here), (curvature + curvature.T) / 2
