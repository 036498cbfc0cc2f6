"""A state-space model as a PyMC random variable: its likelihood and its simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Variable

from pymc_ada.compat import PythonOp
from pymc_ada.filtering.particle_filter import FilterSettings
from pymc_ada.likelihoods.op import LikelihoodOp
from pymc_ada.state_space.filter_term import StateSpaceDeclaration


class _Simulate(PythonOp):
    __props__ = ("declaration",)

    def __init__(self, declaration: StateSpaceDeclaration) -> None:
        self.declaration = declaration

    def make_node(self, *inputs: Variable) -> Apply:
        shape = (None, *self.declaration.format.row_shape)
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        seed, theta, length, *schedule = inputs
        model = self.declaration
        shape = (int(length), *model.format.row_shape)
        series = model.format.series(np.full(shape, np.nan), schedule)
        rng = np.random.default_rng(int(seed))
        trace_path = model.filters.for_parameters(theta).trace_path
        _, _, simulated = trace_path(theta, series, FilterSettings(1), rng)
        outputs[0][0] = np.ascontiguousarray(simulated.reshape(shape))


class StateSpaceRV(SymbolicRandomVariable):
    name = "state_space"
    _print_name = ("StateSpace", "\\operatorname{StateSpace}")
    declaration: StateSpaceDeclaration


def state_space_variable(
    declaration: StateSpaceDeclaration, theta: Variable, length: Variable, schedule: list[Variable]
) -> Variable:
    params = [theta, length, *schedule]
    inner = [param.type() for param in params]
    outer_rng = pytensor.shared(np.random.default_rng(0))
    rng = outer_rng.type()
    unit = pm.Uniform.dist().owner
    next_rng, u = unit.op.make_node(rng, *unit.inputs[1:]).outputs
    simulated = _Simulate(declaration)((u * 2.0**53).astype("int64"), *inner)
    shape = [inner[1], *declaration.format.row_shape]

    def core(number: int, ndim: int) -> str:
        return f"({','.join(f'n{number}_{axis}' for axis in range(ndim))})"

    signature = ",".join(core(k, param.ndim) for k, param in enumerate(params))
    op = StateSpaceRV(
        inputs=[rng, *inner],
        outputs=[next_rng, pt.specify_shape(simulated, shape)],
        extended_signature=f"[rng],{signature}->[rng],{core(len(params), len(shape))}",
    )
    op.declaration = declaration
    return op(outer_rng, *params)


@_logprob.register(StateSpaceRV)
def _log_likelihood(op: StateSpaceRV, values: Sequence[Variable], *inputs: Any, **_: Any) -> Any:
    _rng, theta, _length, *schedule = inputs
    return LikelihoodOp(op.declaration)(theta, values[0], *schedule)


@_support_point.register(StateSpaceRV)
def _zeros(op: StateSpaceRV, rv: Variable, _rng: Any, _theta: Any, length: Any, *_: Any) -> Any:
    return pt.zeros([length, *op.declaration.format.row_shape])
