"""The costly part of a guided move that comes before its draws, such as a drift.

The filter looks at each guided move before it resamples, and makes it afterwards. What the two
have in common is computed once, and carried through the resampling in rows of the cloud.
"""

from collections.abc import Collection, Sequence

from pymc_ada.compiler.expressions import OPERATIONS, Cost, Expr, in_order


def worth_preparing(outputs: Sequence[Expr], early: Collection[Expr] = ()) -> list[Expr]:
    """A few values that hold all costly work that needs no draw.

    They also hold all that depends on `early`: draws, or rows that the preparation overwrites.
    """
    ordered = in_order(outputs)
    late: set[Expr] = set()
    for expr in ordered:
        if (expr.is_draw and expr not in early) or not late.isdisjoint(expr.args):
            late.add(expr)
    handed_over = {arg for expr in late for arg in expr.args} | set(outputs)

    prepared: list[Expr] = []
    costly = set(early)
    for expr in ordered:
        if expr in late or not expr.per_particle or expr.op == "row":
            continue
        if (
            expr in costly
            or OPERATIONS[expr.op].cost is not Cost.CHEAP
            or not costly.isdisjoint(expr.args)
        ):
            costly.add(expr)
            if expr in handed_over:
                prepared.append(expr)
    return prepared
