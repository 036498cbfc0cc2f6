"""Posterior mass that the run's surrogate underrated, as a second surrogate finds it.

That one is fitted to the calls of the kept draws, with bounded variables on their declared scale.
A logit turns the edge of a prior into a long bent tail, which the first surrogate can miss.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import expit, log_expit

from pymc_ada.mcmc.moves.subchain import OPTIMAL_SCALE
from pymc_ada.results.draws import as_declared
from pymc_ada.results.format import ORIGIN, PROPOSAL
from pymc_ada.results.reading import recorded_points
from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.linear_algebra import one_thread
from pymc_ada.surrogates.whitening import Whitening

_LOGIT = re.compile(r"_(interval|logodds)__(\[|$)")
_POINTS, _DEEPEST = 400, 12.0  # Of the fit, and below the typical draw. It takes under a second.
_WALKERS, _STEPS = 400, 80  # Enough to fill a tail that begins at the edge of the draws.
_CAUTION = 2.0  # The fit's own sds, which are taken off it, so that it finds no mass by guessing.
_WALL = 6.0  # A call that is so far below the fit shows a wall, which no smooth fit can.
_EDGE = 0.01  # The share of the draws, on one side of one parameter, that is its tail.


class Tail(NamedTuple):
    mass: float  # By the second surrogate, where the draws have a hundredth.
    label: str
    is_upper: bool
    is_bounded: bool


def _fitted(
    points: np.ndarray, values: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> GaussianProcess:
    """Half of its points are the outermost, since they show where a tail leads."""
    ranked = np.argsort(-Whitening.around(draws).squared_radii(points), kind="stable")
    outer, inner = np.split(ranked, [_POINTS // 2])
    chosen = np.append(outer, rng.permutation(inner)[: _POINTS // 2])
    return GaussianProcess(drop_lowest=0.0, whiten=True).fit(points[chosen], values[chosen])


def _limits(
    points: np.ndarray, values: np.ndarray, draws: np.ndarray, is_logit: np.ndarray
) -> np.ndarray:
    """Find each parameter's limits.

    The draws end at one if all proposals beyond were impossible.
    """
    limits = np.where(is_logit, [[0.0], [1.0]], [[-np.inf], [np.inf]])
    ends, is_possible = (draws.min(0), draws.max(0)), (values > -np.inf)[:, None]
    for side, is_beyond in enumerate([points < ends[0], points > ends[1]]):
        is_limit = is_beyond.any(0) & ~(is_beyond & is_possible).any(0) & ~is_logit
        limits[side] = np.where(is_limit, ends[side], limits[side])
    return limits


def _density(
    points: np.ndarray,
    values: np.ndarray,
    typical: np.ndarray,
    draws: np.ndarray,
    limits: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """The second surrogate's log posterior, and its residuals.

    `typical` are the values at accepted proposals.
    """
    level, whitening = np.median(typical), Whitening.around(draws)
    is_near = values > level - _DEEPEST
    process = _fitted(points[is_near], values[is_near], draws, rng)
    predicted = process.predict(points)
    is_wall = (values < predicted - _WALL) & (predicted > level - _WALL)
    calls = KDTree(whitening.whitened(points)) if is_wall.any() else None

    def density(at: np.ndarray) -> np.ndarray:
        mean, sd = process.predict(at, return_std=True)
        is_inside = ((at >= limits[0]) & (at <= limits[1])).all(1)
        if calls:
            is_inside &= ~is_wall[calls.query(whitening.whitened(at))[1]]
        return np.where(is_inside, np.minimum(mean - _CAUTION * sd, typical.max()), -np.inf)

    return density, values - predicted


def _sample(
    density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Sample a density by differential evolution, with steps in the shape of the run's draws."""
    walkers, longest = rng.choice(draws, _WALKERS), OPTIMAL_SCALE / np.sqrt(draws.shape[1])
    here, path = density(walkers), []
    for _ in range(_STEPS):
        a, b = rng.choice(draws, (2, _WALKERS))
        ends = walkers + rng.uniform(0, longest, (_WALKERS, 1)) * (a - b)
        there = density(ends)
        moves = -rng.standard_exponential(_WALKERS) < there - here
        walkers, here = np.where(moves[:, None], ends, walkers), np.where(moves, there, here)
        path.append(walkers)
    return np.vstack(path[_STEPS // 2 :])


def heaviest_tail(stats: xr.Dataset) -> Tail | None:
    """Find the tail in which a second surrogate puts most mass beyond the draws.

    None if there are too few calls to fit, or if the run's own surrogate fits them better.
    """
    labels, proposals = recorded_points(stats, PROPOSAL)
    is_logit = np.array([bool(_LOGIT.search(label)) for label in labels])
    points, draws = (
        np.where(is_logit, expit(x), x) for x in (proposals, recorded_points(stats, ORIGIN)[1])
    )
    jacobians = np.where(is_logit, log_expit(proposals) + log_expit(-proposals), 0.0).sum(1)
    values = (stats["proposal_loglik"] + stats["proposal_log_prior"]).values.ravel() - jacobians
    with np.errstate(invalid="ignore"):  # Both are -inf outside the prior.
        first = values + jacobians - stats["surrogate_log_density"].values.ravel()
    typical = values[(stats["accepted"].values.ravel() == 1) & np.isfinite(values)]
    if len(typical) < _POINTS or 2 * fewest_points(len(labels)) > _POINTS:
        return None
    has_failed = (stats["faults"] > 0) | (stats["proposal_log_prior"] == -np.inf)
    values[has_failed.values.ravel()] = -np.inf
    points, first, values = (x[~np.isnan(values)] for x in (points, first, values))
    rng, limits = np.random.default_rng(0), _limits(points, values, draws, is_logit)
    with one_thread(), np.errstate(invalid="ignore"):
        density, second = _density(points, values, typical, draws, limits, rng)
        is_compared = np.isfinite(first) & (values >= typical.min())
        if not second[is_compared].std() < first[is_compared].std():
            return None
        found = _sample(density, draws, rng)
    low, high = np.quantile(draws, [_EDGE, 1 - _EDGE], axis=0)
    masses = np.array([(found < low).mean(0), (found > high).mean(0)])
    side, axis = np.unravel_index(masses.argmax(), masses.shape)
    return Tail(float(masses.max()), as_declared(labels[axis]), bool(side), is_logit[axis])
