"""The exact prior times a local Gaussian process, and the best step on that."""

import math

import numpy as np
from scipy.special import expit
from sklearn.svm import SVC

from pymc_ada.surrogates.declared_scale import Region, declared
from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.search.local_process import Kernel, LocalProcess
from pymc_ada.tuning.search.objective import Objective

REACH = 2.0  # Of a step, in the region's sds.
_NEWTON_STEPS, _LEAST_SHARE = 7, 0.02  # They end sooner once one adds less to the gain.
_DAMPINGS = np.append(0, 10 ** np.arange(-4, 3.1, 0.5))  # From Newton's step to a short uphill one.
_DIFFERENCE = 0.01  # Of the prior, in the region's sds. It is exact, so only rounding sets a limit.
_WALL_CALLS = 6  # Times d + 1, the nearest of which place a wall. Further ones may be of another.
_WALL_FIRMNESS = 100.0  # The classifier's penalty for a call on the wrong side: nearly none is.
_WALL_TILT = 0.1  # In radians. The plane is not known better, so steps keep off it by as much.


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


class LocalPosterior:
    """Around the centre of a `region`. Derivatives are in the region's whitened coordinates.

    The `curvature` on the declared scale, and the `kernel`, are those that the fit before found.
    """

    def __init__(
        self, objective: Objective, region: Whitening, curvature: np.ndarray, kernel: Kernel
    ) -> None:
        self._objective, self.region, self._is_logit = objective, region, objective.prior.is_logit
        slopes = np.maximum(self._declared_slopes(region.centre), 1e-6)
        root, whitener = region.root * slopes[:, None], region.whitener / slopes
        self._declared = Whitening(declared(region.centre, self._is_logit), root, whitener)
        points, _, logliks = objective.evaluations.arrays()
        own_region, curvature = Region(self._declared, self._is_logit), root.T @ curvature @ root
        self.process = LocalProcess(points, logliks, own_region, curvature, kernel, objective.noisy)
        self.wall = self._wall(region.whitened(points))

    def _declared_slopes(self, point: np.ndarray) -> np.ndarray:
        return np.where(self._is_logit, expit(point) * expit(-point), 1.0)

    def _wall(self, z: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The normal and the distance of the plane beyond which near calls fail, if any have."""
        radii = np.linalg.norm(z, axis=1)
        near = np.argsort(radii, kind="stable")[: _WALL_CALLS * (z.shape[1] + 1)]
        near = near[radii[near] < 2 * REACH]
        if (has_failed := self.process.has_failed[near]).all() or not has_failed.any():
            return None
        plane = SVC(kernel="linear", C=_WALL_FIRMNESS, random_state=0).fit(z[near], ~has_failed)
        [normal], [level] = plane.coef_, plane.intercept_
        length = float(np.linalg.norm(normal))
        return (normal / length, level / length) if level > 0 and length > 0 else None

    def _log_priors(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(list(map(self._objective.prior, points)), self._objective.prior_cap)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self._log_priors(points) + self.process.at(self.process.whitened(points))
        return np.where(np.isfinite(values), values, -math.inf)

    def _prior_derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the sampler's scale, and 0 across an edge. Many parameters count as independent."""
        dim, h = len(point), _DIFFERENCE / np.linalg.norm(self.region.whitener, axis=0)
        (i, j), steps = np.triu_indices(dim * (dim <= MOST_INPUTS), 1), np.diag(h)
        values = self._log_priors(point + np.vstack([0 * h, steps, -steps, steps[i] + steps[j]]))
        up, down, both = np.split(values[1:] - values[0], [dim, 2 * dim])
        curvature = np.diag(-up - down)
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - both
        gradient, curvature = (up - down) / (2 * h), curvature / np.outer(h, h)
        return _finite(gradient), _finite(curvature)

    def own_derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and minus the Hessian of the process alone, on the declared scale."""
        gradient, curvature = self.process.derivatives(self.process.whitened(point[None])[0])
        whitener = self._declared.whitener
        return gradient @ whitener, whitener.T @ curvature @ whitener

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and minus the Hessian with its eigenvalues made positive."""
        own_gradient, own_curvature = self.own_derivatives(point)
        gradient, curvature = self._prior_derivatives(point)
        slopes, root = self._declared_slopes(point), self.region.root
        bends = self._is_logit * slopes * (1 - 2 * expit(point))
        gradient += slopes * own_gradient
        curvature += own_curvature * np.outer(slopes, slopes) - np.diag(bends * own_gradient)
        sizes, axes = np.linalg.eigh(_finite(root.T @ curvature @ root))
        return gradient @ root, (axes * np.abs(sizes)) @ axes.T

    def length_to(self, points: np.ndarray) -> np.ndarray:
        """From the centre, in the region's sds."""
        return np.linalg.norm(self.process.whitened(points), axis=-1)

    def _allowed(self, points: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Each moved to this side of the wall, and then back to within reach."""
        if self.wall:
            normal, distance = self.wall
            z = self.region.whitened(points)
            beyond = np.minimum(z @ normal + distance - _WALL_TILT * np.linalg.norm(z, axis=1), 0)
            points = points - np.outer(beyond, self.region.root @ normal)
        centre, steps = self.region.centre, points - self.region.centre
        for _ in range(2):  # The declared scale is not linear.
            steps /= np.maximum(self.length_to(centre + steps) / REACH, 1)[:, None]
        return centre + steps / np.maximum(np.abs(steps / widths).max(1) / REACH, 1)[:, None]

    def best_step(self, widths: np.ndarray) -> np.ndarray:
        """The highest point within reach, of the region and of each parameter's own width."""
        point, total = self.region.centre, 0.0
        [here] = self(point[None])
        for _ in range(_NEWTON_STEPS):
            gradient, curvature = self.derivatives(point)
            sizes, axes = np.linalg.eigh(curvature)
            damped = np.abs(sizes) + 1e-9 + _DAMPINGS[:, None] * np.linalg.norm(gradient)
            steps = (gradient @ axes / damped) @ (self.region.root @ axes).T
            values = self(tries := self._allowed(point + steps, widths))
            if not (gain := values.max() - here) > 0:
                break
            point, here, total = tries[values.argmax()], values.max(), total + gain
            if gain < _LEAST_SHARE * total:
                break
        return point
