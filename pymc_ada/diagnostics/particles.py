"""How many particles a model needs."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_ada.arguments import whole_number
from pymc_ada.evaluation.likelihood import Arguments, Likelihood
from pymc_ada.likelihoods.state_space import MOST_PARTICLES
from pymc_ada.model.natural_likelihood import NaturalLikelihood
from pymc_ada.results.draws import points_of
from pymc_ada.results.reading import chosen_particles, sample_stats
from pymc_ada.state_space.filter_term import FilterTerm
from pymc_ada.tuning.particle_count import predicted_variance

_AIM = 0.83  # Under 1, because a filter near its limit fails rarely and badly.
_TOO_NOISY = 1.0  # An sd. Above it, a chain begins to stick.
_SAME_COUNT = 0.12  # A smaller change is within the error of a measurement.
_ROUNDS, _LARGEST_LEAP = 4, 20  # Counts to try, and the largest factor between two.
_LARGEST_TRIED_FACTOR = 30  # Times the model's count, which bounds the time that advice takes.


@dataclass(frozen=True)
class ParticleAdvice:
    """What `suggest_particles` found.

    Attributes
    ----------
    sd, seconds : float
        The sd of the log-likelihood and the time of a call, as the model stands. The sd is
        infinite if some estimates were zero.
    particles : int or None
        The suggested number for each `StateSpace`, if the model has any.
    suggested_sd, suggested_seconds : float
        The same as the first two, with that number.
    """

    sd: float
    seconds: float
    particles: int | None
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
            raise ValueError(
                f"The likelihood fails at this point: {detail}. Mend the model there, or pass a "
                "point near the posterior."
            )
        values[place, repeat], seconds[place, repeat] = estimate.value, time.perf_counter() - began
    sds = [row.std(ddof=1) if np.isfinite(row).all() else np.inf for row in values]
    return float(np.median(sds)), float(np.median(seconds))


def _with_particles(likelihood: Likelihood, count: int) -> Likelihood:
    return Likelihood(
        [t.resized(count) if isinstance(t, FilterTerm) else t for t in likelihood.terms]
    )


def _count_for_aim(variances: dict[int, tuple[float, int]], low: float, high: float) -> int:
    """Above any count that was too noisy, since one lost filter is no chance."""
    too_few = max((n for n, (v, _) in variances.items() if v > _TOO_NOISY**2), default=0)
    counts = np.geomspace(min(max(low, 1.2 * too_few), high), high, 200)
    enough = (n for n in counts if predicted_variance(variances, n) <= _AIM**2)
    return _rounded(next(enough, high))


def _rounded(count: float) -> int:
    return int(float(f"{min(max(count, 10), MOST_PARTICLES):.2g}"))


def suggest_particles(
    at: Any, *, repeats: int = 200, model: pm.Model | None = None, random_seed: Any = None
) -> ParticleAdvice:
    """Measure the noise of the log-likelihood, and find the particles for an sd near 1.

    At most four other counts are tried, up to 3,000 or 30 times the present one. Beyond that, the
    answer is extrapolated.

    Parameters
    ----------
    at : dict or result
        A point, as values by the names of the free variables, or what `pm.sample` returned.
    repeats : int
        The calls for each count that is tried.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random numbers.

    Returns
    -------
    ParticleAdvice
        The sd and the seconds of a call, as the model stands and with the suggested count.
    """
    repeats, rng = whole_number("repeats", repeats, 4), np.random.default_rng(random_seed)
    natural = NaturalLikelihood(pm.modelcontext(model))
    likelihood = natural.split.likelihood()
    if stats := sample_stats(at):
        likelihood = Likelihood(
            [t.with_particles(chosen_particles(stats)) for t in likelihood.terms]
        )
    if not likelihood.noisy:
        raise ValueError("The model's likelihood is not noisy, so it needs no particles.")
    places = [natural.arguments(point) for point in points_of(at, min(10, repeats // 4), rng)]
    sd, seconds = first = _measure(likelihood, places, repeats, rng)
    counts = [term.settings.particles for term in likelihood.terms if isinstance(term, FilterTerm)]
    if not counts:
        return ParticleAdvice(*first, None, 1.0, seconds * sd**2)

    def at_count(count: int) -> tuple[float, float]:
        return _measure(_with_particles(likelihood, count), places, repeats, rng)

    # The variance falls as a power of the count, between 1 and 3, so each guess is measured.
    count, ceiling = max(counts), _LARGEST_TRIED_FACTOR * max(*counts, 100)
    measured = {count: first if len(set(counts)) == 1 else at_count(count)}
    for _ in range(_ROUNDS):
        variances = {n: (sd**2, repeats) for n, (sd, _) in measured.items()}
        count = _count_for_aim(
            variances, count / _LARGEST_LEAP, min(count * _LARGEST_LEAP, ceiling)
        )
        if abs((nearest := min(measured, key=lambda n: abs(n - count))) / count - 1) < _SAME_COUNT:
            count = nearest
            break
        measured[count] = at_count(count)
    sd, seconds = measured[count]
    if not math.isfinite(measured[max(measured)][0]):
        raise ValueError(
            f"Even with {max(measured):,} particles the estimate is sometimes zero here. Find the "
            "observation at fault with ada.filter_diagnostics, or try a likelier point."
        )
    if sd <= _TOO_NOISY:
        return ParticleAdvice(*first, count, sd, seconds)
    variances = {n: (sd**2, repeats) for n, (sd, _) in measured.items()}
    final = _count_for_aim(variances, count, MOST_PARTICLES)
    sd = math.sqrt(predicted_variance(variances, final))
    return ParticleAdvice(*first, final, sd, seconds * final / count)
