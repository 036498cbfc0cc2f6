"""Going on from a run of other data or other variables, with as much of it as still holds.

A solver's calls hold while the solver is the same. Those of a log-likelihood hold if the new data
only add rows to the old: the new rows' own part of it is smooth, and is quickly learnt. Otherwise
the old posterior only shows where to begin.
"""

import enum
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtrc, logsumexp, softmax

from pymc_ada.evaluation.likelihood import Particles, Solved
from pymc_ada.mcmc.batch import resampled
from pymc_ada.surrogates.gaussian_process import fewest_points
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import default_process
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.progress import NEGLIGIBLE_DEPTH, Mode
from pymc_ada.tuning.start import Start

_NOISY_REPEATS = 100  # Under a noise sd of 1, they show a change of a third in the old rows' level.
_FIRST_REPEATS = 12  # They show most other data, before the rest are spent.
_SAME_LEVEL, _CHANCE, _LEAST_P = 0.05, 3.0, 1e-3  # Plus so many standard errors; and of a trend.
_LEAST_OVERLAP = 0.25  # The ESS of the old draws under the new rows' weights, as a share of them.
_OUTER_MASS = 1e-3  # Of a normal posterior. Old values that lie lower than it are not repeated.
_MOST_VALUES = 1500  # Of the old run, for a fit. More would not improve it.


class Reuse(enum.Enum):
    """What a training takes from an earlier run, as the log says it."""

    NONE = ""
    CALLS = "the solver's calls in training= still hold, and are reused"
    EXTENDED = "the calls in training= still hold for the earlier data, and are reused"
    POSTERIOR = (
        "the calls in training= do not hold for this model, so its posterior is a warm start"
    )


class Values(NamedTuple):
    """The old log-likelihood at the proposals of an earlier run's kept draws."""

    points: np.ndarray
    logliks: np.ndarray
    is_stand_in: np.ndarray  # Such a one has no noise, and the run's `error`.
    error: float
    particles: Particles


class WarmStart(NamedTuple):
    """An earlier run, in this model's coordinates."""

    draws: np.ndarray  # A parameter that it lacks is at its default.
    is_settled: bool  # Whether its search found one mode, and was not flagged.
    rivals: np.ndarray  # The other ends of its ascents.
    values: Values | None  # If it has the same parameters.
    shapes: Sequence[Any]  # Of its solvers' results.
    # Its solvers' calls under this model, for each value at which a new input may have been fixed.
    # Given this model's results, those fill in what the old ones lack.
    rescored: Callable[[Solved], Iterator[Start]]

    def guess(self, scales: np.ndarray) -> Mode:
        """`scales` are the prior's sds. Its height is not known."""
        is_new = np.ptp(self.draws, axis=0) == 0
        covariance = np.atleast_2d(np.cov(self.draws.T)) + np.diag(
            (constants.LOCAL_WIDTH * scales * is_new) ** 2
        )
        return Mode(self.draws.mean(0), covariance, math.nan, 0.0)

    def has_rival(self, objective: Objective, mode: Mode) -> Batches[bool]:
        """Whether the new data may have made a mode of another end of its search."""
        if not len(self.rivals):
            return False
        return bool(
            (yield from objective(self.rivals)).max() > mode.log_posterior - NEGLIGIBLE_DEPTH
        )


class Extended(NamedTuple):
    """The old values with the new rows' part added, and the posterior that they show."""

    evaluations: Evaluations
    mode: Mode
    error: float  # Their sd about the truth, apart from noise.


def _shift(gaps: np.ndarray, are_stand_ins: bool) -> np.ndarray:
    """Estimate each column's shift. The log of a noisy estimate is too low beside a stand-in."""
    return logsumexp(gaps, axis=0) - math.log(len(gaps)) if are_stand_ins else gaps.mean(0)


def _old_rows(parts: np.ndarray, logliks: np.ndarray, are_stand_ins: bool) -> int:
    """The number of leading `parts` that sum to the old `logliks`, or 0 if none do."""
    gaps = np.cumsum(parts, axis=1) - logliks[:, None]
    shifts, errors = np.abs(_shift(gaps, are_stand_ins)), gaps.std(0) / math.sqrt(len(gaps))
    [fits] = np.nonzero(shifts < _SAME_LEVEL + _CHANCE * errors)
    return int(fits[(gaps[:, fits] ** 2).mean(0).argmin()]) + 1 if len(fits) else 0


