"""Reading from a model what each expensive term depends on."""

import contextlib
import functools
import itertools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.expressions import UnsupportedError, apply, as_unsupported
from pymc_ada.compiler.graph_tools import lowered, rebuild
from pymc_ada.compiler.stabilise import stabilised
from pymc_ada.compiler.tape import Tape
from pymc_ada.compiler.translate import leaves
from pymc_ada.evaluation.likelihood import Arguments, Solved
from pymc_ada.likelihoods.op import is_declared
from pymc_ada.model.gradients import GraphFunction, Layout, as_tape
from pymc_ada.model.ranges import relaxed
from pymc_ada.model.split import ModelSplit
from pymc_ada.state_space.densities import checks_to_minus_infinity
from pymc_ada.surrogates.coordinates import Differentiable
from pymc_ada.surrogates.probing import examine, with_solvers
from pymc_ada.surrogates.solver_inputs import MOST_SOLVER_INPUTS
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs, as_one_term

_QUICK_PRIOR = 3000  # Operations. With more, a short subchain in Python is the quicker.
_log = logging.getLogger("pymc.ada")


@as_unsupported("its arithmetic")
def kernel_graph(log_prior: Variable) -> Variable:
    """Ready to be translated."""
    return stabilised(rebuild(lowered([log_prior]), {}, checks_to_minus_infinity))[0]


