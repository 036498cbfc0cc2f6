"""The solvers' results at a draw without a call, where all that the run records of them is sure.

The likelihood's emulators are as accurate as the data need. What is recorded needs to be accurate
beside its own sd, however little the data say of it, so it has emulators of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.emulator import OutputProcess
from pymc_ada.surrogates.posterior import SurrogatePosterior, TrainingCalls

Recorded = Callable[[np.ndarray, Solved], np.ndarray]  # All its numbers, at a point with results.

_LARGEST_ERROR = 0.03  # In sds of a recorded number. Where it is steep, errors are thrice that.
# Of its noise's, and of the largest observed output's: a state at zero, or a share at one.
_NEGLIGIBLE_SD = 1e-3
_ROUNDING = 1e-10  # A number that varies by a smaller share of its size is a constant.
_LEAST_SURE = 0.75  # Of the draws. An emulator that is sure at fewer is believed at none.
_FEW_CALLS = 300  # With a tenth of these, being unsure at 7% of the draws doubles the errors.
_JUDGED_SHARE = 0.7  # Of the calls, the highest. The others lie beyond nearly all draws.
_SAME_POINT = 5  # Decimals of a posterior sd. An ascent ends with calls that are as near.
# A solver's own jitter is no error of an emulator's, if it is so small beside the data's noise.
# It is then allowed so many times the largest error.
_JITTER_OF_NOISE, _JITTER_ALLOWANCE = 0.03, 10.0
_JITTER_SHARE = (
    0.25  # Of the held-out variance. If the nugget holds more, calls would not lower it.
)
_ATOM_SHARE = 0.05  # Of the calls. Fewer are equal by the rounding of a program's output.


def _varies(table: np.ndarray) -> np.ndarray:
    """Mark the columns that vary. One that is NaN at times does."""
    is_constant = np.ptp(table, axis=0) <= _ROUNDING * np.abs(table).max(0)
    is_finite = np.isfinite(table).all(0)
    return np.where(is_finite, ~is_constant, ~_equal(table, table[0]).all(0))


def _equal(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a == b) | (np.isnan(a) & np.isnan(b))


def _has_atom(table: np.ndarray) -> np.ndarray:
    """Whether each column often has the very same value, which no emulator would give."""
    ordered, lag = np.sort(table, axis=0), math.ceil(_ATOM_SHARE * len(table))
    return (ordered[lag:] == ordered[:-lag]).any(0)


def _needed(outputs: np.ndarray, recorded: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The outputs that change what is recorded as they go to their extremes, found by halving."""
    usual, extremes = outputs[0], (np.fmin.reduce(outputs), np.fmax.reduce(outputs))
    expected, is_needed = recorded(usual), np.isin(extremes[1], recorded(extremes[1]))
    groups = [np.flatnonzero(~is_needed)]
    while groups:
        is_moved = np.isin(np.arange(len(usual)), group := groups.pop())
        moved = (recorded(np.where(is_moved, extreme, usual)) for extreme in extremes)
        if not all(_equal(values, expected).all() for values in moved):
            is_needed[group] = len(group) == 1
            groups += np.array_split(group, 2) if len(group) > 1 else []
    return is_needed


def _judged(calls: TrainingCalls) -> np.ndarray:
    order = np.argsort(-calls.log_posteriors, kind="stable")
    return order[: math.ceil(_JUDGED_SHARE * len(order))]


class _Fitted(NamedTuple):
    """One solver's emulator, with its held-out outputs and their range."""

    process: OutputProcess
    held_out: np.ndarray  # The outputs of each call, as the other calls predict them.
    lowest: np.ndarray
    highest: np.ndarray


def _fitted(
    calls: TrainingCalls, outputs: np.ndarray, is_needed: np.ndarray, like: OutputProcess
) -> _Fitted:
    finite = np.clip(np.nan_to_num(outputs), -1e100, 1e100)
    y, is_observed = np.where(is_needed, finite, finite[0]), calls.weights > 0
    sds = finite[_judged(calls)].std(0)
    noises = np.where(is_observed, 1 / calls.weights, 0.0)
    least = _NEGLIGIBLE_SD * np.minimum(noises, sds[is_observed].max(initial=0))
    plain, logs = like.kriging.errors_by_scale(y)
    is_log = (y > 0).all(0) & (logs < plain) & (calls.logs is not False)
    values = np.where(is_log, np.log(np.where(is_log, y, 1.0)), y)
    units = np.maximum(sds, least) + _ROUNDING * np.abs(y).max(0) + 1e-300
    process = like.refitted(values, units / np.where(is_log, np.median(y, axis=0), 1.0), is_log)
    predicted = values - process.kriging.held_out_errors(values - values[0])
    predicted = np.where(is_log, np.exp(np.minimum(predicted, 230)), predicted)
    rows, kriging = _judged(calls), process.kriging
    if kriging.nugget * np.median(np.diag(kriging.precision())[rows]) > _JITTER_SHARE:
        misses = np.sqrt(((predicted - y)[rows] ** 2).mean(0))
        is_jitter = (_LARGEST_ERROR / 3 * sds < misses) & (misses < _JITTER_OF_NOISE * noises)
        predicted = np.where(is_jitter, y + (predicted - y) / _JITTER_ALLOWANCE, predicted)
    distinct = np.unique(like.kriging.points.round(_SAME_POINT), axis=0, return_index=True)[1]
    is_rough = is_needed & ~is_observed & _varies(outputs) & _has_atom(outputs[distinct])
    held_out = np.where(sds < least, outputs, np.where(is_rough, np.nan, predicted))
    return _Fitted(process, held_out, finite.min(0), finite.max(0))


