"""A density that is close to a run's posterior, and whose integral can be had without a call."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.partition import Partition
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.surrogates.whitening import Whitening

_LEFT_OUT = 0.02  # Of the draws: the lowest, among which a surrogate is least to be believed.
_SURE_SD = 0.2  # The surrogate's own sd up to which a place always counts.
_DEPTH = 3.0  # Below the lowest draw. Deeper evaluations would only distort the fit.
_MOST_FITTED = 600, 3  # Points, or so many times the fewest. More cost seconds and add little.
_DEGREES, _POOL = 4.0, 20_000  # Of the Student-t draws by which each mode's part is integrated.


class Pool(NamedTuple):
    """An importance sample of the reference density. The weights add up to its integral."""

    points: np.ndarray
    log_weights: np.ndarray
    variance: float  # Of the log of that sum.


def partition_of_draws(draws: np.ndarray, modes: int) -> Partition:
    scaled, labels = (draws - draws.mean(0)) / draws.std(0), np.zeros(len(draws), int)
    if modes > 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # Any division is valid.
            labels = GaussianMixture(modes, n_init=5, random_state=0).fit_predict(scaled)
    groups = [draws[labels == k] for k in range(modes)]
    groups = [group for group in groups if _is_enough(group)] or [draws]
    return Partition([Whitening.around(group) for group in groups], list(map(len, groups)))


def _is_enough(draws: np.ndarray) -> bool:
    return len(np.unique(draws, axis=0)) > 2 * draws.shape[1] + 10


class _Part:
    """One mode's surrogate of the log posterior, which is zero wherever the draws do not reach."""

    def __init__(self, draws: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
        self.whitening, dim = Whitening.around(draws), draws.shape[1]
        self._box, radii = (draws.min(0), draws.max(0)), self.whitening.squared_radii(points)
        self._reach = self.whitening.squared_radii(draws).max()
        near = radii <= self._reach
        self._level = float(np.median((values + radii / 2)[near])) if near.any() else -math.inf
        near &= values > self._level - self._reach / 2 - _DEPTH
        self._model: GaussianProcess | None = None
        if dim <= MOST_INPUTS and near.sum() >= 2 * fewest_points(dim):
            most = max(_MOST_FITTED[0], _MOST_FITTED[1] * fewest_points(dim))
            rows = np.flatnonzero(near)[:: -(-near.sum() // most)]
            model = GaussianProcess(drop_lowest=0.0, whiten=True, regularise=True)
            self._model = model.fit(points[rows], values[rows])
        fitted, sds = self._predict(draws)
        self._lowest, self._highest = np.quantile(fitted, [_LEFT_OUT, 1])
        self._largest_sd = max(np.quantile(sds, 1 - _LEFT_OUT), _SURE_SD)

    def _predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict by the Gaussian process or, with too few calls for one, by a normal density."""
        if self._model is None:
            return self._level - self.whitening.squared_radii(points) / 2, np.zeros(len(points))
        return self._model.predict(points, return_std=True)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        inside = ((points >= self._box[0]) & (points <= self._box[1])).all(1)
        inside &= self.whitening.squared_radii(points) <= self._reach
        logs = np.full(len(points), -np.inf)
        if inside.any():
            fitted, sds = self._predict(points[inside])
            counts = (fitted >= self._lowest) & (sds <= self._largest_sd)
            logs[inside] = np.where(counts, np.minimum(fitted, self._highest), -np.inf)
        return logs


class ReferenceDensity:
    """Calling it gives its log, on the scale of the log posteriors `values` at `points`."""

    def __init__(
        self, partition: Partition, draws: np.ndarray, points: np.ndarray, values: np.ndarray
    ) -> None:
        self._partition, of_draws, of_points = partition, partition(draws), partition(points)
        self._parts = {
            k: _Part(draws[of_draws == k], points[of_points == k], values[of_points == k])
            for k in range(len(partition.whitenings))
            if _is_enough(draws[of_draws == k])
        }

    def __bool__(self) -> bool:
        return bool(self._parts)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        logs, modes = np.full(len(points), -np.inf), self._partition(points)
        for k, part in self._parts.items():
            logs[modes == k] = part(points[modes == k])
        return logs

    def log_wide(self, points: np.ndarray) -> np.ndarray:
        """The density from which the pool is drawn: a Student-t for each mode, in equal shares."""
        logs = [
            _student(points.shape[1]).logpdf(part.whitening.whitened(points)).reshape(len(points))
            - np.linalg.slogdet(part.whitening.root)[1]
            for part in self._parts.values()
        ]
        return np.logaddexp.reduce(logs) - math.log(len(logs))

    def pool(self, rng: np.random.Generator) -> Pool:
        groups = []
        for centre, root, _ in (part.whitening for part in self._parts.values()):
            groups.append(centre + _student(len(root)).rvs(_POOL, rng).reshape(_POOL, -1) @ root.T)
        points = np.vstack(groups)
        log_weights = self(points) - self.log_wide(points) - math.log(len(points))
        weights = np.exp(log_weights - log_weights.max()).reshape(-1, _POOL)
        return Pool(points, log_weights, float(_POOL * weights.var(1).sum() / weights.sum() ** 2))


def _student(dim: int) -> Any:
    return stats.multivariate_t(np.zeros(dim), df=_DEGREES + dim)
