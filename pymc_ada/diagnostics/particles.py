"""How many particles a model needs."""

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_ada.arguments import whole_number
from pymc_ada.diagnostics.results import points_of
from pymc_ada.evaluation.likelihood import Arguments, Likelihood
from pymc_ada.likelihoods.state_space import MOST_PARTICLES
from pymc_ada.likelihoods.state_space_rv import FilterTerm
from pymc_ada.model.split import NaturalLikelihood

_AIM = 0.83  # Under 1, because a filter near its limit fails rarely and badly.
_ROUNDS = 4
_LARGEST_TRIED_FACTOR = 30


@dataclass(frozen=True)
class ParticleAdvice:
    sd: float  # Of the log-likelihood, as the model stands; inf if estimates were zero.
    seconds: float  # For one call, as the model stands.
    particles: int | None  # For each StateSpace; None if the model has none.
    suggested_sd: float
    suggested_seconds: float

    def __str__(self) -> str:
        count = (
            f"{self.particles:,} particles"
            if self.particles
            else f"{self.sd**2:.2g} times the effort"
        )
        return (
            f"The log-likelihood has sd {self.sd:.2f} and takes {self.seconds:.3g} s. With {count} "
            f"it has sd {self.suggested_sd:.2f} and takes {self.suggested_seconds:.3g} s."
        )


def _measure(
    likelihood: Likelihood, places: Sequence[Arguments], repeats: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The sd at a typical one of `places`, and the time of a call."""
    values = np.empty((len(places), max(2, repeats // len(places))))
    seconds = np.empty(values.shape)
    for place, repeat in np.ndindex(values.shape):
        began = time.perf_counter()
        estimate = likelihood(places[place], seed := (int(rng.integers(2**63)),))
        if estimate.is_fault:
            detail = likelihood.explained(estimate, places[place], seed)
            raise ValueError(f"The likelihood fails at this point: {detail}.")
        values[place, repeat], seconds[place, repeat] = estimate.value, time.perf_counter() - began
    sds = [row.std(ddof=1) if np.isfinite(row).all() else np.inf for row in values]
    return float(np.median(sds)), float(np.median(seconds))


def _with_particles(likelihood: Likelihood, count: int) -> Likelihood:
    terms = [copy.copy(term) for term in likelihood.terms]
    for term in terms:
        if isinstance(term, FilterTerm):
            term.settings = replace(term.settings, particles=count)
    return Likelihood(terms)


def _rounded(count: float) -> int:
    return int(float(f"{min(max(count, 10), MOST_PARTICLES):.2g}"))


def suggest_particles(
    at: Any, *, repeats: int = 200, model: pm.Model | None = None, random_seed: Any = None
) -> ParticleAdvice:
    """Measure the noise of the log-likelihood, and find the particles for an sd near 1.

    `at` is a dict of natural values, or a result to measure over. Each count that is tried
    costs `repeats` calls. At most four are, and none above 30 times the present one: beyond
    that the answer is extrapolated.
    """
    repeats, rng = whole_number("repeats", repeats, 4), np.random.default_rng(random_seed)
    natural = NaturalLikelihood(pm.modelcontext(model))
    likelihood = natural.split.likelihood()
    if not likelihood.noisy:
        raise ValueError("The model's likelihood is not noisy, so it needs no particles.")
    places = [natural.arguments(point) for point in points_of(at, min(10, repeats // 4), rng)]
    sd, seconds = first = _measure(likelihood, places, repeats, rng)
    counts = [term.settings.particles for term in likelihood.terms if isinstance(term, FilterTerm)]
    if not counts:
        return ParticleAdvice(*first, None, 1.0, seconds * sd**2)

    # The variance falls as 1 / particles only when it is small, so each guess is measured.
    count, ceiling, too_few = max(counts), _LARGEST_TRIED_FACTOR * max(*counts, 100), 0
    for attempt in range(_ROUNDS):
        was_measured = attempt > 0 or len(set(counts)) == 1
        too_few = max(too_few, count) if sd > 1.1 and was_measured else too_few
        # An sd far above 1 may be one lost filter, which a few more particles would have saved.
        factor = np.clip(
            (sd / _AIM) ** 2, 0.05, 1.5 if max(counts) / 4 < count < max(counts) else 20
        )
        guess = _rounded(min(max(count * factor, 1.2 * too_few), ceiling))
        if was_measured and abs(guess / count - 1) < 0.12:
            break
        count = guess
        sd, seconds = _measure(_with_particles(likelihood, count), places, repeats, rng)
    if not math.isfinite(sd):
        raise ValueError(
            f"Even with {count:,} particles the estimate is sometimes zero here. Find the "
            "observation at fault with ada.filter_diagnostics, or try a likelier point."
        )
    final = _rounded(max(count * (sd / _AIM) ** 2, 1.2 * too_few))
    return ParticleAdvice(*first, final, sd * math.sqrt(count / final), seconds * final / count)
