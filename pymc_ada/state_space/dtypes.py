"""Giving truth values and narrow number types the meaning that a model's author expects.

A boolean state or covariate is an integer symbol, so that it can be subtracted and can index.
"""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_ada.compiler.graph_tools import (
    INDEXING,
    constant_value,
    is_float,
    is_tensor,
    op_name,
    rebuild,
)

_BITWISE = ("AND", "OR", "XOR")
_LOGICAL = (*_BITWISE, "Mul", "Maximum", "Minimum", "Identity", "MakeVector", "Cast")
_MOVING = (*INDEXING, "DimShuffle", "Reshape", "SpecifyShape", "Alloc")
_WIDE = ("bool", "int64", "float64")


class TruthValues:
    """Knows which integers are truth values, so that `~`, `&` and `|` are logical on them."""

    def __init__(self, symbols: Collection[Variable]) -> None:
        self._known = set(symbols)

    def __contains__(self, variable: Variable) -> bool:
        return variable in self._known or getattr(variable, "dtype", "") == "bool"

    def with_logic(self, role: str, outputs: Sequence[Variable]) -> list[Variable]:
        def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
            name = op_name(node)
            if "Subtensor" in name:
                self._check_indices(role, inputs[2 if "Inc" in name else 1 :])
            if name in _BITWISE and all(v in self and v.dtype != "bool" for v in inputs):
                result = node.op(*(operand.astype(bool) for operand in inputs)).astype("int64")
                self._known.add(result)
                return [result]
            if name == "Invert" and inputs[0].dtype != "bool":
                if inputs[0] in self:
                    self._known.add(negated := 1 - inputs[0])
                    return [negated]
                warnings.warn(
                    f"`{role}` applies ~ to whole numbers, where it flips bits: ~1 is -2 and ~0 is "
                    "-1. For 'not', write pt.eq(value, 0), or pass True and False.",
                    stacklevel=1,
                )
            if any(new is not old for new, old in zip(inputs, node.inputs)):
                node = node.clone_with_new_inputs(inputs, strict=False)
            operands = inputs[:1] if name in _MOVING else inputs[1:] if name == "Switch" else inputs
            operands = [v for v in inputs if v.ndim] if name == "Join" else operands
            if name in (*_LOGICAL, *_MOVING, "Switch", "Join"):
                if all(operand in self for operand in operands):
                    self._known.update(node.outputs)
            return node.outputs

        return rebuild(outputs, {}, rewrite)

    def _check_indices(self, role: str, indices: Sequence[Variable]) -> None:
        if any(index in self._known and index.ndim and index.dtype != "bool" for index in indices):
            raise TypeError(
                f"`{role}` indexes with a vector of booleans. Write pt.switch(mask, x, 0) to "
                "select by it, or table[1 * mask] to look up elements 0 and 1."
            )


def widened(outputs: Sequence[Variable]) -> list[Variable]:
    """Do all arithmetic in 64 bits, as kernels do. Only an explicit cast rounds or wraps.

    Constant arrays are copied too, so that a later change to the user's array changes nothing.
    """

    def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        name = op_name(node)
        inputs = [_copied(variable) for variable in inputs]
        if isinstance(node.op, pt.elemwise.Elemwise) and name != "Cast":
            result = node.outputs[0]
            needs_float = name == "Pow" and not _stays_whole(inputs[1])
            if result.dtype not in _WIDE or needs_float:
                dtype = "float64" if is_float(result) or needs_float else "int64"
                first = int(name == "Switch")
                inputs[first:] = [variable.astype(dtype) for variable in inputs[first:]]
        if all(new is old for new, old in zip(inputs, node.inputs)):
            return None
        if name == "MakeVector":
            return [pt.stack(inputs)]
        is_arithmetic = isinstance(node.op, pt.elemwise.Elemwise) and name not in _BITWISE
        if not (is_arithmetic or name == "Join" or hasattr(node.op, "rng_fn")):
            free = int(name in _MOVING)  # The data may be of any type, and an index may not.
            inputs[free:] = map(_cast_like, inputs[free:], node.inputs[free:])
        return node.clone_with_new_inputs(inputs, strict=False).outputs

    return [_copied(output) for output in rebuild(outputs, {}, rewrite)]


def _stays_whole(exponent: Variable) -> bool:
    """Whether a 64-bit integer holds such a power of any count."""
    return is_float(exponent) or constant_value(exponent) in (0, 1, 2)


def _copied(variable: Variable) -> Variable:
    is_array = isinstance(variable, Constant) and is_tensor(variable) and variable.ndim > 0
    return pt.constant(np.array(variable.data)) if is_array else variable


def _cast_like(new: Variable, old: Variable) -> Variable:
    return new.astype(old.dtype) if is_tensor(old) else new
