"""Cutting what depends only on model variables out of the per-particle graphs."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ada.compiler.graph_tools import (
    fold_static_shape,
    has_dims,
    is_tensor,
    lowered,
    op_name,
    rebuild,
    shape_of,
    without_dims,
)

_WRAPPERS = ("DimShuffle", "Identity", "ViewOp")
_MOST_LOGITS = 32  # Each is unrolled in the kernel, so a longer vector is cut out as it is.


class _Level(enum.IntEnum):
    """What a variable depends on."""

    CONSTANTS = 0
    SHAPES = 1  # Those of parameters.
    PARAMETERS = 2  # Model variables or pm.Data.
    PARTICLES = 3  # A symbol or a draw.


@dataclass(frozen=True)
class ParameterLayout:
    """The packed vector holds the values of `symbols`, and then all sizes that pm.Data can change.

    Those are the shapes of the symbols whose type leaves it open, then the values of `shapes`.
    """

    symbols: list[Variable]
    shapes: list[Variable]  # Symbols that stand for the shape of a parameter.

    def sized(self, sizes: Sequence[int]) -> dict[Variable, Variable]:
        """What replaces each symbol, so that all shapes are static."""
        rest, replaced = iter(sizes), {}
        for symbol in self.symbols:
            shape = tuple(next(rest) for _ in range(symbol.ndim * (None in symbol.type.shape)))
            replaced[symbol] = symbol.type.clone(shape=shape)() if shape else symbol
        for shape in self.shapes:
            lengths = [next(rest) for _ in range(shape.type.shape[0])]
            replaced[shape] = pt.constant(np.array(lengths, dtype="int64"))
        return replaced


class Parameters:
    """The subgraphs of model variables alone. Each becomes a symbol, computed once per call."""

    def __init__(self, model_variables: Sequence[Variable]) -> None:
        self.model_variables = list(model_variables)
        self._symbols: dict[Variable, Variable] = {}
        self._shapes: dict[Variable, Variable] = {}
        self._present_shapes: dict[Variable, tuple[int, ...]] = {}

    def _levels(self, outputs: Sequence[Variable]) -> dict[Variable, _Level]:
        levels = dict.fromkeys(self.model_variables, _Level.PARAMETERS)
        for variable in ancestors(outputs, blockers=self.model_variables):
            if variable.owner is None:
                is_data = isinstance(variable, SharedVariable) and _is_array(variable)
                level = _Level.PARAMETERS if is_data else _Level.PARTICLES
                levels[variable] = _Level.CONSTANTS if isinstance(variable, Constant) else level
        for node in toposort(outputs, blockers=self.model_variables):
            level = max((levels[variable] for variable in node.inputs), default=_Level.CONSTANTS)
            if isinstance(node.op, RNGConsumerOp):
                level = _Level.PARTICLES
            elif level is _Level.PARAMETERS and op_name(node) == "Shape":
                level = _Level.SHAPES
            levels.update(dict.fromkeys(node.outputs, level))
        return levels

    def cut(self, outputs: Sequence[Variable]) -> list[Variable]:
        levels = self._levels(outputs)
        replaced, seen, waiting = {}, set(), list(outputs)[::-1]
        while waiting:
            if (variable := waiting.pop()) in seen:
                continue
            seen.add(variable)
            if levels[variable] is _Level.PARAMETERS and self._is_worth_cutting(variable):
                replaced[variable] = self._symbol(variable)
            elif levels[variable] is _Level.SHAPES and self._is_parameters_shape(variable, levels):
                replaced[variable] = self._shape(variable.owner.inputs[0])
            elif variable.owner is not None:
                waiting += variable.owner.inputs[::-1]
        return lowered(rebuild(outputs, replaced))

    @staticmethod
    def _is_parameters_shape(variable: Variable, levels: dict[Variable, _Level]) -> bool:
        return op_name(variable.owner) == "Shape" and (
            levels[variable.owner.inputs[0]] is _Level.PARAMETERS
        )

    def _is_worth_cutting(self, variable: Variable) -> bool:
        """A probability stays a function of its logit, which tells 1 - 1e-20 from 1."""
        inner = variable
        while inner not in self.model_variables and op_name(inner.owner) in _WRAPPERS:
            inner = inner.owner.inputs[0]
        name = op_name(inner.owner)
        if name == "Sigmoid" or name == "Softmax":
            return math.prod(self._present_shape(inner)) > _MOST_LOGITS
        return _is_array(variable)

    def _present_shape(self, variable: Variable) -> tuple[int, ...]:
        if variable not in self._present_shapes:
            self._present_shapes[variable] = shape_of(without_dims(variable))
        return self._present_shapes[variable]

    def _known(self, variable: Variable, among: dict[Variable, Variable]) -> Variable:
        """Equal graphs share a symbol, so that all that follows from them is computed once too."""
        roots = self.model_variables
        equal = (known for known in among if equal_computations([known], [variable], roots, roots))
        return next(equal, variable)

    def _symbol(self, variable: Variable) -> Variable:
        if has_dims(variable):
            from pytensor.xtensor import as_xtensor  # Importing it warns, so only its users do.

            return as_xtensor(self._symbol(variable.values), dims=variable.type.dims)
        return self._symbols.setdefault(self._known(variable, self._symbols), variable.type())

    def _shape(self, variable: Variable) -> Variable:
        if None not in variable.type.shape:
            return pt.constant(np.array(variable.type.shape, dtype="int64"))
        symbol = pt.tensor(dtype="int64", shape=(variable.ndim,))
        return self._shapes.setdefault(self._known(variable, self._shapes), symbol)

    @property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(list(self._symbols.values()), list(self._shapes.values()))

    @property
    def _resizable(self) -> list[Variable]:
        return [*(v for v in self._symbols if None in v.type.shape), *self._shapes]

    @property
    def present_sizes(self) -> tuple[int, ...]:
        return tuple(n for variable in self._resizable for n in self._present_shape(variable))

    def at_present_sizes(self, outputs: Sequence[Variable]) -> list[Variable]:
        return rebuild(outputs, self.layout.sized(self.present_sizes), fold_static_shape)

    def packed(self) -> Variable:
        parts = [*self._symbols, *(variable.shape for variable in self._resizable)]
        flat = [part.astype("float64").ravel() for part in parts]
        return pt.concatenate(flat) if flat else pt.constant(np.empty(0))


def _is_array(variable: Variable) -> bool:
    return is_tensor(variable) or has_dims(variable)
