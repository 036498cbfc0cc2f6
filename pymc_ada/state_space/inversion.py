"""From values of an expression back to the values of the draws that it is made of.

PyMC derives such densities too, but one expression at a time: it counts a multivariate or a
broadcast draw once for each column, and draws anew what two columns share. So indexing and
invertible arithmetic are undone here, and PyMC scores what remains.
"""

import functools
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_ada.compiler.expressions import UnsupportedError
from pymc_ada.compiler.graph_tools import INDEXING, draws_in, is_draw, is_float, op_name, shape_of
from pymc_ada.compiler.translate import Translator, leaves
from pymc_ada.state_space.distributions import (
    ROUNDINGS,
    family,
    is_discrete,
    is_random,
    nearest_draws,
)
from pymc_ada.state_space.support import support_of

_MOVING_THE_FIRST = (*INDEXING, "DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Split")
_JOINING = ("Join", "MakeVector")


class Inverse(NamedTuple):
    value: Variable
    log_jacobian: Variable | float = 0.0
    possible: Variable | None = None  # Whether the operation can give such a result at all.


def _inside(y: Variable, low: float, high: float = math.inf) -> Variable:
    return (y > low) & (y < high)


# For y = f(u), in terms of y.
_UNARY: dict[str, Callable[[Variable], Inverse]] = {
    "Identity": Inverse,
    "Cast": Inverse,
    "Neg": lambda y: Inverse(-y),
    "Exp": lambda y: Inverse(pt.log(y), -pt.log(y), y > 0),
    "Exp2": lambda y: Inverse(pt.log2(y), -pt.log(y * math.log(2)), y > 0),
    "Expm1": lambda y: Inverse(pt.log1p(y), -pt.log1p(y), y > -1),
    "Log": lambda y: Inverse(pt.exp(y), y),
    "Log1p": lambda y: Inverse(pt.expm1(y), y),
    "Log2": lambda y: Inverse(2.0**y, y * math.log(2) + math.log(math.log(2))),
    "Log10": lambda y: Inverse(10.0**y, y * math.log(10) + math.log(math.log(10))),
    "Sqrt": lambda y: Inverse(y * y, pt.log(2 * y), y >= 0),
    "Reciprocal": lambda y: Inverse(1 / y, -2 * pt.log(abs(y)), pt.neq(y, 0)),
    "Sigmoid": lambda y: Inverse(
        pt.log(y) - pt.log1p(-y), -pt.log(y) - pt.log1p(-y), _inside(y, 0, 1)
    ),
    "Softplus": lambda y: Inverse(pt.log(-pt.expm1(-y)) + y, -pt.log(-pt.expm1(-y)), y > 0),
    "Tanh": lambda y: Inverse(
        0.5 * (pt.log1p(y) - pt.log1p(-y)), -pt.log1p(-y * y), _inside(y, -1, 1)
    ),
}
_BINARY = ("Add", "Sub", "Mul", "TrueDiv", "Pow", "Second")


def _inverse(name: str, operand: int, y: Variable, others: Sequence[Variable]) -> Inverse:
    """Invert an operation for operand number `operand`, given the result and the other operands."""
    if name in (*_UNARY, "Second", "Switch"):
        return _UNARY.get(name, Inverse)(y)
    c = functools.reduce(operator.mul if name == "Mul" else operator.add, others)
    match name, operand:
        case "Add", _:
            return Inverse(y - c)
        case "Sub", _:
            return Inverse(c - y if operand else y + c)
        case "Mul", _:
            return Inverse(y / c, -pt.log(abs(c)))
        case "TrueDiv", 0:
            return Inverse(y * c, pt.log(abs(c)))
        case "TrueDiv", _:
            return Inverse(c / y, pt.log(abs(c / (y * y))), pt.neq(y, 0))
        case _:
            return Inverse(pt.log(y) / pt.log(c), -pt.log(abs(y * pt.log(c))), y > 0)


def take(variable: Variable, positions: np.ndarray) -> Variable:
    """The elements at these positions of the flattened variable, in the shape of `positions`."""
    flat = variable.ravel()
    if not np.array_equal(positions.ravel(), np.arange(math.prod(shape_of(variable)))):
        flat = flat[positions.ravel()]
    return pt.specify_shape(flat.reshape(positions.shape), positions.shape)


def broadcast_positions(operand: Variable, result: Variable) -> np.ndarray:
    """Map each element of `result`, flattened, to the element of `operand` that it is made from."""
    shape = shape_of(operand)
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), shape_of(result)).ravel()


