"""From the user's functions to the graphs that the filter runs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.filtering.model_graphs import ModelGraphs
from pymc_ada.likelihoods import densities
from pymc_ada.likelihoods.parameters import Parameters, shape_of, with_static_shape
from pymc_ada.likelihoods.support import Support, support_of
from pymc_ada.likelihoods.symbols import as_tensor, call_by_name, symbol

_RESERVED = ("t", "dt", "previous", "observed")


@dataclass(frozen=True)
class Functions:
    initial: Any
    transition: Callable[..., Any]
    observation: Callable[..., Any]
    proposal: Callable[..., Any] | None
    accumulators: Sequence[str]


@dataclass(frozen=True)
class Traced:
    graphs: ModelGraphs
    state_shapes: dict[str, tuple[int, ...]]
    supports: list[Support]  # One for each observed column.
    needs_whole_rows: bool


def _is_integer(variable: Variable) -> bool:
    return not variable.dtype.startswith("float")


class Tracer:
    def __init__(
        self,
        functions: Functions,
        parameters: Parameters,
        covariates: Mapping[str, Variable],
        row_shape: tuple[int, ...],
        columns: Sequence[Hashable] | None,
    ) -> None:
        self._functions, self._parameters, self._columns = functions, parameters, columns
        self._lone = not isinstance(functions.initial, Mapping)
        self._names = ["x"] if self._lone else list(functions.initial)
        self._common = {**covariates, "t": symbol("t"), "dt": symbol("dt")}
        self._covariates = list(covariates.values())
        self._row = symbol("observed", row_shape)
        self._check_names([*self._names, *covariates])

    def _check_names(self, names: list[Any]) -> None:
        if not self._names:
            raise ValueError("initial={} has no state: give at least one component.")
        for name in names:
            if not isinstance(name, str) or name in _RESERVED or names.count(name) > 1:
                raise ValueError(
                    f"{name!r} cannot name a state or a covariate: names must be strings, "
                    f"distinct from each other and from {list(_RESERVED)}."
                )
        for name in self._functions.accumulators:
            if name not in self._names:
                raise ValueError(f"accumulators names {name!r}: choose from {self._names}.")

    def _components(self, role: str, value: Any) -> list[Variable]:
        """A state in the user's form, as one graph per component."""
        if not isinstance(value, Mapping):
            if not self._lone:
                raise TypeError(f"`{role}` must return a dict with the keys {self._names}.")
            value = {"x": value}
        dropped = [name for name in self._names if name not in value]
        unknown = [name for name in value if name not in self._names]
        if dropped or unknown:
            problem = f"drops the state {dropped}" if dropped else f"adds {unknown}"
            raise ValueError(
                f"`{role}` {problem}: return exactly the components of `initial`, {self._names}."
            )
        return self._parameters.cut([as_tensor(role, value[name]) for name in self._names])

    def _move(self, role: str, states: list[Variable], **extra: Any) -> list[Variable]:
        available = {**dict(zip(self._names, states)), **self._common, **extra}
        function = getattr(self._functions, role)
        moves = self._components(role, call_by_name(role, function, available))
        for name, state, move in zip(self._names, states, moves):
            if shape_of(move) != state.type.shape:
                raise ValueError(
                    f"`{role}` gives {name!r} the shape {shape_of(move)}, and `initial` gives it "
                    f"{state.type.shape}: make them equal."
                )
        return moves

    def _states(self, initial: list[Variable]) -> tuple[list[Variable], list[Variable]]:
        """A state is an integer if it starts as one and the transition keeps it so."""
        integer = list(map(_is_integer, initial))
        while True:
            states = list(map(symbol, self._names, map(shape_of, initial), integer))
            moves = self._move("transition", states)
            kept = [was and _is_integer(move) for was, move in zip(integer, moves)]
            if kept == integer:
                return states, moves
            integer = kept

    def _observations(self, returned: Any) -> list[tuple[Variable, Variable]]:
        """Each distribution with the part of the observed row that it scores."""
        row = self._row
        if isinstance(returned, Mapping):
            columns = self._columns or list(range(row.type.shape[0]) if row.ndim else returned)
            if set(returned) != set(columns) or (row.ndim == 0 and len(returned) != 1):
                held = f"the columns {list(columns)}" if row.ndim else "one column"
                raise ValueError(
                    f"`observation` returns {list(returned)}, but observed has {held}: "
                    "pass a DataFrame or dict with exactly the columns that are modelled."
                )
            dists, values = [returned[c] for c in columns], list(row) if row.ndim else [row]
        else:
            dists, values = [returned], [row]
        dists = self._parameters.cut([as_tensor("observation", dist) for dist in dists])
        pairs = []
        for dist, value in zip(dists, values):
            if not densities.draws_in(dist):
                raise TypeError(
                    "`observation` must return a distribution, such as pm.Normal.dist(x, sigma), "
                    "and not a number, a log-density or a model variable."
                )
            if dist.ndim == 0 and value.type.shape == (1,):
                value = value[0]
            if shape_of(dist) != value.type.shape:
                raise ValueError(
                    f"`observation` returns a distribution of shape {shape_of(dist)} for data of "
                    f"shape {value.type.shape} at each time. Return a dict by column, or a .dist() "
                    "of that shape; for independent series, declare one StateSpace for each."
                )
            pairs.append((dist, value))
        return pairs

    def trace(self) -> Traced:
        initial = self._components("initial", self._functions.initial)
        states, transition = self._states(initial)
        previous = [symbol(s.name, s.type.shape, _is_integer(s)) for s in states]
        before = previous[0] if self._lone else dict(zip(self._names, previous))
        available = {**dict(zip(self._names, states)), **self._common, "previous": before}
        returned = call_by_name("observation", self._functions.observation, available)
        pairs = self._observations(returned)

        proposal = None
        if self._functions.proposal is not None:
            row: Any = self._row
            if isinstance(returned, Mapping) and row.ndim:
                row = dict(zip(self._columns or range(len(pairs)), row))
            elif row.ndim:
                row = pairs[0][1]
            moves = self._move("proposal", states, observed=row)
            proposal = densities.guided_move(self._names, transition, moves)

        time = [self._common["t"], self._common["dt"]]
        simulation = pt.concatenate([dist.astype("float64").ravel() for dist, _ in pairs])
        graphs = ModelGraphs(
            inputs=[*time, *self._covariates, self._row, *self._parameters.symbols.values()],
            states=states,
            previous=previous,
            accumulators=[self._names.index(name) for name in self._functions.accumulators],
            initial=list(map(with_static_shape, initial)),
            transition=list(map(with_static_shape, transition)),
            proposal=list(map(with_static_shape, proposal)) if proposal else None,
            observation=pt.add(0.0, *(densities.observation_density(*pair) for pair in pairs)),
            simulation=pt.specify_shape(simulation, self._row.type.shape or (1,)),
        )
        return Traced(
            graphs,
            state_shapes={name: state.type.shape for name, state in zip(self._names, states)},
            supports=[support_of(d) for d, v in pairs for _ in range(sum(v.type.shape) or 1)],
            needs_whole_rows=any(densities.needs_whole_rows(dist) for dist, _ in pairs),
        )
