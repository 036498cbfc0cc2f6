"""A state-space model as a term of the likelihood: its filters, bound to its data."""

import copy
import logging
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate, ParticleWork, Term, free_cores
from pymc_ada.filtering.arrays import Series
from pymc_ada.filtering.model_graphs import ModelGraphs
from pymc_ada.filtering.particle_filter import FilterSettings, ParticleFilter
from pymc_ada.filtering.segments import SEGMENTED_FROM
from pymc_ada.state_space.series import SeriesFormat
from pymc_ada.state_space.step_checks import doubts
from pymc_ada.state_space.traced_model import TracedModel

_log = logging.getLogger("pymc.ada")
_SEGMENTED_STREAMS = 100  # Added to the number of a stream, clear of all others.
_WORTH_A_THREAD = 50_000  # Particle-steps; a shorter filter ends before a thread has woken.


class Filters:
    """A model's filter of each kind, for each set of sizes that its pm.Data have had.

    It logs how they run, unless that is among the `notes` of the model's earlier series.
    """

    def __init__(
        self,
        name: str,
        traced: TracedModel,
        sizes: tuple[int, ...],
        kind: str,
        notes: Collection[Any],
    ) -> None:
        self.notes = set(notes)
        self._name, self._traced, self._count, self.kind = name, traced, len(sizes), kind
        graphs, self.supports, self.inseparable = traced.sized(sizes)
        first = self._new(graphs, kind)
        self._known: dict[tuple[Any, ...], ParticleFilter] = {(kind, *sizes): first}
        self.is_guided, self.stream = first.is_guided, first.stream

    def _new(self, graphs: ModelGraphs, kind: str) -> ParticleFilter:
        made = ParticleFilter(graphs, kind == "auto")
        if made.note not in self.notes:
            self.notes.add(made.note)
            _log.log(made.note[0], f"StateSpace {self._name!r} {made.note[1]}.")
        return made

    def for_parameters(self, theta: np.ndarray, kind: str = "") -> ParticleFilter:
        kind, sizes = kind or self.kind, theta[len(theta) - self._count :].tolist()
        if (kind, *sizes) not in self._known:
            graphs = self._traced.sized(list(map(int, sizes))).graphs
            self._known[kind, *sizes] = self._new(graphs, kind)
        return self._known[kind, *sizes]


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceDeclaration:
    """The inputs of its Op are the packed parameters, the observed data, and the schedule."""

    name: str
    filters: Filters
    settings: FilterSettings
    tunes_particles: bool  # If so, `settings` has the number for use without tuning.
    replicates: int
    threads: int | None
    format: SeriesFormat
    state_shapes: dict[str, tuple[int, ...]]
    defaults: dict[str, Any]  # Like the next, as for a `Term`.
    definition: str
    ignores_dt: bool
    noisy: bool = True
    _reported: set[str] = field(default_factory=set)

    def series(self, observed: np.ndarray, schedule: Sequence[np.ndarray]) -> Series:
        series = self.format.series(observed, schedule)
        self.format.check_support(series, self.filters.supports, self.filters.inseparable)
        for doubt in doubts(self.format, series, self.ignores_dt):
            if doubt not in self._reported:
                self._reported.add(doubt)
                warnings.warn(f"StateSpace {self.name!r}: {doubt}", stacklevel=3)
        return series

    def bind(self, fixed: Sequence[Any]) -> "FilterTerm":
        theta, observed, *schedule = fixed
        return FilterTerm(self, self.series(observed, schedule), theta)


class FilterTerm(Term):
    noisy = True
    noise_remedy = (
        "use more particles: ada.suggest_particles says how many, or particles=None has them chosen"
    )

    def __init__(
        self, declaration: StateSpaceDeclaration, series: Series, theta: np.ndarray | None
    ) -> None:
        self.name, self.replicates = declaration.name, declaration.replicates
        self.filters, self.settings, self.series = declaration.filters, declaration.settings, series
        self._fixed_theta = theta
        grid, kinds = series.grid, declaration.format.interpolations
        arrays = [series.edges, series.data, grid.times, grid.values]
        self.data = [*arrays, kinds == "linear", grid.is_impulse, series.boundaries]
        self.digested = [*arrays, grid.slopes, np.flatnonzero(grid.is_impulse), series.boundaries]
        self._kind = self.filters.kind
        self._resized: dict[int, FilterTerm] = {}
        self.options = asdict(self.settings) | {"replicates": self.replicates, "filter": self._kind}
        if declaration.tunes_particles:
            steps = max(int(series.substeps.sum()), 1) * self.replicates
            self.particle_work = ParticleWork(steps, self.filters.is_guided)
            self.options = {**self.options, "particles": None}
        self.defaults, self._most_threads = declaration.defaults, declaration.threads
        self.definition = f"{declaration.definition} {series.substeps.sum()}"
        is_long = series.substeps.sum() * self.settings.particles >= _WORTH_A_THREAD
        self.threads = declaration.threads or (None if is_long and self.replicates > 1 else 1)

    @property
    def stream(self) -> int:  # type: ignore[override]
        particles = self.options["particles"]
        is_segmented = particles is None or particles >= SEGMENTED_FROM
        return self.filters.stream + _SEGMENTED_STREAMS * is_segmented

    def _threads_for(self, one: ParticleFilter) -> int:
        """Count the threads that the replicates leave for each filter."""
        if self.settings.particles < SEGMENTED_FROM:
            return 1
        if self._most_threads:
            return self._most_threads // self.replicates
        return min(free_cores() // self.replicates, one.useful_threads(self.settings.particles))

    def resized(self, count: int) -> "FilterTerm":
        if count not in self._resized:
            other = copy.copy(self)
            other.settings, other._resized = replace(self.settings, particles=count), {}
            other.particle_work, self._resized[count] = None, other
        return self._resized[count]

    def with_particles(self, count: int) -> Term:
        return self.resized(count) if count and self.particle_work else self

    def as_stored(self, options: Mapping[str, Any]) -> Term:
        if "filter" in options:
            return self
        other = copy.copy(self.resized(options["particles"]))
        other._kind, other.options = "bootstrap", options
        return other

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        [theta] = arguments or [self._fixed_theta]
        one, rng = self.filters.for_parameters(theta, self._kind), np.random.default_rng(rng)
        return one.estimate(theta, self.series, self.settings, rng, self._threads_for(one))

    def explain(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> str:
        [theta] = arguments or [self._fixed_theta]
        run = self.filters.for_parameters(theta, self._kind).explain
        return run(theta, self.series, self.settings, np.random.default_rng(rng))
