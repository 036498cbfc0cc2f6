"""One StateSpace of a model, ready to be filtered at any point, with labels for the output."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import current_value, lowered, quick_function, rebuild
from pymc_ada.filtering.particle_filter import FilterSettings
from pymc_ada.likelihoods.state_space_rv import StateSpaceRV
from pymc_ada.model.natural_likelihood import natural_value
from pymc_ada.results.reading import chosen_particles, sample_stats
from pymc_ada.state_space.filter_term import StateSpaceDeclaration


class StateSpaceView:
    def __init__(self, model: pm.Model | None, name: str | None) -> None:
        model = pm.modelcontext(model)
        found = {v.name: v for v in model.observed_RVs if isinstance(v.owner.op, StateSpaceRV)}
        if name is None and len(found) == 1:
            [name] = found
        if name not in found:
            raise ValueError(
                f"name={name!r} does not pick a StateSpace: the model has {list(found)}. "
                + ("Pass one of those." if found else "Pass a model that has one.")
            )
        variable = found[name]
        self.declaration: StateSpaceDeclaration = variable.owner.op.declaration
        _, theta, _, *schedule = variable.owner.inputs
        [theta] = rebuild(
            [theta],
            {v: model.rvs_to_values[v] for v in model.observed_RVs}
            | {v: v for v in model.free_RVs},
        )
        self.model, self.graph = model, theta
        self._theta = self.function_of([theta])

        self.observed = current_value(model.rvs_to_values[variable])
        self.schedule = [current_value(values) for values in schedule]
        self.series = self.declaration.series(self.observed, self.schedule)
        form, dims = self.declaration.format, list(model.named_vars_to_dims.get(name) or ())
        self.time_dim = dims[0] if dims else "time"
        self._column_dim = dims[1] if len(dims) > 1 else f"{name}_column"
        self.labels = form.clock.labels(self.series.edges[1:])
        if not form.has_times:
            known = model.coords.get(self.time_dim) if dims else form.index_for(len(self.observed))
            self.labels = self.labels.astype(int) if known is None else pd.Index(known)

    def function_of(
        self, graphs: Sequence[Variable], given: Sequence[Variable] = ()
    ) -> Callable[[Mapping[str, Any]], list[np.ndarray]]:
        """Compile graphs as a function of a point with the free variables and any `given`."""
        roots = [*given, *self.model.free_RVs]
        needed = set(ancestors(graphs, blockers=roots))
        symbols = {v: v.type(v.name) for v in roots if v in needed}
        function = quick_function(list(symbols.values()), lowered(rebuild(graphs, symbols)))
        return lambda point: function(*(natural_value(x, point) for x in symbols.values()))

    def theta(self, point: Mapping[str, Any]) -> np.ndarray:
        return self._theta(point)[0]

    def settings(self, result: Any) -> FilterSettings:
        """Return the filter's settings, with the particles that tuning chose if those are more."""
        settings, stats = self.declaration.settings, sample_stats(result)
        chosen = chosen_particles(stats) if stats and self.declaration.tunes_particles else 0
        return replace(settings, particles=max(settings.particles, chosen))

    def states(self, rows: np.ndarray, dims: list[str]) -> dict[str, Any]:
        """Dataset variables from an array whose last axis holds all components."""
        variables, first = {}, 0
        for name, shape in self.declaration.state_shapes.items():
            values = rows[..., first : first + math.prod(shape)].reshape(*rows.shape[:-1], *shape)
            variables[name] = [*dims, *(f"{name}_dim_{k}" for k in range(len(shape)))], values
            first += math.prod(shape)
        return variables

    def observations(
        self, rows: np.ndarray, dims: list[str]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The Dataset variable and the coordinates of simulated observations."""
        form, name = self.declaration.format, self.declaration.name
        name += "_observed" * (name in self.declaration.state_shapes)
        if not form.row_shape:
            return {name: (dims, rows[..., 0])}, {}
        coords = {self._column_dim: form.columns} if form.columns else {}
        return {name: ([*dims, self._column_dim], rows)}, coords
