"""Calling the user's functions on symbols, and checking what they return."""

import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import digest_of, draws_in, is_float, shape_of
from pymc_ada.state_space.distributions import is_random, with_plain_draws
from pymc_ada.state_space.dtypes import TruthValues, widened
from pymc_ada.state_space.parameters import Parameters
from pymc_ada.state_space.series import Covariate, SeriesFormat
from pymc_ada.state_space.symbols import as_tensors, call_by_name, symbol, values_of
from pymc_ada.state_space.traced_model import TracedModel

_RESERVED = ("t", "dt", "previous", "observed")


@dataclass(frozen=True)
class Functions:
    initial: Any
    transition: Callable[..., Any]
    observation: Callable[..., Any]
    proposal: Callable[..., Any] | None
    accumulators: Sequence[str]


def trace(
    functions: Functions,
    model_variables: Sequence[Variable],
    form: SeriesFormat,
) -> tuple[TracedModel, Parameters, dict[str, Covariate]]:
    """Trace the model's functions, and find how they need each covariate and which reads it.

    One that holds whole numbers is an integer only if it must be, as an index must. Otherwise
    a forecast, or pm.set_data, may give it any value.
    """
    covariates = form.covariates

    def attempt(integers: Sequence[str]) -> tuple[TracedModel, Parameters, dict[str, Covariate]]:
        needed = {
            k: c if k in integers else c._replace(integer=False, boolean=False)
            for k, c in covariates.items()
        }
        parameters = Parameters(model_variables)
        traced = _Tracer(functions, parameters, replace(form, covariates=needed)).trace()
        return traced, parameters, traced.with_readers(needed)

    integers = [name for name, covariate in covariates.items() if covariate.integer]
    try:
        return attempt([])
    except (TypeError, IndexError, ValueError, NotImplementedError):
        if not integers:
            raise
    traced = attempt(integers)
    for name in list(integers) if len(integers) > 1 else ():
        try:
            traced = attempt([other for other in integers if other != name])
            integers.remove(name)
        except (TypeError, IndexError, ValueError, NotImplementedError):
            continue
    return traced


