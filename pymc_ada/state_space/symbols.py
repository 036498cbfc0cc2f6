"""Calling a user's function on symbols, and explaining what goes wrong."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.model.core import BlockModelAccess
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import digest_of, without_dims
from pymc_ada.state_space.fixed_noise import generator_states, makes_a_generator
from pymc_ada.state_space.python_operators import numeric_operators

_SYMBOL_HINT = (
    "Its arguments are symbols, not numbers. Write pt.switch(condition, a, b) for `if`, "
    "pt.eq for `==` and `in`, pt.maximum and pt.minimum for max and min, & and | for `and` and "
    "`or`, pt.exp, pt.log or pt.sqrt for math.exp, math.log or math.sqrt, pt.as_tensor(P)[k] to "
    "index an array or a list P, pt.stack to make a vector, and pm.Normal.dist() and the like for "
    "random numbers."
)
_SIGNS_OF_A_SYMBOL = (
    "bool",
    "Variable",
    "Symbol",
    "with a sequence",
    "valid indices",
    "dtype('O')",
    "'str' object has no attribute 'type'",
)


def symbol(name: str, shape: tuple[int, ...] = (), integer: bool = False) -> Variable:
    return pt.tensor(name, dtype="int64" if integer else "float64", shape=shape)


def _bound(role: str, function: Any, available: Mapping[str, Any]) -> Callable[[], Any]:
    """`function` with those of `available` that its parameters name."""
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
            hint = " For random numbers, write pm.Normal.dist() and the like." * (name == "rng")
            raise TypeError(
                f"`{role}` has a parameter {name!r}, which names nothing. "
                f"It may ask for any of {list(available)}.{hint}"
            )
    return functools.partial(function, *positional, **keywords)


def _traced(role: str, call: Callable[[], Any]) -> Any:
    unnamed = (
        f"`{role}` made a named model variable, or called pm.draw. Inside it, "
        "write pm.Normal.dist(...) and the like."
    )
    try:
        with BlockModelAccess(error_msg_on_access=unnamed), numeric_operators():
            return as_tensors(role, call())
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        is_key = isinstance(error, KeyError) and any(isinstance(a, Variable) for a in error.args)
        if is_key or any(sign in str(error) for sign in _SIGNS_OF_A_SYMBOL):
            problem = "a symbol was used as a key" if is_key else str(error).rstrip(".")
            raise TypeError(f"`{role}` failed: {problem}. {_SYMBOL_HINT}") from error
        raise


def call_by_name(
    role: str, function: Any, available: Mapping[str, Any], model_variables: Sequence[Variable]
) -> Any:
    """What `function` returns, as a tensor or a dict of them, given the symbols that it names."""
    call = _bound(role, function, available)
    before = generator_states(function)
    # Twice, to see whether the function depends on anything but its arguments.
    first, second = (_traced(role, call) for _ in range(2))
    digests = [digest_of(values_of(result), model_variables) for result in (first, second)]
    if digests[0] != digests[1] or generator_states(function) != before:
        raise TypeError(
            f"`{role}` draws random numbers in Python, or gives another result at each call. It "
            "runs only when the model is declared, so all particles and all times would share one "
            "value. Write pm.Normal.dist() and the like, which is one fresh draw for each."
        )
    if makes_a_generator(function):
        warnings.warn(
            f"`{role}` makes a NumPy generator. What it draws is fixed when the model is declared, "
            "for all particles and all times. For noise, write pm.Normal.dist() and the like.",
            stacklevel=1,
        )
    return second


def values_of(result: Any) -> list[Variable]:
    return list(result.values()) if isinstance(result, Mapping) else [result]


def as_tensors(role: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_tensor(role, item) for key, item in value.items()}
    return _as_tensor(role, value)


def _as_tensor(role: str, value: Any) -> Variable:
    value = without_dims(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    try:
        if isinstance(value, list | tuple) and any(isinstance(v, Variable | list) for v in value):
            return pt.stack([_as_tensor(role, item) for item in value])
        return pt.as_tensor_variable(value if isinstance(value, Variable) else np.asarray(value))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"`{role}` gave {value!r}: it must give a number, an expression or a .dist(), "
            "or a dict of them."
        ) from error
