"""Splitting a model's log-density into a cheap part and an expensive one."""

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

from pymc_ada.compiler.graph_tools import (
    current_value,
    is_generator,
    op_name,
    rebuild,
    without_dims,
)
from pymc_ada.evaluation.data_identity import DataIdentity, digest
from pymc_ada.evaluation.likelihood import Arguments, Likelihood, Term
from pymc_ada.likelihoods.op import is_declared
from pymc_ada.likelihoods.state_space_rv import StateSpaceRV
from pymc_ada.model.graph_terms import GraphTerm, SolvedTerm, classes_of, total_of
from pymc_ada.model.solvers import Cut, dependents, factors_of, find_solvers, named_in
from pymc_ada.surrogates.term_inputs import MOST_INPUTS


def _is_random(graphs: Sequence[Variable]) -> bool:
    """Whether draws decide their values. The shape of a draw is not random."""
    shapes = [v for v in ancestors(graphs) if op_name(v.owner) == "Shape"]
    return any(map(is_generator, ancestors(graphs, blockers=shapes)))


def _check_randomness(factors: Mapping[str, Variable]) -> None:
    for name, logp in factors.items():
        if any("Minibatch" in kind.__name__ for v in ancestors([logp]) for kind in classes_of(v)):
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


def _natural_factors(model: pm.Model) -> tuple[list[Variable], list[Variable]]:
    values = {rv: rv.type(rv.name) for rv in model.free_RVs}
    inputs = list(values.values())
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    logps = conditional_logp(values, warn_rvs=False) if values else {}
    return inputs, [logps[value] for value in values.values()] + rebuild(model.potentials, values)


def _size_of(model: pm.Model) -> int:
    return sum(int(np.prod([n or 1 for n in value.type.shape])) for value in model.value_vars)


def cut_of(model: pm.Model, expensive: Any) -> Cut | None:
    """Cut the model at its solvers. None if it has none, or if their results feed a random term."""
    named, observed = named_in(model, expensive)[1], [v.owner.op for v in model.observed_RVs]
    has_terms = any(map(is_declared, model.potentials))
    has_terms |= any(isinstance(op, StateSpaceRV) for op in observed)
    # In a hierarchy of declared terms an Op prepares their arguments, and must not join them.
    recognises = not has_terms or _size_of(model) <= MOST_INPUTS
    if not (solvers := find_solvers(model, named, recognises)):
        return None
    cut = Cut(model, solvers, named)
    graphs = [*(logp for logp in cut.logps.values() if cut.reaches([logp])), *cut.inputs]
    inner = [v.owner.op.declaration for v in ancestors(graphs) if is_declared(v)]
    if any(term.noisy or not isinstance(term, Term) for term in inner):
        return None
    ordinary = [logp for logp in cut.logps.values() if not is_declared(logp)]
    return None if _is_random(graphs + ordinary) else cut


class ModelSplit:
    """A model's log-density, split into a cheap graph and expensive terms.

    Its graphs are in `variables`: the value variables or, if `natural`, untransformed ones.
    `cheap` is the log-density without the expensive terms, and `arguments` holds,
    flattened, what those terms take. With a `cut`, the last term calls the solvers, and `head` is
    its value in terms of their results.
    """

    def __init__(
        self, model: pm.Model, expensive: Any = None, natural: bool = False, cut: Cut | None = None
    ) -> None:
        (names, named), self.cut = named_in(model, expensive), cut
        if natural:
            self.variables, logps = _natural_factors(model)
        else:
            self.variables = [v for v in model.value_vars if not cut or v not in cut.draws]
            logps = [] if cut else model.logp(sum=False)
        factors = {v.name: without_dims(logp) for v, logp in zip(factors_of(model), logps)}
        factors = cut.logps if cut else factors
        _check_randomness(factors)
        solved = cut.dependents if cut else dependents(model, find_solvers(model, named, False))
        solved = [name for name in solved if cut or model[name] not in model.free_RVs]
        declared = {name: logp for name, logp in factors.items() if is_declared(logp)}
        ordinary = _ordinary_terms(model, factors, declared, names, solved)
        if cut:
            ordinary = {k: v for k, v in factors.items() if k in ordinary or k in solved}
            declared = {name: logp for name, logp in declared.items() if name not in ordinary}
        cheap = [logp.sum() for name, logp in factors.items() if name not in declared | ordinary]
        self.cheap = pt.add(np.float64(0), *cheap) if cheap else pt.constant(np.float64(0))

        self._nodes = [logp.owner for logp in declared.values()]
        groups = [[v for v in node.inputs if self.inputs_of([v])] for node in self._nodes]
        self.inputs_of_terms = {name: self.inputs_of([logp]) for name, logp in declared.items()}
        graphs = [*ordinary.values(), *(cut.inputs if cut else ())]
        self._graph_terms: list[Term] = []
        self.solved_term: SolvedTerm | None = None
        if ordinary:
            needs = self.inputs_of(graphs)
            groups.append([variable for variable in self.variables if variable.name in needs])
            self.solved_term = SolvedTerm(cut, ordinary, groups[-1]) if cut else None
            self._graph_terms.append(self.solved_term or GraphTerm(ordinary, groups[-1]))
            fed = [name for name, logp in ordinary.items() if is_declared(logp)]
            self.inputs_of_terms |= dict.fromkeys([self._graph_terms[0].name, *fed], needs)
        self.head = total_of(ordinary) if cut else None
        self.arguments = [variable for variables in groups for variable in variables]
        self._ends = np.cumsum([0, *map(len, groups)]).tolist()
        self.data = [
            v
            for v in ancestors([*declared.values(), *graphs])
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
        """Return a digest and a sketch of the data in the expensive part."""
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
        """Say whether the terms are the stored ones, or None if they cannot be compared."""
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
    model: pm.Model,
    factors: dict[str, Variable],
    declared: dict[str, Variable],
    named: Sequence[str],
    solved: Sequence[str],
) -> dict[str, Variable]:
    """The expensive factors other than StateSpace and BlackBox."""
    default = [] if declared else [v.name for v in model.observed_RVs + model.potentials]
    names = [*(named or default), *solved]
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
