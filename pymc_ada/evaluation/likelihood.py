"""The expensive part of a model: a sum of terms, each the average of its replicates."""

import functools
import math
import multiprocessing
import os
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pymc_ada.evaluation.outputs import Outputs, merged
from pymc_ada.evaluation.seeds import generator

Seed = tuple[int, ...]
UNTUNED_PARTICLES = 1000  # For particles=None, wherever no tuning has chosen.
Arguments = Sequence[Sequence[Any]]  # For each term, the values that it takes.
Solved = tuple[np.ndarray, ...]  # The results of all solvers in one call.
# Where tuning chooses them: one number for all terms, or by term.
Particles = int | tuple[int, ...]


def most_particles(particles: Particles) -> int:
    return particles if isinstance(particles, int) else max(particles)


def has_as_many(particles: Particles, chosen: Particles) -> bool:
    return bool(np.greater_equal(particles, chosen).all())


def particles_of(term: int, particles: Particles) -> int:
    return particles if isinstance(particles, int) else particles[term]


_MOST_PARTS = 256  # They show the curvature in a dozen parameters to within a fifth.


def pooled(by_observation: np.ndarray) -> np.ndarray:
    values = by_observation.ravel()
    if len(values) <= _MOST_PARTS:
        return values
    return np.add.reduceat(values, np.arange(0, len(values), -(-len(values) // _MOST_PARTS)))


FAILED = "the call "  # Begins the detail of one that hung, raised or crashed. Checkpoints hold it.


class Estimate(NamedTuple):
    value: float
    detail: str = ""  # Why the value is not finite, where that is known.
    progress: int = 0  # How far a failed call came, such as the rows that a filter passed.
    particles: Particles = 0
    terms: tuple[float, ...] = ()  # The value of each, if there are several.
    outputs: Outputs | None = None  # Only with a finite value.
    solved: Solved = ()  # Unless a solver failed.
    parts: np.ndarray | None = None  # Of a finite value, by runs of observations, if it shows them.
    natural: np.ndarray | None = None  # The variables' values, for a checkpoint with solvers.
    log_prior: float | None = None  # Likewise, so that another model knows how the calls ranked.

    @property
    def is_fault(self) -> bool:
        return not self.value < math.inf

    @property
    def is_failed_call(self) -> bool:
        """A fault that the user expects, and has asked to be a rejection."""
        return self.is_fault and f": {FAILED}" in self.detail


class ParticleWork(NamedTuple):
    """The work of the filters whose number of particles is left to tuning."""

    steps: int  # Of one particle in a call.
    is_guided: bool
    steps_by_term: tuple[int, ...] = ()  # Of a whole likelihood; 0 for its other terms.


class Term:
    """One addend of the log-likelihood, bound to its data."""

    name: str
    noisy: bool = False
    is_vectorized: bool = False  # Whether `each` is quicker than one call after another.
    is_simulator: bool = False  # Whether a kernel on simulated data stands in for a likelihood.
    replicates: int = 1
    threads: int | None = 1  # For the replicates; None means the free cores.
    data: Sequence[Any] = ()  # The arrays that it is known to be bound to.
    digested: Sequence[Any] = ()  # If stored digests are of other arrays, made from those.
    options: Mapping[str, Any] = {}  # Those that change an estimate but not what it estimates.
    defaults: Mapping[str, Any] = {}  # The values of those that mean that the user chose none.
    stream = 1  # Raised by any release in which the same seed gives it other random numbers.
    definition = ""  # A digest of what it computes, if that can be seen.
    particle_work: ParticleWork | None = None
    noise_remedy = "average more simulations in each call"

    def with_particles(self, count: int) -> "Term":
        """Return this term with so many particles, or unchanged if it has no `particle_work`."""
        return self

    def as_stored(self, options: Mapping[str, Any]) -> "Term":
        """Return this term with the estimator of an earlier release that had these `options`."""
        return self

    def __call__(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> Estimate:
        raise NotImplementedError

    def each(self, rows: Sequence[Sequence[Any]], rngs: Sequence[Any]) -> list[Estimate]:
        """The same as a call for each of `rows`, which are its arguments."""
        return list(map(self, rows, rngs))

    def explain(self, arguments: Sequence[Any], rng: np.random.Generator | None) -> str:
        """The cause of the NaN that the same call gives, if the term can look inside itself."""
        return ""


def free_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    # A chain in its own process cannot see its siblings; PyMC runs up to four by default.
    return max(1, cores // 4) if multiprocessing.parent_process() else cores


@functools.cache
def _thread_pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """Keyed on the process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"pymc_ada-{process_id}")


def _average(name: str, replicates: Sequence[Estimate]) -> Estimate:
    faults = [estimate for estimate in replicates if estimate.is_fault]
    best = faults[0] if faults else max(replicates, key=lambda e: (e.value, e.progress))
    if not math.isfinite(best.value):
        return best._replace(detail=f"{name!r}: {best.detail or f'returned {best.value}'}")
    if len(replicates) == 1:
        return best
    total = sum(math.exp(estimate.value - best.value) for estimate in replicates)
    return Estimate(best.value + math.log(total / len(replicates)), parts=best.parts)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} others"


class Likelihood:
    """A part is one replicate of one term. Each has its own seed, so may run anywhere.

    No output may have one of the `taken_names`.
    """

    def __init__(self, terms: Sequence[Term], taken_names: Collection[str] = ()) -> None:
        self.terms, self.taken_names = list(terms), taken_names
        self.noisy = any(term.noisy for term in terms)
        self.is_vectorized = any(term.is_vectorized for term in terms)
        self.parts = [(k, r) for k, term in enumerate(terms) for r in range(term.replicates)]
        tuned = [term.particle_work for term in terms if term.particle_work]
        steps = tuple(term.particle_work.steps if term.particle_work else 0 for term in terms)
        total = ParticleWork(sum(steps), all(work.is_guided for work in tuned), steps)
        self.particle_work = total if tuned else None

    def run_part(
        self, part: tuple[int, int], arguments: Sequence[Any], seed: Seed, particles: Particles = 0
    ) -> Estimate:
        term = self.terms[part[0]].with_particles(particles_of(part[0], particles))
        return term(arguments, generator(*seed, *part) if term.noisy else None)

    def run_parts(
        self,
        part: tuple[int, int],
        rows: Sequence[Any],
        seeds: Sequence[Seed],
        particles: Particles,
    ) -> list[Estimate]:
        """The same part of several calls."""
        term = self.terms[part[0]].with_particles(particles_of(part[0], particles))
        return term.each(rows, [generator(*seed, *part) if term.noisy else None for seed in seeds])

    def each(
        self, calls: Sequence[Arguments], seeds: Sequence[Seed], particles: Particles = 0
    ) -> list[Estimate]:
        if not self.is_vectorized:
            return [self(arguments, seed, particles) for arguments, seed in zip(calls, seeds)]
        by_part = [
            self.run_parts(part, [arguments[part[0]] for arguments in calls], seeds, particles)
            for part in self.parts
        ]
        return [self.combine(estimates, particles) for estimates in zip(*by_part)]

    def explained(self, fault: Estimate, arguments: Arguments, seed: Seed, place: str = "") -> str:
        """A fault's detail, `place`, and its cause. That may take as long as the call did."""
        for k, replicate in self.parts:
            term = self.terms[k].with_particles(particles_of(k, fault.particles))
            if fault.detail.startswith(f"{term.name!r}: "):
                if cause := term.explain(arguments[k], generator(*seed, k, replicate)):
                    return f"{fault.detail}{place}: {cause}"
        return fault.detail + place

    @property
    def noise_remedy(self) -> str:
        """A sentence on how to lower the noise."""
        names: dict[str, list[str]] = {}
        for term in filter(lambda term: term.noisy, self.terms):
            names.setdefault(term.noise_remedy, []).append(repr(term.name))
        return " ".join(f"For {_listed(some)}, {remedy}." for remedy, some in names.items())

    def combine(self, estimates: Sequence[Estimate], particles: Particles = 0) -> Estimate:
        """The total, from one estimate for each of `parts`."""
        remaining = iter(estimates)
        terms = [
            _average(t.name, [next(remaining) for _ in range(t.replicates)]) for t in self.terms
        ]
        failed = [estimate for estimate in terms if not math.isfinite(estimate.value)]
        values = tuple(estimate.value for estimate in terms)
        total = max(failed, key=lambda e: e.is_fault) if failed else Estimate(sum(values))
        if not failed:
            outputs = merged({t.name: e.outputs for t, e in zip(self.terms, terms) if e.outputs})
            total = total._replace(outputs=outputs)
            if any(e.parts is not None for e in terms):
                each = [[e.value] if e.parts is None else e.parts for e in terms]
                total = total._replace(parts=pooled(np.concatenate(each)))
        elif not total.is_fault:  # The try with the fewest failures came furthest.
            total = total._replace(progress=total.progress + len(terms) - len(failed))
        by_term = values if len(values) > 1 else ()
        return total._replace(particles=particles, terms=by_term, solved=terms[-1].solved)

    def __call__(self, arguments: Arguments, seed: Seed, particles: Particles = 0) -> Estimate:
        if len(self.parts) == 1:  # The usual case, without the microseconds of the general one.
            estimate = self.run_part(self.parts[0], arguments[0], seed, particles)
            if math.isfinite(estimate.value):
                return estimate._replace(detail="", progress=0, particles=particles, terms=())
            return self.combine([estimate], particles)
        estimates: list[Estimate] = []
        for k, term in enumerate(self.terms):
            run = functools.partial(
                self.run_part, arguments=arguments[k], seed=seed, particles=particles
            )
            parts = [(k, replicate) for replicate in range(term.replicates)]
            threads = min(term.replicates, term.threads or free_cores())
            mapper = _thread_pool(threads, os.getpid()).map if threads > 1 else map
            estimates += mapper(run, parts)
        return self.combine(estimates, particles)
