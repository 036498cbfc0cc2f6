"""A model's functions as vectorised PyTensor functions, for graphs with no compiled form."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pymc_ada.compiler.expressions import UnsupportedError, as_unsupported
from pymc_ada.compiler.graph_tools import (
    NUMPY_MODE,
    fold_static_shape,
    inlined_outputs,
    is_generator,
    op_name,
    rebuild,
)
from pymc_ada.compiler.stage_kernels import StageKernels, as_function
from pymc_ada.compiler.translate import MOST_PRODUCTS, Translator
from pymc_ada.filtering.arrays import FALLBACK_STREAM, MIXED_STREAM, Stages
from pymc_ada.filtering.compiled_stages import plain_stage, plan_rows
from pymc_ada.filtering.model_graphs import ModelGraphs, size_of, spans
from pymc_ada.filtering.numpy_ops import Draws, hide_arithmetic

_INVALID_PARAMETERS = (ValueError, IndexError, AssertionError, np.linalg.LinAlgError)


def _one_draw_per_particle(output: Variable, marker: Variable) -> Variable:
    """Make every draw depend on `marker`, so that even one with constant parameters is batched."""

    def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        if isinstance(node.op, OpFromGraph) and isinstance(node.op, RNGConsumerOp):
            return rebuild(inlined_outputs(node, inputs), {v: v for v in inputs}, rewrite)
        if isinstance(node.op, RandomVariable):
            return Draws.of(node, inputs, marker)
        return fold_static_shape(node, inputs)

    return rebuild([output], {}, rewrite)[0]


def _joins_batched_alike(output: Variable, symbols: Sequence[Variable]) -> Variable:
    """PyTensor loops over the particles to join what differs between them with what does not.

    The last of `symbols` is the marker.
    """
    batched = set(symbols)
    for node in toposort([output]):
        if not batched.isdisjoint(node.inputs):
            batched.update(node.outputs)

    def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        if op_name(node) != "Join" or node.outputs[0] not in batched:
            return None
        pairs = zip(node.inputs, inputs)
        alike = [
            new if old in batched or not new.ndim else pt.second(symbols[-1], new)
            for old, new in pairs
        ]
        return node.op.make_node(*alike).outputs

    return rebuild([output], {}, rewrite)[0]


class _Stage:
    """Evaluates `outputs` for all particles and writes them to rows of the cloud."""

    def __init__(
        self, graphs: ModelGraphs, outputs: Sequence[Variable], first_row: int, weighs: bool
    ) -> None:
        self._inputs = list(spans(graphs.inputs))
        keeps_previous = plan_rows(graphs)[0].keeps_previous
        self._rows = list(spans(graphs.states + graphs.previous * keeps_previous))
        self._first_row, self._weighs = first_row, weighs
        self._marker = pt.bscalar()
        values = pt.concatenate([output.astype("float64").ravel() for output in outputs])
        self._values = _one_draw_per_particle(values, self._marker)
        self._width = size_of(outputs)
        self._lock = threading.Lock()  # A PyTensor function is not re-entrant.

    def _function(self, inputs: list[Variable], output: Variable) -> Any:
        roots = [v for v in ancestors([output]) if v.owner is None and is_generator(v)]
        generators = {root: root.type() for root in roots}
        [output] = rebuild([output], generators, hide_arithmetic)
        inputs = [symbol for symbol, _ in self._inputs] + inputs + list(generators.values())
        function = pytensor.function(inputs, output, mode=NUMPY_MODE, on_unused_input="ignore")
        return lambda rng, *values: function(*values, *rng.spawn(len(generators)))

    @functools.cached_property
    def _for_all(self) -> Any:
        users = [v.owner for v in ancestors([self._values]) if v.owner]
        if any(any(map(is_generator, n.inputs)) and not isinstance(n.op, Draws) for n in users):
            return None  # Such as the loop of a rejection sampler.
        symbols = [symbol for symbol, _ in self._rows] + [self._marker]
        batched = [pt.tensor(dtype=s.dtype, shape=(None, *s.type.shape)) for s in symbols]
        try:
            values = vectorize_graph(
                _joins_batched_alike(self._values, symbols), dict(zip(symbols, batched))
            )
            return self._function(batched, values)
        except NotImplementedError:
            return None

    @functools.cached_property
    def _for_one(self) -> Any:
        return self._function([*(symbol for symbol, _ in self._rows), self._marker], self._values)

    def _evaluate(self, rng: Any, shared: list[Any], rows: list[Any], count: int) -> np.ndarray:
        values = np.full((count, self._width), np.nan)
        try:
            if self._for_all is not None:
                values[:] = self._for_all(rng, *shared, *rows, np.zeros(count, np.int8))
                return values
        except _INVALID_PARAMETERS:
            pass  # Some particle has invalid parameters; as in a kernel, only it becomes NaN.
        for_one = self._for_one
        for i in range(count):
            try:
                values[i] = for_one(rng, *shared, *(row[i] for row in rows), np.int8(0))
            except _INVALID_PARAMETERS:
                continue
        return values

    def __call__(self, cloud: Any, _stride: int, count: int, inputs: Any, streams: Any) -> None:
        rng = np.random.default_rng(int(streams[0]))
        streams[0] = rng.bit_generator.random_raw()
        with self._lock, np.errstate(all="ignore"):
            shared = [inputs[at].reshape(s.type.shape).astype(s.dtype) for s, at in self._inputs]
            rows = [
                cloud[at, :count].T.reshape(count, *s.type.shape).astype(s.dtype)
                for s, at in self._rows
            ]
            values = self._evaluate(rng, shared, rows, count).T
            if self._weighs:
                old = cloud[-1, :count]
                cloud[-1, :count] = np.where(old == -np.inf, old, old + values[-1])
                values = values[:-1]
        cloud[self._first_row : self._first_row + len(values), :count] = values


class FallbackStages:
    """The same interface as `CompiledStages`. Only the stages in `reasons` are not compiled."""

    can_simulate = True

    def __init__(self, graphs: ModelGraphs) -> None:
        self._graphs, self.has_trials, self.kernels = graphs, bool(graphs.proposal), StageKernels()
        self.layout, self.simulated_rows = plan_rows(graphs)
        self.logged: list[int] = []
        self.reasons: dict[str, str] = {}
        self._vectorised: dict[str, _Stage] = {}
        translator = Translator(size_of(graphs.inputs), MOST_PRODUCTS)
        stages = {
            "initial": (graphs.initial, 0, False),
            "transition": (graphs.transition, 0, False),
            "proposal": (graphs.proposal, 0, True),
            "observation": ([graphs.observation], 0, True),
            "simulation": ([graphs.simulation], self.simulated_rows.start, False),
        }
        for name, (outputs, first_row, weighs) in stages.items():
            try:
                if outputs:
                    with as_unsupported("its arithmetic"):
                        rows = plain_stage(graphs, outputs, first_row, weighs, translator)
                        self.kernels.add(name, rows, translator)
            except UnsupportedError as reason:
                self._vectorised[name] = _Stage(graphs, outputs or [], first_row, weighs)
                self.reasons |= {} if name == "simulation" else {name: str(reason)}
        self.tables = np.array(translator.tables)
        self.stream = MIXED_STREAM if self.kernels.sources else FALLBACK_STREAM
        # The first state is made before the loop, which then need not return to Python.
        self.has_compiled_loop = set(self._vectorised) == {"initial"}

    def __reduce__(self) -> tuple[Any, ...]:
        return FallbackStages, (self._graphs,)

    def _stage(self, name: str, as_address: bool) -> Any:
        if name in self._vectorised:
            return 0 if as_address else self._vectorised[name]
        address = self.kernels.address(name)
        return address if as_address or not address else as_function(address)

    def _stages(self, simulate: bool, as_addresses: bool) -> Stages:
        names = ["initial", "transition", "proposal", "observation", "simulation" * simulate]
        stages = Stages(*(self._stage(name, as_addresses) for name in names))
        return stages._replace(trial=stages.proposal)

    def stages(self, simulate: bool) -> Stages:
        return self._stages(simulate, self.has_compiled_loop)

    def callable_stages(self) -> Stages:
        return self._stages(simulate=False, as_addresses=False)
