"""From the solvers' calls to their emulators, on the scales that predict them best."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri
from scipy.stats import gmean

from pymc_ada.surrogates.additive_kernel import AdditiveKernel, likeliest_kernel
from pymc_ada.surrogates.coordinates import Coordinates
from pymc_ada.surrogates.emulator import OutputProcess
from pymc_ada.surrogates.feasibility import fit_feasibility
from pymc_ada.surrogates.input_scales import InputScales
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.posterior import Emulation, TrainingCalls
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs
from pymc_ada.surrogates.term_prediction import TermSurrogate
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError

_MOST_POINTS = (400, 45)  # a + b d. A prediction's cost is linear in them, and a fit's cubic.
_MOST_OF_ALL = 3000  # A fit of so many takes a few seconds.
_FEWEST_POINTS = (4, 2)  # a + b d: twice what the linear mean takes.
_TYPICAL_DEPTH = (10, 2)  # a + b d below the best call, which nearly all draws are within.
_CONFINING_FALL = 20.0  # In log density, at twice the radius of that region.
_SLOPE_POINTS = 30  # They tell the mean size of a slope to within an eighth.
_COMPARED_OUTPUTS, _COMPARED_CALLS = 200, (250, 4)  # The latter a + b d. They suffice for a scale.
_ROUNDING = 1e-7  # An output that varies by a smaller share of its size is a constant.


class _Data(NamedTuple):
    """One solver's training data. `inputs` and `cloud` are values of the `TermInputs`."""

    inputs: np.ndarray
    cloud: np.ndarray
    outputs: np.ndarray
    weights: np.ndarray  # How much the head changes with each output.
    logs: bool | None  # Whether they must be learnt as logs, if that is not free.


def _compared_rows(points: np.ndarray) -> np.ndarray:
    return spaced_rows(len(points), _COMPARED_CALLS[0] + _COMPARED_CALLS[1] * points.shape[1])


