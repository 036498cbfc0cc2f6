"""How much worse the data fit at a point than data that the observation model itself would give."""

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_ada.compiler.graph_tools import (
    current_value,
    is_tensor,
    lowered,
    quick_function,
    rebuild,
    with_generator_inputs,
)

_REPLICATES = 30  # They give the sd of a log-likelihood to within an eighth.
_CHANCE = 6.0  # In those sds, which are allowed for chance.


def _can_replicate(variable: Variable) -> bool:
    """Say whether a variable's data can be simulated from its parameters without a call."""
    op = variable.owner.op
    is_own = any(base.__name__.startswith(("Custom", "Simulator")) for base in type(op).__mro__)
    return isinstance(op, RandomVariable) and not is_own


class Misfit:
    """Calling it costs one call of the likelihood. It is false if it has no variable to judge."""

    def __init__(self, model: pm.Model, observed: Sequence[Variable]) -> None:
        observed = list(filter(_can_replicate, observed))
        self._nodes = [variable.owner for variable in observed]
        self._data = [model.rvs_to_values[variable] for variable in observed]
        self._parameters = [v for node in self._nodes for v in node.inputs if is_tensor(v)]
        self._graphs = model.replace_rvs_by_values(self._parameters) if observed else []
        self._inputs = [v for v in model.value_vars if v in set(ancestors(self._graphs))]

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def __call__(self, point: Mapping[str, np.ndarray], rng: np.random.Generator) -> float:
        """The log-likelihood that the data lack beyond chance, for each of them. NaN if unknown."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # No run depends on it.
            function = quick_function(self._inputs, lowered(self._graphs))
            values = function(*(point[variable.name] for variable in self._inputs))
            fixed = dict(zip(self._parameters, map(pt.constant, values)))
            data = list(map(current_value, self._data))
            logliks = sum(_logliks(node, fixed, own, rng) for node, own in zip(self._nodes, data))
            observed, *replicates = np.asarray(logliks)
            lack = np.mean(replicates) - _CHANCE * np.std(replicates) - observed
            return max(float(lack), 0.0) / sum(map(np.size, data))
        return math.nan


def _logliks(
    node: Apply, fixed: dict[Variable, Variable], data: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Compute the log-likelihood of the data, and then of replicates that are drawn like them."""
    [variable] = rebuild([node.default_output()], fixed)
    (seed, [graph]), value = with_generator_inputs([variable]), variable.type()
    draw = quick_function(seed, graph)
    loglik = quick_function([value], pm.logp(variable, value).sum())
    samples = [data, *map(draw, rng.spawn(_REPLICATES))]
    return np.array([loglik(np.asarray(sample, value.dtype)) for sample in samples])
