"""From the graphs of a user's functions to the graphs that the filter runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import (
    fold_static_shape,
    is_draw,
    op_name,
    rebuild,
    shape_of,
    with_static_shape,
)
from pymc_ada.compiler.stabilise import stabilised
from pymc_ada.filtering.model_graphs import ModelGraphs
from pymc_ada.state_space.densities import NoDensityError
from pymc_ada.state_space.guided_move import guided_move
from pymc_ada.state_space.inversion import parts_of
from pymc_ada.state_space.joint_density import JointDensity, joint_density
from pymc_ada.state_space.parameters import ParameterLayout
from pymc_ada.state_space.python_operators import numeric_operators
from pymc_ada.state_space.series import Covariate
from pymc_ada.state_space.support import Support, support_of


class SizedModel(NamedTuple):
    graphs: ModelGraphs
    supports: list[Support]  # One for each observed column.
    inseparable: list[tuple[str, np.ndarray]]  # As in `JointDensity`.


@dataclass(frozen=True)
class TracedModel:
    """Graphs for one particle, in which pm.set_data may still change the sizes of parameters."""

    time: list[Variable]  # t and dt.
    covariates: list[Variable]
    row: Variable
    parameters: ParameterLayout
    states: dict[str, Variable]
    previous: list[Variable]
    accumulators: list[int]
    initial: list[Variable]
    transition: list[Variable]
    proposal: list[Variable] | None
    observations: list[Variable]
    definition: str  # A digest of what the user's functions returned, but for the proposal.

    @property
    def uses_time(self) -> bool:
        graphs = [*self.transition, *(self.proposal or ()), *self.observations]
        return not set(self.time).isdisjoint(ancestors(graphs))

    @property
    def ignores_dt(self) -> bool:
        """Whether it moves the state, and as far in a step of any length."""
        moves = self.transition != list(self.states.values())
        return moves and self.time[1] not in set(ancestors(self.transition))

    def with_readers(self, covariates: Mapping[str, Covariate]) -> dict[str, Covariate]:
        initial, transition, proposal = (
            set(ancestors(graphs or []))
            for graphs in (self.initial, self.transition, self.proposal)
        )
        found, at_observation = {}, self.covariates[len(self.covariates) - len(covariates) :]
        for (key, covariate), early, late in zip(
            covariates.items(), self.covariates, at_observation
        ):
            in_columns = self._columns_reading(late)
            # A row with a gap has no proposal, so that may read what the observation does.
            in_proposal = early in proposal and not (early is late and in_columns.any())
            in_steps = early in transition or in_proposal
            found[key] = covariate._replace(
                in_steps=in_steps,
                needs_all_values=in_steps or early in initial or not in_columns.any(),
                in_columns=in_columns,
            )
        return found

    def _columns_reading(self, covariate: Variable) -> np.ndarray:
        reads = np.array([covariate in set(ancestors([dist])) for dist in self.observations])
        shape = self.row.type.shape
        if reads.size == 1 and reads.all() and shape and covariate.type.shape == shape:
            if _is_elementwise(self.observations[0], covariate):
                return np.eye(shape[0], dtype=bool)
        return reads

    def sized(self, sizes: Sequence[int]) -> SizedModel:
        symbols = self.parameters.sized(sizes)
        initial, transition, proposal, observations = (
            rebuild(graphs or [], symbols, fold_static_shape)
            for graphs in (self.initial, self.transition, self.proposal, self.observations)
        )
        self._check_shapes(initial, transition, observations)
        with numeric_operators():  # A CustomDist's logp= is called only now.
            density = self._density(observations)
            if proposal:
                proposal = guided_move(list(self.states), transition, proposal)
        simulation = pt.concatenate([dist.astype("float64").ravel() for dist in observations])
        packed = [symbols[symbol] for symbol in self.parameters.symbols]
        graphs = ModelGraphs(
            inputs=[
                *self.time,
                *self.covariates,
                self.row,
                *packed,
                pt.tensor(shape=(len(sizes),)),
            ],
            states=list(self.states.values()),
            previous=self.previous,
            accumulators=self.accumulators,
            initial=_finished(initial),
            transition=_finished(transition),
            proposal=_finished(proposal) or None,
            observation=_finished([density.logp])[0],
            simulation=_finished([simulation])[0],
        )
        supports = [support_of(d) for d in observations for _ in range(math.prod(shape_of(d)))]
        return SizedModel(graphs, supports, density.inseparable)

    def _check_shapes(self, *graphs: Sequence[Variable]) -> None:
        initial, transition, observations = ([shape_of(v) for v in group] for group in graphs)
        states = [state.type.shape for state in self.states.values()]
        columns = sum(map(math.prod, observations))
        if initial != states or transition != states or columns != math.prod(self.row.type.shape):
            raise ValueError(
                "The new shape of a pm.Data changes the shape of the state or of the observation, "
                f"which were fixed as {states} and {self.row.type.shape} when the StateSpace was "
                "declared. Declare the model again with the new data."
            )

    def _density(self, observations: Sequence[Variable]) -> JointDensity:
        values = self.row.ravel()
        try:
            return joint_density(observations, parts_of(observations), values, ~pt.isnan(values))
        except NoDensityError as error:
            raise TypeError(
                f"No density can be derived for what `observation` returns: {error}. Give each "
                "column a .dist() of its own, whose parameters hold the rest of the expression "
                "and may use other columns, or write pm.CustomDist.dist(logp=...)."
            ) from error


def _is_elementwise(output: Variable, given: Variable) -> bool:
    """Whether each number of `output` depends on `given` only through its own place in that."""
    shapes = [v for v in ancestors([output]) if op_name(v.owner) == "Shape"]
    return all(
        isinstance(v.owner.op, pt.elemwise.Elemwise) or (is_draw(v) and v.owner.op.ndim_supp == 0)
        for v in ancestors([output], blockers=shapes)
        if v.owner and given in set(ancestors([v], blockers=shapes))
    )


def _finished(outputs: Sequence[Variable]) -> list[Variable]:
    return list(map(with_static_shape, stabilised(outputs)))
