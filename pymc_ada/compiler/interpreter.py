"""A large stage as a list of instructions, each a loop over a block of particles.

Compiling takes about a second for every hundred operations, and a vector state has thousands. One
kernel runs any list, with the same rounding as the stage's own kernel would have. The list and
its workspace lie among the inputs, and every operand is a place there.
"""

from collections import Counter
from collections.abc import Iterator

from pymc_ada.compiler.codegen import OPERAND_SPACE, indented, routine_address, sampler_lines
from pymc_ada.compiler.expressions import OPERATIONS, Cost, Expr, UnsupportedError, in_order
from pymc_ada.compiler.streams import BLOCK
from pymc_ada.compiler.translate import Translator

SIGNATURE = "float64(CPointer(float64), int64, int64, CPointer(float64), CPointer(uint64), int64)"
_MOST_OPERATIONS = 120_000  # They take about ten seconds to translate.
_OPERANDS = "abcd"
_WIDTH = 2 + len(_OPERANDS)  # A code, the result's place, and the operands' places.
_PRODUCTS = 2  # In a pass over a sum. Their weights and factors fill the operands.

_OWN_LINES = {
    "load": ["inputs[out + i] = cloud[a * stride + start + i]"],
    "store": ["cloud[out * stride + start + i] = inputs[a + i]"],
    "broadcast": ["inputs[out + i] = x"],
    "add_products": ["inputs[out + i] = inputs[out + i] + x * inputs[b + i] + y * inputs[d + i]"],
}
_CODES = {op: code for code, op in enumerate([*_OWN_LINES, *OPERATIONS])}


def _block_lines(op: str) -> list[str]:
    if op in _OWN_LINES:
        weights = ["x, y = inputs[a], inputs[c]"] * (op in ("broadcast", "add_products"))
        return [*weights, f"for i in range({BLOCK}):", *indented(_OWN_LINES[op])]
    operation, operands = OPERATIONS[op], [f"inputs[{name} + i]" for name in _OPERANDS]
    if operation.cost is Cost.FILL:
        return [operation.template.format("inputs[a]", slot="out")]
    if operation.cost is Cost.BLOCK:
        return sampler_lines(op, operands, "out")
    value = operation.template.format(*operands)
    if operation.cost is Cost.SCALAR:
        value = f"{value} if i < live else 0.0"
    return [f"for i in range({BLOCK}):", f"    inputs[out + i] = {value}"]


def _dispatch(branches: dict[str, list[str]]) -> list[str]:
    names = ["code", "out", *_OPERANDS]
    lines = [f"{name} = int(inputs[at + {k}])" for k, name in enumerate(names)]
    for k, (op, body) in enumerate(branches.items()):
        lines += [f"{'elif' if k else 'if'} code == {_CODES[op]}:", *indented(body)]
    return lines


def interpreter_source() -> str:
    """Write the source of the kernel that interprets a stage's instructions.

    At `first` lie the ends of those that run once, and of those for each block.
    """
    scalars = [f"inputs[{name}]" for name in _OPERANDS]
    once = {
        op: [f"inputs[out] = {operation.template.format(*scalars)}"]
        for op, operation in OPERATIONS.items()
        if not operation.random
    }
    each = _dispatch({op: _block_lines(op) for op in _CODES})
    body = [
        "scratch, middle, end = inputs, int(inputs[first]), int(inputs[first + 1])",
        OPERAND_SPACE,
        f"for at in range(first + 2, middle, {_WIDTH}):",
        *indented(_dispatch(once)),
        f"for start in range(0, count, {BLOCK}):",
        f"    live = min({BLOCK}, count - start)",
        *indented([f"for at in range(middle, end, {_WIDTH}):", *indented(each)]),
        "return 0.0",
    ]
    return "\n".join(
        ["def kernel(cloud, stride, count, inputs, streams, first):", *indented(body), ""]
    )


Instruction = tuple[str, int, list[int]]


