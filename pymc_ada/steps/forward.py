"""Predictive draws of a model whose solvers can fail.

NaN passes through a continuous distribution, but a count that is drawn from it is 0 or an error.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import draws_in, is_float
from pymc_ada.likelihoods.solver import SolverOp, noting_failures


def solvers_of(graphs: Sequence[Variable]) -> set[SolverOp]:
    return {v.owner.op for v in ancestors(graphs) if v.owner and isinstance(v.owner.op, SolverOp)}


def solvers_of_counts(outputs: Sequence[Variable]) -> set[SolverOp]:
    """Find the solvers on which a discrete draw among the ancestors of `outputs` depends."""
    return solvers_of([draw for draw in draws_in(outputs) if not is_float(draw)])


def compile_with_gaps(compile_draws: Callable[..., Any], given: Mapping[str, Any]) -> Any:
    """Compile PyMC's forward sampling, with NaN for all that a failed call feeds."""
    function, *rest = compile_draws(**given)
    names = {op.function.name for op in solvers_of_counts(given["outputs"])}
    sources = [{op.function.name for op in solvers_of([x])} for x in given["outputs"]]
    return _WithGaps(function, names, sources), *rest


class _WithGaps:
    """Stands in for a compiled function, whose outputs depend on the solvers in `sources`."""

    def __init__(self, function: Any, names: set[str], sources: list[set[str]]) -> None:
        self._function, self._names, self._sources = function, names, sources

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_function"), name)

    def __call__(self, *args: Any, **kwargs: Any) -> list[Any]:
        with noting_failures(self._names) as failed:
            values = self._function(*args, **kwargs)
        return [
            x if failed.isdisjoint(own) else np.full(np.shape(x), np.nan)
            for x, own in zip(values, self._sources)
        ]
