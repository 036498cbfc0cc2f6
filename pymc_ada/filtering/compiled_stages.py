"""A model's functions as SIMD kernels."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.expressions import (
    Expr,
    UnsupportedError,
    apply,
    leaf,
    where,
)
from pymc_ada.compiler.fast_math import accelerated, continuously_random, needing_exactness
from pymc_ada.compiler.stage_kernels import StageKernels, as_function
from pymc_ada.compiler.translate import MOST_PRODUCTS, Translator, leaves
from pymc_ada.filtering.arrays import COMPILED_STREAM, ROUTINE_STREAM, Layout, Stages
from pymc_ada.filtering.model_graphs import ModelGraphs, has_kinks, size_of, spans
from pymc_ada.filtering.planning import Moves, Plan, plans


def plan_rows(graphs: ModelGraphs, logged: int = 0, prepared: int = 0) -> tuple[Layout, slice]:
    """The cloud's layout, and the rows for a simulated observation. The weights follow those."""
    state_rows = size_of(graphs.states)
    used = set(ancestors([graphs.observation, graphs.simulation]))
    keeps_previous = not used.isdisjoint(graphs.previous)
    places = [span for _, span in spans(graphs.states)]
    resets = [row for k in graphs.accumulators for row in range(state_rows)[places[k]]]
    first_prepared = (state_rows + logged) * (1 + keeps_previous)
    layout = Layout(
        state_rows=state_rows,
        carried_rows=state_rows + logged,
        keeps_previous=keeps_previous,
        first_prepared=first_prepared,
        moved_rows=first_prepared + prepared,
        accumulator_rows=np.array(resets, dtype=np.int64),
        ordered_rows=np.empty(0, np.int64),
    )
    return layout, slice(layout.moved_rows, layout.moved_rows + size_of([graphs.simulation]))


def _weighted(increment: Expr, weight_row: int) -> dict[int, Expr]:
    old = leaf("row", weight_row)
    return {weight_row: where(old.equals(-math.inf), old, old + increment)}


class CompiledStages:
    """A filter's stages as kernels. It raises `UnsupportedError` if one cannot be compiled."""

    has_compiled_loop = True

    def __init__(self, graphs: ModelGraphs, is_auto: bool) -> None:
        logged, exact_rows, random_rows = _special_rows(graphs)
        layout, _ = plan_rows(graphs, len(logged))
        self.logged = logged  # The states whose logarithms are carried beside them.
        translator = Translator(size_of(graphs.inputs), MOST_PRODUCTS)

        def translate(outputs: Sequence[Variable], exact: Collection[int] = ()) -> list[Expr]:
            given = _bind(graphs, layout, logged)
            flat = [expr for array in translator(outputs, given) for expr in array.flat]
            random = _row_leaves(random_rows, layout)
            return accelerated(flat, [flat[row] for row in exact if flat], random)

        def move(outputs: Sequence[Variable]) -> list[Expr]:
            """The carried rows, and then whatever follows the states."""
            states = translate(outputs, exact_rows)
            logs = [apply("log", states[row]) for row in logged if states]
            return states[: layout.state_rows] + logs + states[layout.state_rows :]

        moves = move(graphs.initial), move(graphs.transition), move(graphs.proposal or [])
        model = Moves(*moves, translate([graphs.observation])[0])
        for plan in plans(model, layout, logged, is_auto, is_auto and not has_kinks(graphs)):
            self.layout, self.simulated_rows = plan_rows(graphs, len(logged), len(plan.prepared))
            try:
                self.kernels = self._write(plan, translator)
                break
            except UnsupportedError:
                if not plan.is_derived:  # A guide can outgrow a kernel where its model does not.
                    raise
        self.layout = self.layout._replace(
            ordered_rows=np.array(plan.ordered_rows, np.int64),
            newton_rows=plan.newton_rows,
            keeps_draws=plan.keeps_draws,
            is_derived=plan.is_derived,
            is_widened=plan.is_widened,
        )
        self.description = plan.description
        self.stream = ROUTINE_STREAM if self.kernels.calls_routines else COMPILED_STREAM
        try:
            simulated = enumerate(translate([graphs.simulation]), self.simulated_rows.start)
            self.kernels.add("simulation", dict(simulated), translator)
        except UnsupportedError:
            pass  # The likelihood does not need it.
        self.can_simulate = "simulation" in self.kernels.sources
        self.has_trials = "trial" in self.kernels.sources
        self._addresses: dict[bool, Stages] = {}
        self.tables = np.array(translator.tables)

    def _write(self, plan: Plan, translator: Translator) -> StageKernels:
        moves, weight_row, kernels = plan.moves, self.simulated_rows.stop, StageKernels()
        outputs = {
            "initial": dict(enumerate(moves.initial)),
            "transition": dict(enumerate(moves.transition)),
            "observation": _weighted(moves.observation, weight_row),
            "preparation": dict(enumerate(plan.prepared, self.layout.first_prepared)),
        }
        for name, move in ("proposal", moves.proposal), ("trial", plan.trial):
            if move:
                outputs[name] = dict(enumerate(move[:-1])) | _weighted(move[-1], weight_row)
        for name, rows in outputs.items():
            if rows:
                kernels.add(
                    name, rows, translator, plan.is_derived and name in ("preparation", "proposal")
                )
        return kernels

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_addresses": {}}  # They mean nothing in another process.

    def stages(self, simulate: bool) -> Stages:
        if simulate not in self._addresses:
            self._addresses[simulate] = self._compile(simulate)
        return self._addresses[simulate]

    def callable_stages(self) -> Stages:
        """The kernels of an estimate, as functions of arrays."""
        return Stages._make(address and as_function(address) for address in self.stages(False))

    def _compile(self, simulate: bool) -> Stages:
        return Stages._make(
            self.kernels.address(name) if simulate or name != "simulation" else 0
            for name in Stages._fields
        )


