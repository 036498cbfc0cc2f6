"""The numbers that a run records of its solvers' results, as one cheap function."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_ada.compat import PythonOp
from pymc_ada.compiler.graph_tools import is_draw, is_tensor, lowered, quick_function, without_dims
from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.model.graph_terms import aligned
from pymc_ada.model.solvers import Cut, is_python_only
from pymc_ada.model.target import Target


def _cheap_parts(graph: Variable, cut: Cut) -> Iterator[Variable]:
    """The graph itself or, if it has draws or a user's function, what those are given."""
    opaque: set[Variable] = set(cut.draws)
    for node in toposort([graph]):
        is_opaque = isinstance(node.op, PythonOp) or is_python_only(node.op)
        if is_opaque or any(map(is_draw, node.outputs)) or not opaque.isdisjoint(node.inputs):
            opaque.update(node.outputs)
            yield from (x for x in node.inputs if x not in opaque and cut.reaches([x]))
    if graph not in opaque:
        yield graph


class RecordedValues:
    """Calling it with a point and its results gives them all, flattened."""

    def __init__(self, target: Target, graphs: Sequence[tuple[str, Variable]]) -> None:
        cut, self._target = target.split.cut, target
        assert cut is not None
        parts = [
            (name, part, part is graph)
            for name, given in graphs
            for graph in lowered([without_dims(given)])
            for part in _cheap_parts(graph, cut)
            if is_tensor(part)
        ]
        self._names = [(name, is_whole) for name, _, is_whole in parts]
        inputs = [*target.variables, *target.others, *cut.results]
        self._function = quick_function(inputs, [part for _, part, _ in parts])
        self._shapes: list[tuple[int, ...]] = []

    def __call__(self, point: np.ndarray, solved: Solved) -> np.ndarray:
        values = self._function(*self._target.point_of(point).values(), *aligned(solved))
        self._shapes = list(map(np.shape, values))
        parts = [np.stack([x.real, x.imag], -1) if np.iscomplexobj(x) else x for x in values]
        return np.concatenate([[0.0], *parts], axis=None, dtype=float)[1:]

    def shapes(self, point: np.ndarray, solved: Solved) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the variables that are recorded whole."""
        with np.errstate(all="ignore"):
            self(point, solved)
        return {name: x for (name, is_whole), x in zip(self._names, self._shapes) if is_whole}

    def label(self, place: int) -> str:
        """Name one number of the latest call, such as "curve[3]"."""
        for (name, is_whole), shape in zip(self._names, self._shapes):
            if place < (size := int(np.prod(shape))):
                index = np.unravel_index(place, shape) if is_whole else ()
                return name + "".join(f"[{k}]" for k in index)
            place -= size
        return self._names[-1][0]
