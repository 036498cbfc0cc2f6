"""A state-space model as PyTensor graphs for one particle, and where their inputs live."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_ada.compiler.graph_tools import draws_in, op_name

_KINKS = ("Abs", "Sign", "Maximum", "Minimum", "Max", "Min", "Clip", "LT", "LE", "GT", "GE")
_SHAPES = ("Shape", "Shape_i")


@dataclass(frozen=True)
class ModelGraphs:
    """Every symbol has a static shape. Any random variable in a graph is a fresh draw."""

    inputs: list[Variable]  # t, dt, the covariates, the observed row, the parameters.
    states: list[Variable]
    previous: list[Variable]
    accumulators: list[int]  # Positions in `states`.
    initial: list[Variable]
    transition: list[Variable]
    proposal: list[Variable] | None  # The next states, then the log-weight of the move.
    observation: Variable  # The log-density of the observed row.
    simulation: Variable  # A draw of the observed row, as a vector.


def size_of(symbols: Sequence[Variable]) -> int:
    return sum(math.prod(symbol.type.shape) for symbol in symbols)


def spans(symbols: Sequence[Variable], first: int = 0) -> Iterator[tuple[Variable, slice]]:
    """Yield each symbol with its place when all are flattened one after another."""
    for symbol in symbols:
        stop = first + size_of([symbol])
        yield symbol, slice(first, stop)
        first = stop


def has_kinks(graphs: ModelGraphs) -> bool:
    """Whether the model itself folds, clips or switches on the way from noise to observation.

    That makes second modes and flat regions, of which derivatives at one mode tell nothing.
    """
    observed = [v for draw in draws_in([graphs.simulation]) for v in draw.owner.inputs]
    observed += [v for v in ancestors([graphs.simulation]) if not draws_in([v])]
    for outputs, sources in (
        (graphs.transition, set(draws_in(graphs.transition))),
        (observed, set(graphs.states)),
    ):
        for node in toposort(outputs):
            if op_name(node) not in _SHAPES and not sources.isdisjoint(node.inputs):
                if op_name(node) in _KINKS:
                    return True
                sources.update(node.outputs)
    return False
