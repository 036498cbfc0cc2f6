"""The terms of a likelihood that are graphs of the model itself."""

import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compat import repeatable_mode, without_speed_warnings
from pymc_ada.compiler.graph_tools import (
    draws_in,
    lowered,
    perform,
    quick_function,
    with_generator_inputs,
)
from pymc_ada.evaluation.likelihood import Estimate, Likelihood, Term
from pymc_ada.likelihoods.op import is_declared
from pymc_ada.likelihoods.solver import STOPPED_EARLY, FailedCallError, SolverOp
from pymc_ada.model.solvers import Block, Cut

_copying = threading.Lock()


def compile_graph(inputs: Sequence[Variable], outputs: Any) -> Any:
    """Compile a graph in which failed parameter checks give -inf.

    Arguments must be arrays of the right type.
    """
    with without_speed_warnings():
        function = pm.compile(
            list(inputs), outputs, mode=repeatable_mode(), on_unused_input="ignore"
        )
    function.trust_input = True
    return function


def classes_of(variable: Variable) -> tuple[type, ...]:
    return type(variable.owner.op).__mro__ if variable.owner else ()


def aligned(values: Sequence[Any]) -> list[Any]:
    """Align arrays in memory, as PyTensor requires.

    One from another process may lie at any byte.
    """
    return [np.require(x, requirements="A") if isinstance(x, np.ndarray) else x for x in values]


class _Reentrant:
    """Makes a PyTensor function safe on threads, by giving each thread that needs one a copy."""

    def __init__(self, function: Any) -> None:
        self._function, self._idle = function, [function]

    def __call__(self, *arguments: Any) -> Any:
        with _copying:
            function = self._idle.pop() if self._idle else self._function.copy()
        try:
            return function(*aligned(arguments))
        finally:
            self._idle.append(function)


def total_of(factors: Mapping[str, Variable]) -> Variable:
    return pt.add(np.float64(0), np.float64(0), *(factor.sum() for factor in factors.values()))


class GraphTerm(Term):
    """Ordinary observed variables and Potentials, as one compiled function."""

    def __init__(self, factors: Mapping[str, Variable], inputs: Sequence[Variable]) -> None:
        self.name, total = " + ".join(factors), total_of(factors)
        # A graph with draws in it, such as pm.Simulator's, takes its generators from us.
        generators, [graph] = with_generator_inputs([total])
        self._generators, self.noisy = len(generators), bool(generators)
        if any("Simulator" in kind.__name__ for v in draws_in([total]) for kind in classes_of(v)):
            self.is_simulator = True
            self.noise_remedy = "raise the Simulator's epsilon, or use fewer summary statistics"
        self._function = _Reentrant(compile_graph([*inputs, *generators], graph))

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        generators = rng.spawn(self._generators) if rng else []
        return Estimate(float(self._function(*arguments, *generators)))


Rows = Sequence[Sequence[Any]]  # The inputs of several calls.
Outcome = list[Any] | FailedCallError


def _solve(op: SolverOp, rows: Rows) -> list[Outcome]:
    return [x if isinstance(x, FailedCallError) else [x] for x in op.solve_each(rows)]


def _in_turn(call: Callable[..., list[Any]], rows: Rows) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for row in rows:
        try:
            outcomes.append(call(*row))
        except FailedCallError as failure:
            outcomes.append(failure)
    return outcomes


def _perform(node: Any, *inputs: Any) -> list[Any]:
    """Run an Op and copy its results, since it may fill the same array again."""
    results = perform(node, inputs)
    return [v.type.filter(np.array(x), allow_downcast=True) for v, x in zip(node.outputs, results)]


def _call_of(block: Block) -> Callable[[Rows], list[Outcome]]:
    if block.graph:
        return functools.partial(_in_turn, _Reentrant(compile_graph(*block.graph)))
    assert block.node is not None
    if block.is_declared:
        return functools.partial(_solve, block.node.op)
    bare = block.node.clone_with_new_inputs([variable.type() for variable in block.node.inputs])
    return functools.partial(_in_turn, functools.partial(_perform, bare))


