"""The solvers' results at each draw, from the call that made them to PyMC's trace.

A trace computes each Deterministic anew, in the first process. So its graphs are given ones that
read the results, which leave a chain's process in a draw's payload.
"""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor

from pymc_ada.compiler.graph_tools import rebuild
from pymc_ada.evaluation.call_order import Call, CallOrder, CallOrderError
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.likelihood import Estimate, Solved
from pymc_ada.judging.call_order import depends_on_order, is_random
from pymc_ada.likelihoods.solver import ONE_SHAPE, FailedCallError
from pymc_ada.model.graph_terms import aligned
from pymc_ada.model.recorded_values import RecordedValues
from pymc_ada.model.solvers import Cut
from pymc_ada.model.target import Target
from pymc_ada.recording.outputs import LatestDraws
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.result_emulator import ResultEmulator
from pymc_ada.tuning.trained import Trained

_SHAPE_TRIES = 30  # Around the start, as the search would try them too.


class Recording(NamedTuple):
    """What the chains must know of the traces: the values that they record, and the first calls."""

    values: RecordedValues | None = None  # What the traces and missing data take from the results.
    calls: int = 0
    start: bytes = b""
    at_start: Solved = ()


class DrawResults:
    """The solvers' results at one chain's latest draw.

    They come from the call that was made there. If there was none, they come from an emulator in a
    chain that `may_emulate`, or else from a new call.
    """

    def __init__(
        self, evaluator: Evaluator, recording: Recording, may_emulate: bool, batch_size: int
    ) -> None:
        self._latest = LatestDraws(batch_size)
        self._evaluator = evaluator
        self._values, self._point = recording.values if may_emulate else None, recording.start
        self.held = recording.at_start  # Empty if the call failed.
        self.is_emulated = False
        self.forced_calls = 0  # For want of a sure emulator.
        self.hardest = ""  # The recorded number that forced the latest.

    def _emulators(self, trained: Trained) -> Iterator[ResultEmulator]:
        """Yield each mode's emulator. Chains in one process share them, as they do the fits."""
        made = self._evaluator.shared.memory.setdefault("results", weakref.WeakKeyDictionary())
        for fit in trained.fits:
            if self._values and (own := fit.posterior).emulation:
                if own not in made:
                    with one_thread():
                        made[own] = ResultEmulator(own, fit.draws, self._values)
                yield made[own]

    def _emulated(self, point: np.ndarray, trained: Trained) -> Solved:
        emulators = list(self._emulators(trained))
        for emulator in emulators:
            if solved := emulator(point):
                return solved
        if emulators and self._values:
            self.forced_calls += 1
            self.hardest = self._values.label(emulators[0].hardest)
        return ()

    def hold(self, point: np.ndarray, solved: Solved, is_emulated: bool) -> None:
        self._point, self.held, self.is_emulated = point.tobytes(), solved, is_emulated

    def follow(self, point: np.ndarray, trained: Trained, iteration: int) -> None:
        if point.tobytes() == self._point:
            return
        if not self.is_emulated and self.held:
            self._latest.keep(np.frombuffer(self._point), self.held)
        called = self._latest.get(point.tobytes()) or self._evaluator.recently_solved(point)
        called = called or trained.evaluations.solved_at(point)
        emulated = () if called else self._emulated(point, trained)
        solved = called or emulated or self._evaluator.call_at(point, iteration).solved
        self.hold(point, solved, bool(emulated))


def _blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.full(shape, math.nan if np.dtype(dtype).kind in "fc" else 0, dtype)


class ResultCells:
    """Shared variables, from which a trace's graphs read the solvers' results.

    `first` are the results of the first call, which fix their shapes.
    """

    def __init__(self, cut: Cut, first: Solved) -> None:
        self.first = first
        self.variables = [
            pytensor.shared(x, name=name, shape=variable.type.shape)
            for x, name, variable in zip(first, cut.names, cut.results)
        ]

    @contextlib.contextmanager
    def holding(self, solved: Solved) -> Iterator[None]:
        """Set the cells while a draw is recorded. A call that failed has no results, and NaN."""
        solved = solved or tuple(_blank(x.shape, x.dtype) for x in self.first)
        for cell, value in zip(self.variables, aligned(solved)):
            cell.set_value(value, borrow=True)
        try:
            yield
        except ValueError as error:
            for cell, first, now in zip(self.variables, self.first, solved):
                if first.shape != now.shape:
                    raise ValueError(
                        f"The solver {cell.name!r} returned shape {now.shape} at a draw, after "
                        f"shape {first.shape} at its first call, so it cannot be recorded. "
                        f"{ONE_SHAPE}"
                    ) from error
            raise