def plain_stage(
    graphs: ModelGraphs,
    outputs: Sequence[Variable],
    first_row: int,
    weighs: bool,
    translator: Translator,
) -> dict[int, Expr]:
    """Translate one stage by itself, for a model whose others may have no compiled form."""
    layout, simulated = plan_rows(graphs)
    flat = [expr for array in translator(outputs, _bind(graphs, layout, [])) for expr in array.flat]
    flat = accelerated(flat, flat[: len(flat) - weighs])
    weight = _weighted(flat.pop(), simulated.stop) if weighs else {}
    return dict(enumerate(flat, first_row)) | weight


def _bind(graphs: ModelGraphs, layout: Layout, logged: list[int]) -> dict[Variable, np.ndarray]:
    given = {s: leaves("input", span.start, s.type.shape) for s, span in spans(graphs.inputs)}
    for symbols, first in ((graphs.states, 0), (graphs.previous, layout.carried_rows)):
        rows = leaves("row", first, (layout.state_rows,))
        for number, row in enumerate(logged, first + layout.state_rows):
            rows[row] = apply("with_log", rows[row], leaf("row", number))
        given |= {symbol: rows[span].reshape(symbol.type.shape) for symbol, span in spans(symbols)}
    return given


def _row_leaves(rows: Collection[int], layout: Layout) -> list[Expr]:
    """Return the leaves for these states, now and at the previous time."""
    return [leaf("row", first + row) for row in rows for first in (0, layout.carried_rows)]


def _special_rows(graphs: ModelGraphs) -> tuple[list[int], set[int], set[int]]:
    """The states worth keeping a logarithm of, those to compute exactly, and the continuous ones.

    The first are computed as exp(...), so keeping the exponent saves taking the logarithm later.
    The second meet a threshold in some stage. The third are drawn so that they never lie on one.
    """
    layout, _ = plan_rows(graphs)
    translator, given = Translator(size_of(graphs.inputs), MOST_PRODUCTS), _bind(graphs, layout, [])
    transition, initial, proposal, observation = (
        [expr for array in translator(outputs, given) for expr in array.flat]
        for outputs in (
            graphs.transition,
            graphs.initial,
            graphs.proposal or [],
            [graphs.observation],
        )
    )
    drawn = continuously_random(transition + initial + proposal)
    random_rows = {
        row
        for row in range(layout.state_rows)
        if all(move[row] in drawn for move in (initial, transition, proposal) if move)
        and row not in layout.accumulator_rows
    }
    random = _row_leaves(random_rows, layout)
    exact_rows: set[int] = set()
    while True:
        states = [move[row] for move in (transition, proposal) if move for row in exact_rows]
        exact = needing_exactness(transition + initial + proposal + observation, states, random)
        rows = {int(expr.value) % layout.state_rows for expr in exact if expr.op == "row"}
        if rows <= exact_rows:
            break
        exact_rows |= rows
    logged = [
        row
        for row, state in enumerate(transition)
        if state.op == "exp" and row not in layout.accumulator_rows
    ]
    return logged, exact_rows, random_rows
