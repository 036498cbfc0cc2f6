"""Expressions as a list of operations, which one kernel runs forwards and backwards.

A model with hundreds of terms would take minutes to compile, through PyTensor or as the text of a
kernel. A tape needs no compiling, and its time is linear in its length.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.compiler import runtime
from pymc_ada.compiler.expressions import OPERATIONS, Cost, Expr, UnsupportedError, in_order
from pymc_ada.compiler.kernel_cache import cached_kernel
from pymc_ada.compiler.native import inlined, jit

# In the arguments a and b, given the value v. Comparisons and roundings have none.
_SLOPES = {
    "add": "1.0, 1.0",
    "multiply": "b, a",
    "subtract": "1.0, -1.0",
    "divide": "1.0 / b, -v / b",
    "where": "select(c != 0.0, 1.0, 0.0), select(c != 0.0, 0.0, 1.0)",
    "negative": "-1.0, 0.0",
    "abs": "select(a < 0.0, -1.0, 1.0), 0.0",
    "sqrt": "0.5 / v, 0.0",
    "exp": "v, 0.0",
    "expm1": "v + 1.0, 0.0",
    "log": "1.0 / a, 0.0",
    "log1p": "1.0 / (1.0 + a), 0.0",
    "erfc": "-2 / math.sqrt(math.pi) * exp(-a * a), 0.0",
    "erfcx": "2 * a * v - 2 / math.sqrt(math.pi), 0.0",
    "erfcx_of_size": "2 * a * v - 2 / math.sqrt(math.pi), 0.0",
    "float32": "1.0, 0.0",
}
_FOREIGN = (
    "betainc",
    "gather",
    "search",
    "with_log",
    "normal_quantile",
    "log_of_positive",
)  # A tape lacks these, so a graph with one runs through PyTensor.
_CODES = {
    op: code
    for code, op in enumerate(
        k for k, v in OPERATIONS.items() if not v.random and k not in _FOREIGN
    )
}


def _branch(op: str) -> list[str]:
    """A library call gets central differences: a Hamiltonian move is exact under any gradient."""
    template, slopes = OPERATIONS[op].template, _SLOPES.get(op, "0.0, 0.0")
    value = template.format(*("cab" if op == "where" else "ab"))
    if OPERATIONS[op].cost is Cost.SCALAR:
        in_a = f"{template.format('a + h', 'b')} - {template.format('a - h', 'b')}"
        in_b = f"{template.format('a', 'b + k')} - {template.format('a', 'b - k')}"
        slopes = f"({in_a}) / (2 * h), " + (f"({in_b}) / (2 * k)" if ", " in template else "0.0")
    return [f"    if code == {_CODES[op]}:", f"        v = {value}", f"        return v, {slopes}"]


def _operation_kernel() -> Any:
    lines = [
        "def operate(code, a, b, c):",
        "    h, k = 1e-6 * abs(a) + 1e-12, 1e-6 * abs(b) + 1e-12",
    ]
    lines += [line for op in _CODES for line in _branch(op)] + ["    return np.nan, 0.0, 0.0"]
    namespace = dict(vars(runtime))
    exec("\n".join(lines), namespace)
    return inlined(namespace["operate"])


_operate = _operation_kernel()


class Tape(NamedTuple):
    """A function of a point. Its slots hold the point, the context, constants, and each result."""

    codes: np.ndarray
    arguments: np.ndarray  # (operations, 3) slots.
    outputs: np.ndarray  # Slots.
    context: np.ndarray  # Further inputs, which their owner changes in place.
    slots: np.ndarray
    slopes: np.ndarray  # (operations, 2), like `adjoints` only a workspace.
    adjoints: np.ndarray

    @classmethod
    def of(cls, outputs: Sequence[Expr], dim: int, context: np.ndarray) -> "Tape":
        """The leaves are inputs, numbered through the point and then the context."""
        ordered = in_order(outputs)
        constants = [expr for expr in ordered if expr.is_constant()]
        operations = [expr for expr in ordered if expr.op in OPERATIONS]
        if foreign := {expr.op for expr in operations} - set(_CODES):
            raise UnsupportedError(f"the operation {min(foreign)}")
        slot = {expr: int(expr.value) for expr in ordered if expr.op == "input"}
        slot |= {expr: k for k, expr in enumerate(constants + operations, dim + len(context))}
        arguments = [
            [slot[arg] for arg in (e.args[1:] + e.args[:1] if e.op == "where" else e.args * 3)[:3]]
            for e in operations
        ]
        known = np.concatenate([np.zeros(dim), context, [expr.value for expr in constants]])
        codes = [_CODES[expr.op] for expr in operations]
        return cls._made(codes, arguments, [slot[expr] for expr in outputs], context, known)

    @classmethod
    def _made(
        cls, codes: Any, arguments: Any, outputs: Any, context: np.ndarray, known: np.ndarray
    ) -> "Tape":
        slots = np.concatenate([known, np.zeros(len(codes))])
        numbers = np.array(codes, np.uint32), np.array(arguments, np.uint32).reshape(-1, 3)
        work = np.zeros((len(codes), 2)), np.zeros(len(slots))
        return cls(*numbers, np.array(outputs, np.uint32), context, slots, *work)

    def select(self, rows: np.ndarray) -> "Tape":
        """Return a tape with only these outputs, and only the operations that they need."""
        first, needed = len(self.slots) - len(self.codes), np.zeros(len(self.slots), bool)
        needed[:first] = needed[self.outputs[rows]] = True
        for k in reversed(range(len(self.codes))):
            if needed[first + k]:
                needed[self.arguments[k]] = True
        place, kept = np.cumsum(needed) - 1, needed[first:]
        moved = place[self.arguments[kept]], place[self.outputs[rows]]
        return self._made(self.codes[kept], *moved, self.context, self.slots[:first])

    def __call__(self, point: np.ndarray) -> np.ndarray:
        _forward(self, np.array(point, float))
        return self.slots[self.outputs]

    def pullback(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        gradient = np.zeros(len(point))
        _forward(self, np.array(point, float))
        _backward(self, np.array(weights, float), gradient)
        return gradient


@jit
def forward(tape: Tape, point: np.ndarray) -> None:
    slots, first = tape.slots, len(tape.slots) - len(tape.codes)
    for j in range(len(point)):
        slots[j] = point[j]
    for j in range(len(tape.context)):
        slots[len(point) + j] = tape.context[j]
    for k in range(len(tape.codes)):
        a, b, c = tape.arguments[k, 0], tape.arguments[k, 1], tape.arguments[k, 2]
        results = _operate(tape.codes[k], slots[a], slots[b], slots[c])
        slots[first + k], tape.slopes[k, 0], tape.slopes[k, 1] = results


@jit
def backward(tape: Tape, weights: np.ndarray, gradient: np.ndarray) -> None:
    """After `forward`, add the gradient of the outputs' weighted sum."""
    adjoints, first = tape.adjoints, len(tape.slots) - len(tape.codes)
    for k in range(len(adjoints)):
        adjoints[k] = 0.0
    for k in range(len(weights)):
        adjoints[tape.outputs[k]] += weights[k]
    for k in range(len(tape.codes) - 1, -1, -1):
        weight = adjoints[first + k]
        if weight != 0.0:  # A branch that was not taken may hold NaN.
            adjoints[tape.arguments[k, 0]] += weight * tape.slopes[k, 0]
            adjoints[tape.arguments[k, 1]] += weight * tape.slopes[k, 1]
    for j in range(len(gradient)):
        gradient[j] += adjoints[j]


@cached_kernel
def _forward(tape: Tape, point: np.ndarray) -> None:
    forward(tape, point)


@cached_kernel
def _backward(tape: Tape, weights: np.ndarray, gradient: np.ndarray) -> None:
    backward(tape, weights, gradient)
