"""Independence moves on a surrogate posterior, from a mixture that is fitted to its draws.

They enter and leave bent tails, plateaus and both ends of an angle, where local moves stick.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from pymc_ada.surrogates.linear_algebra import quadratic_terms
from pymc_ada.surrogates.posterior import ENVELOPE_DEGREES
from pymc_ada.surrogates.whitening import Whitening

_DEGREES = 4.0  # Plus d / 2: in many dimensions, heavier tails are seldom accepted.
_MOST_COMPONENTS, _DRAWS_PER_COMPONENT = 16, 5  # The latter for each number that one has.
_EVEN_SHARE = 0.2  # Of the weight is spread evenly, since light components lie in the tails.
_WHOLE_SHARE = 0.1  # Of one more component, shaped like the envelope, so that no move sticks there.
_LEAST_VARIANCE = 1e-4  # Of the draws' own, lest a component collapse on a draw that was repeated.
_TRIES = 64  # In one move. They leave a tail where one in 25 is accepted, 12 times in 13.


class StudentMixture(NamedTuple):
    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    whiteners: np.ndarray
    degrees: np.ndarray
    log_heights: np.ndarray

    @classmethod
    def around(cls, draws: np.ndarray, rng: np.random.Generator) -> "StudentMixture | None":
        """Fit a mixture to the draws, or return None if too few of them differ."""
        whole, dim = Whitening.around(draws), draws.shape[1]
        if (distinct := len(np.unique(draws[:, 0]))) < _DRAWS_PER_COMPONENT * (dim + 1):
            return None
        count = int(
            np.clip(distinct / _DRAWS_PER_COMPONENT / quadratic_terms(dim), 1, _MOST_COMPONENTS)
        )
        fit = GaussianMixture(
            count,
            reg_covar=_LEAST_VARIANCE,
            tol=0.01,
            max_iter=25,
            init_params="k-means++",
            random_state=int(rng.integers(2**31)),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # Any mixture keeps the move exact.
            fit.fit(whole.whitened(draws))
        own = (1 - _EVEN_SHARE) * fit.weights_ + _EVEN_SHARE / len(fit.weights_)
        weights = np.append((1 - _WHOLE_SHARE) * own, _WHOLE_SHARE)
        centres = whole.centre + np.vstack([fit.means_, np.zeros(dim)]) @ whole.root.T
        roots = whole.root @ np.linalg.cholesky([*fit.covariances_, np.eye(dim)])
        degrees = np.append(np.full(count, _DEGREES + dim / 2), ENVELOPE_DEGREES)
        log_heights = (
            np.log(weights) - np.linalg.slogdet(roots)[1] - dim / 2 * np.log(np.pi * degrees)
        )
        log_heights += gammaln((degrees + dim) / 2) - gammaln(degrees / 2)
        return cls(weights, centres, roots, np.linalg.inv(roots), degrees, log_heights)

    @classmethod
    def of_all(cls, mixtures: Sequence["StudentMixture"]) -> "StudentMixture":
        whole, count = cls(*map(np.concatenate, zip(*mixtures))), len(mixtures)
        return whole._replace(
            weights=whole.weights / count, log_heights=whole.log_heights - np.log(count)
        )

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = np.cumsum(self.weights)[:-1].searchsorted(rng.random(count))
        normal = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(self.degrees[chosen] / rng.chisquare(self.degrees[chosen]))[:, None]
        return self.centres[chosen] + stretch * (self.roots[chosen] @ normal)[..., 0]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        z, degrees = self.whiteners @ (points.T - self.centres[..., None]), self.degrees[:, None]
        falls = (degrees + points.shape[1]) / 2 * np.log1p((z * z).sum(1) / degrees)
        return np.logaddexp.reduce(self.log_heights[:, None] - falls, axis=0)


class Independence(NamedTuple):
    """A fixed number of Metropolis steps, whose proposals are scored in one batch."""

    mixture: StudentMixture
    at_each: Callable[[np.ndarray], np.ndarray]  # The log-density is its first column.

    def __call__(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points = np.vstack([point, self.mixture.draws(_TRIES, rng)])
        weights, held = (self.at_each(points)[:, 0] - self.mixture.log_density(points)).tolist(), 0
        for k, slack in enumerate(rng.standard_exponential(_TRIES).tolist(), 1):
            held = k if weights[k] + slack > weights[held] else held
        return points[held]