def _on_scale(y: np.ndarray, is_log: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the outputs or their logs, and how much the head changes with each of those."""
    values = np.where(is_log, np.log(np.where(is_log, y, 1.0)), y)
    return values, weights * np.where(is_log, np.median(y, axis=0), 1.0)


def _are_logs(
    points: np.ndarray, outputs: np.ndarray, logs: bool | None, kernel: AdditiveKernel
) -> np.ndarray:
    """Say whether each output is better learnt as its log."""
    rows = _compared_rows(points)
    plain, logged = kernel.kriging(points[rows]).errors_by_scale(outputs[rows])
    is_better = logged < constants.BETTER_COORDINATES * plain
    return (outputs > 0).all(0) & (is_better if logs is None else logs)


def _error_on(scales: InputScales, data: _Data) -> float:
    """Return the geometric mean of the head's held-out errors, with a kernel for those scales.

    A kernel that has learnt no metric errs mostly along other inputs, and hides the difference.
    """
    points = Whitening.around(scales(data.cloud)).whitened(scales(data.inputs))
    rows, some = _compared_rows(points), np.s_[:: 1 + len(data.weights) // _COMPARED_OUTPUTS]
    points, y, start = points[rows], data.outputs[rows, some], AdditiveKernel.first(len(points.T))
    values, weights = _on_scale(y, _are_logs(points, y, data.logs, start), data.weights[some])
    values = (values - values.mean(0)) * weights
    errors = likeliest_kernel(points, values, start).kriging(points).held_out_errors(values)
    return float(np.nan_to_num(gmean(np.linalg.norm(errors, axis=1)), nan=np.inf))


def _fewest_points(dim: int) -> int:
    return _FEWEST_POINTS[0] + _FEWEST_POINTS[1] * dim


def _without_repeats(inputs: np.ndarray, is_wanted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Keep the highest of the wanted calls with the same `inputs`, unless too few would be left.

    Their equal outputs would pass for proof that the solver has no jitter, and shrink the kernel.
    """
    rows = np.flatnonzero(is_wanted)[np.argsort(-values[is_wanted], kind="stable")]
    rows = rows[np.unique(inputs[rows], axis=0, return_index=True)[1]]
    is_enough = len(rows) >= _fewest_points(inputs.shape[1])  # A whole number may take few values.
    return np.isin(np.arange(len(inputs)), rows) if is_enough else is_wanted


class SolverModels:
    """Keeps each solver's kernel, as the start of its next one."""

    def __init__(self, inputs: TermInputs) -> None:
        assert inputs.solvers is not None
        self._inputs, self._solvers = inputs, inputs.solvers
        self._scales = list(self._solvers.inputs)
        self._kernels: dict[int, AdditiveKernel] = {}  # By solver, on those scales.
        self.is_confined = False  # To the region of the high calls, while they make false mass.
        self.infeasible = np.zeros(0, int)  # The calls near the posterior that failed.

    def __copy__(self) -> "SolverModels":
        other = object.__new__(SolverModels)
        lists = {name: copy.copy(vars(self)[name]) for name in ("_kernels", "_scales")}
        vars(other).update(vars(self) | lists)
        return other

    def _is_near(self, k: int, inputs: np.ndarray, cloud: np.ndarray, factor: float) -> np.ndarray:
        own = self._scales[k]
        whitening, normal_reach = (
            Whitening.around(own(cloud)),
            chdtri(len(own.rows), constants.NORMAL_TAIL),
        )
        visited = max(whitening.squared_radii(own(cloud)).max(), normal_reach)
        return whitening.squared_radii(own(inputs)) <= factor * visited

    def _choose_scale(self, k: int, data: _Data) -> InputScales:
        """The inputs as they are, or all positive ones as logs. A change must be clearly better."""
        if not (own := self._scales[k]).is_positive.any():
            return own
        choices = [own._replace(is_log=own.is_positive & is_log) for is_log in (False, True)]
        others = [other for other in choices if (other.is_log != own.is_log).any()]
        errors = [_error_on(other, data) for other in others]
        if min(errors) < constants.BETTER_COORDINATES * _error_on(own, data):
            self._scales[k] = others[int(np.argmin(errors))]
            self._kernels.pop(k, None)
        return self._scales[k]

    def _process(self, k: int, data: _Data) -> OutputProcess:
        own, y = self._choose_scale(k, data), data.outputs
        whitening, inputs = Whitening.around(own(data.cloud)), own(data.inputs)
        latest = self._kernels.get(k)
        start = latest.after(whitening.root) if latest else AdditiveKernel.first(len(own.rows))
        is_log = _are_logs(whitening.whitened(inputs), y, data.logs, start)
        values, weights = _on_scale(y, is_log, data.weights)
        # Outputs in which the head is flat may matter elsewhere, so all of them count as one.
        spreads = values.std(0) + _ROUNDING * np.abs(values).max(0) + 1e-300
        units = np.where(
            weights > 0, 1 / np.maximum(weights, 1e-100), spreads * np.sqrt(len(weights))
        )
        process = OutputProcess(own, whitening, inputs, values, units, is_log, start)
        self._kernels[k] = process.emulator.kernel
        return process

    def _limits(
        self, inputs: np.ndarray, cloud: np.ndarray, ok: np.ndarray, is_high: np.ndarray
    ) -> TermSurrogate:
        """Learn where calls fail.

        Several solvers are judged together, as the culprit is not known.
        """
        solvers = self._solvers
        is_near = np.all(
            [self._is_near(k, inputs, cloud, 1.0) for k in range(len(solvers.counts))], 0
        )
        self.infeasible = np.flatnonzero(is_near & ~ok)
        own = solvers.inputs[0].coordinates
        if len(solvers.counts) > 1:
            own = Coordinates.plain(np.flatnonzero(solvers.touches.any(0)))
        if len(own.rows) > MOST_INPUTS or not (len(self.infeasible) or self.is_confined):
            return TermSurrogate.zero()
        high = own(inputs[is_high])
        is_confined = self.is_confined and len(high) > 2 * len(own.rows) + 2
        whitening = Whitening.around(high if is_confined else own(cloud))
        feasible, failed = (whitening.whitened(own(inputs[is_near & x])) for x in (ok, ~ok))
        feasibility = fit_feasibility(feasible, failed, np.ones(len(own.rows)))
        limits = TermSurrogate.zero(own, whitening, feasibility)
        if not is_confined:
            return limits
        radius = math.sqrt(whitening.squared_radii(high).max())
        return limits._replace(axes=np.full(len(own.rows), radius), cap=_CONFINING_FALL / 2)

    def _head_slopes(self, evaluations: Evaluations, rows: np.ndarray) -> list[np.ndarray]:
        """Return the root mean square slope of the head in each solver's outputs."""
        solvers, solved = self._solvers, evaluations.solved
        points = self._inputs.rounded(evaluations.arrays()[0])
        head, arguments = (
            solvers.head(solved[rows[0]], True),
            [solvers.joined(points[k], solved[k]) for k in rows],
        )
        slopes = np.array([head.pullback(x, np.ones(1))[points.shape[1] :] for x in arguments])
        sizes = np.sqrt((np.nan_to_num(slopes, posinf=0, neginf=0) ** 2).mean(0))
        return np.split(sizes, np.cumsum(list(map(len, solvers.by_solver(solved[rows[0]]))))[:-1])

    def _chosen(self, k: int, is_wanted: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        """The latest, but low calls never push out the high ones."""
        dim = len(self._scales[k].rows)
        most = min(_MOST_POINTS[0] + _MOST_POINTS[1] * dim, _MOST_OF_ALL)
        rows = np.flatnonzero(is_wanted & is_high)[-most // 2 :]
        rest = np.setdiff1d(np.flatnonzero(is_wanted), rows)[len(rows) - most :]
        rows = np.union1d(rows, rest)
        if len(rows) < (fewest := _fewest_points(dim)):
            raise TooLittleDataError(
                f"only {len(rows)} calls of a solver lie near the posterior, and its {dim} "
                f"inputs need at least {fewest}"
            )
        return rows

    def fit(
        self, evaluations: Evaluations, inputs: np.ndarray, cloud: np.ndarray, own: Sequence[int]
    ) -> tuple[TermSurrogate, Emulation]:
        """The former says only where calls fail, and where the emulators are not to be believed."""
        solvers, (points, log_priors, logliks) = self._solvers, evaluations.arrays()
        points = self._inputs.rounded(points)
        values = np.nan_to_num(log_priors + logliks, nan=-np.inf, neginf=-np.inf)
        best, solved = int(values.argmax()), evaluations.solved
        ok = solvers.are_usable(solved, solved[best], logliks) & np.isfinite(inputs).all(1)
        if not np.isfinite(values[best]) or not ok[best]:
            raise TooLittleDataError("no call of a solver has given a finite likelihood")
        depth = _TYPICAL_DEPTH[0] + _TYPICAL_DEPTH[1] * points.shape[1]
        is_typical = values > values[best] - depth
        slopes = self._head_slopes(evaluations, np.flatnonzero(ok & is_typical)[-_SLOPE_POINTS:])
        logs = solvers.need_logs(points[best], solved[best])

        processes, calls, is_own = [], [], np.isin(np.arange(len(ok)), own)
        for k, weights in enumerate(slopes):
            is_wanted = ok & (is_own | self._is_near(k, inputs, cloud, constants.NEAR))
            is_wanted = _without_repeats(self._scales[k](inputs), is_wanted, values)
            rows = self._chosen(k, is_wanted, is_typical)
            results = [solved[row] for row in rows]
            y = np.clip(np.nan_to_num([solvers.outputs_of(k, x) for x in results]), -1e100, 1e100)
            if solvers.ignores(points[best], solved[best], k, weights == 0):
                y[:, weights == 0] = 0.0  # A rough one would spoil the kernel of the others.
            processes.append(self._process(k, _Data(inputs[rows], cloud, y, weights, logs[k])))
            calls.append(TrainingCalls(points[rows], results, values[rows], weights, logs[k]))
        emulators = [process.emulator for process in processes]

        # An edge of the observation model is kept if calls have crossed it, and emulators have not.
        rows = np.array([best, *np.flatnonzero(ok & ~np.isfinite(logliks))])
        results = [solved[row] for row in rows]
        is_strict = bool(
            solvers.rejected_but_likely(points[rows], log_priors[rows], results, depth)
        )
        for row in np.flatnonzero(ok & is_typical) if is_strict else ():
            emulated = solvers.joined(points[row], [emulate(inputs[row]) for emulate in emulators])
            is_strict &= bool(solvers.head(solved[best], False)(emulated)[0] > -np.inf)
        head = solvers.head(solved[best], not is_strict)
        limits = self._limits(inputs, cloud, ok, ok & is_typical)
        return limits, Emulation(head, emulators, processes, calls)
