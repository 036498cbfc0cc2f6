"""Finding a model's solvers, and cutting its graph at their results."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import pymc as pm
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.c.op import COp
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ada.compiler.graph_tools import (
    INDEXING,
    is_float,
    is_tensor,
    op_name,
    rebuild,
    rebuild_and_record,
    without_dims,
)
from pymc_ada.likelihoods.solver import SolverOp

_LIBRARIES = ("pytensor", "pymc", "pymc_ada", "pymc_extras")
_LINEAR = {"ViewOp", "Sum", "Add", "Sub", "Neg", "Identity", "Cast", "DimShuffle", "Reshape"}
_LINEAR |= {"SpecifyShape", "MakeVector", "Join", "Shape", *INDEXING}


def is_python_only(op: Op) -> bool:
    if isinstance(op, FromFunctionOp) or type(op).__module__.startswith("pymc.ode."):
        return True
    is_foreign = type(op).__module__.partition(".")[0] not in _LIBRARIES
    has_kernel = numba_funcify.dispatch(type(op)) is not numba_funcify.dispatch(object)
    return is_foreign and not has_kernel and not isinstance(op, COp | HasInnerGraph | RNGConsumerOp)


def factors_of(model: pm.Model) -> list[Variable]:
    if len(unique := list(dict.fromkeys(model.observed_RVs))) < len(model.observed_RVs):
        # PyMC 5.28's sample_posterior_predictive lists the observed variables twice.
        list.__setitem__(model.observed_RVs, slice(None), unique)
    return model.free_RVs + model.observed_RVs + model.potentials


def _roots(model: pm.Model, factor: Variable) -> Sequence[Variable]:
    return factor.owner.inputs if factor in model.basic_RVs else [factor]


def named_in(model: pm.Model, expensive: Any) -> tuple[list[str], list[Variable]]:
    """The observed variables and Potentials in `expensive`, and its other tensors."""
    if expensive is None:
        return [], []
    terms = model.observed_RVs + model.potentials
    listed = [expensive] if isinstance(expensive, str | Variable) else list(expensive)
    by_name = {variable.name: variable for variable in terms + model.deterministics}
    found = [by_name.get(getattr(item, "name", item), item) for item in listed]
    reached = set(ancestors(factors_of(model))) - set(model.free_RVs)
    if not found or not all(isinstance(v, Variable) and v.owner and v in reached for v in found):
        shown = [getattr(item, "name", None) or item for item in listed]
        raise ValueError(
            f"expensive={shown!r} is not allowed: name observed variables or Potentials of the "
            "model, or pass a Deterministic or a tensor that they depend on. The names are "
            f"{[name for name, variable in by_name.items() if variable in reached]}."
        )
    return [v.name for v in found if v in terms], [v for v in found if v not in terms]


def find_solvers(model: pm.Model, named: Sequence[Variable], recognises: bool) -> list[Apply]:
    """List the solvers in the order of their calls.

    If it `recognises` them, Ops that only Python can run count too.
    """
    owners, varying, found = {variable.owner for variable in named}, set(model.free_RVs), []
    outermost = set(ancestors(factors_of(model), blockers=named))
    for node in toposort(factors_of(model)):
        if varying.isdisjoint(node.inputs):
            continue
        varying.update(node.outputs)
        is_solver = isinstance(node.op, SolverOp) or (recognises and is_python_only(node.op))
        if node in owners or (is_solver and not outermost.isdisjoint(node.outputs)):
            found.append(node)
    return found


def dependents(model: pm.Model, solvers: Iterable[Apply]) -> list[str]:
    """The factors that cannot be computed without one of them."""
    results, variables = {v for node in solvers for v in node.outputs}, set(model.basic_RVs)
    return [
        factor.name
        for factor in (factors_of(model) if results else ())
        if not results.isdisjoint(ancestors(_roots(model, factor), blockers=variables))
    ]


def _imputed(model: pm.Model, names: Collection[str]) -> list[Variable]:
    """Missing data on which nothing depends. They integrate out, and can be drawn afterwards."""
    inputs = [v for factor in factors_of(model) for v in _roots(model, factor)]
    parents, observed = set(ancestors(inputs)), {v.name: v for v in model.observed_RVs}
    return [
        variable
        for variable in model.free_RVs
        if variable.name in names
        and (known := observed.get(variable.name.removesuffix("_unobserved") + "_observed"))
        is not None
        and known.owner is not variable.owner
        and variable not in parents
    ]


def _is_linear(graph: Variable, results: Collection[Variable]) -> bool:
    """Whether it is plainly so in `results`, as when they are log-likelihoods themselves."""
    varying = set(results)
    for node in toposort([graph], blockers=results):
        if count := sum(variable in varying for variable in node.inputs):
            is_scaling = count == 1 and (
                op_name(node) == "Mul" or (op_name(node) == "TrueDiv" and node.inputs[0] in varying)
            )
            if op_name(node) not in _LINEAR and not is_scaling:
                return False
            varying.update(node.outputs)
    return True


def _repeats(solvers: Sequence[Apply], named: Collection[Variable]) -> dict[Apply, Apply]:
    """Map each call that the model writes again to the first one, as PyTensor would merge them."""
    firsts: dict[Op, list[Apply]] = {}
    found = {}
    for node in (node for node in solvers if set(named).isdisjoint(node.outputs)):
        own = firsts.setdefault(node.op, [])
        if same := next((x for x in own if equal_computations(x.inputs, node.inputs)), None):
            found[node] = same
        else:
            own.append(node)
    return found


class Block(NamedTuple):
    """One call of a solver."""

    name: str
    node: Apply | None  # Its Op is the solver. A tensor in `expensive` has a graph instead.
    graph: tuple[list[Variable], list[Variable]] | None  # Its inputs and its outputs.
    inputs: list[Variable]  # In the value variables, and in earlier blocks' results.
    results: list[Variable]  # They stand for its outputs in all other graphs.

    @property
    def is_declared(self) -> bool:
        return self.node is not None and isinstance(self.node.op, SolverOp)


class Cut:
    """A model whose solvers' results are inputs of its graphs, beside the value variables.

    `logps` are by name, and leave out the `imputed` variables. `recorded` holds the graphs of the
    variables in a trace that depend on a solver.
    """

    def __init__(
        self, model: pm.Model, solvers: Sequence[Apply], named: Sequence[Variable]
    ) -> None:
        self.dependents = dependents(model, solvers)
        self.imputed = _imputed(model, self.dependents)
        ops = {node.op for node in solvers if set(named).isdisjoint(node.outputs)}
        later = [x for x in toposort(model.deterministics) if x.op in ops and x not in solvers]
        repeats = _repeats([*solvers, *later], named)
        repeats = {node: first for node, first in repeats.items() if first in solvers}
        solvers = [node for node in solvers if node not in repeats]
        is_named = [not set(named).isdisjoint(node.outputs) for node in solvers]
        outputs = [
            [v for v in node.outputs if v in named or not by_name]
            for node, by_name in zip(solvers, is_named)
        ]
        self._copies = {variable: variable.type() for own in outputs for variable in own}
        self.results = list(self._copies.values())
        for node, first in repeats.items():
            self._copies |= {v: self._copies[same] for v, same in zip(node.outputs, first.outputs)}
        variables = self._cut(model.basic_RVs)
        self._values = {new: model.rvs_to_values[v] for new, v in zip(variables, model.basic_RVs)}
        self._transforms = {
            new: model.rvs_to_transforms.get(v) for new, v in zip(variables, model.basic_RVs)
        }
        self.blocks = [self._block(model, *row) for row in zip(solvers, outputs, is_named)]
        self.names = [block.name for block in self.blocks for _ in block.results]
        self.inputs = [graph for block in self.blocks for graph in block.inputs]
        logps = transformed_conditional_logp(
            variables, rvs_to_values=self._values, rvs_to_transforms=self._transforms
        )
        pairs = zip(factors_of(model), [*logps, *self._of_values(model.potentials)])
        self.logps = {v.name: without_dims(logp) for v, logp in pairs if v not in self.imputed}
        pairs = zip(model.unobserved_RVs, self._of_values(model.unobserved_RVs))
        self.recorded = {v.name: graph for v, graph in pairs if self.reaches([graph])}
        self.draws = {model.rvs_to_values[v]: self._draw(v) for v in self.imputed}
        potentials = [self.logps[potential.name] for potential in model.potentials]
        self.has_predictions = all(is_tensor(v) and is_float(v) for v in self.results) and not any(
            self.reaches([graph]) and _is_linear(graph, self.results) for graph in potentials
        )
        del self._copies, self._values, self._transforms  # A step is pickled with its cut.

    def reaches(self, graphs: Sequence[Variable]) -> bool:
        return not set(self.results).isdisjoint(ancestors(graphs))

    def _cut(self, graphs: Sequence[Variable]) -> list[Variable]:
        return rebuild_and_record(graphs, self._copies)

    def _of_values(self, graphs: Sequence[Variable], but: Variable | None = None) -> list[Variable]:
        values = {
            variable: value for variable, value in self._values.items() if variable is not but
        }
        return list(
            replace_rvs_by_values(
                self._cut(graphs), rvs_to_values=values, rvs_to_transforms=self._transforms
            )
            if graphs
            else ()
        )

    def _draw(self, variable: Variable) -> Variable:
        """Return a graph that draws a variable's value variable, given all the others."""
        [new] = self._cut([variable])
        transform = self._transforms[new]
        return self._of_values(
            [transform.forward(new, *new.owner.inputs) if transform else new], new
        )[0]

    def _block(
        self, model: pm.Model, node: Apply, outputs: list[Variable], is_named: bool
    ) -> Block:
        results = [self._copies[variable] for variable in outputs]
        if not is_named:
            name = getattr(getattr(node.op, "function", None), "name", None) or str(node.op)
            return Block(name, node, None, self._of_values(node.inputs), results)
        known = {*model.basic_RVs, *(v for v, new in self._copies.items() if new in self.results)}
        inputs = [v for v in ancestors(node.inputs, blockers=known) if v in known]
        symbols = {variable: variable.type() for variable in inputs}
        graph = list(symbols.values()), rebuild(outputs, symbols)
        return Block(outputs[0].name or str(node.op), None, graph, self._of_values(inputs), results)

    def sources(self, block: Block, variables: Collection[Variable]) -> list[Variable]:
        """Cheap graphs of the value `variables` that determine its results."""
        found: list[Variable] = []
        for graph in block.inputs:
            reached = set(ancestors([graph]))
            earlier = [other for other in self.blocks if not reached.isdisjoint(other.results)]
            own = [variable for variable in variables if variable in reached]
            found += own if earlier or not is_tensor(without_dims(graph)) else [graph] * bool(own)
            found += [source for other in earlier for source in self.sources(other, variables)]
        return list(dict.fromkeys(found))