def _has_trend(z: np.ndarray, gaps: np.ndarray) -> bool:
    """Test the gaps for a linear trend, by an F test.

    One too small to move a mean does not count.
    """
    features, (count, dim) = np.column_stack([z, np.ones(len(z))]), z.shape
    trend = features @ np.linalg.lstsq(features, gaps)[0]
    ratio = trend.var() / dim / ((gaps - trend).var() / (count - dim - 1) + 1e-300)
    return bool(trend.std() > _SAME_LEVEL and fdtrc(dim, count - dim - 1, ratio) < _LEAST_P)


def extended(
    warm: WarmStart, objective: Objective, rng: np.random.Generator
) -> Batches[Extended | None]:
    """Update old values for added rows.

    None unless calls show that, and that the posterior stays.
    """
    values, whitening = warm.values, Whitening.around(warm.draws)
    assert values is not None
    are_stand_ins, fewest = bool(values.is_stand_in.any()), fewest_points(warm.draws.shape[1])
    rows = np.flatnonzero(np.isfinite(values.logliks) & (values.is_stand_in == are_stand_ins))
    # Some proposals lay far out, where a filter is too noisy for its values to be compared.
    heights = values.logliks[rows] + [objective.prior(point) for point in values.points[rows]]
    depth = chdtri(warm.draws.shape[1], _OUTER_MASS) / 2
    rows = rng.permutation(rows[heights > np.median(heights) - depth] if len(rows) else rows)
    count = max(2 * fewest, _NOISY_REPEATS * objective.noisy)
    if len(rows) < count:
        return None
    # The outermost show the new rows' part in the tails.
    outer = count + np.argsort(-whitening.squared_radii(values.points[rows[count:]]))[: fewest // 2]
    rows, table, old = np.append(rows[:count], rows[outer]), [], 0
    for some in np.split(rows, [_FIRST_REPEATS]):
        table += list((yield from objective.by_part(values.points[some], trains=False))[1])
        [known] = np.nonzero([len(row) and np.isfinite(row).all() for row in table])
        parts = np.array([table[k] for k in known])
        if 2 * len(known) <= len(table) or not (
            old := _old_rows(parts, values.logliks[rows[known]], are_stand_ins)
        ):
            return None
    z = whitening.whitened(values.points[rows[known]])
    gaps = parts[:, :old].sum(1) - values.logliks[rows[known]]
    if len(known) < fewest or _has_trend(z, gaps):
        return None
    added = default_process().fit(z, parts[:, old:].sum(1))
    gains, sds = added.predict(whitening.whitened(warm.draws), return_std=True)
    weights, error = softmax(gains), float(np.sqrt(np.mean(sds**2)))
    if len(weights) * weights @ weights > 1 / _LEAST_OVERLAP or error > constants.STAND_IN_ERROR:
        return None
    # A real call is kept in any case, since it was made where the surrogate was unsure.
    kept = np.union1d(
        spaced_rows(len(values.points), _MOST_VALUES),
        np.flatnonzero(~values.is_stand_in)[:_MOST_VALUES],
    )
    logliks = values.logliks[kept] + added.predict(whitening.whitened(values.points[kept]))
    evaluations = Evaluations()
    for point, loglik in zip(values.points[kept], logliks):
        evaluations.add(point, objective.prior(point), loglik)
    cloud = rng.permutation(warm.draws[resampled(weights, len(weights), rng.random())])
    heights, shape = np.add(*evaluations.arrays()[1:]), Whitening.around(cloud)
    height = float(np.median(heights[np.isfinite(heights)]))
    noise_sd = float(gaps.std()) * objective.noisy
    noise_sd /= math.sqrt(1 if are_stand_ins else 2)
    mode = Mode(shape.centre, shape.covariance, height, noise_sd, cloud)
    return Extended(evaluations, mode, math.hypot(error, values.error * are_stand_ins))
