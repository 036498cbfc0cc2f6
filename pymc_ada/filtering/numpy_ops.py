"""The Ops that make a graph for one particle mean the same when NumPy runs it for many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import random_generator_type

from pymc_ada.compiler.graph_tools import family_of, is_float, op_name
from pymc_ada.compiler.requirements import REQUIREMENTS, WHOLE, violation

_ARITHMETIC = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "TrueDiv": np.divide,
    "Pow": np.power,
}


def draw(op: RandomVariable, rng: Any, parameters: Sequence[Any], size: Any) -> np.ndarray:
    """Draw with NumPy. Invalid parameters raise ValueError, where a kernel would give NaN."""
    family = family_of(op)
    if not _is_users(op):
        if problem := violation(family, parameters):
            raise ValueError(problem)
        parameters = list(parameters)
        for k, requirements in enumerate(REQUIREMENTS.get(family, {}).values()):
            if WHOLE in requirements:
                parameters[k] = np.asarray(parameters[k]).astype(np.int64)
    return np.asarray(op.rng_fn(rng, *parameters, size), dtype=op.dtype)


def _is_users(op: RandomVariable) -> bool:
    """Whether its draws come from a function that may ignore `size`, or take one particle only."""
    bases = {kind.__name__ for kind in type(op).__mro__}
    is_wrapper = not bases.isdisjoint(("CustomDistRV", "SimulatorRV"))
    return is_wrapper or not type(op).__module__.startswith(("pytensor.", "pymc."))


class Draws(Op):
    """One draw of a random variable for each element of `marker`.

    Its inputs are a generator, the marker, and the variable's own size and parameters.
    """

    def __init__(self, node: Apply) -> None:
        self._op, self._type = node.op, node.outputs[1].type
        self._ndims = [param.ndim for param in node.inputs[2:]]

    @classmethod
    def of(cls, node: Apply, inputs: Sequence[Variable], marker: Variable) -> list[Variable]:
        """The outputs that replace those of `node`. Each generator is a new root of the graph."""
        return [random_generator_type(), cls(node)(random_generator_type(), marker, *inputs[1:])]

    def make_node(self, rng: Variable, marker: Variable, size: Variable, *params: Any) -> Apply:
        if getattr(size.type, "ndim", 1) > 1:
            raise NotImplementedError("the size differs between particles")
        shape = (*marker.type.shape, *self._type.shape)
        return Apply(self, [rng, marker, size, *params], [self._type.clone(shape=shape)()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        rng, marker, size, *params = inputs
        batched = [np.ndim(param) > ndim for param, ndim in zip(params, self._ndims)]
        cores = zip(params, batched, self._op.ndims_params)
        shapes = [np.shape(p)[is_batched : np.ndim(p) - core] for p, is_batched, core in cores]
        shape = np.broadcast_shapes(*shapes) if size is None else tuple(map(int, size))
        if _is_users(self._op):
            each = [
                self._draw_one(rng, [p[i] if b else p for p, b in zip(params, batched)], shape)
                for i in np.ndindex(marker.shape)
            ]
            outputs[0][0] = np.reshape(each, marker.shape + each[0].shape)
        else:
            outputs[0][0] = draw(self._op, rng, params, marker.shape + shape or None)

    def _draw_one(self, rng: Any, params: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
        value = draw(self._op, rng, params, shape or None)
        if value.ndim > self._type.ndim:  # The function is multivariate, and was not declared so.
            value = draw(self._op, rng, params, None)
        return value


@_vectorize_node.register(Draws)
def _for_many_particles(op: Draws, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


class Arithmetic(Op):
    """Hides an operation from PyTensor's algebra, which would change its rounding or its type."""

    __props__ = ("name", "type")

    def __init__(self, name: str, type: pt.TensorType) -> None:
        self.name, self.type = name, type

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [self.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        result = np.asarray(inputs[0]).astype(self.type.dtype, copy=len(inputs) == 1)
        for operand in inputs[1:]:
            result = _ARITHMETIC[self.name](result, operand)
        outputs[0][0] = np.asarray(result, dtype=self.type.dtype)


def hide_arithmetic(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rewrite, for a graph that is vectorised already."""
    name = op_name(node)
    if isinstance(node.op, pt.elemwise.Elemwise):
        result = node.outputs[0]
        counts_truths = result.dtype != "bool" and any(v.dtype == "bool" for v in inputs)
        if name == "Cast" or (name in _ARITHMETIC and (is_float(result) or counts_truths)):
            return [Arithmetic(name, node.outputs[0].type)(*inputs)]
    return None
