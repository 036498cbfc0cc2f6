"""Splitting a model's log-density into a cheap part and an expensive one."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compat import without_speed_warnings
from pymc_ada.compiler.graph_tools import (
    current_value,
    draws_in,
    is_generator,
    op_name,
    rebuild,
    without_dims,
)
from pymc_ada.evaluation.data_identity import DataIdentity, digest
from pymc_ada.evaluation.likelihood import Arguments, Estimate, Likelihood, Term
from pymc_ada.likelihoods.op import is_declared


def compile_graph(inputs: Sequence[Variable], outputs: Any) -> Any:
    """Failed parameter checks give -inf. Arguments must be arrays of the right type."""
    with without_speed_warnings():
        function = pm.compile(list(inputs), outputs, on_unused_input="ignore")
    function.trust_input = True
    return function


def _classes(variable: Variable) -> tuple[type, ...]:
    return type(variable.owner.op).__mro__ if variable.owner else ()


def _is_random(graphs: Sequence[Variable]) -> bool:
    """Whether draws decide their values. The shape of a draw is not random."""
    shapes = [v for v in ancestors(graphs) if op_name(v.owner) == "Shape"]
    return any(map(is_generator, ancestors(graphs, blockers=shapes)))


def _check_randomness(factors: Mapping[str, Variable]) -> None:
    for name, logp in factors.items():
        if any("Minibatch" in kind.__name__ for v in ancestors([logp]) for kind in _classes(v)):
            raise ValueError(
                f"{name!r} uses pm.Minibatch. A subsample estimates the log-likelihood without "
                "bias but not the likelihood, so no step of pymc_ada would give the posterior. "
                "Pass all the data, without total_size=."
            )
        if is_declared(logp) and _is_random(logp.owner.inputs):
            raise ValueError(
                f"A parameter of {name!r} is a random draw that is not a variable of the model. "
                "Make it one, as pm.Normal('name', ...) does, or draw it inside the function, "
                "from a parameter named `rng`."
            )


class _GraphTerm(Term):
    """Ordinary observed variables and Potentials, as one compiled function."""

    def __init__(self, factors: Mapping[str, Variable], inputs: Sequence[Variable]) -> None:
        self.name = " + ".join(factors)
        total = pt.add(0.0, *(factor.sum() for factor in factors.values()))
        # A graph with draws in it, such as pm.Simulator's, takes its generators from us.
        roots = [v for v in ancestors([total]) if v.owner is None]
        generators = {v: v.type() for v in roots if is_generator(v)}
        self._generators = len(generators)
        self.noisy = bool(generators)
        if any("Simulator" in kind.__name__ for v in draws_in([total]) for kind in _classes(v)):
            self.noise_remedy = "raise the Simulator's epsilon, or use fewer summary statistics"
        self._function = compile_graph(
            [*inputs, *generators.values()], *rebuild([total], generators)
        )
        self._idle = [self._function]

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        generators = rng.spawn(self._generators) if rng else []
        # A PyTensor function is not re-entrant, so each thread that needs one gets a copy.
        with _copying:
            function = self._idle.pop() if self._idle else self._function.copy()
        try:
            return Estimate(float(function(*arguments, *generators)))
        finally:
            self._idle.append(function)


_copying = threading.Lock()


def _natural_factors(model: pm.Model) -> tuple[list[Variable], list[Variable]]:
    values = {rv: rv.type(rv.name) for rv in model.free_RVs}
    inputs = list(values.values())
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    logps = conditional_logp(values, warn_rvs=False) if values else {}
    return inputs, [logps[value] for value in values.values()] + rebuild(model.potentials, values)


def _named_terms(model: pm.Model, expensive: Any) -> list[str]:
    choices = [variable.name for variable in model.observed_RVs + model.potentials]
    listed = [expensive] if isinstance(expensive, str | Variable) else list(expensive)
    names = [item if isinstance(item, str) else getattr(item, "name", item) for item in listed]
    if not names or any(name not in choices for name in names):
        raise ValueError(
            f"expensive={names!r} is not allowed: name observed variables or Potentials of the "
            f"model, from {choices}."
        )
    return names


class ModelSplit:
    """Graphs in `variables`: the value variables or, if `natural`, untransformed ones.

    `cheap` is the log-density without the expensive terms, and `arguments` holds,
    flattened, what those terms take.
    """

    def __init__(self, model: pm.Model, expensive: Any = None, natural: bool = False) -> None:
        owners = model.free_RVs + model.observed_RVs + model.potentials
        if len(set(owners)) < len(owners):
            # PyMC 5.28's sample_posterior_predictive lists the observed variables twice.
            unique = list(dict.fromkeys(model.observed_RVs))
            list.__setitem__(model.observed_RVs, slice(None), unique)
            owners = model.free_RVs + model.observed_RVs + model.potentials
        if natural:
            self.variables, logps = _natural_factors(model)
        else:
            self.variables, logps = list(model.value_vars), model.logp(sum=False)
        factors = {owner.name: without_dims(logp) for owner, logp in zip(owners, logps)}
        _check_randomness(factors)
        declared = {name: logp for name, logp in factors.items() if is_declared(logp)}
        ordinary = _ordinary_terms(model, factors, declared, expensive)
        cheap = [logp.sum() for name, logp in factors.items() if name not in declared | ordinary]
        self.cheap = pt.add(np.float64(0), *cheap) if cheap else pt.constant(np.float64(0))

        self._nodes = [logp.owner for logp in declared.values()]
        groups = [[v for v in node.inputs if self.inputs_of([v])] for node in self._nodes]
        self.inputs_of_terms = {name: self.inputs_of([logp]) for name, logp in declared.items()}
        self._graph_terms = []
        if ordinary:
            needs = self.inputs_of(list(ordinary.values()))
            groups.append([variable for variable in self.variables if variable.name in needs])
            self._graph_terms.append(_GraphTerm(ordinary, groups[-1]))
            self.inputs_of_terms[self._graph_terms[0].name] = needs
        self.arguments = [variable for variables in groups for variable in variables]
        self._ends = np.cumsum([0, *map(len, groups)]).tolist()
        self.data = [
            v
            for v in ancestors([*declared.values(), *ordinary.values()])
            if isinstance(v, SharedVariable) and hasattr(v.type, "dtype")
        ]
        self.ordinary_observed = [rv for rv in model.observed_RVs if rv.name in ordinary]
        self._ordinary_data = [model.rvs_to_values[rv] for rv in self.ordinary_observed]
        reached = set(
            ancestors([*self.arguments, *(node.inputs[0] for node in self._nodes if node.inputs)])
        )
        self._argument_data = [data for data in self.data if data in reached]
        self._names = {"chain", "draw", *model.named_vars, *model.dim_lengths}
        self._names |= {variable.name for variable in model.value_vars}
        self._bound: tuple[list[Any], Likelihood] | None = None

    def inputs_of(self, graphs: Sequence[Variable]) -> set[str]:
        return {variable.name for variable in set(ancestors(graphs)).intersection(self.variables)}

    def by_term(self, values: Sequence[Any]) -> Arguments:
        return [values[start:stop] for start, stop in zip(self._ends, self._ends[1:])]

    def data_identity(self) -> DataIdentity:
        """Of the data in the expensive part."""
        terms, ordinary = self.likelihood().terms, list(map(current_value, self._ordinary_data))
        digested = [array for term in terms for array in term.digested or term.data]
        sketched = [array for term in terms for array in term.data]
        return DataIdentity.of(digested + ordinary, sketched + ordinary)

    @property
    def hides_data(self) -> bool:
        """Whether a term may depend on data that `data_identity` does not see."""
        return bool(self._argument_data) or not all(t.definition for t in self.likelihood().terms)

    def definitions(self) -> dict[str, Any] | None:
        """What tells these terms from any others, if all can be seen into."""
        terms = self.likelihood().terms
        if not all(term.definition for term in terms):
            return None
        return {
            "libraries": f"{pm.__version__} {pytensor.__version__}",
            "terms": [term.definition for term in terms],
            "data": digest([current_value(data) for data in self._argument_data]),
        }

    def has_definitions(self, stored: dict[str, Any] | None) -> bool | None:
        """None if they cannot be compared."""
        own = self.definitions()
        return own == stored if own and stored and own["libraries"] == stored["libraries"] else None

    def likelihood(self) -> Likelihood:
        """The expensive part, bound to the data that the model holds now."""
        data = [variable.get_value(borrow=True) for variable in self.data]
        if self._bound is None or any(a is not b for a, b in zip(data, self._bound[0])):
            terms = [
                node.op.declaration.bind(
                    [None if self.inputs_of([v]) else current_value(v) for v in node.inputs]
                )
                for node in self._nodes
            ]
            self._bound = data, Likelihood(terms + self._graph_terms, self._names)
        return self._bound[1]


def _ordinary_terms(
    model: pm.Model, factors: dict[str, Variable], declared: dict[str, Variable], expensive: Any
) -> dict[str, Variable]:
    """The expensive factors other than StateSpace and BlackBox."""
    if expensive is not None:
        names = _named_terms(model, expensive)
    else:
        names = [] if declared else [v.name for v in model.observed_RVs + model.potentials]
    # A random term is an estimate, which a step must keep, and not compute anew like a prior.
    names += [name for name, logp in factors.items() if _is_random([logp])]
    for name, logp in factors.items():
        for inner in filter(
            is_declared, ancestors(logp.owner.inputs if name in declared else [logp])
        ):
            if inner.owner.op.declaration.noisy:
                raise ValueError(
                    f"{name!r} uses the value of the noisy likelihood "
                    f"{inner.owner.op.declaration.name!r}, and a function of an unbiased estimate "
                    "is biased. Use that likelihood only as a term of its own."
                )
            names.append(name)
    if not names and not declared:
        raise ValueError(
            "The model has no likelihood to sample: add an observed variable, a Potential, "
            "an ada.StateSpace or an ada.BlackBox."
        )
    return {name: logp for name, logp in factors.items() if name in names and name not in declared}
