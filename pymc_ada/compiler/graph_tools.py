"""Small utilities on PyTensor graphs."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

# Runs through NumPy: nothing to compile, and no C compiler needed.
NUMPY_MODE = Mode(linker="py", optimizer="fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt"
)
_UNOPTIMISED = Mode(linker="py", optimizer="fast_compile")

INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")

Rewrite = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def rebuild(
    outputs: Sequence[Variable], given: dict[Variable, Variable], rewrite: Rewrite | None = None
) -> list[Variable]:
    """Copy a graph with `given` substituted, keeping every node that they do not reach.

    `rewrite(node, new_inputs)` may return other outputs for a node.
    """
    return rebuild_and_record(outputs, dict(given), rewrite)


def rebuild_and_record(
    outputs: Sequence[Variable], copies: dict[Variable, Variable], rewrite: Rewrite | None = None
) -> list[Variable]:
    """Copy graphs as `rebuild` does, and add each copy to `copies`, so no draw is copied twice."""
    for node in toposort(outputs, blockers=list(copies)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        results = rewrite(node, inputs) if rewrite else None
        if results is None and any(a is not b for a, b in zip(inputs, node.inputs)):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or ()):
            copies.setdefault(old, result)
    return [copies.get(output, output) for output in outputs]


def quick_function(inputs: Sequence[Variable], outputs: Any) -> Any:
    """A function that is quick to build, for graphs that run only a few times."""
    return pytensor.function(list(inputs), outputs, mode=_UNOPTIMISED, on_unused_input="ignore")


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one node, from NumPy values of its inputs."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def op_name(node: Apply | None) -> str:
    """The class of a node's Op or, for an elementwise one, of its scalar Op."""
    if node is None:
        return ""
    op = node.op.scalar_op if isinstance(node.op, pt.elemwise.Elemwise) else node.op
    return type(op).__name__.removeprefix("Scalar") if op is not node.op else type(op).__name__


def inlined_outputs(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """The inner graph of an OpFromGraph, applied to `inputs`."""
    op = node.op
    if hasattr(op.fgraph, "bind"):  # PyTensor 3 keeps it frozen.
        return list(op.fgraph.bind(list(inputs)))
    return rebuild(op.inner_outputs, dict(zip(op.inner_inputs, inputs)), _copied)


def _copied(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def constant_value(variable: Variable) -> float | None:
    """The value of a constant scalar, however many axes it was given."""
    while op_name(variable.owner) == "DimShuffle":
        variable = variable.owner.inputs[0]
    is_number = isinstance(variable, Constant) and np.size(variable.data) == 1
    return float(variable.data.item()) if is_number else None


def is_tensor(variable: Variable) -> bool:
    return isinstance(variable.type, pt.TensorType)


def is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType)


def with_generator_inputs(graphs: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    """New inputs for their random generators, and the graphs in terms of those."""
    given = {v: v.type() for v in ancestors(graphs) if v.owner is None and is_generator(v)}
    return list(given.values()), rebuild(graphs, given)


def is_float(variable: Variable) -> bool:
    return variable.dtype.startswith("float")


def is_draw(variable: Variable) -> bool:
    is_random = variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)
    return is_random and not is_generator(variable)


def family_of(op: Any) -> str:
    """The distribution's name, as PyTensor has it."""
    return type(op).__name__.removesuffix("RV")


def draws_in(graphs: Iterable[Variable], blockers: Sequence[Variable] = ()) -> list[Variable]:
    return [v for v in ancestors(graphs, blockers=blockers) if is_draw(v) and v not in blockers]


def digest_of(outputs: Sequence[Variable], blockers: Sequence[Variable] = ()) -> bytes:
    """Equal for graphs that were built alike, by one version of PyTensor."""
    digests = {variable: f"{variable.name}".encode() for variable in blockers}

    def digest(variable: Variable) -> bytes:
        if variable in digests:
            return digests[variable]
        if isinstance(variable, Constant) and hasattr(variable.type, "dtype"):
            return np.asarray(variable.data).tobytes()
        return b"" if is_generator(variable) else f"{variable.name}".encode()

    for node in toposort(outputs, blockers=blockers):
        op = node.op
        label = f"{op}" if op_name(node) in (*INDEXING, "DimShuffle") else op_name(node)
        inner = digest_of(op.inner_outputs) if isinstance(op, OpFromGraph) else b""
        parts = [f"{label}{getattr(op, 'axis', '')}".encode(), inner, *map(digest, node.inputs)]
        if label == "Shape" and None not in (shape := node.inputs[0].type.shape):
            parts = [f"{shape}".encode()]  # PyTensor compares equal shapes in no fixed order.
        for k, output in enumerate(node.outputs):
            digests[output] = hashlib.sha256(b"|".join([*parts, b"%d" % k])).digest()
    return hashlib.sha256(b"|".join(map(digest, outputs))).digest()


def has_dims(variable: Any) -> bool:
    """Whether it is an xtensor, as the variables of `pymc.dims` are."""
    return isinstance(variable, Variable) and hasattr(variable.type, "dims")


def without_dims(variable: Any) -> Any:
    return variable.values if has_dims(variable) else variable


def lowered(outputs: Sequence[Variable]) -> list[Variable]:
    """The same graphs, with operations on xtensors written as ones on tensors."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    # The rewriter's own copy would have new inputs too.
    return list(
        rewrite_graph(rebuild(outputs, {}, _copied), include=("lower_xtensor",), clone=False)
    )


def shape_of(variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    roots = [v for v in ancestors([variable]) if v.owner is None]
    free = [root for root in roots if not isinstance(root, Constant | SharedVariable)]
    function = pytensor.function(free, variable.shape, mode=NUMPY_MODE, on_unused_input="ignore")
    return tuple(map(int, function(*(np.ones(root.type.shape, root.dtype) for root in free))))


def with_static_shape(variable: Variable) -> Variable:
    if None not in variable.type.shape:
        return variable
    return pt.specify_shape(variable, shape_of(variable))


def fold_static_shape(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rewrite: a shape that its type tells becomes a constant."""
    if isinstance(node.op, Shape) and None not in inputs[0].type.shape:
        return [pt.constant(np.array(inputs[0].type.shape, dtype="int64"))]
    return None


def current_value(data: Variable) -> np.ndarray:
    """The value of a graph of constants and pm.Data, with NaN for masked entries."""
    if isinstance(data, Constant | SharedVariable):
        value = data.get_value() if isinstance(data, SharedVariable) else data.data
    else:
        value = quick_function([], *lowered([data]))()
    return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.array(value)
