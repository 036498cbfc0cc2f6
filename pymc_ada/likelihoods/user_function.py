"""What `BlackBox` and `Solver` share: a Python function, its parameters, and its failures."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.arguments import flag, one_of, seconds
from pymc_ada.compiler.graph_tools import without_dims
from pymc_ada.evaluation.isolation import Isolated
from pymc_ada.evaluation.likelihood import FAILED
from pymc_ada.evaluation.solver_process import Raised
from pymc_ada.likelihoods.labels import LABELLED
from pymc_ada.likelihoods.returned import ReturnError, unstacked


class Rejection(NamedTuple):
    detail: str


def _is_same(first: Any, second: Any) -> bool:
    return np.array_equal(first, second, equal_nan=True)


@dataclass(frozen=True, eq=False)
class UserFunction:
    name: str
    prefix: str  # Of a nested model's variables.
    fn: Callable[..., Any]
    noisy: bool
    timeout: float | None
    rejects: bool
    masks: dict[int, np.ndarray]  # Of the parameters that are masked arrays, by position.
    labelled: dict[int, str]  # The types of those that lose their labels on the way.
    is_batched: tuple[bool, ...] | None = None  # Of each parameter, if `fn` is vectorized.

    @property
    def is_isolated(self) -> bool:
        return self.timeout is not None or self.rejects

    def __call__(self, values: Sequence[Any], rng: Any = None) -> Any:
        # Copies, so that a function which writes to its arguments harms nothing.
        values = [np.array(value)[()] for value in values]
        for k, mask in self.masks.items():
            values[k] = np.ma.array(values[k], mask=mask.copy())
        try:
            return self.fn(*values, rng=rng) if self.noisy else self.fn(*values)
        except (LookupError, AttributeError, TypeError) as error:
            if self.labelled:
                number, kind = next(iter(self.labelled.items()))
                error.add_note(
                    f"The function of {self.name!r} gets NumPy arrays, so params[{number}], a "
                    f"{kind}, came without its labels. To keep them, bind it to the function with "
                    "functools.partial. Or pass its columns one by one."
                )
            raise

    def each(self, rows: Sequence[Sequence[Any]], rngs: Sequence[Any]) -> list[Any]:
        """What it returns for each of `rows`, which are its values."""
        if self.is_batched is None:
            return list(map(self, rows, rngs))
        columns = zip(zip(*rows), self.is_batched)
        values = [np.stack(column) if is_batched else column[0] for column, is_batched in columns]
        return unstacked(self._batch(values, rngs), len(rows), f"The function of {self.name!r}")

    def _batch(self, values: Sequence[Any], rngs: Sequence[Any]) -> Any:
        try:
            return self(values, list(rngs))
        except Exception as error:
            shapes = ", ".join(str(np.shape(value)) for value in values)
            error.add_note(
                f"{self.name!r} is vectorized, so its parameters had a first axis for the batch, "
                f"and its data had none. Their shapes were {shapes}."
                + " Its `rng` was a list, with a generator for each point."
                * self.noisy
            )
            raise

    def guarded(
        self, call: Callable[..., list[Any]], given: Sequence[int] | None = None
    ) -> "Guarded":
        """`call` takes rows of the `given` parameters, or of all, and a generator for each row."""
        is_batched = self.is_batched
        if is_batched and given is not None:
            is_batched = tuple(is_batched[k] for k in given)
        return Guarded(self, Isolated(call, self.timeout) if self.is_isolated else call, is_batched)

    def rejection(self, failure: Raised) -> str:
        """Describe a failure that is to be rejected, and raise any other."""
        if not self.rejects or isinstance(failure.error, ReturnError):
            raise failure.error
        return FAILED + failure.cause


@dataclass(frozen=True, eq=False)
class Guarded:
    """Calling it gives an outcome for each row. That of a rejected call is its `Rejection`."""

    function: UserFunction
    call: Callable[..., Any]  # Of rows and generators. It may give a `Raised` for all of them.
    is_batched: tuple[bool, ...] | None  # Of each item of a row.

    def _can_stack(self, rows: Sequence[Sequence[Any]]) -> bool:
        """What was declared as data can vary in a model that pm.do has changed."""
        return self.is_batched is not None and all(
            is_batched or all(x is column[0] or _is_same(x, column[0]) for x in column)
            for column, is_batched in zip(zip(*rows), self.is_batched)
        )

    def __call__(self, rows: Sequence[Sequence[Any]], rngs: Sequence[Any]) -> list[Any]:
        if len(rows) == 1 or self._can_stack(rows):
            if not isinstance(outcomes := self.call(rows, rngs), Raised):
                return outcomes
            rejection = Rejection(self.function.rejection(outcomes))
            if len(rows) == 1:
                return [rejection]
        # After a failed batch, this keeps one point from failing the others.
        return [self([row], [rng])[0] for row, rng in zip(rows, rngs)]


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
    kind: str,
    name: Any,
    fn: Any,
    params: Sequence[Any],
    timeout: Any,
    on_error: Any,
    vectorized: Any,
) -> tuple[UserFunction, list[Variable]]:
    """The checked arguments of a `kind` of declaration, with its parameters as tensors."""
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not allowed: call {kind}(name, fn, *params).")
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable: pass a function of the parameters.")
    model, label = pm.modelcontext(None), f"{kind} {name!r}"
    inputs = [_as_input(label, number, param) for number, param in enumerate(params)]
    variables, is_batched = set(model.basic_RVs), None
    if flag("vectorized", vectorized):
        is_batched = tuple(not variables.isdisjoint(ancestors([x])) for x in inputs)
        if not any(is_batched):
            raise ValueError(
                f"vectorized=True is not allowed: no parameter of {label} depends on a variable "
                "of the model, so there is no batch to give it. Leave it out."
            )
    function = UserFunction(
        full_name := model.name_for(name),
        full_name.removesuffix(name),
        fn,
        _takes_rng(label, fn, len(params)),
        None if timeout is None else seconds("timeout", timeout),
        one_of("on_error", on_error, ("raise", "reject")) == "reject",
        {k: np.ma.getmaskarray(p).copy() for k, p in enumerate(params) if np.ma.isMaskedArray(p)},
        {k: type(p).__name__ for k, p in enumerate(params) if isinstance(p, LABELLED)},
        is_batched,
    )
    if function.is_isolated and not hasattr(os, "fork"):
        raise NotImplementedError(
            f"timeout={timeout!r} with on_error={on_error!r} needs a system that can fork a "
            "process: use Linux, macOS or WSL, or catch the error inside fn and return -inf."
        )
    return function, inputs
