"""The costly part of a guided move that comes before its draws, such as a drift.

The filter tries each guided move before it resamples, and makes it afterwards. What the two
have in common is computed once, and carried through the resampling in rows of the cloud.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pymc_ada.compiler.expressions import OPERATIONS, Cost, Expr, in_order


def worth_preparing(outputs: Sequence[Expr], changing_rows: Collection[int]) -> list[Expr]:
    """A few values, free of draws and of `changing_rows`, that hold all such costly work."""
    ordered = in_order(outputs)
    late: set[Expr] = set()
    for expr in ordered:
        changes = expr.op == "row" and expr.value in changing_rows
        is_draw = expr.op in OPERATIONS and OPERATIONS[expr.op].random
        if changes or is_draw or not late.isdisjoint(expr.args):
            late.add(expr)
    handed_over = {arg for expr in late for arg in expr.args} | set(outputs)

    prepared: list[Expr] = []
    costly: set[Expr] = set()  # Even when those in `prepared` are given.
    for expr in ordered:
        if expr in late or not (expr.per_particle and expr.args):
            continue
        if OPERATIONS[expr.op].cost is not Cost.CHEAP or not costly.isdisjoint(expr.args):
            if expr in handed_over:
                prepared.append(expr)
            else:
                costly.add(expr)
    return prepared


def substituted(outputs: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Nothing is simplified, so the arithmetic and the order of the draws stay as they were."""
    new = dict(replacements)
    for expr in in_order(outputs):
        if expr not in new:
            new[expr] = replace(expr, args=tuple(new[arg] for arg in expr.args))
    return [new[output] for output in outputs]
