"""From evaluations of the likelihood to a screen and a case selector."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri
from sklearn.linear_model import GammaRegressor

from pymc_ada.mcmc.posterior import Prior
from pymc_ada.mcmc.region import Frame
from pymc_ada.mcmc.screen import Screen
from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.selectors import CaseSelector

_MOST_POINTS = 6000


class TooLittleDataError(ValueError):
    pass


class Evaluations:
    """Likelihood values as they came, not only the accepted ones, whose noise is biased upwards."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []

    def add(self, point: np.ndarray, log_prior: float, loglik: float) -> None:
        self._rows.append(np.append(point, (log_prior, loglik)))

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table = np.array(self._rows)
        return table[:, :-2], table[:, -2], table[:, -1]


class Pairs(NamedTuple):
    origins: np.ndarray
    proposals: np.ndarray
    likelihood_ratios: np.ndarray


class TrainingSet(NamedTuple):
    """The evaluations that lie on or near the posterior."""

    points: np.ndarray
    logliks: np.ndarray
    depths: np.ndarray  # How far the log posterior is below any value that a chain would visit.
    dead: np.ndarray  # The points among them where the likelihood was not finite.
    noise_sd: float

    @classmethod
    def select(
        cls, evaluations: Evaluations, frame: Frame, draws: np.ndarray, noise_sd: float
    ) -> "TrainingSet":
        points, log_priors, logliks = evaluations.arrays()
        dim, radii = points.shape[1], frame.squared_radii(points)
        visited = float(frame.squared_radii(draws).max())
        normal_reach = float(chdtri(dim, 1e-3))
        near = (radii <= 2 * max(visited, normal_reach)) & (log_priors > -math.inf)
        failed = ~np.isfinite(logliks)
        kept = np.flatnonzero(near & ~failed)[-_MOST_POINTS:]
        heights = (log_priors + logliks)[kept]
        floor = np.quantile(heights, 0.98) - normal_reach / 2 - 3 * noise_sd if len(kept) else 0.0
        depths = np.maximum(floor - heights, 0.0)
        if (depths == 0).sum() < fewest_points(dim) * 1.2:
            raise TooLittleDataError(
                f"only {(depths == 0).sum()} evaluations lie near the posterior, and {dim} "
                f"parameters need at least {math.ceil(fewest_points(dim) * 1.2)}"
            )
        dead = points[failed & near & (radii <= max(visited, normal_reach))]
        return cls(points[kept], logliks[kept], depths, dead, noise_sd)

    def teach(self, model: Any) -> None:
        """Fit a regressor, to values in which deep points say only that they are deep."""
        shallower = 10.0 * np.log1p(self.depths / 10.0)
        values, doubt = self.logliks + self.depths - shallower, (0.2 * shallower) ** 2
        adapters.fit(model, self.points, values, doubt)
        if self.noise_sd > 0.1 and isinstance(model, GaussianProcess):
            # The log of an unbiased estimate is too low by half its variance, and a chain
            # sticks where that is large unless it is proposed there often enough.
            variance = self._noise_variance(values - model.predict(self.points))
            adapters.fit(
                model, self.points, values + 0.7 * variance, doubt + variance - variance.min()
            )

    def _noise_variance(self, residuals: np.ndarray) -> np.ndarray:
        """At each point, by a log-linear fit to the squared residuals."""
        frame, plausible = Frame.around(self.points), self.depths == 0
        z = (self.points - frame.centre) @ frame.whitener.T
        squares = np.clip(residuals**2, 1e-6, 25 * self.noise_sd**2)
        model = GammaRegressor(alpha=10 / plausible.sum()).fit(z[plausible], squares[plausible])
        return np.minimum(model.predict(z), self.noise_sd**2 + 4.0)

    def random_pairs(self, rng: np.random.Generator) -> Pairs:
        """A long subchain proposes nearly independently of where it starts."""
        plausible = np.flatnonzero(self.depths == 0)
        a, b = rng.choice(plausible, (2, 4 * min(len(plausible), 1000)))
        return Pairs(self.points[a], self.points[b], self.logliks[b] - self.logliks[a])


def screen_for(
    model: Any, fitted_here: bool, prior: Prior, data: TrainingSet, frame: Frame, draws: np.ndarray
) -> Screen:
    covered = np.vstack([data.points[data.depths < 3], draws])
    return Screen(
        prior, adapters.as_surrogate(model), frame, draws, covered, data.dead, capped=fitted_here
    )


def fit_selector(
    selector: Any, screen: Screen, pairs: Pairs, rng: np.random.Generator | None = None
) -> CaseSelector:
    """With `rng`, the surrogate's ratios come from predictive draws, as in the paper."""
    if isinstance(selector, CaseSelector) and hasattr(selector, "classifiers_"):
        return selector
    surrogate = screen.surrogate
    points, places = np.unique(np.vstack(pairs[:2]), axis=0, return_inverse=True)
    values = surrogate.at_each(points)[places]
    if rng is not None and surrogate.sd_at_each is not None:
        values += surrogate.sd_at_each(points)[places] * rng.standard_normal(len(values))
    before, after = values.reshape(2, -1)
    kind = selector.kind if isinstance(selector, CaseSelector) else selector
    with np.errstate(invalid="ignore"):
        return CaseSelector(kind).fit(pairs.proposals, after - before, pairs.likelihood_ratios)
