"""The ranges within which an observation model accepts what the solvers predict.

An emulator of a share that is nearly 1 errs to both sides of 1. The observation model would give
half of such points no density, and a sampler would never propose them.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_ada.compiler.graph_tools import (
    constant_value,
    is_float,
    lowered,
    op_name,
    quick_function,
    rebuild,
)
from pymc_ada.model.graph_terms import aligned

_JOINING = ("All", "AND", "MakeVector", "Join", "DimShuffle", "Cast", "ScalarFromTensor")
_DOMAINS = {
    "Log": (0.0, math.inf),
    "Log1p": (-1.0, math.inf),
    "Sqrt": (0.0, math.inf),
    "ArcSin": (-1.0, 1.0),
    "ArcCos": (-1.0, 1.0),
}
# Their values are in range, and a clip would keep PyTensor from stabilising their logs.
_LINKS = {"Exp", "Sigmoid", "Softmax", "Softplus", "Erf", "Erfc", "Erfcx"}
_LEAST_POSITIVE = 1e-100  # Its square and its reciprocal are still numbers.


class Range(NamedTuple):
    lower: float = -math.inf
    upper: float = math.inf

    def clipped(self, x: Variable) -> Variable:
        """Clip x to just inside the range, where logs and their slopes are finite."""
        eps = np.finfo(x.dtype).eps
        if self.lower > -math.inf:
            least = max(_LEAST_POSITIVE, float(np.finfo(x.dtype).tiny))
            x = pt.maximum(x, np.array(self.lower + max(eps * abs(self.lower), least), x.dtype))
        if self.upper < math.inf:
            x = pt.minimum(x, np.array(self.upper - eps * abs(self.upper), x.dtype))
        return x


def _conditions(condition: Variable) -> Iterator[Variable]:
    if op_name(condition.owner) not in _JOINING:
        yield condition
        return
    for part in condition.owner.inputs:
        if part.dtype == "bool":
            yield from _conditions(part)


def _compared(condition: Variable) -> Iterator[tuple[Variable, Range]]:
    """The variable that a condition compares with a constant, if it does."""
    if (name := op_name(condition.owner)) in ("GE", "GT", "LE", "LT"):
        larger, smaller = condition.owner.inputs[:: 1 if name[0] == "G" else -1]
        if (bound := constant_value(smaller)) is not None:
            yield larger, Range(lower=bound)
        elif (bound := constant_value(larger)) is not None:
            yield smaller, Range(upper=bound)


def _checked_by(node: Apply) -> list[Variable]:
    given = node.inputs[1:] if isinstance(node.op, CheckParameterValue) else ()
    return [each for condition in given for each in _conditions(condition)]


def _domain_of(node: Apply, results: Sequence[Variable]) -> Range | None:
    if op_name(node) not in _DOMAINS or not is_float(node.inputs[0]):
        return None
    is_linked = not _LINKS.isdisjoint(op_name(v.owner) for v in ancestors(node.inputs, results))
    return None if is_linked else Range(*_DOMAINS[op_name(node)])


def _dependents(graph: Variable, results: Collection[Variable]) -> set[Variable]:
    found = set(results)
    for node in toposort([graph]):
        if op_name(node) != "Shape" and not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def _ranges(logp: Variable, dependents: Collection[Variable]) -> dict[Variable, Range]:
    """Find the bounds of those `dependents` that are parameters of a distribution."""
    ranges: dict[Variable, Range] = {}
    for condition in (each for node in toposort([logp]) for each in _checked_by(node)):
        for x, new in _compared(condition):
            if x in dependents and is_float(x) and op_name(x.owner) not in _LINKS:
                old = ranges.get(x, Range())
                ranges[x] = Range(max(old.lower, new.lower), min(old.upper, new.upper))
    return ranges


def relaxed(logp: Variable, results: Sequence[Variable]) -> Variable:
    """`logp` with all that depends on the `results` clipped to its range, and not checked."""
    dependents = _dependents(logp, results)
    ranges = _ranges(logp, dependents)

    def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        if not dependents.isdisjoint(conditions := _checked_by(node)):
            kept = [pt.all(condition) for condition in conditions if condition not in dependents]
            return [node.op(inputs[0], *kept) if kept else inputs[0]]
        domain = _domain_of(node, results) if node.outputs[0] in dependents else None
        own = [ranges.get(x, domain) for x in node.inputs]
        if not any(own):
            return None
        clipped = [bounds.clipped(x) if bounds else x for bounds, x in zip(own, inputs)]
        return node.clone_with_new_inputs(clipped, strict=False).outputs

    return rebuild([logp], {}, rewrite)[0]


class Overstep:
    """Calling it with the values of `variables` and `results` finds the one furthest out of range.

    It gives that distance as a share of the largest value beside it, the value, and its bound.
    """

    def __init__(
        self, logp: Variable, variables: Sequence[Variable], results: Sequence[Variable]
    ) -> None:
        [logp] = lowered([logp])
        ranges = _ranges(logp, dependents := _dependents(logp, results))
        for node in toposort([logp]):
            if node.outputs[0] in dependents and (domain := _domain_of(node, results)):
                ranges.setdefault(node.inputs[0], domain)
        self._ranges = list(ranges.values())
        self._function = quick_function([*variables, *results], list(ranges))

    def __call__(self, arguments: Sequence[np.ndarray]) -> tuple[float, float, float]:
        found = [(0.0, 0.0, 0.0)]
        with np.errstate(all="ignore"):
            for x, (lower, upper) in zip(self._function(*aligned(arguments)), self._ranges):
                x = x[np.isfinite(x)]  # Others follow from one that is out of range.
                least, most = float(x.min(initial=math.inf)), float(x.max(initial=-math.inf))
                size = np.abs(x).max(initial=0) + 1e-300
                found += [
                    ((lower - least) / size, least, lower),
                    ((most - upper) / size, most, upper),
                ]
        return max(found)