class _Tracer:
    def __init__(self, functions: Functions, parameters: Parameters, form: SeriesFormat) -> None:
        self._functions, self._parameters, self._columns = functions, parameters, form.columns

        def covariates() -> dict[str, Variable]:
            return {k: symbol(k, c.shape, c.integer) for k, c in form.covariates.items()}

        self._common = covariates()
        # On a grid, an observation and its derived guide see later values than the step.
        self._at_observation = covariates() if form.has_grid else {}
        both = [*self._common.items(), *self._at_observation.items()]
        self._covariates = [variable for _, variable in both]
        self._booleans = [variable for k, variable in both if form.covariates[k].boolean]
        self._common |= {"t": symbol("t"), "dt": symbol("dt")}
        self._initial = functions.initial
        if callable(self._initial) and not isinstance(self._initial, Variable):
            known = parameters.model_variables
            self._initial = call_by_name("initial", self._initial, self._common, known)
        self._lone = not isinstance(self._initial, Mapping)
        self._names = ["x"] if self._lone else list(self._initial)
        self._check_names([*self._names, *form.covariates])
        self._row = symbol("observed", form.row_shape)
        self._truths = TruthValues(self._booleans)
        self._draws: dict[str, list[Variable]] = {}
        self._digests: dict[str, bytes] = {}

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

    def _call(self, role: str, states: Sequence[Variable], **extra: Any) -> Any:
        available = {**dict(zip(self._names, states)), **self._common, **extra}
        function = getattr(self._functions, role)
        return call_by_name(role, function, available, self._parameters.model_variables)

    def _prepared(self, role: str, outputs: Sequence[Variable]) -> list[Variable]:
        self._draws[role] = draws_in(outputs, self._parameters.model_variables)
        self._digests[role] = digest_of(outputs, self._parameters.model_variables)
        for draw in self._draws[role]:
            if draw.name and hasattr(draw, "str_repr"):
                raise ValueError(
                    f"`{role}` uses {draw.name!r}, a variable of another model. Define the "
                    "function again in this model, so that it refers to this model's variables."
                )
        outputs = with_plain_draws(self._parameters.cut(outputs))
        return self._truths.with_logic(role, widened(outputs))

    def _shapes(self, outputs: Sequence[Variable]) -> list[tuple[int, ...]]:
        return list(map(shape_of, self._parameters.at_present_sizes(outputs)))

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
        return self._prepared(role, [value[name] for name in self._names])

    def _move(self, role: str, states: list[Variable], **extra: Any) -> list[Variable]:
        moves = self._components(role, self._call(role, states, **extra))
        for name, state, shape in zip(self._names, states, self._shapes(moves)):
            if shape != state.type.shape:
                raise ValueError(
                    f"`{role}` gives {name!r} the shape {shape}, and `initial` gives it "
                    f"{state.type.shape}: make them equal."
                )
        return moves

    def _states(self, initial: list[Variable]) -> tuple[list[Variable], ...]:
        """Symbols for the state and for the previous one, and the transition.

        A state is an integer, or a boolean, if it starts as one and the transition keeps it so.
        """
        shapes = self._shapes(initial)
        kinds = [(not is_float(start), start in self._truths) for start in initial]
        while True:
            integer = [is_integer for is_integer, _ in kinds]
            states, previous = (list(map(symbol, self._names, shapes, integer)) for _ in range(2))
            booleans = [s for s, kind in zip(states + previous, 2 * kinds) if kind[1]]
            self._truths = TruthValues(self._booleans + booleans)
            moves = self._move("transition", states)
            kept = [
                (is_integer and not is_float(move), is_boolean and move in self._truths)
                for (is_integer, is_boolean), move in zip(kinds, moves)
            ]
            if kept == kinds:
                return states, previous, moves
            kinds = kept

    def _observations(self, returned: Any) -> list[Variable]:
        """The distributions, in the order of the observed row."""
        row = self._row.type.shape
        dists, wanted = values_of(returned), row
        if isinstance(returned, Mapping):
            columns = self._columns or list(range(row[0]) if row else returned)
            if set(returned) != set(columns) or (not row and len(returned) != 1):
                held = f"the columns {list(columns)}" if row else "one column"
                raise ValueError(
                    f"`observation` returns {list(returned)}, but observed has {held}: "
                    "pass a DataFrame or dict with exactly the columns that are modelled."
                )
            dists, wanted = [returned[column] for column in columns], ()
        dists = self._prepared("observation", dists)
        for dist, shape in zip(dists, self._shapes(dists)):
            if not is_random(dist):
                raise TypeError(
                    "`observation` must return a distribution, such as pm.Normal.dist(x, sigma), "
                    "and not a number, a log-density or a model variable."
                )
            if shape != wanted and (shape, wanted) != ((), (1,)):
                raise ValueError(
                    f"`observation` returns a distribution of shape {shape} for data of "
                    f"shape {wanted} at each time. Return a dict by column, or a .dist() "
                    "of that shape; for independent series, declare one StateSpace for each."
                )
        return dists

    def _check_shared_draws(self, states: Sequence[Variable]) -> None:
        """Object if two functions hold one draw, since each function's draws are its own."""
        pairs = ("initial", "transition"), ("initial", "observation"), ("transition", "observation")
        for first, second in pairs:
            for draw in [draw for draw in self._draws[first] if draw in self._draws[second]][:1]:
                message = (
                    f"`{first}` and `{second}` use the same .dist(), and each would draw it anew. "
                    "To use one draw in both, make it a component of the state. For independent "
                    "draws, write the .dist() in each."
                )
                if not set(states).isdisjoint(ancestors([draw])):
                    raise ValueError(message)
                warnings.warn(message, stacklevel=1)

    def trace(self) -> TracedModel:
        initial = self._components("initial", as_tensors("initial", self._initial))
        states, previous, transition = self._states(initial)
        before = previous[0] if self._lone else dict(zip(self._names, previous))
        returned = self._call("observation", states, previous=before, **self._at_observation)
        observations = self._observations(returned)
        self._check_shared_draws(states)

        accumulators = repr(self._functions.accumulators).encode()
        definition = hashlib.sha256(b"".join(self._digests.values()) + accumulators).hexdigest()

        proposal = None
        if self._functions.proposal is not None:
            row: Any = self._row
            if isinstance(returned, Mapping) and row.ndim:
                row = dict(zip(self._columns or range(len(observations)), row))
            elif row.ndim > observations[0].ndim:
                row = row[0]
            proposal = self._move("proposal", states, observed=row)

        return TracedModel(
            time=[self._common["t"], self._common["dt"]],
            covariates=self._covariates,
            row=self._row,
            parameters=self._parameters.layout,
            states=dict(zip(self._names, states)),
            previous=previous,
            accumulators=[self._names.index(name) for name in self._functions.accumulators],
            initial=initial,
            transition=transition,
            proposal=proposal,
            observations=observations,
            definition=definition,
        )
