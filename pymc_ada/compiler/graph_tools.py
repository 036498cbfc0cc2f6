"""Small utilities on PyTensor graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

# Runs through NumPy: nothing to compile, and no C compiler needed.
NUMPY_MODE = Mode(linker="py", optimizer="fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt"
)
_UNOPTIMISED = Mode(linker="py", optimizer="fast_compile")

Rewrite = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def rebuild(
    outputs: Sequence[Variable], given: dict[Variable, Variable], rewrite: Rewrite | None = None
) -> list[Variable]:
    """Copy a graph with `given` substituted, keeping every node that they do not reach.

    `rewrite(node, new_inputs)` may return other outputs for a node.
    """
    new = dict(given)
    for node in toposort(outputs, blockers=list(given)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        results = rewrite(node, inputs) if rewrite else None
        if results is None and any(a is not b for a, b in zip(inputs, node.inputs)):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or ()):
            new.setdefault(old, result)
    return [new.get(output, output) for output in outputs]


def quick_function(inputs: Sequence[Variable], outputs: Any) -> Any:
    """A function that is quick to build, for graphs that run only a few times."""
    return pytensor.function(list(inputs), outputs, mode=_UNOPTIMISED, on_unused_input="ignore")