def _unwrapped(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A circular transform, which jumps once in a turn, as the angle that it was given."""

    def names(nodes: list[Any]) -> list[str]:
        return [type(getattr(n and n.op, "scalar_op", None)).__name__ for n in nodes]

    if names([node, *(x.owner for x in inputs)]) != ["ArcTan2", "Sin", "Cos"]:
        return None
    [angle], [other] = (x.owner.inputs for x in inputs)
    return [angle] if angle is other else None


def _summaries(model: pm.Model, split: ModelSplit) -> list[Variable]:
    """The Deterministics that a lone term may depend on, though it is handed their ingredients."""
    if split.cut or len(split.inputs_of_terms) > 1 or split.likelihood().noisy:
        return []
    needed, graphs = split.inputs_of(split.arguments), model.deterministics
    graphs = model.replace_rvs_by_values(graphs) if graphs else []
    return [graph for graph in graphs if needed and split.inputs_of([graph]) == needed]


def _differentiable(what: str, log_density: Variable, layout: Layout) -> Differentiable:
    try:
        return as_tape([kernel_graph(log_density)], layout)[0]
    except UnsupportedError as reason:
        _log.info(
            f"{what.capitalize()} runs through PyTensor, as there is no compiled form of {reason}."
        )
    function = GraphFunction(what, [log_density], layout)
    function.prepare()
    return function


class _PlainPrior(NamedTuple):
    """A prior without a gradient, for Metropolis moves. It spares PyTensor some compiling."""

    log_prior: Callable[[np.ndarray], float]

    def __call__(self, point: np.ndarray) -> list[float]:
        return [self.log_prior(point)]


class _Heads:
    """The head's function, once a call has shown the shapes of the solvers' results."""

    def __init__(self, split: ModelSplit, layout: Layout) -> None:
        assert split.cut and split.head is not None
        self._split, self._layout = split, layout
        [head] = lowered([split.head])
        self._graphs = head, relaxed(head, split.cut.results)
        self._made: dict[tuple[Any, ...], Differentiable] = {}

    def _arrays(self, shapes: tuple[Any, ...], joined: np.ndarray) -> list[np.ndarray]:
        assert self._split.cut
        layout = self._layout
        point, *parts = np.split(joined, np.cumsum([len(layout.centre), *map(math.prod, shapes)]))
        results = zip(parts, shapes, self._split.cut.results)
        own = layout.arrays(point)[: len(layout.variables)]
        return own + [x.reshape(shape).astype(v.dtype) for x, shape, v in results]

    def __call__(self, solved: Solved, is_relaxed: bool) -> Differentiable:
        assert self._split.cut
        graph, shapes = self._graphs[is_relaxed], tuple(x.shape for x in solved)
        if (graph, shapes) not in self._made:
            centre = np.concatenate([self._layout.centre, *map(np.ravel, solved)])
            arrays = functools.partial(self._arrays, shapes)
            variables = self._layout.variables + self._split.cut.results
            layout = Layout(variables, [], arrays, centre, np.zeros(0))
            self._made[graph, shapes] = _differentiable("the observation model", graph, layout)
        return self._made[graph, shapes]


class Structure:
    """Examined when it is first needed, and again after pm.set_data."""

    def __init__(
        self,
        model: pm.Model,
        split: ModelSplit,
        layout: Layout,
        log_prior: Callable[[np.ndarray], float],
        arguments: Callable[[np.ndarray], Arguments],
    ) -> None:
        self._split, self._layout, self._log_prior = split, layout, log_prior
        self._arguments, self._summaries = arguments, _summaries(model, split)
        graphs = [split.cheap, *split.arguments, *self._summaries]
        self._data = [v for v in ancestors(graphs) if isinstance(v, SharedVariable)] + split.data
        self._examined: list[Any] = []  # The data that `_known` holds for.
        self._known: dict[str, TermInputs | None] = {}

    def _sizes(self) -> list[int]:
        by_term = self._arguments(self._layout.centre)
        return [sum(np.size(x) * (1 + np.iscomplexobj(x)) for x in own) for own in by_term]

    def is_promising(self) -> bool:
        """Whether each term may depend on fewer numbers than the step samples."""
        dim = len(self._layout.centre)
        if self._known.get("terms") and dim > MOST_INPUTS:
            return True
        return bool(self._summaries) or max(self._sizes()) < min(dim, MOST_INPUTS + 1)

    def _remembered(self, name: str, find: Callable[[], TermInputs | None]) -> TermInputs | None:
        data = [variable.get_value(borrow=True) for variable in self._data]
        if any(a is not b for a, b in zip(data, self._examined)):
            self._known = {}
        self._examined = data
        if name not in self._known:
            self._known[name] = find()
        return self._known[name]

    def inputs(self) -> TermInputs | None:
        return self._remembered("terms", self._examine)

    def solver_inputs(self) -> TermInputs | None:
        """Find the solvers' inputs, or None unless the head is cheap.

        They have no prior if there are too many to learn.
        """
        return self._remembered("solvers", self._examine_solvers)

    def whole_inputs(self, is_logit: np.ndarray) -> TermInputs:
        inputs = self._remembered("whole", lambda: self._as_one_term(is_logit))
        assert inputs is not None
        return inputs

    def _as_one_term(self, is_logit: np.ndarray) -> TermInputs:
        layout, point = self._layout, list(leaves("input", 0, is_logit.shape))
        shares = [
            1 / (apply("exp", -x) + 1) if is_bounded else x
            for x, is_bounded in zip(point, is_logit)
        ]
        prior: Any = _PlainPrior(self._log_prior)
        with contextlib.suppress(UnsupportedError):
            tape = as_tape([kernel_graph(self._split.cheap)], layout)[0]
            prior = tape if len(tape.codes) <= _QUICK_PRIOR else prior
        return as_one_term(Tape.of(point + shares, len(point), layout.context), prior, is_logit)

    def _examine_solvers(self) -> TermInputs | None:
        split, layout, cut = self._split, self._layout, self._split.cut
        if not (cut and cut.has_predictions) or any(map(is_declared, ancestors([split.head]))):
            return None
        *others, needed = split.by_term(split.arguments)
        groups = [layout.variables, *others, *(cut.sources(b, needed) for b in cut.blocks), needed]
        graphs = rebuild([graph for group in groups for graph in group], {}, _unwrapped)
        function: Any
        try:
            function, sizes = as_tape(graphs, layout)
        except UnsupportedError:
            function = GraphFunction("the solvers' inputs", graphs, layout)
            function.prepare()
            sizes = function.sizes
        ends = np.cumsum([0, *sizes])[np.cumsum(list(map(len, groups)))]
        rows = [np.arange(*span) for span in itertools.pairwise(ends)]
        inputs = examine(function, rows, [], self._log_prior, layout.centre, layout.is_integer)
        counts = [len(block.results) for block in cut.blocks]
        inputs = with_solvers(inputs, counts, _Heads(split, layout))
        if inputs.largest > MOST_INPUTS or inputs.largest_solver > MOST_SOLVER_INPUTS:
            return inputs
        return inputs.with_prior(_differentiable("the prior", split.cheap, layout))

    def _examine(self) -> TermInputs | None:
        """Arguments with no compiled form may be costly. If one surrogate can serve, it must."""
        split, layout, sizes = self._split, self._layout, self._sizes()
        dim, kept = len(layout.centre), []
        graphs = rebuild([*layout.variables, *split.arguments], {}, _unwrapped)
        for graph in self._summaries:
            with contextlib.suppress(Exception):  # The step itself has no need of a Deterministic.
                kept += [graph] if as_tape([graph], layout)[1][0] < dim else []
        function: Any
        try:
            function, all_sizes = as_tape(graphs + kept, layout)
        except UnsupportedError as reason:
            if dim <= MOST_INPUTS:
                return None
            _log.info(
                f"The terms' inputs run through PyTensor, as there is no compiled form of {reason}."
            )
            function, all_sizes = GraphFunction("the terms' inputs", graphs, layout), []
        ends = np.cumsum([dim, *sizes, *all_sizes[len(graphs) :]])
        rows, count = [np.arange(*span) for span in itertools.pairwise(ends)], len(sizes)
        inputs = examine(
            function, rows[:count], rows[count:], self._log_prior, layout.centre, layout.is_integer
        )
        if inputs.largest > MOST_INPUTS:
            return inputs
        if isinstance(function, GraphFunction):
            function.prepare()
        return inputs.with_prior(_differentiable("the prior", split.cheap, layout))
