"""A log-likelihood computed by any Python function."""

import functools
import inspect
import math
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
from pymc_ada.evaluation.likelihood import FAILED, Estimate, Term
from pymc_ada.evaluation.solver_process import Raised
from pymc_ada.likelihoods.late_binding import Captured
from pymc_ada.likelihoods.op import LikelihoodOp
from pymc_ada.likelihoods.returned import ReturnError, as_estimate


@dataclass(frozen=True, eq=False)
class _Declared:
    name: str
    prefix: str  # Of a nested model's variables, and so of the outputs.
    fn: Callable[..., Any]
    noisy: bool
    timeout: float | None
    rejects: bool
    masks: dict[int, np.ndarray]  # Of the parameters that are masked arrays, by position.

    @property
    def is_isolated(self) -> bool:
        return self.timeout is not None or self.rejects

    def call(self, fixed: Sequence[Any], arguments: Sequence[Any], rng: Any) -> Estimate:
        varying = iter(arguments)
        # Copies, so that a function which writes to its arguments harms nothing.
        values = [np.array(next(varying) if v is None else v)[()] for v in fixed]
        for k, mask in self.masks.items():
            values[k] = np.ma.array(values[k], mask=mask.copy())
        result = self.fn(*values, rng=rng) if self.noisy else self.fn(*values)
        return as_estimate(result, self.name, self.prefix, list(self.masks.values()))


class _Function(Term):
    """`fixed` holds the arguments that are data, and None for the others."""

    noise_remedy = "average more simulations inside its function"
    captured: Captured | None = None  # Only the one that stands in the model has it.

    def __init__(self, declared: _Declared, fixed: Sequence[Any]) -> None:
        self.name, self.noisy, self._declared = declared.name, declared.noisy, declared
        self.data = [value for value in fixed if value is not None] + [*declared.masks.values()]
        call = functools.partial(declared.call, fixed)
        self._run = Isolated(call, declared.timeout) if declared.is_isolated else call

    def bind(self, fixed: Sequence[Any]) -> Term:
        if self.captured:
            self.captured.warn_if_rebound()
        return _Function(self._declared, fixed)

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        outcome = self._run(arguments, rng)
        if not isinstance(outcome, Raised):
            return outcome
        if not self._declared.rejects or isinstance(outcome.error, ReturnError):
            raise outcome.error
        return Estimate(math.nan, FAILED + outcome.cause)


def _takes_rng(name: str, fn: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(fn)
    except ValueError:  # Some compiled functions have none.
        return False
    noisy = "rng" in signature.parameters
    try:
        signature.bind(*range(count), **({"rng": None} if noisy else {}))
    except TypeError as error:
        raise TypeError(
            f"BlackBox {name!r} was given {count} parameter(s), which fn{signature} cannot take "
            f"({error}). Give fn one argument for each, and `rng`, if it has one, after them."
        ) from None
    return noisy


def _as_input(name: str, number: int, param: Any) -> Variable:
    value = without_dims(param)
    if np.ma.isMaskedArray(value):  # NaN, or code that ignores masks would score what they hide.
        value = (value * 1.0).filled(np.nan) if np.ma.is_masked(value) else value.data
    try:
        # PyTensor would store a plain 0.5 as float32 and a plain 5 as int8.
        return pt.as_tensor_variable(np.array(value) if np.isscalar(value) else value)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"params[{number}]={param!r} of BlackBox {name!r} is not numeric: pass model "
            "variables or arrays, and bind anything else to fn with functools.partial."
        ) from error


def BlackBox(
    name: str,
    fn: Callable[..., Any],
    *params: Any,
    timeout: float | None = None,
    on_error: str = "raise",
) -> Variable:
    """Add the log-likelihood that `fn` computes to the model in context.

    Parameters
    ----------
    name : str
        The name of the term in the model, where it is a Potential.
    fn : callable
        Gets a NumPy value for each of `params`, and returns the log-likelihood as one number.
        It may instead return a dict. Its "loglik" is then that number, or one value for each
        observation, which fills the result's `log_likelihood` group. Its other keys become
        variables of the posterior. If `fn` has a parameter named `rng`, it gets a
        `numpy.random.Generator`, and must return the log of an unbiased estimate.
    *params
        Model variables, expressions of them, or data. A masked array keeps its mask, over NaN.
    timeout : float, optional
        The seconds after which a call is stopped, and counts as an error.
    on_error : {"raise", "reject"}
        What to do with a call that raises, runs out of time or kills its process: end the run,
        or reject those parameters and go on. With "reject" or a `timeout`, `fn` runs in a
        process of its own.

    Returns
    -------
    TensorVariable
        The Potential.
    """
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not allowed: call BlackBox(name, fn, *params).")
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable: pass a function that returns a number.")
    declared = _Declared(
        full_name := pm.modelcontext(None).name_for(name),
        full_name.removesuffix(name),
        fn,
        _takes_rng(name, fn, len(params)),
        None if timeout is None else seconds("timeout", timeout),
        one_of("on_error", on_error, ("raise", "reject")) == "reject",
        {k: np.ma.getmaskarray(p).copy() for k, p in enumerate(params) if np.ma.isMaskedArray(p)},
    )
    if declared.is_isolated and not hasattr(os, "fork"):
        raise NotImplementedError(
            f"timeout={timeout!r} with on_error={on_error!r} needs a system that can fork a "
            "process: use Linux, macOS or WSL, or catch the error inside fn and return -inf."
        )
    declaration = _Function(declared, [None] * len(params))
    inputs = [_as_input(name, number, param) for number, param in enumerate(params)]
    potential = pm.Potential(name, LikelihoodOp(declaration)(*inputs))
    declaration.captured = Captured(full_name, fn, pm.modelcontext(None).root)
    return potential