class ResultEmulator:
    """`draws` show the sd of each recorded number, and `hardest` is the one least well known."""

    def __init__(
        self, posterior: SurrogatePosterior, draws: np.ndarray, recorded: Recorded
    ) -> None:
        emulation, solvers = posterior.emulation, posterior.inputs.solvers
        assert emulation and solvers
        self._values, self._solvers = posterior.inputs.function, solvers
        self._rounded = posterior.inputs.rounded
        draws = self._rounded(draws)
        self._example, self._recorded = emulation.calls[0].solved[0], recorded
        self._fits: list[_Fitted] = []
        self._constants: list[np.ndarray] = []  # By solver: NaN or infinite at every call, or 0.
        with np.errstate(all="ignore"):
            errors = [self._add(*each) for each in zip(emulation.calls, emulation.processes)]
            sds = np.std([recorded(x, self._predicted(self._values(x))) for x in draws], axis=0)
            ratios = np.nan_to_num(np.where(np.equal(errors, 0), 0.0, errors / sds), nan=np.inf)
        self._ratios, self.hardest = ratios.max(1, initial=0), int(ratios.max(0).argmax())
        # Few calls can miss a step or a wave, and then the error that they show is too small.
        share = np.mean([self._is_sure(self._values(x)) for x in draws])
        if share < _LEAST_SURE:
            self._ratios = np.full(len(self._ratios), np.inf)
        else:
            self._ratios /= share ** (_FEW_CALLS / min(len(x.points) for x in emulation.calls))

    def _is_sure(self, values: np.ndarray) -> bool:
        sds = np.sqrt([fit.process.unit_variances(values[None])[0] for fit in self._fits])
        with np.errstate(over="ignore"):
            return bool(np.linalg.norm(sds * self._ratios) < _LARGEST_ERROR)

    def _shaped(self, by_solver: list[np.ndarray]) -> Solved:
        ends = np.cumsum([x.size for x in self._example])
        parts = np.split(np.concatenate(by_solver), ends)
        return tuple(part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, self._example))

    def _add(self, calls: TrainingCalls, like: OutputProcess) -> np.ndarray:
        """The next solver. Returns each recorded number's error where the kriging variance is 1."""
        k, each = len(self._fits), list(map(self._solvers.by_solver, calls.solved))

        def recorded(own: np.ndarray, row: int = 0) -> np.ndarray:
            solved = self._shaped([*each[row][:k], own, *each[row][k + 1 :]])
            return self._recorded(calls.points[row], solved)

        outputs = np.array([by_solver[k] for by_solver in each])
        fit = _fitted(calls, outputs, _needed(outputs, recorded), like)
        constant = np.where(_varies(outputs) | np.isfinite(outputs[0]), 0.0, outputs[0])
        self._fits.append(fit)
        self._constants.append(constant)
        true, predicted = (
            np.array([recorded(own, row) for row, own in enumerate(table)])
            for table in (outputs, fit.held_out + constant)
        )
        rows = _judged(calls)
        errors = np.where(_equal(true, predicted) | ~_varies(true), 0.0, true - predicted)[rows]
        return np.sqrt(np.diag(fit.process.kriging.precision())[rows] @ errors**2 / len(rows))

    def _predicted(self, values: np.ndarray) -> Solved:
        pairs = zip(self._fits, self._constants)
        return self._shaped([fit.process.emulator(values) + constant for fit, constant in pairs])

    def __call__(self, point: np.ndarray) -> Solved:
        """Emulate the results. It gives none if they are invalid, or too uncertain to record."""
        if not self._is_sure(values := self._values(point := self._rounded(point))):
            return ()
        if self._is_possible(point, solved := self._predicted(values)):
            return solved
        pairs = zip(self._solvers.by_solver(solved), self._fits)
        solved = self._shaped([y.clip(fit.lowest, fit.highest) for y, fit in pairs])
        return solved if self._is_possible(point, solved) else ()

    def _is_possible(self, point: np.ndarray, solved: Solved) -> bool:
        return self._solvers.head(solved, False)(self._solvers.joined(point, solved))[0] > -np.inf
