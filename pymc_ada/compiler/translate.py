"""Translate a PyTensor graph to arrays of scalar expressions, unrolling every axis."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_ada.compiler import linear_algebra
from pymc_ada.compiler.draws import DRAWS
from pymc_ada.compiler.elementwise import exp, maximum, scalar_rule
from pymc_ada.compiler.expressions import (
    Expr,
    UnsupportedError,
    apply,
    as_expr,
    as_unsupported,
    leaf,
    where,
)
from pymc_ada.compiler.graph_tools import INDEXING, perform

_MOST_UNROLLED = 400  # Elements of one computed tensor; beyond it, compiling takes minutes.
MOST_PRODUCTS = 40_000  # In one matrix operation, as of 200 groups that all meet each other.
_REARRANGING = ("DimShuffle", "Reshape", "ExtractDiag", "Split")
_UPDATING = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_UNCHANGED: tuple[str, ...] = (
    "ScalarFromTensor",
    "TensorFromScalar",
    "SpecifyShape",
    "SpecifyAssumptions",
    "ViewOp",
    "DeepCopyOp",
)
_UNCHANGED += ("TensorFromXTensor", "XTensorFromTensor")


def expressions(values: Any) -> np.ndarray:
    """An object array of expressions from numbers or expressions."""
    return np.asarray(np.frompyfunc(as_expr, 1, 1)(np.asarray(values)), dtype=object)


def leaves(kind: str, first: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.array([leaf(kind, first + k) for k in range(math.prod(shape))], object).reshape(shape)


def _is_known(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or all(e.is_constant() for e in value.flat)


def _numbers(value: Any, variable: Variable, node: Apply) -> Any:
    if not _is_known(value):
        raise UnsupportedError(f"{node.op} with a shape or index that varies")
    if not isinstance(value, np.ndarray):
        return value
    numbers = np.array([e.value for e in value.flat]).reshape(value.shape).astype(variable.dtype)
    return numbers if hasattr(variable.type, "broadcastable") else numbers[()]


def _rearrange(node: Apply, data: np.ndarray, rest: Sequence[Any]) -> list[np.ndarray]:
    """Let the operation itself move position numbers about, then look those up."""
    positions = np.arange(data.size).reshape(data.shape)
    return [
        np.asarray(data.ravel()[np.asarray(moved, int)], dtype=object)
        for moved in perform(node, [positions, *rest])
    ]


def _is_lookup(node: Apply) -> bool:
    """Whether it takes one element, and no slice."""
    return node.outputs[0].ndim == 0


def _elementwise(rule: Callable[..., Expr], inputs: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(rule, len(inputs), 1)(*inputs), dtype=object)


def _reduce(rule: Callable[..., Expr], data: np.ndarray, axes: Any, empty: Any) -> np.ndarray:
    axes = tuple(range(data.ndim)) if axes is None else tuple(np.atleast_1d(axes))
    moved = np.moveaxis(data, axes, range(len(axes)))
    result = np.empty(moved.shape[len(axes) :], object)
    for index in np.ndindex(result.shape):
        terms = list(moved[(..., *index)].flat)
        result[index] = reduce(rule, terms) if terms else as_expr(empty)
    return result


def _draw(node: Apply, inputs: Sequence[Any]) -> np.ndarray:
    op = node.op
    if type(op).__name__ not in DRAWS or not type(op).__module__.startswith(("pytensor.", "pymc.")):
        raise UnsupportedError(f"a draw from {op.name}")
    _, size, *params = inputs
    batches = [p.shape[: p.ndim - core] for p, core in zip(params, op.ndims_params)]
    size = _numbers(size, node.inputs[1], node)
    shape = np.broadcast_shapes(*batches) if size is None else tuple(size)
    params = [np.broadcast_to(p, shape + p.shape[len(b) :]) for p, b in zip(params, batches)]
    draws = [DRAWS[type(op).__name__](*(p[index] for p in params)) for index in np.ndindex(shape)]
    return np.array(draws, dtype=object).reshape(shape + np.shape(draws[0]))


def _softmax(data: np.ndarray, axis: Any) -> np.ndarray:
    def reduced(rule: Callable[..., Expr], values: np.ndarray) -> np.ndarray:
        result = _reduce(rule, values, axis, 0.0)
        return result if axis is None else np.expand_dims(result, axis)

    weights = _elementwise(exp, [data - reduced(maximum, data)])
    return weights / reduced(operator.add, weights)


def _update(node: Apply, target: np.ndarray, new: np.ndarray, rest: Sequence[Any]) -> np.ndarray:
    result = target.copy()
    for position in np.ndindex(new.shape):
        marker = np.zeros(new.shape)
        marker[position] = 1
        [hits] = perform(node, [np.zeros(target.shape), marker, *rest])
        for hit in map(tuple, np.argwhere(hits)):
            added = result[hit] + new[position] * float(hits[hit])
            result[hit] = new[position] if node.op.set_instead_of_inc else added
    return result


class Translator:
    """Translates graphs whose inputs begin a vector; lookup tables are appended to it."""

    def __init__(self, input_count: int, most_unrolled: int = _MOST_UNROLLED) -> None:
        self._input_count, self._most_unrolled = input_count, most_unrolled
        self.tables: list[float] = []
        self._places: dict[str | bytes, int] = {}  # Of each constant, and of each table.

    def append(self, values: Sequence[float], aligned: bool = False) -> int:
        """Returns their first place in that vector. If `aligned`, it begins a cache line."""
        self.tables += [0.0] * (-(self._input_count + len(self.tables)) % 8 * aligned)
        self.tables += values
        return self._input_count + len(self.tables) - len(values)

    def place_of(self, constant: float) -> int:
        if (key := constant.hex()) not in self._places:
            self._places[key] = self.append([constant])
        return self._places[key]

    def __call__(self, outputs: Sequence[Variable], given: dict[Variable, Any]) -> list[Any]:
        values = dict(given)

        def value_of(variable: Variable) -> Any:
            if variable in values:
                return values[variable]
            if isinstance(variable, Constant):
                numeric = hasattr(variable.type, "dtype")
                return expressions(variable.data) if numeric else variable.data
            if hasattr(variable.type, "dtype"):
                raise UnsupportedError(f"the input {variable}")
            return None  # A random generator: kernels bring their own.

        for node in toposort(outputs, blockers=list(given)):
            with as_unsupported(str(node.op)):
                results = self._translate(node, [value_of(variable) for variable in node.inputs])
            values.update(zip(node.outputs, results))
        return [value_of(output) for output in outputs]

    def _translate(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op, name = node.op, type(node.op).__name__
        if isinstance(op, RandomVariable):
            return [None, _draw(node, inputs)]
        if isinstance(op, OpFromGraph):
            return self(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))
        if isinstance(op, Blockwise):
            return self._over_batch(node, inputs)
        if name in INDEXING:
            return [self._index(node, inputs[0], inputs[1:])]
        if name in _REARRANGING:
            return _rearrange(node, inputs[0], self._known(node, inputs, 1))
        try:
            return [np.asarray(self._compute(node, inputs), dtype=object)]
        except UnsupportedError:
            if not all(value is not None and _is_known(value) for value in inputs):
                raise
        results = perform(node, self._known(node, inputs, 0))
        return [r if isinstance(r, slice) else expressions(r) for r in results]

    def _over_batch(self, node: Apply, inputs: list[Any]) -> list[np.ndarray]:
        depth = node.op.batch_ndim(node)
        shape = np.broadcast_shapes(*(value.shape[:depth] for value in inputs))
        inputs = [np.broadcast_to(value, shape + value.shape[depth:]) for value in inputs]
        symbols = [v.type.clone(shape=v.type.shape[depth:])() for v in node.inputs]
        core = node.op.core_op.make_node(*symbols)
        results = [
            self._translate(core, [v[(*at, ...)] for v in inputs]) for at in np.ndindex(shape)
        ]
        return [np.stack(parts).reshape(shape + parts[0].shape) for parts in zip(*results)]

    @staticmethod
    def _known(node: Apply, inputs: list[Any], first: int) -> list[Any]:
        return [_numbers(*pair, node) for pair in zip(inputs[first:], node.inputs[first:])]

    def _check_size(self, node: Apply, inputs: list[Any]) -> None:
        name, size, most = type(node.op).__name__, 0.0, MOST_PRODUCTS
        if isinstance(node.op, Elemwise) or name == "Softmax":
            size, most = np.broadcast(*inputs).size, self._most_unrolled
        elif name in ("Dot", "SolveTriangular"):
            size = inputs[0].size * inputs[1].size / max(len(inputs[1]), 1)
        elif name == "Cholesky":
            size = len(inputs[0]) ** 3 / 6
        if size > most:
            raise UnsupportedError(f"arithmetic on more than {most:,} values at once")

    def _compute(self, node: Apply, inputs: list[Any]) -> Any:
        op, name = node.op, type(node.op).__name__
        self._check_size(node, inputs)
        if isinstance(op, Elemwise | ScalarOp | CAReduce):
            scalar_op = getattr(op, "scalar_op", op)
            rule = scalar_rule(scalar_op, node.inputs[0].dtype, node.outputs[0].dtype)
            if isinstance(op, CAReduce):
                return _reduce(rule, inputs[0], op.axis, getattr(scalar_op, "identity", math.nan))
            return _elementwise(rule, inputs)
        if isinstance(op, CheckAndRaise):
            holds = reduce(operator.and_, (condition.item() for condition in inputs[1:]))
            return _elementwise(lambda value: where(holds, value, math.nan), inputs[:1])
        match name:
            case _ if name in _UNCHANGED:
                return inputs[0]
            case _ if name in _UPDATING:
                return _update(node, inputs[0], inputs[1], self._known(node, inputs, 2))
            case "Shape":
                return expressions(np.array(inputs[0].shape, dtype=float))
            case "Shape_i":
                return as_expr(inputs[0].shape[op.i])
            case "MakeVector":
                return [value.item() for value in inputs]
            case "Alloc":
                return np.broadcast_to(inputs[0], tuple(map(int, self._known(node, inputs, 1))))
            case "Join" if hasattr(op, "axis"):
                return np.concatenate(inputs, axis=op.axis)
            case "Join":
                return np.concatenate(inputs[1:], int(_numbers(inputs[0], node.inputs[0], node)))
            case "Dot":
                total = expressions(np.dot(*inputs))
                is_truth = node.outputs[0].dtype == "bool"
                return _elementwise(lambda x: x > 0.0, [total]) if is_truth else total
            case "SearchsortedOp" if len(inputs) == 2:
                return self._search(inputs[0], inputs[1], op.side == "right")
            case "CumOp" if node.outputs[0].dtype.startswith("float"):
                accumulate = np.cumsum if op.mode == "add" else np.cumprod
                return accumulate(inputs[0], op.axis)
            case "Softmax":
                return _softmax(inputs[0], op.axis)
            case "Cholesky" if op.lower:
                return linear_algebra.cholesky(inputs[0])
            case "SolveTriangular" if not op.unit_diagonal:
                return linear_algebra.solve_triangular(inputs[0], inputs[1], op.lower)
        raise UnsupportedError(str(op))

    def _index(self, node: Apply, data: np.ndarray, indices: list[Any]) -> np.ndarray:
        """Index `data`; for an index that varies, try each value and choose at run time."""
        varying = [k for k, index in enumerate(indices) if not _is_known(index)]
        if not varying:
            return _rearrange(node, data, self._known(node, [data, *indices], 1))[0]
        at = varying[0]
        if indices[at].size > 1 or node.inputs[at + 1].dtype == "bool":
            raise UnsupportedError(f"{node.op} with several varying indices at once")
        if data.ndim == 1 and len(indices) == 1 and not indices[at].ndim and _is_lookup(node):
            return np.asarray(self._choose(indices[at].item(), data), dtype=object)
        options = []
        for candidate in range(max(data.shape) + 1):
            fixed = np.full(indices[at].shape, as_expr(candidate))
            try:
                options.append(self._index(node, data, [*indices[:at], fixed, *indices[at + 1 :]]))
            except IndexError:
                index = indices[at].item()
                stacked = np.stack(options, axis=-1)
                chosen = [self._choose(index, row) for row in stacked.reshape(-1, len(options))]
                return np.array(chosen, dtype=object).reshape(options[0].shape)
        raise UnsupportedError(f"{node.op} with a slice that varies")

    def _table(self, options: np.ndarray) -> tuple[float, float] | None:
        """Return the options' first place among the inputs and their stride, if it is even."""
        if all(option.is_constant() for option in options):
            values = [option.value for option in options]
            if (key := np.array(values).tobytes()) not in self._places:
                self._places[key] = self.append(values)
            return self._places[key], 1.0
        strides = set(np.diff([option.value for option in options]))
        if all(option.op == "input" for option in options) and len(strides) == 1:
            return options[0].value, float(strides.pop())
        return None

    def _search(self, edges: np.ndarray, values: np.ndarray, is_right: bool) -> np.ndarray:
        table = self._table(edges)

        def position(value: Expr) -> Expr:
            if table and table[1] == 1:
                return apply("search", table[0], len(edges), value, float(is_right))
            above = (value < edge if is_right else value <= edge for edge in edges)
            return len(edges) - sum(above, as_expr(0.0))

        return _elementwise(position, [values])

    def _choose(self, index: Expr, options: np.ndarray) -> Expr:
        """options[index], counting from the end if negative, and NaN if out of range."""
        index = where(index < 0.0, index + len(options), index)
        if table := self._table(options):
            inside = (index >= 0.0) & (index < len(options))
            position = table[0] + table[1] * where(inside, index, 0.0)
            return where(inside, apply("gather", position), math.nan)
        result = as_expr(math.nan)
        for k, option in enumerate(options):
            result = where(index.equals(k), option, result)
        return result
