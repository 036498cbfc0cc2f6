"""Cutting what depends only on model variables out of the per-particle graphs."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable, equal_computations
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape

from pymc_ada.compiler.graph_tools import NUMPY_MODE, rebuild


def shape_of(variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    roots = [v for v in ancestors([variable]) if v.owner is None]
    free = [root for root in roots if not isinstance(root, Constant | SharedVariable)]
    function = pytensor.function(free, variable.shape, mode=NUMPY_MODE, on_unused_input="ignore")
    return tuple(map(int, function(*(np.ones(root.type.shape, root.dtype) for root in free))))


def with_static_shape(variable: Variable) -> Variable:
    if None not in variable.type.shape:
        return variable
    return pt.specify_shape(variable, shape_of(variable))


class Parameters:
    """Each largest such subgraph becomes a symbol, computed once per likelihood call."""

    def __init__(self, model_variables: Sequence[Variable]) -> None:
        self._model_variables = list(model_variables)
        self.symbols: dict[Variable, Variable] = {}

    def _classify(self, outputs: Sequence[Variable]) -> set[Variable]:
        """The variables that depend on the model or on pm.Data, and on no symbol or draw."""
        parameters = set(self._model_variables)
        varying: set[Variable] = set()
        for variable in ancestors(outputs, blockers=self._model_variables):
            if variable.owner is None and not isinstance(variable, Constant):
                is_data = isinstance(variable, SharedVariable) and _is_tensor(variable)
                (parameters if is_data else varying).add(variable)
        for node in toposort(outputs, blockers=self._model_variables):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
            elif not parameters.isdisjoint(node.inputs):
                (parameters if all(map(_is_tensor, node.outputs)) else varying).update(node.outputs)
        return parameters

    def cut(self, outputs: Sequence[Variable]) -> list[Variable]:
        parameters = self._classify(outputs)

        def fix_shape(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
            if isinstance(node.op, Shape) and node.inputs[0] in parameters:
                return [pt.constant(np.array(shape_of(node.inputs[0]), dtype="int64"))]
            return None

        outputs = rebuild(outputs, {v: v for v in self._model_variables}, fix_shape)
        parameters = self._classify(outputs)
        frontier = [v for v in ancestors(outputs, blockers=parameters) if v in parameters]
        return rebuild(outputs, {variable: self._symbol(variable) for variable in frontier})

    def _symbol(self, variable: Variable) -> Variable:
        """Equal graphs share one, so that all that follows from them is computed once too."""
        for known, symbol in self.symbols.items():
            if equal_computations(
                [known], [variable], self._model_variables, self._model_variables
            ):
                return symbol
        self.symbols[variable] = pt.tensor(dtype=variable.dtype, shape=shape_of(variable))
        return self.symbols[variable]

    def packed(self) -> Variable:
        """All parameters as one vector, in the order of their symbols."""
        flat = [variable.astype("float64").ravel() for variable in self.symbols]
        return pt.concatenate(flat) if flat else pt.constant(np.empty(0))


def _is_tensor(variable: Variable) -> bool:
    return isinstance(variable.type, pt.TensorType)