class _Assembler:
    """Blocks are reused as soon as their values are dead, so that the workspace stays in cache."""

    def __init__(self, outputs: dict[int, Expr], translator: Translator) -> None:
        self._outputs, self._translator, self._ordered = (
            outputs,
            translator,
            in_order(outputs.values()),
        )
        if len(self._ordered) > _MOST_OPERATIONS:
            raise UnsupportedError(f"a graph of more than {_MOST_OPERATIONS:,} scalar operations")
        self._uses = Counter([*outputs.values(), *(a for e in self._ordered for a in e.args)])
        self._places: dict[Expr, int] = {}
        self._free: list[int] = []

    def once(self) -> Iterator[Instruction]:
        for expr in (expr for expr in self._ordered if not expr.per_particle):
            if expr.args:
                self._places[expr] = self._translator.append([0.0])
                yield expr.op, self._places[expr], [self._places[arg] for arg in expr.args]
            else:
                is_input = expr.op == "input"
                self._places[expr] = (
                    int(expr.value) if is_input else self._translator.place_of(expr.value)
                )

    def _new_block(self) -> int:
        return (
            self._free.pop() if self._free else self._translator.append([0.0] * BLOCK, aligned=True)
        )

    def _release(self, exprs: list[Expr]) -> None:
        for expr in exprs:
            self._uses[expr] -= 1
            if expr.per_particle and not self._uses[expr]:
                self._free.append(self._places[expr])

    def _product(self, expr: Expr) -> list[Expr]:
        """A shared weight and a factor, if nothing else needs their product."""
        is_product = expr.op == "multiply" and self._uses[expr] == 1
        args = sorted(expr.args, key=lambda arg: arg.per_particle)
        return args if is_product and expr.per_particle and not args[0].per_particle else []

    def _sums_of_products(self) -> tuple[dict[Expr, list[Expr]], set[Expr]]:
        """Find the sums of products that can be fused: their operands, and the values they hide."""
        fused, hidden = {}, set()
        for expr in reversed(self._ordered):
            if expr.op == "add" and expr not in hidden and (inner := expr.args[0]).op == "add":
                total, parts = inner.args[0], [inner.args[1], expr.args[1]]
                factors = [arg for part in parts for arg in self._product(part)]
                is_own = total.per_particle and self._uses[total] == self._uses[inner] == 1
                if is_own and len(factors) == 2 * _PRODUCTS:
                    fused[expr] = [total, *factors]
                    hidden.update([inner, *parts])
        return fused, hidden

    def _computed(self, op: str, out: int, args: tuple[Expr, ...]) -> Iterator[Instruction]:
        takes_blocks = op == "store" or OPERATIONS[op].cost is not Cost.FILL
        shared = {
            a: self._new_block() for a in dict.fromkeys(args) if takes_blocks and not a.per_particle
        }
        for arg, block in shared.items():
            yield "broadcast", block, [self._places[arg]]
        yield op, out, [shared.get(arg, self._places[arg]) for arg in args]
        self._free += shared.values()
        self._release(list(args))

    def for_each_block(self) -> Iterator[Instruction]:
        fused, hidden = self._sums_of_products()
        for expr in (e for e in self._ordered if e.per_particle and e not in hidden):
            if expr in fused:
                total, *factors = fused[expr]
                self._places[expr] = self._places[total]
                yield "add_products", self._places[expr], [self._places[arg] for arg in factors]
                self._release(factors)
                continue
            out = self._places[expr] = self._new_block()
            if expr.op == "row":
                yield "load", out, [int(expr.value)]
            else:
                yield from self._computed(expr.op, out, expr.args)
        for row, expr in self._outputs.items():  # Last, since any row may have been read.
            yield from self._computed("store", row, (expr,))


def _encoded(instructions: Iterator[Instruction]) -> list[float]:
    rows = (
        [_CODES[op], out, *(places * _WIDTH or [0] * _WIDTH)] for op, out, places in instructions
    )
    return [float(number) for row in rows for number in row[:_WIDTH]]


def interpreted_source(outputs: dict[int, Expr], translator: Translator) -> str:
    """Write a stage as a call of the interpreter.

    The instructions go to the translator's tables.
    """
    assembler = _Assembler(outputs, translator)
    once, each = _encoded(assembler.once()), _encoded(assembler.for_each_block())
    first = translator.append([])
    middle = first + 2 + len(once)
    translator.append([middle, middle + len(each), *once, *each])
    arguments, address = "cloud, stride, count, inputs, streams", routine_address("interpreter")
    return f"def kernel({arguments}):\n    return invoke({address}, ({arguments}, {first}))\n"
