"""Finding out why a stage gave NaN, by running its graph in NumPy on the particles at fault."""

import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pymc_ada.compiler.graph_tools import family_of, inlined_outputs, is_generator, op_name, perform
from pymc_ada.compiler.requirements import REQUIREMENTS
from pymc_ada.filtering.arrays import Layout
from pymc_ada.filtering.model_graphs import ModelGraphs, spans
from pymc_ada.filtering.numpy_ops import draw

_MOST_TRIES = 200  # The draws before the faulty one are made anew, so it may not recur at once.


class FaultFound(Exception):
    """Carries the graphs of a stage that made a NaN, its inputs, and the particles at fault."""


def watched(stage: Any, outputs: Sequence[Variable], state_rows: int) -> Any:
    """The stage, raising `FaultFound` when it leaves NaN in a particle that has weight."""

    def run(cloud: np.ndarray, stride: int, count: int, inputs: Any, streams: Any) -> None:
        before = cloud[:, :count].copy()
        stage(cloud, stride, count, inputs, streams)
        log_weights = cloud[-1, :count]
        broken = np.isnan(cloud[:state_rows, :count]).any(0) | np.isnan(log_weights)
        if (broken := broken & (log_weights != -np.inf)).any():
            raise FaultFound(outputs, inputs.copy(), before[:, broken])

    return run


def cause_of(graphs: ModelGraphs, layout: Layout, fault: FaultFound) -> str:
    """The draw or operation where the NaN begins; empty if it does not recur."""
    outputs, inputs, particles = fault.args
    rng = np.random.default_rng(0)
    previous = graphs.previous * layout.keeps_previous
    for particle in itertools.islice(itertools.cycle(particles.T), _MOST_TRIES):
        sources = (
            (graphs.inputs, inputs),
            (graphs.states, particle),
            (previous, particle[layout.carried_rows :]),
        )
        with np.errstate(all="ignore"):
            values = {
                symbol: source[span].reshape(symbol.type.shape).astype(symbol.dtype)
                for symbols, source in sources
                for symbol, span in spans(symbols)
            }
            results = _evaluate(outputs, values, rng)
        for result in results:
            if isinstance(result, _Invalid):
                return str(result)
    return ""


class _Invalid(str):
    """Stands for a value that is or holds NaN, and says where that began."""


def _evaluate(outputs: Sequence[Variable], values: dict[Variable, Any], rng: Any) -> list[Any]:
    def value_of(variable: Variable) -> Any:
        if is_generator(variable):
            return rng.spawn(1)[0]
        return variable.data if isinstance(variable, Constant) else values[variable]

    for node in toposort(outputs, blockers=list(values)):
        results = _apply(node, list(map(value_of, node.inputs)), rng)
        is_invalid = isinstance(results, _Invalid)
        values.update(zip(node.outputs, itertools.repeat(results) if is_invalid else results))
    return list(map(value_of, outputs))


def _apply(node: Apply, inputs: list[Any], rng: Any) -> list[Any] | _Invalid:
    op, name = node.op, op_name(node)
    if name == "Switch" and not isinstance(inputs[0], _Invalid):
        if np.all(inputs[0]) or not np.any(inputs[0]):  # The other branch may hold anything.
            inputs = [inputs[0], *[inputs[1 if np.all(inputs[0]) else 2]] * 2]
    is_draw = isinstance(op, RNGConsumerOp)
    for k, value in enumerate(inputs):
        if isinstance(value, _Invalid):
            if is_draw and not value.startswith("in "):
                return _Invalid(
                    f"in {_family(op)}, {_names(node).get(k, 'size')} is nan, because {value}"
                )
            return value
    try:
        if isinstance(op, RandomVariable):
            size = None if inputs[1] is None else tuple(inputs[1])
            results = [None, draw(op, rng, inputs[2:], size)]
        elif isinstance(op, OpFromGraph):
            symbols = [variable.type() for variable in node.inputs]
            results = _evaluate(inlined_outputs(node, symbols), dict(zip(symbols, inputs)), rng)
        else:
            results = perform(node, inputs)
    except (ValueError, IndexError, AssertionError, np.linalg.LinAlgError) as error:
        problem = str(error).splitlines()[0] if str(error) else type(error).__name__
        if not is_draw:
            return _Invalid(f"{name} failed: {problem}")
        if family_of(op) in REQUIREMENTS:
            return _Invalid(f"in {_family(op)}, {problem}")
        return _Invalid(f"in {_family(op)}, {_parameters(node, inputs)}: {problem}")
    if not any(map(_holds_nan, results)):
        return results
    if is_draw:
        return _Invalid(f"in {_family(op)}, {_parameters(node, inputs)}, which is not valid")
    return _Invalid(f"{name.lower()}({', '.join(map(_shown, inputs))}) is not a number")


def _holds_nan(value: Any) -> bool:
    if isinstance(value, _Invalid):
        return True
    is_float = isinstance(value, np.ndarray | np.floating) and value.dtype.kind == "f"
    return is_float and bool(np.isnan(value).any())


def _shown(value: Any) -> str:
    text = np.array2string(np.squeeze(value), separator=", ", precision=6, threshold=12)
    return " ".join(text.split()).removesuffix(".")


def _family(op: Any) -> str:
    name = family_of(op)
    return {"NegBinomial": "NegativeBinomial", "WeibullBeta": "Weibull"}.get(name, name)


def _names(node: Apply) -> dict[int, str]:
    """The names of a draw's parameters, by their place among its inputs."""
    op = node.op
    places = [k for k, v in enumerate(node.inputs) if any(v is p for p in op.dist_params(node))]
    names = list(REQUIREMENTS.get(family_of(op), ()))
    for method in ("rv_op", "rng_fn_scipy", "rng_fn", "__call__"):
        if len(names) < len(places) and hasattr(op, method):
            parameters = inspect.signature(getattr(op, method)).parameters.values()
            plain = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
            names = [name for name in plain if name not in ("rng", "size")]
    if len(names) < len(places):
        names = [f"parameter {number}" for number in range(1, len(places) + 1)]
    return dict(zip(places, names))


def _parameters(node: Apply, inputs: Sequence[Any]) -> str:
    return " and ".join(f"{name} is {_shown(inputs[k])}" for k, name in _names(node).items())
