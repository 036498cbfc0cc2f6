"""Write expressions out as the text of a numba kernel.

The text holds only generated names and numbers, never a name that a user chose.
"""

import math
from collections.abc import Callable, Iterable

from pymc_ada.compiler.expressions import OPERATIONS, Cost, Expr, UnsupportedError, in_order
from pymc_ada.compiler.streams import BLOCK, ROUTINE_ADDRESSES

STAGE_SIGNATURE = "float64(CPointer(float64), int64, int64, CPointer(float64), CPointer(uint64))"
SAMPLER_SIGNATURE = "float64(CPointer(uint64), CPointer(float64), int64)"
# Each is compiled once, and not into every kernel that draws from it.
SAMPLERS = [op for op, operation in OPERATIONS.items() if operation.cost is Cost.BLOCK]
ROUTINES = [*SAMPLERS, "interpreter"]
OPERAND_SPACE = f"operands = stack_array({4 * BLOCK})"
Guard = tuple[Expr, bool]
_MOST_OPERATIONS = 2500  # Compiling takes about a second for every hundred.
_MOST_SLOTS = 300  # 1 kB of stack each; threads on macOS have 512 kB.


def _literal(value: float) -> str:
    if math.isnan(value):
        return "np.nan"
    text = "np.inf" if math.isinf(value) else repr(abs(value))
    return f"(-{text})" if math.copysign(1, value) < 0 else text


def _is_usual(value: float) -> bool:
    """A constant of the mathematics, such as a count or a half, and not one of the data."""
    return not math.isfinite(value) or (abs(value) <= 4 and 2 * value % 1 == 0)


def _shared_values(
    ordered: list[Expr], names: dict[Expr, str], place_of: Callable[[float], int] | None = None
) -> list[str]:
    """Lines for what is the same for all particles. Fills in `names`."""
    if len(ordered) > _MOST_OPERATIONS:
        raise UnsupportedError(f"a graph of more than {_MOST_OPERATIONS} scalar operations")
    lines = []
    for number, expr in enumerate(ordered):
        names[expr] = _literal(expr.value) if expr.is_constant() else f"v{number}"
        if place_of and expr.is_constant() and not _is_usual(expr.value):
            names[expr] = f"v{number}"
            lines.append(f"{names[expr]} = inputs[{place_of(expr.value)}]")
        elif expr.op == "input":
            lines.append(f"{names[expr]} = inputs[{int(expr.value)}]")
        elif expr.args and not expr.per_particle:
            text = OPERATIONS[expr.op].template.format(*(names[arg] for arg in expr.args))
            lines.append(f"{names[expr]} = {text}")
    return lines


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def routine_address(op: str) -> str:
    return f"np.int64(streams[{ROUTINE_ADDRESSES + ROUTINES.index(op)}])"


def sampler_source(op: str) -> str:
    body = [f"{OPERATIONS[op].template}(streams, operands, live)", "return 0.0"]
    return "\n".join(["def kernel(streams, operands, live):", *indented(body), ""])


def sampler_lines(op: str, operands: list[str], slot: int | str) -> list[str]:
    """Write the call of a block sampler.

    It gets an array of its own, so that LLVM still knows that scratch overlaps nothing.
    """
    return [
        f"for i in range({BLOCK}):",
        *(f"    operands[{k * BLOCK} + i] = {text}" for k, text in enumerate(operands)),
        f"invoke({routine_address(op)}, (streams, operands, live))",
        f"for i in range({BLOCK}):",
        f"    scratch[{slot} + i] = select(i < live, operands[i], 0.0)",
    ]


def _split_into_loops(ordered: list[Expr]) -> list[list[Expr]]:
    """Short loops keep their values in registers, and a scalar call spoils only its own."""
    fills: list[list[Expr]] = []
    loops: list[list[Expr]] = [[]]
    for expr in ordered:
        if not expr.per_particle or expr.op == "row":
            continue
        cost = OPERATIONS[expr.op].cost
        if cost is Cost.FILL:
            fills.append([expr])
        elif cost in (Cost.SCALAR, Cost.BLOCK):
            loops += [[expr], []]
        else:
            loops[-1].append(expr)
            if cost is Cost.POLYNOMIAL:
                loops.append([])
    return fills + [loop for loop in loops if loop]


