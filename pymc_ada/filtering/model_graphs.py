"""A state-space model as PyTensor graphs for one particle, and where their inputs live."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pytensor.graph.basic import Variable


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
    """Each symbol with its place when all are flattened one after another."""
    for symbol in symbols:
        stop = first + size_of([symbol])
        yield symbol, slice(first, stop)
        first = stop
