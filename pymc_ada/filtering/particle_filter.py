"""A particle filter for one model: likelihood estimates, summaries and paths."""

import contextlib
import ctypes
import functools
import logging
import math
from dataclasses import dataclass

import numpy as np

from pymc_ada.compiler.expressions import UnsupportedError, as_unsupported
from pymc_ada.compiler.graph_tools import draws_in, family_of
from pymc_ada.compiler.lattice import lattice_steps
from pymc_ada.compiler.streams import BLOCK, new_streams, segment_streams
from pymc_ada.evaluation.likelihood import Estimate, pooled
from pymc_ada.filtering import faults
from pymc_ada.filtering.arrays import PROPOSAL_STREAM, History, Series, Workspace
from pymc_ada.filtering.compiled_stages import CompiledStages
from pymc_ada.filtering.fallback_stages import FallbackStages
from pymc_ada.filtering.model_graphs import ModelGraphs
from pymc_ada.filtering.propagation import load_row, run_stage
from pymc_ada.filtering.segments import ALONE, segment_starts, with_helpers
from pymc_ada.filtering.time_loop import NO_FAULT, STAGE_NAMES, run_filter

_WORTH_WAKING = 100_000  # Nanoseconds of a step, for each thread. Waking one takes half of that.
_NOTHING = History(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0), np.uint32))


@dataclass(frozen=True)
class FilterSettings:
    particles: int
    resampling: str = "systematic"
    ess_threshold: float = 1.0


def _fallback_note(graphs: ModelGraphs, reasons: dict[str, str]) -> str:
    """An operation of a density means little to its user, so the distributions are named too."""
    name, reason = next(iter(reasons.items()))
    if name == "observation":
        draws = draws_in([graphs.simulation])
        families = sorted({family_of(draw.owner.op) for draw in draws})
        reason += f", in the density of its {' and '.join(families)}"
    stages = " and ".join(f"`{name}`" for name in reasons)
    cause = f"there is no compiled form of {reason}"
    return f"runs {stages} through the slower vectorised fallback, because {cause}"


