"""The expensive part of a model as a function of its variables' own, untransformed values."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ada.evaluation.likelihood import Arguments
from pymc_ada.model.graph_terms import compile_graph
from pymc_ada.model.split import ModelSplit

_log = logging.getLogger("pymc.ada")


def natural_value(variable: Variable, point: Mapping[str, Any]) -> np.ndarray:
    if variable.name not in point:
        raise ValueError(
            f"point has no value for {variable.name!r}, only for {list(point)}: give each free "
            "variable by its own name, on its natural scale."
        )
    value = np.array(point[variable.name], dtype=variable.dtype, order="C")
    shape = variable.type.shape
    if value.shape == shape:
        return value
    if value.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, value.shape)):
        raise ValueError(f"point[{variable.name!r}] has shape {value.shape}: pass shape {shape}.")
    return value


class NaturalLikelihood:
    """The expensive part as a function of a dict of untransformed values."""

    def __init__(self, model: pm.Model, expensive: Any = None) -> None:
        self.split = ModelSplit(model, expensive, natural=True)
        needed = self.split.inputs_of(self.split.arguments)
        self._inputs = [variable for variable in self.split.variables if variable.name in needed]
        self._arguments = compile_graph(self._inputs, self.split.arguments) if needed else list
        self._has_reported = False

    def arguments(self, point: Mapping[str, Any]) -> Arguments:
        values = [natural_value(variable, point) for variable in self._inputs]
        return self.split.by_term(self._arguments(*values))

    def __call__(self, point: Mapping[str, Any], rng: Any = None) -> float:
        seed = (np.random.default_rng(rng).bit_generator.random_raw(),)
        likelihood, arguments = self.split.likelihood(), self.arguments(point)
        estimate = likelihood(arguments, seed)
        value = -np.inf if estimate.is_failed_call else estimate.value
        if estimate.is_fault and not self._has_reported:
            self._has_reported = True
            detail = likelihood.explained(estimate, arguments, seed)
            _log.warning(f"The log-likelihood is {value}. {detail}.")
        return value


def compile_loglik(
    model: pm.Model | None = None, *, expensive: Any = None
) -> Callable[[Mapping[str, Any], np.random.Generator], float]:
    """Make a function that evaluates the expensive part of a model once.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the model in context.
    expensive : list of str or variables, optional
        Observed variables or Potentials to treat as expensive, beside any `StateSpace` and
        `BlackBox`. In a model with neither, the default is all of them. Any other tensor or
        Deterministic that is listed counts as a `Solver`.

    Returns
    -------
    callable
        ``f(point, rng)`` gives the log-likelihood. `point` maps the names of free variables to
        values on their natural scale, and `rng` is a seed or a generator, for a noisy one.
    """
    return NaturalLikelihood(pm.modelcontext(model), expensive)
