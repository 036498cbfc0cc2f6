"""A PyMC model as functions of one unconstrained vector."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import lowered, quick_function, rebuild, without_dims
from pymc_ada.evaluation.likelihood import Arguments, Solved
from pymc_ada.likelihoods.op import wrong_step_message
from pymc_ada.model.gradients import Layout
from pymc_ada.model.graph_terms import Imputation, compile_graph
from pymc_ada.model.misfit import Misfit
from pymc_ada.model.normalisation import PriorKind, prior_kind
from pymc_ada.model.prior import MOST_PARAMETERS, ModelPrior
from pymc_ada.model.split import ModelSplit, cut_of
from pymc_ada.surrogates.term_inputs import MOST_INPUTS

_MOST_COMPILED_ARGUMENTS = 32  # More take longer to compile than NumPy takes over a whole run.
_LARGEST_WHOLE = 2.0**53  # A float holds all whole numbers up to it.


def _is_continuous(variable: Variable) -> bool:
    return variable.dtype.startswith("float")


def _is_movable(model: pm.Model, variable: Variable) -> bool:
    """A continuous variable, or whole numbers each of which lies on a scale of its own."""
    op = model.values_to_rvs[variable].owner.op
    is_ordered = not isinstance(op, pm.Categorical) and getattr(op, "ndim_supp", 0) == 0
    return _is_continuous(variable) or is_ordered


def _typed(values: np.ndarray, dtype: str) -> np.ndarray:
    """A whole number k stands for all values from k - 1/2 to k + 1/2."""
    if dtype.startswith("float"):
        return values.astype(dtype)
    return np.asarray(np.rint(np.nan_to_num(values).clip(-_LARGEST_WHOLE, _LARGEST_WHOLE))).astype(
        dtype
    )


def _given_names(model: pm.Model, given: Any) -> set[str]:
    given = list(given) if isinstance(given, list | tuple) else [given]
    if not given or not all(isinstance(variable, Variable) for variable in given):
        raise TypeError(
            f"vars={given!r} is not allowed: pass a list of model variables. Options, such "
            "as training=, are keywords."
        )
    return {variable.name for variable in get_value_vars_from_user_vars(given, model)}


def _split(model: pm.Model, given: Any, expensive: Any, keeps_results: bool) -> ModelSplit:
    """The solvers' results belong to a draw only if no other step moves what the term takes."""
    own = {variable.name for variable in model.value_vars if _is_movable(model, variable)}
    own &= own if given is None else _given_names(model, given)
    if keeps_results and (cut := cut_of(model, expensive)):
        split = ModelSplit(model, expensive, cut=cut)
        if split.inputs_of(split.arguments) <= own:
            return split
    return ModelSplit(model, expensive)


def _choose_variables(
    model: pm.Model, split: ModelSplit, given: Any, sizes: Mapping[str, int], has_gradients: bool
) -> list[Variable]:
    """Choose the variables to sample: the likelihood's inputs, and all continuous ones if few.

    Where even those are too many for one surrogate, a step that `has_gradients` keeps all.
    """
    needed = split.inputs_of(split.arguments)
    if given is not None:
        names = _given_names(model, given)
    else:
        names = needed | {v.name for v in split.variables if _is_continuous(v)}
        is_large = has_gradients and sum(sizes[name] for name in needed) > MOST_INPUTS
        if needed and sum(map(sizes.__getitem__, names)) > (
            MOST_PARAMETERS if is_large else MOST_INPUTS
        ):
            names = needed
    chosen = [variable for variable in split.variables if variable.name in names]
    if unordered := [variable.name for variable in chosen if not _is_movable(model, variable)]:
        raise ValueError(
            f"{unordered} are categories, or counts with a fixed sum, and the steps of pymc_ada "
            "move only continuous variables and whole numbers that have an order. Fit one model "
            "for each category and weigh them by ada.evidence, or sum the categories out of the "
            "likelihood. If they do have an order, declare a pm.DiscreteUniform, with a "
            "pm.Potential for their probabilities."
        )
    if not chosen:
        raise ValueError("The model has no continuous free variable to sample: add a prior.")
    for term in split.likelihood().terms:
        if term.noisy and (left := split.inputs_of_terms[term.name] - names):
            how = f"vars= leaves its inputs {sorted(left)} to another method"
            raise ValueError(wrong_step_message(term.name, how))
    return chosen