class _Probe:
    """The calls that are made before the traces are set up."""

    def __init__(self, target: Target, start: np.ndarray) -> None:
        assert target.split.cut and target.split.solved_term
        self._target, self._start = target, start
        self._cut, self._term = target.split.cut, target.split.solved_term
        self.calls, self._failures = 0, list[FailedCallError]()
        self.at_start: Solved = ()

    def _solve(self, point: np.ndarray) -> Solved:
        """Call the solvers at a point. The result is empty if that fails."""
        self.calls += 1
        try:
            return tuple(self._term.solve(self._target.arguments(point)[-1]))
        except FailedCallError as error:
            self._failures.append(error)
            return ()
        except Exception as error:
            error.add_note(f"The likelihood was being evaluated at {self._target.describe(point)}.")
            raise

    def _refuse_unless_repeatable(self, point: np.ndarray, first: Solved) -> None:
        """Raise if a declared `Solver` is random. An Op that is only recognised gets a warning."""
        is_declared = [block.is_declared for block in self._cut.blocks for _ in block.results]
        if not any(is_declared):
            return
        check = CallOrder().repeat(Call(point, Estimate(0.0, solved=first)))
        try:
            next(check)
            while True:
                solved = self._solve(point)
                check.send([Estimate(0.0 if solved else math.nan, solved=solved)])
        except StopIteration as end:
            found = end.value.scatter
        except CallOrderError as error:
            raise depends_on_order(point, error.found, self._target) from None
        if found and is_declared[found.part]:
            raise is_random(self._cut.names[found.part], point, found, self._target)

    def _refuse_if_always_nan(self) -> None:
        """Raise if every call was NaN in the same entries, and the model does not use those."""
        first, arguments = self._failures[0], self._target.arguments(self._start)[-1]
        is_alike = len(set(map(str, self._failures))) == len(self._cut.results) == 1
        if is_alike and first.partial is not None:
            if not math.isnan(self._term.scored(arguments, [first.partial]).value):
                raise ValueError(
                    f"{first}, in each of {self.calls} calls. Any NaN marks a call that failed, "
                    "even one that the model drops. Leave that entry out of the result, or put a "
                    "number there."
                )

    def example(self, check: Callable[[np.ndarray, Solved], None]) -> Solved:
        """Return results of the right shapes: real ones if it can, since a graph may refuse NaN."""
        rng, results = np.random.default_rng(0), self._cut.results
        for tries in range(_SHAPE_TRIES):
            point = self._start + (rng.standard_normal(len(self._start)) if tries else 0)
            if (not tries or self._target.prior(point) > -math.inf) and (
                solved := self._solve(point)
            ):
                check(point, solved)
                self._refuse_unless_repeatable(point, solved)
                self.at_start = () if tries else solved
                return solved
        self._refuse_if_always_nan()
        if any(None in variable.type.shape for variable in results):
            raise ValueError(
                f"{self._failures[0]}, at {self._target.describe(self._start)} and at "
                f"{self.calls - 1} points around it, so the shape of its result is not known. "
                "Mend it, pass initvals= at which it works, or pass shape= to ada.Solver."
            )
        return tuple(_blank(variable.type.shape, variable.dtype) for variable in results)


def _check_dims(model: pm.Model, shapes: Mapping[str, Sequence[int | None]]) -> None:
    """Raise if a shape differs from its coords, which PyMC would notice only after the run."""
    for name, shape in shapes.items():
        for dim, length in zip(model.named_vars_to_dims.get(name, ()), shape):
            if (coords := model.coords.get(dim)) is not None and length not in (None, len(coords)):
                raise ValueError(
                    f"{name!r} has the shape {shape}, but its dim {dim!r} has length "
                    f"{len(coords)}. Have one value for each of those coords, or give it other "
                    "dims=."
                )


class Traced(NamedTuple):
    """How the traces of a run get what depends on the solvers' results."""

    variables: Any  # To pass to PyMC as `trace_vars`.
    cells: ResultCells | None = None  # If any of those read the results.
    recording: Recording | None = None  # If they or missing data need them.


def traced(target: Target, model: pm.Model, variables: Any, start: Mapping[str, Any]) -> Traced:
    """Rewrite the variables that a trace records, so that it reads the results and makes no call.

    It calls the solvers at `start`, to learn the shapes of their results.
    """
    _check_dims(model, {v.name: model.rvs_to_values[v].type.shape for v in model.observed_RVs})
    if (cut := target.split.cut) is None:
        return Traced(variables)
    recorded = model.unobserved_value_vars if variables is None else variables
    graphs = {v.name: cut.recorded[v.name] for v in recorded if v.name in cut.recorded}
    drawn = [(variable.name, graph) for variable, graph in cut.draws.items()]
    if not graphs and not drawn:
        return Traced(variables)
    values = RecordedValues(target, [*graphs.items(), *drawn])
    if not graphs:
        return Traced(variables, None, Recording(values))
    probe = _Probe(target, point := target.flatten(start))
    try:
        first = probe.example(lambda *call: _check_dims(model, values.shapes(*call)))
    finally:
        end_idle_processes()
    cells = ResultCells(cut, first)
    rebuilt = rebuild(list(graphs.values()), dict(zip(cut.results, cells.variables)))
    reading = {name: graph.copy(name=name) for name, graph in zip(graphs, rebuilt)}
    recording = Recording(values, probe.calls, point.tobytes(), probe.at_start)
    return Traced([reading.get(v.name, v) for v in recorded], cells, recording)
