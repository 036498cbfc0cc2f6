"""Rewrites that keep logarithms finite where a probability rounds to 0 or 1, or a sum overflows.

PyTensor's own need its canonical form, which turns x / 10 into 0.1 * x and so moves thresholds.
"""

import math
from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ada.compiler.graph_tools import (
    INDEXING,
    constant_value,
    inlined_outputs,
    op_name,
    rebuild,
)

_MOVING = (*INDEXING, "DimShuffle", "Reshape", "SpecifyShape", "Identity")
_ERFC_UNDERFLOWS = 26.0  # Beyond it, the asymptotic series below is good to 1e-10.


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    return rebuild(outputs, {}, _rewrite)


def _rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
    name, op = op_name(node), node.op
    result = None
    match name:
        case "Log":
            result = _log(inputs[0])
        case "Log1p":
            result = _log1p(inputs[0])
        case "TrueDiv":
            result = _ratio(*inputs)
        case "Sub" if _is_one(inputs[0]) and (x := _operand(inputs[1], "Sigmoid")) is not None:
            result = pt.sigmoid(-x)
        case "Sub" if _is_one(inputs[1]) and (x := _operand(inputs[0], "Exp")) is not None:
            result = pt.expm1(x)
        case "IfElse" if len(inputs) == 3:  # Particles differ in the branch that they take.
            result = pt.switch(*inputs)
        case "LogSumExp":
            result = _log_sum_exp(inputs[0], op.axis)
        case "LogSoftmax":
            result = inputs[0] - _log_sum_exp(inputs[0], op.axis, keepdims=True)
        case "Softmax":
            pass  # Both back ends have a stable form, and `_log` looks for it.
        case _ if isinstance(op, OpFromGraph) and not isinstance(op, RNGConsumerOp):
            return _inlined(node, inputs)
    if result is None or result.ndim != node.outputs[0].ndim:
        return None
    return [result.astype(node.outputs[0].dtype)]


def _inlined(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """The inlined graph of an OpFromGraph whose inputs are stable already."""
    return rebuild(inlined_outputs(node, inputs), {v: v for v in inputs}, _rewrite)


def _operand(variable: Variable, name: str) -> Variable | None:
    return variable.owner.inputs[0] if op_name(variable.owner) == name else None


def _is_one(variable: Variable) -> bool:
    return constant_value(variable) == 1


def _beside_one(total: Variable) -> Variable | None:
    """x, if `total` is 1 + x."""
    if op_name(total.owner) != "Add" or len(total.owner.inputs) != 2:
        return None
    first, second = total.owner.inputs
    return second if _is_one(first) else first if _is_one(second) else None


def _moved(variable: Variable, rule: Any) -> Variable | None:
    """Apply an elementwise `rule` beneath an operation that only moves values about."""
    source, *rest = variable.owner.inputs
    inner = rule(source)
    return None if inner is None else variable.owner.op(inner, *rest)


def _log(x: Variable) -> Variable | None:
    """A better form of log(x), if there is one."""
    name, inputs = op_name(x.owner), x.owner.inputs if x.owner else []
    match name:
        case "Exp":
            return inputs[0]
        case "Sigmoid":
            return -pt.softplus(-inputs[0])
        case "Softmax":
            return inputs[0] - _log_sum_exp(inputs[0], x.owner.op.axis, keepdims=True)
        case "Erfc":
            return _log_erfc(inputs[0])
        case "Sub" if _is_one(inputs[0]):
            return _log_of_complement(inputs[1])
        case "Add" if (rest := _beside_one(x)) is not None:
            return pt.log1p(rest) if (better := _log1p(rest)) is None else better
        case "Add" if all(op_name(term.owner) == "Exp" for term in inputs):
            return _log_add_exp([term.owner.inputs[0] for term in inputs])
        case "Sum" if op_name(inputs[0].owner) in ("Exp", "DimShuffle"):
            logs = _log(inputs[0])
            return None if logs is None else _log_sum_exp(logs, x.owner.op.axis)
        case "Mul" if len(inputs) == 2 and (factor := constant_value(inputs[0]) or 0.0) > 0:
            if op_name(inputs[1].owner) == "Erfc":  # The normal distribution function.
                return math.log(factor) + _log_erfc(inputs[1].owner.inputs[0])
        case _ if name in _MOVING:
            return _moved(x, _log)
    return None


def _log1p(x: Variable) -> Variable | None:
    if (exponent := _operand(x, "Exp")) is not None:
        return pt.softplus(exponent)
    negated = _operand(x, "Neg")
    return None if negated is None else _log_of_complement(negated)


def _log_of_complement(p: Variable) -> Variable | None:
    """A better form of log(1 - p), if there is one."""
    name, inputs = op_name(p.owner), p.owner.inputs if p.owner else []
    match name:
        case "Sigmoid":
            return -pt.softplus(inputs[0])
        case "Exp":
            return pt.log1mexp(inputs[0])
        case "Erf":
            return _log_erfc(inputs[0])
        case "Sub" if _is_one(inputs[0]):
            return pt.log(inputs[1]) if (better := _log(inputs[1])) is None else better
        case "Mul" if len(inputs) == 2 and constant_value(inputs[0]) == 0.5:
            if (z := _operand(inputs[1], "Erfc")) is not None:
                return math.log(0.5) + _log_erfc(-z)
        case _ if name in _MOVING:
            return _moved(p, _log_of_complement)
    return None


def _ratio(above: Variable, below: Variable) -> Variable | None:
    """A logistic function or a softmax that was written out."""
    rest, exponent = _beside_one(below), _operand(above, "Exp")
    if rest is not None and (x := _operand(rest, "Exp")) is not None:
        if _is_one(above):
            return pt.sigmoid(-x)
        if exponent is x:
            return pt.sigmoid(x)
    total = _operand(below, "DimShuffle")
    summed = None if total is None else _operand(total, "Sum")
    if exponent is not None and exponent.ndim == 1 and summed is not None:
        if _operand(summed, "Exp") is exponent:
            return pt.special.softmax(exponent, axis=-1)
    return None


def _finite_or_zero(x: Variable) -> Variable:
    return pt.switch(pt.isinf(x), 0.0, x)


def _log_sum_exp(x: Variable, axis: Any, keepdims: bool = False) -> Variable:
    top = _finite_or_zero(x.max(axis, keepdims=True))
    shift = top if keepdims else top.sum(axis)
    return shift + pt.log(pt.exp(x - top).sum(axis, keepdims=keepdims))


def _log_add_exp(terms: Sequence[Variable]) -> Variable:
    top = terms[0]
    for term in terms[1:]:
        top = pt.maximum(top, term)
    top = _finite_or_zero(top)
    return top + pt.log(pt.add(*(pt.exp(term - top) for term in terms)))


def _log_erfc(x: Variable) -> Variable:
    u = 1 / (2 * x * x)
    tail = -x * x - pt.log(x * math.sqrt(math.pi)) + pt.log1p(u * (u * (3 - 15 * u) - 1))
    return pt.switch(x < _ERFC_UNDERFLOWS, pt.log(pt.erfc(x)), tail)
