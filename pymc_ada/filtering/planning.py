"""What filter="auto" makes of a model: an order and a lattice, a guide, both or neither.

The choice depends on the model's expressions alone, so it is the same in every process.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pymc_ada.compiler.expressions import Expr, in_order, leaf, substituted
from pymc_ada.compiler.lattice import on_lattice
from pymc_ada.filtering.arrays import Layout
from pymc_ada.filtering.guide import derived_guide
from pymc_ada.filtering.ordering import MOST_ORDERED
from pymc_ada.filtering.preparation import worth_preparing
from pymc_ada.filtering.widening import with_heavy_tails

_LARGEST_GUIDE = 1000  # Operations. More take many seconds to compile, and seldom repay their time.


class Moves(NamedTuple):
    """A move is one expression for each carried row."""

    initial: list[Expr]
    transition: list[Expr]
    proposal: list[Expr]  # Empty, or followed by its log-weight.
    observation: Expr


class Plan(NamedTuple):
    moves: Moves
    prepared: list[Expr]
    trial: list[Expr]
    ordered_rows: list[int]
    newton_rows: int = 0
    keeps_draws: bool = False
    is_derived: bool = False
    is_widened: bool = False

    @property
    def description(self) -> str:
        count = len(self.ordered_rows)
        noise = f"lattice noise, with the particles sorted on {count} component" + "s" * (count > 1)
        guide = "a guide derived from the model" if self.is_derived else "no guide"
        if self.trial:
            guide = "its proposal" + ", widened" * self.is_widened
        return f"{noise if count else 'independent noise'}, and {guide}"


def _rows_read(outputs: Sequence[Expr]) -> set[int]:
    return {int(expr.value) for expr in in_order(outputs) if expr.op == "row"}


def _rows_to_order(model: Moves, layout: Layout, logged: Sequence[int]) -> list[int]:
    """Choose the rows that differ between particles and bear on their future, or none if too many.

    A lattice under an order that ignores some of them would repeat its pattern from step to step,
    and be worse than independent noise.
    """
    state_of = [*range(layout.state_rows), *logged] * 2

    def states_read(outputs: Sequence[Expr]) -> set[int]:
        return {state_of[row] for row in _rows_read(outputs)}

    reads = [states_read([value]) for value in model.transition[: layout.state_rows]]
    pairs = [[model.initial[row], model.transition[row]] for row in range(layout.state_rows)]
    varying = {row for row, pair in enumerate(pairs) if any(e.is_draw for e in in_order(pair))}
    while more := {row for row, own in enumerate(reads) if own & varying} - varying:
        varying |= more
    needed = states_read([model.observation])
    while more := set().union(*(reads[row] for row in needed)) - needed:
        needed |= more
    previous = {row for row in _rows_read([model.observation]) if row >= layout.carried_rows}
    remembered: set[int] = set().union(*(reads[row] for row in needed))
    remembered |= {state_of[row] for row in previous}
    states = sorted(varying & remembered or varying & needed)
    rows = [layout.state_rows + logged.index(row) if row in logged else row for row in states]
    return rows if len(rows) <= MOST_ORDERED else []


def _prepared_apart(move: list[Expr], prepared: Sequence[Expr], layout: Layout) -> list[Expr]:
    """The move, reading the prepared values from their rows."""
    rows = {expr: leaf("row", row) for row, expr in enumerate(prepared, layout.first_prepared)}
    return substituted(move, rows)


def _with_derived_guide(model: Moves, plain: Plan, layout: Layout) -> Plan | None:
    if any(expr.is_draw for expr in in_order([model.observation])):
        return None
    at_the_end = {leaf("row", row): value for row, value in enumerate(model.transition)}
    at_the_end[leaf("input", 0)] = leaf("input", 0) + leaf("input", 1)  # t + dt
    is_lattice = bool(plain.ordered_rows)
    guide = derived_guide(
        substituted([model.observation], at_the_end)[0], is_lattice, layout.first_prepared
    )
    if guide is None or len(in_order([guide.gain])) > _LARGEST_GUIDE:
        return None
    move = [*substituted(model.transition, guide.noise), guide.log_weight]
    prepared = [*guide.reached, *worth_preparing(move, guide.given)]
    move = _prepared_apart(move, prepared, layout)
    return plain._replace(
        moves=plain.moves._replace(
            proposal=on_lattice(move, guide.uniforms) if is_lattice else move
        ),
        prepared=[*prepared, guide.look_ahead, guide.gain],
        newton_rows=len(guide.reached),
        keeps_draws=any(expr.is_draw for expr in guide.given),
        is_derived=True,
        is_widened=True,
    )


def plans(
    model: Moves, layout: Layout, logged: Sequence[int], is_auto: bool, is_smooth: bool
) -> Iterator[Plan]:
    """The best plan and, if that has a derived guide, then the best without."""
    ordered = _rows_to_order(model, layout, logged) if is_auto else []
    prepared = worth_preparing(model.proposal)
    trial = _prepared_apart(model.proposal, prepared, layout)
    proposal = with_heavy_tails(trial, bool(ordered)) if is_auto else trial
    moves = model._replace(proposal=proposal)
    if ordered:
        moves = Moves(on_lattice(moves[0]), on_lattice(moves[1]), on_lattice(proposal), moves[3])
    plain = Plan(moves, prepared, trial, ordered, is_widened=proposal != trial)
    if (
        is_auto
        and is_smooth
        and not trial
        and (guided := _with_derived_guide(model, plain, layout))
    ):
        yield guided
    yield plain
