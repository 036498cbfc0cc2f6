"""A log-likelihood computed by any Python function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ada.evaluation.likelihood import Estimate, Term
from pymc_ada.evaluation.solver_process import Raised
from pymc_ada.likelihoods.late_binding import Captured
from pymc_ada.likelihoods.op import LikelihoodOp
from pymc_ada.likelihoods.returned import as_estimate
from pymc_ada.likelihoods.user_function import UserFunction, declare


def _call(
    function: UserFunction, fixed: Sequence[Any], arguments: Sequence[Any], rng: Any
) -> Estimate:
    varying = iter(arguments)
    result = function([next(varying) if value is None else value for value in fixed], rng)
    return as_estimate(result, function.name, function.prefix, list(function.masks.values()))


class _Function(Term):
    """`fixed` holds the arguments that are data, and None for the others."""

    noise_remedy = "average more simulations inside its function"
    captured: Captured | None = None  # Only the one that stands in the model has it.

    def __init__(self, declared: UserFunction, fixed: Sequence[Any]) -> None:
        self.name, self.noisy, self._declared = declared.name, declared.noisy, declared
        self.data = [value for value in fixed if value is not None] + [*declared.masks.values()]
        self._run = declared.guarded(functools.partial(_call, declared, fixed))

    def bind(self, fixed: Sequence[Any]) -> Term:
        if self.captured:
            self.captured.warn_if_rebound()
        return _Function(self._declared, fixed)

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        outcome = self._run(arguments, rng)
        if isinstance(outcome, Raised):
            return Estimate(math.nan, self._declared.rejection(outcome))
        return outcome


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
    declared, inputs = declare("BlackBox", name, fn, params, timeout, on_error)
    declaration = _Function(declared, [None] * len(params))
    potential = pm.Potential(name, LikelihoodOp(declaration)(*inputs))
    declaration.captured = Captured("BlackBox", declared.name, fn, pm.modelcontext(None).root)
    return potential
