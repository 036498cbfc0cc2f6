"""Calling a user's function on symbols, and explaining what goes wrong."""

import inspect
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.model.core import BlockModelAccess
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

_LIBRARIES = ("pytensor", "pymc", "numpy")
_SYMBOL_HINT = (
    "Its arguments are symbols, not numbers. Write pt.switch(condition, a, b) for `if`, "
    "pt.eq for `==`, pt.maximum and pt.minimum for max and min, & and | for `and` and `or`, "
    "and pt.exp, pt.log or pt.sqrt for math.exp, math.log or math.sqrt."
)
_SIGNS_OF_A_SYMBOL = ("bool", "Variable", "Symbol", "with a sequence")


class _Symbol(TensorVariable):
    """PyTensor answers `x == 0` with a plain False, which would silently change the model."""

    def __eq__(self, other: object) -> bool:
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if isinstance(other, numbers.Number) and caller.split(".")[0] not in _LIBRARIES:
            raise TypeError(f"Symbol {self.name} was compared with == or != to {other!r}")
        return self is other

    __hash__ = TensorVariable.__hash__


def symbol(name: str, shape: tuple[int, ...] = (), integer: bool = False) -> Variable:
    return _Symbol(pt.TensorType("int64" if integer else "float64", shape), None, name=name)


def call_by_name(role: str, function: Callable[..., Any], available: Mapping[str, Any]) -> Any:
    """Call `function` with those of `available` that its parameters name."""
    if not callable(function) or isinstance(function, Variable):
        raise TypeError(f"{role}={function!r} is not a function: write {role}=lambda x: ...")
    positional, keywords = [], {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords = dict(available)
        elif name in available and parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(available[name])
        elif name in available:
            keywords[name] = available[name]
        elif parameter.default is parameter.empty:
            raise TypeError(
                f"`{role}` has a parameter {name!r}, which names nothing. "
                f"It may ask for any of {list(available)}."
            )
    unnamed = (
        f"`{role}` made a named model variable. Inside it, write pm.Normal.dist(...) and the like."
    )
    try:
        with BlockModelAccess(error_msg_on_access=unnamed):
            return function(*positional, **keywords)
    except (TypeError, ValueError) as error:
        if any(sign in str(error) for sign in _SIGNS_OF_A_SYMBOL):
            raise TypeError(f"`{role}` failed: {str(error).rstrip('.')}. {_SYMBOL_HINT}") from error
        raise


def as_tensor(role: str, value: Any) -> Variable:
    try:
        if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
            return pt.stack([as_tensor(role, item) for item in value])
        return pt.as_tensor_variable(value if isinstance(value, Variable) else np.asarray(value))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"`{role}` gave {value!r}: it must give a number, an expression or a .dist(), "
            "or a dict of them."
        ) from error
