"""The solvers' results at each draw, from the call that made them to PyMC's trace.

A trace computes each Deterministic anew, in the first process. So its graphs are given ones that
read the results, which leave a chain's process beside a draw's other outputs.
"""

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
from pymc_ada.likelihoods.solver import ONE_SHAPE, FailedCallError
from pymc_ada.model.graph_terms import aligned
from pymc_ada.model.recorded_values import RecordedValues
from pymc_ada.model.target import Target
from pymc_ada.steps.call_order import depends_on_order, is_random
from pymc_ada.steps.outputs import SOLVED, LatestDraws
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.result_emulator import ResultEmulator
from pymc_ada.tuning.trained import Trained

_SHAPE_TRIES = 30  # Around the start, as the search would try them too.


class Recording(NamedTuple):
    """What was learnt in setting up the traces."""

    values: RecordedValues | None = None  # What the traces and missing data take from the results.
    calls: int = 0
    start: bytes = b""
    at_start: Solved = ()


class DrawResults:
    """Follows one chain. Only one that `may_emulate` does so, where it has made no call."""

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
        """Chains in one process share them, as they do the fits."""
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


class _Recorder:
    """Stands in for the `record` of one chain's trace."""

    def __init__(self, record: Callable[..., Any], cells: Sequence[Any], first: Solved) -> None:
        self._record, self._cells, self._held, self._first = record, cells, first, first

    def __call__(self, point: Any, stats: Sequence[Mapping[str, Any]], **options: Any) -> Any:
        for own in stats:
            extra = getattr(own.get("warning"), "extra", None)
            if isinstance(extra, dict) and SOLVED in extra:
                self._held = extra.pop(SOLVED) or tuple(
                    _blank(x.shape, x.dtype) for x in self._held
                )
        for cell, value in zip(self._cells, aligned(self._held)):
            cell.set_value(value, borrow=True)
        try:
            return self._record(point, stats, **options)
        except ValueError as error:
            for cell, first, now in zip(self._cells, self._first, self._held):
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
        """Empty if the call fails."""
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
        """An Op that is only recognised as a solver may be random, and gets a warning later."""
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
        """In the same entries at every try, where the model does not use them."""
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
        """Real results if it finds any, since what is computed from them may not bear NaN."""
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
    """PyMC would notice only as it builds the result, and lose the run."""
    for name, shape in shapes.items():
        for dim, length in zip(model.named_vars_to_dims.get(name, ()), shape):
            if (coords := model.coords.get(dim)) is not None and length not in (None, len(coords)):
                raise ValueError(
                    f"{name!r} has the shape {shape}, but its dim {dim!r} has length "
                    f"{len(coords)}. Have one value for each of those coords, or give it other "
                    "dims=."
                )


def recording(
    target: Target, init_traces: Callable[..., Any], options: dict[str, Any]
) -> tuple[Any, Recording | None]:
    """What PyMC's `init_traces` gives, and None if nothing needs the results."""
    model = options["model"]
    _check_dims(model, {v.name: model.rvs_to_values[v].type.shape for v in model.observed_RVs})
    if (cut := target.split.cut) is None:
        return init_traces(**options), None
    variables = options.get("trace_vars")
    variables = model.unobserved_value_vars if variables is None else variables
    graphs = {v.name: cut.recorded[v.name] for v in variables if v.name in cut.recorded}
    drawn = [(variable.name, graph) for variable, graph in cut.draws.items()]
    if not graphs and not drawn:
        return init_traces(**options), None
    values = RecordedValues(target, [*graphs.items(), *drawn])
    if not graphs:
        return init_traces(**options), Recording(values)
    probe = _Probe(target, start := target.flatten(options["initial_point"]))
    try:
        example = probe.example(lambda *call: _check_dims(model, values.shapes(*call)))
    finally:
        end_idle_processes()
    cells = [
        pytensor.shared(x, name=name, shape=variable.type.shape)
        for x, name, variable in zip(example, cut.names, cut.results)
    ]
    reading = dict(zip(graphs, rebuild(list(graphs.values()), dict(zip(cut.results, cells)))))
    variables = [reading[v.name].copy(name=v.name) if v.name in graphs else v for v in variables]
    with np.errstate(all="ignore"):
        run, traces = init_traces(**options | {"trace_vars": variables})
    for trace in traces:
        trace.record = _Recorder(trace.record, cells, example)
    return (run, traces), Recording(values, probe.calls, start.tobytes(), probe.at_start)