class SolvedTerm(Term):
    """The term of a model with solvers: it calls them, and scores their results by the `factors`.

    Its estimates keep the results.
    """

    def __init__(
        self, cut: Cut, factors: Mapping[str, Variable], inputs: Sequence[Variable]
    ) -> None:
        self.name = " + ".join(factors)
        self._names = cut.names
        self._blocks = [(b.name, _call_of(b), len(b.inputs)) for b in cut.blocks]
        self._inputs: dict[int, _Reentrant] = {}  # By the first of the blocks that each serves.
        first, known = 0, list(inputs)
        while first < len(cut.blocks):
            waiting, ready = set(cut.results) - set(known), []
            for block in cut.blocks[first:]:
                if not waiting.isdisjoint(ancestors(block.inputs)):
                    break
                ready.append(block)
            graphs = lowered([graph for block in ready for graph in block.inputs])
            self._inputs[first] = _Reentrant(quick_function(known, graphs))
            first, known = first + len(ready), known + [v for b in ready for v in b.results]

        fed = [logp.owner for logp in factors.values() if is_declared(logp)]
        self._fed = Likelihood([node.op.declaration for node in fed])
        self.is_vectorized = any(
            block.node.op.function.is_batched
            for block in cut.blocks
            if block.node and block.is_declared
        )
        self._counts = [len(node.inputs) for node in fed]
        total = total_of({name: logp for name, logp in factors.items() if not is_declared(logp)})
        outputs = [total, *(variable for node in fed for variable in node.inputs)]
        self._head = _Reentrant(compile_graph(known, outputs))

    def solve(self, arguments: Sequence[Any]) -> list[Any]:
        """Call the solvers at one point and return their results, or raise `FailedCallError`."""
        if isinstance(outcome := self._solve_each([arguments])[0], FailedCallError):
            raise outcome
        return outcome

    def _solve_each(self, rows: Rows) -> list[Outcome]:
        """Call each solver on all rows at once. A row ends at its first failure."""
        results: dict[int, list[Any]] = {k: [] for k in range(len(rows))}
        failures: dict[int, Outcome] = {}
        for number, (name, call, count) in enumerate(self._blocks):
            if function := self._inputs.get(number):
                with np.errstate(all="ignore"):
                    inputs = {k: iter(function(*rows[k], *own)) for k, own in results.items()}
            own = [[next(inputs[k]) for _ in range(count)] for k in results]
            for k, outcome in zip(list(results), call(own) if own else ()):
                if isinstance(outcome, FailedCallError):
                    failures[k] = FailedCallError(f"Solver {name!r}: {outcome}", outcome.partial)
                    del results[k]
                else:
                    results[k] += aligned(outcome)
        return [results[k] if k in results else failures[k] for k in range(len(rows))]

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        return self.each([arguments], [rng])[0]

    def each(self, rows: Rows, rngs: Sequence[Any]) -> list[Estimate]:
        return [
            Estimate(math.nan, str(x)) if isinstance(x, FailedCallError) else self.scored(row, x)
            for row, x in zip(rows, self._solve_each(rows))
        ]

    def scored(self, arguments: Sequence[Any], results: Sequence[Any]) -> Estimate:
        """Compute the log-likelihood from the solvers' results, without calling any."""
        try:
            total, *rest = self._head(*arguments, *results)
        except (ValueError, AssertionError, IndexError) as error:
            shapes = ", ".join(f"{k!r} of shape {x.shape}" for k, x in zip(self._names, results))
            raise ValueError(
                f"{self.name!r} could not be computed from the results {shapes}. Check that their "
                f"shapes fit the data. {STOPPED_EARLY} PyTensor says: {str(error).splitlines()[0]}"
            ) from error
        estimate, fed = Estimate(float(total)), iter(rest)
        if self._counts and math.isfinite(total):
            own = self._fed([[next(fed) for _ in range(count)] for count in self._counts], ())
            estimate = own._replace(value=own.value + estimate.value, terms=())
        return estimate._replace(solved=tuple(results))


class Imputation:
    """Draws the missing data of a cut model, by the names of their value variables."""

    def __init__(self, cut: Cut, inputs: Sequence[Variable]) -> None:
        self._names = [variable.name for variable in cut.draws]
        self._generators, graphs = with_generator_inputs(lowered(list(cut.draws.values())))
        self._function = quick_function([*inputs, *cut.results, *self._generators], graphs)

    def __call__(self, inputs: Sequence[Any], rng: np.random.Generator) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            values = self._function(*aligned(inputs), *rng.spawn(len(self._generators)))
        return dict(zip(self._names, map(np.array, values)))