class ParticleFilter:
    """`note` is a logging level, and the end of a sentence on how it runs."""

    def __init__(self, graphs: ModelGraphs, is_auto: bool) -> None:
        self._graphs = graphs
        self._program: CompiledStages | FallbackStages
        try:
            with as_unsupported("its arithmetic"):
                self._program = CompiledStages(graphs, is_auto)
            level = logging.INFO if is_auto else logging.DEBUG
            self.note = level, f"uses {self._program.description}"
        except UnsupportedError as reason:
            self._program = FallbackStages(graphs)
            self.note = (
                logging.WARNING,
                _fallback_note(graphs, self._program.reasons or {"transition": str(reason)}),
            )

    @property
    def stream(self) -> int:
        """Identify the filter's random numbers, as `Term.stream` does."""
        return max(self._program.stream, PROPOSAL_STREAM * self._program.has_trials)

    @property
    def is_guided(self) -> bool:
        return self._program.has_trials or self._program.layout.is_derived

    def useful_threads(self, particles: int) -> int:
        return int(
            particles * self._program.kernels.nanoseconds.get("transition", 0) / _WORTH_WAKING
        )

    @functools.cached_property
    def _simulator(self) -> CompiledStages | FallbackStages:
        return self._program if self._program.can_simulate else FallbackStages(self._graphs)

    def explain(
        self, theta: np.ndarray, series: Series, settings: FilterSettings, rng: np.random.Generator
    ) -> str:
        """Say where the NaN begins that `estimate` meets with the same generator, or return ""."""
        program, graphs = self._program, self._graphs
        outputs = {name: getattr(graphs, name) for name in STAGE_NAMES}
        outputs["observation"] = [graphs.simulation]
        outputs["proposal"] = graphs.proposal or graphs.transition  # Which a derived one follows.
        stages = program.callable_stages()
        stages = stages._replace(
            **{
                name: faults.watched(stage, outputs[name], program.layout.state_rows)
                for name in STAGE_NAMES
                if (stage := getattr(stages, name))
            }
        )
        work = new_workspace(program, theta, series, settings, rng)
        options = settings.ess_threshold, settings.resampling == "stratified"
        try:
            run_filter.__wrapped__(stages, program.layout, series, work, _NOTHING, *options)  # type: ignore[attr-defined]
        except faults.FaultFound as fault:
            return faults.cause_of(graphs, program.layout, fault)
        return ""

    def estimate(
        self,
        theta: np.ndarray,
        series: Series,
        settings: FilterSettings,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> Estimate:
        """The log of an unbiased estimate of the likelihood, the same for any `threads`."""
        return _run(self._program, theta, series, settings, rng, _NOTHING, threads)[0]

    def summarise(
        self, theta: np.ndarray, series: Series, settings: FilterSettings, rng: np.random.Generator
    ) -> tuple[Estimate, np.ndarray]:
        """Return each time's log-likelihood, ESS and filtered means, or NaN after a failure."""
        summary = np.full((len(series.data), 2 + self._program.layout.state_rows), np.nan)
        history = _NOTHING._replace(summary=summary)
        estimate, last_row, _ = _run(self._program, theta, series, settings, rng, history)
        if estimate.value == -np.inf:
            summary[last_row, :2] = -np.inf, 0.0
        return estimate, summary

    def trace_path(
        self, theta: np.ndarray, series: Series, settings: FilterSettings, rng: np.random.Generator
    ) -> tuple[Estimate, np.ndarray, np.ndarray]:
        """Trace one particle's ancestry: its states (T, rows) and observations along it (T, k)."""
        program, length, count = self._simulator, len(series.data), settings.particles
        states, simulated = program.layout.state_rows, program.simulated_rows
        clouds = np.full((length, states + simulated.stop - simulated.start, count), np.nan)
        ancestors = np.tile(np.arange(count, dtype=np.uint32), (length, 1))
        history = _NOTHING._replace(clouds=clouds, ancestors=ancestors)
        estimate, _, weights = _run(program, theta, series, settings, rng, history)
        lineage = np.zeros(length, dtype=int)
        if count > 1 and np.isfinite(estimate.value):
            lineage[-1] = rng.choice(count, p=weights / weights.sum())
            for row in range(length - 1, 0, -1):
                lineage[row - 1] = ancestors[row, lineage[row]]
        path = clouds[np.arange(length), :, lineage]
        return estimate, path[:, :states], np.where(series.is_undefined, np.nan, path[:, states:])

    def simulate(
        self, theta: np.ndarray, series: Series, state: np.ndarray, rng: np.random.Generator
    ) -> tuple[Estimate, np.ndarray, np.ndarray]:
        """Simulate one path without data from that `state`, in the form of `trace_path`."""
        program, length = self._simulator, len(series.data)
        states, simulated = program.layout.state_rows, program.simulated_rows
        path = np.full((length, states + simulated.stop - simulated.start, 1), np.nan)
        with np.errstate(all="ignore"):
            start = np.append(state, np.log(state[program.logged]))
        history = _NOTHING._replace(clouds=path)
        estimate = _run(program, theta, series, FilterSettings(1), rng, history, start=start)[0]
        return (
            estimate,
            path[:, :states, 0],
            np.where(series.is_undefined, np.nan, path[:, states:, 0]),
        )


def _changing_inputs(series: Series) -> int:
    return 2 + series.grid.values.shape[1] + series.data.shape[1]


def new_workspace(
    program: CompiledStages | FallbackStages,
    theta: np.ndarray,
    series: Series,
    settings: FilterSettings,
    rng: np.random.Generator,
) -> Workspace:
    # The odd padding keeps rows from competing for the same cache sets.
    stride = -(-settings.particles // BLOCK) * BLOCK + 8
    shape = (4 if program.has_trials else 2, program.simulated_rows.stop + 1, stride)
    space = _aligned_zeros(3 * stride + math.prod(shape))
    has_lattice = len(program.layout.ordered_rows) > 0
    per_step = _changing_inputs(series)
    inputs = _aligned_zeros(per_step + len(theta) + len(program.tables))
    np.concatenate([theta, program.tables], out=inputs[per_step:])
    streams = new_streams(
        rng, lattice_steps(settings.particles) if has_lattice else None, program.kernels.routines
    )
    starts = segment_starts(settings.particles if program.has_compiled_loop else 0)
    return Workspace(
        size=settings.particles,
        clouds=space[3 * stride :].reshape(shape),
        weights=space[:stride],
        uniforms=np.empty(stride + BLOCK if settings.resampling == "stratified" else 0),
        ancestors=np.zeros(stride, np.uint32),
        spare=space[stride : 3 * stride].reshape(2, stride),
        indices=np.empty((4, stride), np.uint32),
        gains=np.zeros(3),
        logliks=np.zeros(len(series.substeps)),
        inputs=inputs,
        streams=streams,
        segments=segment_streams(rng, streams, starts),
        team=ALONE,
    )


def _aligned_zeros(size: int) -> np.ndarray:
    """Starts on a cache line, so that no vector load straddles two."""
    buffer = np.zeros(size + 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(buffer)) % 64 // 8
    return buffer[skip : skip + size]


def _run(
    program: CompiledStages | FallbackStages,
    theta: np.ndarray,
    series: Series,
    settings: FilterSettings,
    rng: np.random.Generator,
    history: History,
    threads: int = 1,
    start: np.ndarray | None = None,
) -> tuple[Estimate, int, np.ndarray]:
    """A `start` holds the carried rows of every particle."""
    work = new_workspace(program, theta, series, settings, rng)
    stratified = settings.resampling == "stratified"
    loop = run_filter if program.has_compiled_loop else run_filter.__wrapped__  # type: ignore[attr-defined]
    stages = program.stages(simulate=len(history.clouds) > 0)
    if start is not None:
        work.clouds[0, : len(start)], stages = start[:, None], stages._replace(initial=0)
    elif stages.initial == 0:
        load_row(series, 0, work.inputs)
        run_stage(program.callable_stages().initial, work.clouds[0], work)
    is_shared = threads > 1 and len(work.segments) > 1
    with (
        with_helpers(work, threads, _changing_inputs(series))
        if is_shared
        else contextlib.nullcontext(work)
    ) as work:
        value, row, stage = loop(
            stages, program.layout, series, work, history, settings.ess_threshold, stratified
        )
    detail = ""
    if stage != NO_FAULT:
        time = series.edges[row + 1 if stage else 0]
        problem = "NaN or +inf" if STAGE_NAMES[stage] == "observation" else "NaN"
        detail = f"`{STAGE_NAMES[stage]}` gave {problem} at time {time:g}"
    elif value == -np.inf:
        detail = f"`observation` gave every particle weight zero at time {series.edges[row + 1]:g}"
    parts = pooled(work.logliks) if math.isfinite(value) else None
    return Estimate(value, detail, row, parts=parts), row, work.weights[: work.size]