class Target:
    """A model as functions of one unconstrained vector: its `prior`, and its terms' `arguments`.

    Unless it `keeps_results`, a solver is just a part of the graph, as older files have it.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Any = None,
        expensive: Any = None,
        has_gradients: bool = False,
        keeps_results: bool = True,
    ) -> None:
        self.split = split = _split(model, variables, expensive, keeps_results)
        self._start = start = model.initial_point(random_seed=0)
        sizes = {name: value.size for name, value in start.items()}
        self.variables = _choose_variables(model, split, variables, sizes, has_gradients)
        self.others = [variable for variable in split.variables if variable not in self.variables]
        self.imputed = [
            variable for variable in model.value_vars if variable not in split.variables
        ]

        self._places = []
        self.labels: list[str] = []
        for variable in self.variables:
            name, shape = variable.name, start[variable.name].shape
            span = slice(len(self.labels), len(self.labels) + sizes[name])
            self._places.append((span, shape, variable.dtype))
            self.labels += [name + "".join(f"[{k}]" for k in index) for index in np.ndindex(shape)]
        self.centre = self.flatten(start)
        self._flat_context = np.zeros(sum(sizes[variable.name] for variable in self.others))
        self.set_context(start)

        free = [model.values_to_rvs[variable] for variable in split.variables]
        own = [model.values_to_rvs[variable] for variable in self.variables]
        solved = split.cut.dependents if split.cut else []
        self.prior_kind = prior_kind(model, bool(self.others), solved)
        if any(rv.name in solved for rv in free):  # To test it would cost calls.
            self.prior_kind = self.prior_kind or PriorKind.UNKNOWN
        self.misfit = Misfit(model, split.ordinary_observed)
        inputs = self.variables + self.others
        self._imputation = Imputation(split.cut, inputs) if split.cut and self.imputed else None
        self._arguments: Callable[..., Any] | None = None
        if len(split.arguments) > _MOST_COMPILED_ARGUMENTS:
            self._arguments = quick_function(inputs, lowered(split.arguments))
        elif split.arguments:
            self._arguments = compile_graph(inputs, split.arguments)
        layout = Layout(self.variables, self.others, self._arrays, self.centre, self._flat_context)
        self.prior = ModelPrior(model, split, layout, self.arguments, self._first_context)
        self.structure, self.foreign_inputs = self.prior.structure, self.prior.foreign_inputs
        self._natural_graphs = dict(zip((rv.name for rv in own), model.replace_rvs_by_values(own)))
        self._transformed = [(rv, model.rvs_to_transforms.get(rv)) for rv in own]

    @property
    def has_only_solvers(self) -> bool:
        """Whether a point and the solvers' results at it give the whole log posterior."""
        cut, is_alone = self.split.cut, len(self.split.likelihood().terms) == 1
        return bool(cut and cut.has_predictions and is_alone and not self.others)

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        flat = np.concatenate([np.ravel(point[v.name]) for v in self.variables]).astype(float)
        if len(flat) != len(self.labels):
            raise ValueError("The model's variables have changed in size: make a new step.")
        return flat

    def values(self, point: np.ndarray) -> list[np.ndarray]:
        return [_typed(point[span].reshape(shape), dtype) for span, shape, dtype in self._places]

    def flatten_others(self, point: Mapping[str, np.ndarray]) -> np.ndarray | None:
        return (
            np.concatenate([np.ravel(point[v.name]) for v in self.others]) if self.others else None
        )

    def unflatten_others(
        self, flat: np.ndarray, like: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        arrays = {variable.name: like[variable.name] for variable in self.others}
        parts = np.split(flat, np.cumsum([array.size for array in arrays.values()]))
        return {k: p.reshape(a.shape).astype(a.dtype) for (k, a), p in zip(arrays.items(), parts)}

    def set_context(self, point: Mapping[str, np.ndarray]) -> None:
        self._context = [np.array(point[v.name], dtype=v.dtype) for v in self.others]
        if self.others:
            self._flat_context[:] = self.flatten_others(point)

    def _arrays(self, point: np.ndarray) -> list[np.ndarray]:
        return self.values(point) + self._context

    @contextlib.contextmanager
    def _first_context(self) -> Iterator[None]:
        present = {variable.name: value for variable, value in zip(self.others, self._context)}
        if self.others:
            self.set_context(self._start)
        try:
            yield
        finally:
            if self.others:
                self.set_context(present)

    def point_of(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """Turn a vector into PyMC's dict of value variables."""
        return {v.name: x for v, x in zip(self.variables + self.others, self._arrays(point))}

    def impute(
        self, point: np.ndarray, solved: Solved, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Draws of the missing data. There are none if their parameters are invalid."""
        with contextlib.suppress(ValueError):
            if self._imputation and solved:
                return self._imputation([*self._arrays(point), *solved], rng)
        return {}

    def arguments(self, point: np.ndarray) -> Arguments:
        values = self._arguments(*self._arrays(point)) if self._arguments else []
        return self.split.by_term(values)

    @functools.cached_property
    def _natural(self) -> Any:
        graphs = lowered(list(map(without_dims, self._natural_graphs.values())))
        return quick_function(self.variables + self.others, graphs)

    @property
    def natural_names(self) -> list[str]:
        return list(self._natural_graphs)

    def natural(self, point: np.ndarray) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            values = self._natural(*self._arrays(point))
        return {name: np.asarray(value)[()] for name, value in zip(self._natural_graphs, values)}

    def flat_natural(self, point: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self.natural(point).values()), axis=None)

    @functools.cached_property
    def _unconstrained(self) -> Any:
        symbols = {rv: rv.type() for rv, _ in self._transformed}
        graphs = [t.forward(rv, *rv.owner.inputs) if t else rv for rv, t in self._transformed]
        graphs = [without_dims(graph.copy()) for graph in rebuild(graphs, symbols)]
        return quick_function(list(symbols.values()), lowered(graphs))

    def unconstrained(self, natural: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `natural`, if there are no others. NaN is outside a variable's bounds."""
        values = [np.asarray(natural[rv.name], rv.dtype) for rv, _ in self._transformed]
        with np.errstate(all="ignore"):
            return np.concatenate(self._unconstrained(*values), axis=None, dtype=float)

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{name}={value.tolist()}" for name, value in self.natural(point).items())

    def reset(self) -> None:
        """Return to the first context before a chain, and allow for pm.set_data."""
        self.set_context(self._start)
        self.prior.reset()