class Step(NamedTuple):
    """One elementwise operation on the way from a draw to an output."""

    result: Variable
    operand: int
    positions: np.ndarray  # In `result`.

    @property
    def others(self) -> list[Variable]:
        inputs = self.result.owner.inputs
        is_template = op_name(self.result.owner) == "Second"
        return [] if is_template else [v for k, v in enumerate(inputs) if k != self.operand]


class Part(NamedTuple):
    """Entries of the outputs, each an invertible function of one element of `source`.

    The source is a draw, an expression that cannot be inverted, or something not random at all.
    """

    source: Variable
    positions: np.ndarray  # In `source`.
    entries: np.ndarray  # In the outputs, flattened one after another.
    steps: tuple[Step, ...] = ()  # From the output inwards.

    def subset(self, kept: np.ndarray) -> "Part":
        steps = tuple(step._replace(positions=step.positions[kept]) for step in self.steps)
        return Part(self.source, self.positions[kept], self.entries[kept], steps)


class Preimage(NamedTuple):
    """Vectors along the entries of a part."""

    value: Variable  # Of the source.
    seen: Variable  # Whether the entry tells that value.
    possible: Variable
    log_jacobian: Variable
    results: list[Variable]  # The value after each step.


def preimage(part: Part, value: Variable, seen: Variable, resolve: Callable) -> Preimage:
    """`resolve` puts what is known of other draws into a list of graphs."""
    possible = pt.constant(np.ones(len(part.entries), bool))
    log_jacobian, results = pt.constant(np.zeros(len(part.entries))), []
    for step in part.steps:
        name = op_name(step.result.owner)
        others = [
            take(new, broadcast_positions(old, step.result)[step.positions]).astype("float64")
            for old, new in zip(step.others, resolve(step.others))
        ]
        results.append(value)
        if gate := _gate(part, step, others):
            # Where the gate is shut, the result is a constant and says nothing of the draw.
            is_constant = pt.eq(value, gate.constant)
            fits = pt.eq(gate.is_shut, is_constant) if gate.is_atom else ~gate.is_shut | is_constant
            possible, seen = possible & (fits | ~seen), seen & ~gate.is_shut
        inverse = _inverse(name, step.operand, value, others)
        value, log_jacobian = inverse.value, log_jacobian + inverse.log_jacobian
        if inverse.possible is not None:
            possible &= inverse.possible | ~seen
    return Preimage(value, seen, possible, log_jacobian, results)


class _Gate(NamedTuple):
    is_shut: Variable
    constant: Variable | float
    is_atom: bool  # Of a continuous value, so that the constant outweighs any density at it.


def _gate(part: Part, step: Step, others: Sequence[Variable]) -> _Gate | None:
    """A switch to a constant, or a factor that can be zero."""
    name, is_continuous = op_name(step.result.owner), not is_discrete(part.source)
    if name == "Switch":
        condition, constant = others
        return _Gate(
            pt.eq(pt.neq(condition, 0), np.bool_(step.operand == 2)), constant, is_continuous
        )
    factors = [new for old, new in zip(step.others, others) if name == "Mul" and _may_vanish(old)]
    if not factors:
        return None
    # A scale, as in exp(x) * Normal, is never zero, and an observed zero then has a density.
    is_atom = is_continuous and (is_gated(step) or support_of(part.source).low >= 0)
    return _Gate(pt.eq(functools.reduce(operator.mul, factors), 0), 0.0, is_atom)


def _unwrapped(variable: Variable) -> Variable:
    while op_name(variable.owner) in ("DimShuffle", "Cast"):
        variable = variable.owner.inputs[0]
    return variable


def _may_vanish(factor: Variable) -> bool:
    factor = _unwrapped(factor)
    if isinstance(factor, Constant):
        return not np.all(factor.data)
    return not is_random(factor) or is_discrete(factor)


def is_gated(step: Step) -> bool:
    """Whether it is meant to give a constant at times: by a switch, or an indicator as a factor."""
    name, factors = op_name(step.result.owner), map(_unwrapped, step.others)
    return name == "Switch" or (name == "Mul" and any(map(_is_indicator, factors)))


def _is_indicator(factor: Variable) -> bool:
    is_state = factor.owner is None and factor.name is not None and not is_float(factor)
    return is_state or factor.dtype == "bool" or (is_random(factor) and is_discrete(factor))


def _complexity(variable: Variable) -> tuple[int, int]:
    """The simpler an entry, the fewer draws it can stand for, so the sooner it chooses."""
    return len(nearest_draws(variable)), len(draws_in([variable]))


