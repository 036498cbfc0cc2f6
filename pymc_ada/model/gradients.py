"""The cheap graphs of a model with their gradients: as a tape, or else through PyTensor."""

import copy
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined

from pymc_ada.compiler.expressions import UnsupportedError, as_unsupported
from pymc_ada.compiler.graph_tools import (
    current_value,
    is_generator,
    lowered,
    quick_function,
    rebuild,
    without_dims,
)
from pymc_ada.compiler.tape import Tape
from pymc_ada.compiler.translate import Translator, expressions, leaves
from pymc_ada.model.graph_terms import compile_graph

_log = logging.getLogger("pymc.ada")
_MOST_UNROLLED = 4000  # Elements of one tensor. PyTensor's loops are faster beyond it.
_MOST_DATA = 100_000  # Numbers, which take half a second to read.
_DIFFERENCE = 1e-6  # Relative; about the cube root of the rounding error.


class Layout(NamedTuple):
    """How a point and the context become the values of a graph's inputs."""

    variables: list[Variable]
    others: list[Variable]
    arrays: Callable[[np.ndarray], list[np.ndarray]]  # For both lists.
    centre: np.ndarray
    context: np.ndarray  # Flat, and changed in place.

    @property
    def is_integer(self) -> np.ndarray:
        """Mark the parameters that are whole numbers."""
        own = self.arrays(self.centre)[: len(self.variables)]
        return np.concatenate([np.full(x.size, x.dtype.kind != "f") for x in own])


@as_unsupported("their arithmetic")
def as_tape(graphs: Sequence[Variable], layout: Layout) -> tuple[Tape, list[int]]:
    """Compile graphs to a tape with the data as constants, and give the size of each.

    It may raise `UnsupportedError`.
    """
    graphs = lowered(list(map(without_dims, graphs)))
    numbers = [v for v in ancestors(graphs) if hasattr(v.type, "dtype")]
    if any(v.type.dtype.startswith("complex") for v in numbers):
        raise UnsupportedError("complex numbers")
    data = [v for v in numbers if isinstance(v, SharedVariable)]
    values, constants = (
        list(map(current_value, data)),
        [v.data for v in numbers if isinstance(v, Constant)],
    )
    if sum(map(np.size, values + constants)) > _MOST_DATA:
        raise UnsupportedError("so much data")
    given, first = dict(zip(data, map(expressions, values))), 0
    for variable, array in zip(layout.variables + layout.others, layout.arrays(layout.centre)):
        given[variable], first = leaves("input", first, array.shape), first + array.size
    arrays = Translator(first, _MOST_UNROLLED)(graphs, given)
    flat = [expr for array in arrays for expr in array.flat]
    return Tape.of(flat, len(layout.centre), layout.context), [array.size for array in arrays]


def _factorised(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rewrite: a matrix of data is factorised now, and a system in it becomes a product."""
    op = getattr(node.op, "core_op", node.op)
    if (name := type(op).__name__) not in ("Cholesky", "SolveTriangular"):
        return None
    roots = (v for v in ancestors(inputs[:1]) if v.owner is None)
    if not all(isinstance(v, Constant | SharedVariable) and not is_generator(v) for v in roots):
        return None
    matrix, [output] = current_value(inputs[0]), node.outputs
    if name == "Cholesky":
        return [pt.constant(current_value(node.op(*inputs)))]
    if matrix.size != matrix.shape[-1] ** 2 or not np.isfinite(matrix).all() or op.b_ndim != 1:
        return None
    square = matrix.reshape(matrix.shape[-2:])
    options = {"lower": op.lower, "unit_diagonal": op.unit_diagonal}
    inverse = scipy.linalg.solve_triangular(square, np.eye(len(square)), **options)
    return [pt.dot(inputs[1], np.ascontiguousarray(inverse.T)).astype(output.dtype)]


def _real(graph: Variable) -> Variable:
    is_complex = graph.dtype.startswith("complex")
    return (pt.stack([pt.real(graph), pt.imag(graph)]) if is_complex else graph).astype("float64")


def _gradient(cost: Variable, variable: Variable) -> Variable | None:
    try:
        return pt.grad(cost, variable, disconnected_inputs="ignore").astype("float64")
    except (NullTypeGradError, NotImplementedError, MethodNotDefined):
        return None


class GraphFunction:
    """The flattened graphs. A variable in which they have no gradient gets finite differences.

    Like a tape, it holds for the data that the model has now.
    """

    def __init__(self, what: str, graphs: Sequence[Variable], layout: Layout) -> None:
        self._what, self._layout, self._rows = what, layout, np.s_[:]
        graphs = rebuild(list(map(without_dims, graphs)), {}, _factorised)
        self._parts = [_real(graph).ravel() for graph in graphs]
        self._flat = pt.concatenate(self._parts)
        self._values = compile_graph(layout.variables + layout.others, self._flat)
        self._size = len(self._values(*layout.arrays(layout.centre)))
        self._shared: dict[str, Any] = {}  # With the copies that `select` makes.

    @property
    def sizes(self) -> list[int]:
        layout = self._layout
        values = quick_function(layout.variables + layout.others, lowered(self._parts))
        with np.errstate(all="ignore"):
            return list(map(len, values(*layout.arrays(layout.centre))))

    def select(self, rows: np.ndarray) -> "GraphFunction":
        other = copy.copy(self)
        other._rows = np.arange(self._size)[self._rows][rows]  # type: ignore[assignment]
        return other

    def __call__(self, point: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.array(self._values(*self._layout.arrays(point)))[self._rows]
        except (ValueError, ArithmeticError, IndexError):  # Far from the posterior, or its prior.
            return np.full(self._size, np.nan)[self._rows]

    def prepare(self) -> None:
        """Compile the gradient, which is not needed just to look at the values."""
        if self._shared:
            return
        layout, weights = self._layout, pt.dvector()
        cost, variables = lowered([self._flat])[0] @ weights, layout.variables
        gradients = list(map(functools.partial(_gradient, cost), variables))
        if names := [v.name for v, gradient in zip(variables, gradients) if gradient is None]:
            _log.warning(
                f"PyTensor has no gradient of {self._what} in {names}, so the Hamiltonian moves "
                "fall back on finite differences there. That is as exact, and slower."
            )
        sizes = [array.size for array in layout.arrays(layout.centre)]
        parts = [
            pt.zeros(size) if gradient is None else without_dims(gradient).ravel()
            for gradient, size in zip(gradients, sizes)
        ]
        inputs = [*variables, *layout.others, weights]
        self._shared["gradient"] = compile_graph(inputs, pt.concatenate(parts))
        is_missing = [gradient is None for gradient in gradients]
        self._shared["missing"] = np.flatnonzero(np.repeat(is_missing, sizes[: len(variables)]))

    def pullback(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.prepare()
        spread = np.zeros(self._size)
        spread[self._rows] = weights
        with np.errstate(all="ignore"):
            gradient = np.array(self._shared["gradient"](*self._layout.arrays(point), spread))
            for axis in self._shared["missing"]:
                step = np.zeros(len(point))
                step[axis] = _DIFFERENCE * max(1.0, abs(point[axis]))
                change = self(point + step) - self(point - step)
                gradient[axis] = weights @ change / (2 * step[axis])
        return gradient
