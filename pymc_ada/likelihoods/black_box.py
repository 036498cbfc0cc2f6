"""A log-likelihood computed by any Python function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ada.evaluation.likelihood import Estimate, Term
from pymc_ada.likelihoods.late_binding import Captured
from pymc_ada.likelihoods.op import LikelihoodOp
from pymc_ada.likelihoods.returned import as_estimate
from pymc_ada.likelihoods.user_function import Rejection, UserFunction, declare


def _call(
    function: UserFunction, fixed: Sequence[Any], rows: Sequence[Sequence[Any]], rngs: Sequence[Any]
) -> list[Estimate]:
    full = [[next(row) if value is None else value for value in fixed] for row in map(iter, rows)]
    masks = list(function.masks.values())
    return [
        as_estimate(x, function.name, function.prefix, masks) for x in function.each(full, rngs)
    ]


class _Function(Term):
    """`fixed` holds the arguments that are data, and None for the others."""

    noise_remedy = "average more simulations inside its function"
    captured: Captured | None = None  # Only the one that stands in the model has it.

    def __init__(self, declared: UserFunction, fixed: Sequence[Any]) -> None:
        self.name, self.noisy, self._declared = declared.name, declared.noisy, declared
        self.data = [value for value in fixed if value is not None] + [*declared.masks.values()]
        self.is_vectorized = declared.is_batched is not None
        varying = [k for k, value in enumerate(fixed) if value is None]
        self._run = declared.guarded(functools.partial(_call, declared, fixed), varying)

    def bind(self, fixed: Sequence[Any]) -> Term:
        if self.captured:
            self.captured.warn_if_rebound()
        return _Function(self._declared, fixed)

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        return self.each([arguments], [rng])[0]

    def each(self, rows: Sequence[Sequence[Any]], rngs: Sequence[Any]) -> list[Estimate]:
        outcomes = self._run(rows, rngs)
        return [Estimate(math.nan, x.detail) if isinstance(x, Rejection) else x for x in outcomes]


def BlackBox(
    name: str,
    fn: Callable[..., Any],
    *params: Any,
    timeout: float | None = None,
    on_error: str = "raise",
    vectorized: bool = False,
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
    vectorized : bool
        Whether `fn` takes a whole batch of points at once. Each of `params` that depends on a
        variable then has a new first axis, data have none, and each result must have one too.
        `rng` is then a list, with a generator for each point.

    Returns
    -------
    TensorVariable
        The Potential.
    """
    declared, inputs = declare("BlackBox", name, fn, params, timeout, on_error, vectorized)
    declaration = _Function(declared, [None] * len(params))
    potential = pm.Potential(name, LikelihoodOp(declaration)(*inputs))
    declaration.captured = Captured("BlackBox", declared.name, fn, pm.modelcontext(None).root)
    return potential