def _guards(ordered: list[Expr], outputs: Iterable[Expr]) -> dict[Expr, set[Guard]]:
    """Find each value's guards: the conditions, shared by all particles, under which it is used.

    A censored observation, for one, needs its costly tail only in the rows that lie on the bound.
    """
    guards: dict[Expr, set[Guard]] = {output: set() for output in outputs}
    for expr in reversed(ordered):
        if expr.is_draw:  # Later draws must not depend on whether this one was made.
            guards[expr] = set()
        for k, arg in enumerate(expr.args):
            is_branch = k > 0 and expr.op == "where" and not expr.args[0].per_particle
            here = guards[expr] | ({(expr.args[0], k == 1)} if is_branch else set())
            guards[arg] = guards.get(arg, here) & here
    return guards


def _guarded(lines: list[str], conditions: list[str], slots: list[int]) -> list[str]:
    if not conditions:
        return lines
    zeros = [f"for i in range({BLOCK}):", *(f"    scratch[{slot} + i] = 0.0" for slot in slots)]
    return [f"if {' and '.join(conditions)}:", *indented(lines), "else:", *indented(zeros)]


def _loop_lines(loop: list[Expr], names: dict[Expr, str], slots: dict[Expr, int]) -> list[str]:
    operation = OPERATIONS[loop[0].op]
    if operation.cost is Cost.FILL:
        return [operation.template.format(*map(names.get, loop[0].args), slot=slots[loop[0]])]

    def read(expr: Expr) -> str:
        if expr.op == "row":
            return f"cloud[{int(expr.value)} * stride + start + i]"
        return names[expr] if expr in loop or expr not in slots else f"scratch[{slots[expr]} + i]"

    if operation.cost is Cost.BLOCK:
        return sampler_lines(loop[0].op, list(map(read, loop[0].args)), slots[loop[0]])
    body = []
    for expr in loop:
        body.append(f"{names[expr]} = {OPERATIONS[expr.op].template.format(*map(read, expr.args))}")
        if expr in slots:
            body.append(f"scratch[{slots[expr]} + i] = {names[expr]}")
    if operation.cost is Cost.SCALAR:
        padding = [f"for i in range(live, {BLOCK}):", f"    scratch[{slots[loop[0]]} + i] = 0.0"]
        return ["for i in range(live):", *indented(body), *padding]
    return [f"for i in range({BLOCK}):", *indented(body)]


def stage_source(outputs: dict[int, Expr], place_of: Callable[[float], int]) -> str:
    """A kernel that overwrites rows of the cloud, given by number, block by block.

    `place_of` puts a constant among the inputs, so that series which differ only in numbers, such
    as a dose or a population, have one text and compile once.
    """
    # A row copied from another goes through scratch space, since that one may change too.
    outputs = {
        row: Expr("with_log", (expr,), per_particle=True) if expr.op == "row" else expr
        for row, expr in outputs.items()
    }
    ordered = in_order(outputs.values())
    names: dict[Expr, str] = {}
    shared = _shared_values(ordered, names, place_of)
    loops = _split_into_loops(ordered)
    kept = {arg for loop in loops for expr in loop for arg in expr.args if arg not in loop}
    kept.update(outputs.values())
    stored = [expr for loop in loops for expr in loop if expr in kept]
    if len(stored) > _MOST_SLOTS:
        raise UnsupportedError(f"more than {_MOST_SLOTS} intermediate values per particle")
    slots = {expr: BLOCK * number for number, expr in enumerate(stored)}

    block = [f"live = min({BLOCK}, count - start)"]
    guards = _guards(ordered, outputs.values())
    for loop in loops:
        conditions = sorted(
            f"{names[condition]} {'!=' if holds else '=='} 0.0"
            for condition, holds in set.intersection(*map(guards.__getitem__, loop))
        )
        own = [slots[expr] for expr in loop if expr in slots]
        block += _guarded(_loop_lines(loop, names, slots), conditions, own)
    for row, expr in outputs.items():
        value = f"scratch[{slots[expr]} + i]" if expr in slots else names[expr]
        block += [f"for i in range({BLOCK}):", f"    cloud[{row} * stride + start + i] = {value}"]
    body = [
        *shared,
        f"scratch = stack_array({BLOCK * max(len(slots), 1)})",
        OPERAND_SPACE,
        f"for start in range(0, count, {BLOCK}):",
        *indented(block),
        "return 0.0",
    ]
    return "\n".join(["def kernel(cloud, stride, count, inputs, streams):", *indented(body), ""])