class _Search:
    """Finds, for each entry of some outputs, the draw that it is best taken to be a value of."""

    def __init__(self, outputs: Sequence[Variable]) -> None:
        self._uses = Counter(outputs)  # The number of paths from the outputs.
        for node in reversed(list(toposort(outputs))):
            for variable in node.inputs:
                self._uses[variable] += sum(self._uses[output] for output in node.outputs)
        self._claimed: set[Variable] = set()
        sizes = [math.prod(shape_of(output)) for output in outputs]
        starts = np.cumsum([0, *sizes])
        self.parts: list[Part] = []
        for k in sorted(range(len(outputs)), key=lambda k: _complexity(outputs[k])):
            self._follow(Part(outputs[k], np.arange(sizes[k]), starts[k] + np.arange(sizes[k])))

    def _follow(self, part: Part) -> None:
        variable = part.source
        if not is_draw(variable) and is_random(variable):
            if (operand := self._invertible_operand(variable)) is not None:
                source = variable.owner.inputs[operand]
                positions = broadcast_positions(source, variable)[part.positions]
                steps = (*part.steps, Step(variable, operand, part.positions))
                return self._follow(Part(source, positions, part.entries, steps))
            if pieces := _rearranged(part):
                for piece in sorted(pieces, key=lambda piece: _complexity(piece.source)):
                    self._follow(piece)
                return
        self.parts.append(part)
        self._claimed.update(nearest_draws(variable))

    def _invertible_operand(self, variable: Variable) -> int | None:
        name, inputs = op_name(variable.owner), variable.owner.inputs
        if name == "Cast":
            [operand] = inputs
            is_whole = not is_float(operand) or op_name(operand.owner) in ROUNDINGS
            is_wide = variable.dtype == "int64" or operand.dtype == "bool"
            return 0 if is_float(variable) or (is_whole and is_wide) else None
        if name in _UNARY:
            return 0
        if name == "Switch":
            drawn = [k for k in (1, 2) if is_random(inputs[k])]
            is_own = len(drawn) == 1 and set(nearest_draws(variable)).isdisjoint(
                draws_in(inputs[:1])
            )
            return drawn[0] if is_own else None
        if name not in _BINARY or variable.dtype == "bool":
            return None
        ranked = []
        for k in [1] if name in ("Pow", "Second") else range(len(inputs)):
            others = [] if name == "Second" else inputs[:k] + inputs[k + 1 :]
            beside = {draw for other in others for draw in nearest_draws(other)}
            if own := [draw for draw in nearest_draws(inputs[k]) if draw not in beside]:
                # The draws that are not scored are simulated, which is unbiased but adds noise.
                rank = (
                    self._claimed.issuperset(own),
                    set(draws_in(others)).issuperset(own),
                    is_discrete(inputs[k]),
                    shape_of(inputs[k]) != shape_of(variable),
                    min(self._uses[draw] for draw in own),
                    all(family(draw) == "Bernoulli" for draw in own),
                )
                ranked.append((rank, -k))
        return -min(ranked)[1] if ranked else None


def _rearranged(part: Part) -> list[Part]:
    """The same entries in terms of a node's inputs, if the node only moves fixed elements about."""
    node, name = part.source.owner, op_name(part.source.owner)
    if name in _MOVING_THE_FIRST:
        sources = node.inputs[:1]
    elif name in _JOINING:
        sources = [v for v in node.inputs if name == "MakeVector" or v.ndim > 0]
    elif getattr(node.op, "set_instead_of_inc", False):
        sources = node.inputs[:2]
    else:
        return []
    sources = list(dict.fromkeys(sources))
    starts = np.cumsum([0, *(math.prod(shape_of(source)) for source in sources)])
    given = {v: leaves("input", start, shape_of(v)) for v, start in zip(sources, starts)}
    try:
        [moved] = Translator(starts[-1])([part.source], given)
    except UnsupportedError:
        return []
    if any(expr.op != "input" for expr in moved.flat):
        return []
    origins = np.array([int(expr.value) for expr in moved.flat])[part.positions]
    pieces = []
    for source, start, stop in zip(sources, starts, starts[1:]):
        if (kept := (origins >= start) & (origins < stop)).any():
            pieces.append(
                part.subset(kept)._replace(source=source, positions=origins[kept] - start)
            )
    return pieces


def parts_of(outputs: Sequence[Variable]) -> list[Part]:
    return _Search(outputs).parts
