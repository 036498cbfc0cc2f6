"""A log-likelihood computed by any Python function."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import without_dims
from pymc_ada.evaluation.likelihood import Estimate, Term
from pymc_ada.likelihoods.op import LikelihoodOp


def as_log_likelihood(value: Any, source: str) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu":
        got = f"an array of shape {array.shape}" if array.size != 1 else repr(value)
        raise TypeError(f"{source} returned {got}: return one number, the summed log-likelihood.")
    return float(array.item())


class _Function(Term):
    noise_remedy = "average more simulations inside its function"

    def __init__(
        self, name: str, fn: Callable[..., Any], noisy: bool, fixed: Sequence[Any] = ()
    ) -> None:
        self.name, self._fn, self.noisy, self._fixed = name, fn, noisy, fixed
        self.data = [value for value in fixed if value is not None]

    def bind(self, fixed: Sequence[Any]) -> Term:
        return _Function(self.name, self._fn, self.noisy, fixed)

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        varying = iter(arguments)
        # Copies, so that a function which writes to its arguments harms nothing.
        values = [np.array(next(varying) if v is None else v)[()] for v in self._fixed]
        result = self._fn(*values, rng=rng) if self.noisy else self._fn(*values)
        return Estimate(as_log_likelihood(result, f"The function of BlackBox {self.name!r}"))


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


def BlackBox(name: str, fn: Callable[..., Any], *params: Any) -> Variable:
    """Add `fn(*values)` to the log-density of the model in context.

    Parameters
    ----------
    name
        The name of the term in the model, where it is a Potential.
    fn
        Returns the log-likelihood as one number, given a NumPy value for each of `params`.
        If it has a parameter named `rng`, it gets a `numpy.random.Generator` and must
        return the log of an unbiased estimate of the likelihood.
    params
        Model variables, expressions of them, or data.
    """
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not allowed: call BlackBox(name, fn, *params).")
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable: pass a function that returns a number.")
    declaration = _Function(
        pm.modelcontext(None).name_for(name), fn, _takes_rng(name, fn, len(params))
    )
    inputs = []
    for number, param in enumerate(map(without_dims, params)):
        try:
            # PyTensor would store a plain 0.5 as float32 and a plain 5 as int8.
            inputs.append(pt.as_tensor_variable(np.array(param) if np.isscalar(param) else param))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                f"params[{number}]={param!r} of BlackBox {name!r} is not numeric: pass model "
                "variables or arrays, and bind anything else to fn with functools.partial."
            ) from error
    return pm.Potential(name, LikelihoodOp(declaration)(*inputs))
