"""What `BlackBox` and `Solver` share: a Python function, its parameters, and its failures."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.arguments import one_of, seconds
from pymc_ada.compiler.graph_tools import without_dims
from pymc_ada.evaluation.isolation import Isolated
from pymc_ada.evaluation.likelihood import FAILED
from pymc_ada.evaluation.solver_process import Raised
from pymc_ada.likelihoods.returned import ReturnError


@dataclass(frozen=True, eq=False)
class UserFunction:
    name: str
    prefix: str  # Of a nested model's variables.
    fn: Callable[..., Any]
    noisy: bool
    timeout: float | None
    rejects: bool
    masks: dict[int, np.ndarray]  # Of the parameters that are masked arrays, by position.

    @property
    def is_isolated(self) -> bool:
        return self.timeout is not None or self.rejects

    def __call__(self, values: Sequence[Any], rng: Any = None) -> Any:
        # Copies, so that a function which writes to its arguments harms nothing.
        values = [np.array(value)[()] for value in values]
        for k, mask in self.masks.items():
            values[k] = np.ma.array(values[k], mask=mask.copy())
        return self.fn(*values, rng=rng) if self.noisy else self.fn(*values)

    def guarded(self, call: Callable[..., Any]) -> Callable[..., Any]:
        """It gives a `Raised` for a call that fails in a process of its own."""
        return Isolated(call, self.timeout) if self.is_isolated else call

    def rejection(self, failure: Raised) -> str:
        """Its detail. Any failure that is not to be rejected is raised."""
        if not self.rejects or isinstance(failure.error, ReturnError):
            raise failure.error
        return FAILED + failure.cause


def _takes_rng(label: str, fn: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(fn)
    except ValueError:  # Some compiled functions have none.
        return False
    noisy = "rng" in signature.parameters
    try:
        signature.bind(*range(count), **({"rng": None} if noisy else {}))
    except TypeError as error:
        raise TypeError(
            f"{label} was given {count} parameter(s), which fn{signature} cannot take "
            f"({error}). Give fn one argument for each, and `rng`, if it has one, after them."
        ) from None
    return noisy


def _as_input(label: str, number: int, param: Any) -> Variable:
    value = without_dims(param)
    if np.ma.isMaskedArray(value):  # NaN, or code that ignores masks would score what they hide.
        value = (value * 1.0).filled(np.nan) if np.ma.is_masked(value) else value.data
    try:
        # PyTensor would store a plain 0.5 as float32 and a plain 5 as int8.
        return pt.as_tensor_variable(np.array(value) if np.isscalar(value) else value)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"params[{number}]={param!r} of {label} is not numeric: pass model "
            "variables or arrays, and bind anything else to fn with functools.partial."
        ) from error


def declare(
    kind: str, name: Any, fn: Any, params: Sequence[Any], timeout: Any, on_error: Any
) -> tuple[UserFunction, list[Variable]]:
    """The checked arguments of a `kind` of declaration, with its parameters as tensors."""
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not allowed: call {kind}(name, fn, *params).")
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable: pass a function of the parameters.")
    function = UserFunction(
        full_name := pm.modelcontext(None).name_for(name),
        full_name.removesuffix(name),
        fn,
        _takes_rng(label := f"{kind} {name!r}", fn, len(params)),
        None if timeout is None else seconds("timeout", timeout),
        one_of("on_error", on_error, ("raise", "reject")) == "reject",
        {k: np.ma.getmaskarray(p).copy() for k, p in enumerate(params) if np.ma.isMaskedArray(p)},
    )
    if function.is_isolated and not hasattr(os, "fork"):
        raise NotImplementedError(
            f"timeout={timeout!r} with on_error={on_error!r} needs a system that can fork a "
            "process: use Linux, macOS or WSL, or catch the error inside fn and return -inf."
        )
    return function, [_as_input(label, number, param) for number, param in enumerate(params)]
