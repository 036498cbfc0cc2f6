"""The points of one round of an ascent, chosen on its local posterior without a call."""

import numpy as np
from sklearn.svm import SVC

from pymc_ada.surrogates.lattice import on_lattice
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.design import most_informative
from pymc_ada.tuning.search.local_posterior import LocalPosterior

REACH = 2.0  # Of a step, in the region's sds.
_NEWTON_STEPS, _LEAST_SHARE = 7, 0.02  # They end sooner once one adds less to the gain.
_DAMPINGS = np.append(0, 10 ** np.arange(-4, 3.1, 0.5))  # From Newton's step to a short uphill one.
_SPARE_POINTS = 100  # Among which those around a step are chosen, beyond their own number.
_WALL_CALLS = 6  # Times d + 1, the nearest of which place a wall. Further ones may be of another.
_WALL_FIRMNESS = 100.0  # The classifier's penalty for a call on the wrong side: nearly none is.
_WALL_TILT = 0.1  # In radians. The plane is not known better, so steps keep off it by as much.


class Steps:
    """Steps from the centre of the `region` in which `local` was fitted to calls at `points`."""

    def __init__(
        self, local: LocalPosterior, region: Whitening, points: np.ndarray, is_integer: np.ndarray
    ) -> None:
        self.local, self.region, self._is_integer = local, region, is_integer
        self.wall = self._wall(region.whitened(points)) if local.has_failed.any() else None

    def _wall(self, z: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The normal and the distance of the plane beyond which near calls fail, if any have."""
        radii = np.linalg.norm(z, axis=1)
        near = np.argsort(radii, kind="stable")[: _WALL_CALLS * (z.shape[1] + 1)]
        near = near[radii[near] < 2 * REACH]
        if (has_failed := self.local.has_failed[near]).all() or not has_failed.any():
            return None
        plane = SVC(kernel="linear", C=_WALL_FIRMNESS, random_state=0).fit(z[near], ~has_failed)
        [normal], [level] = plane.coef_, plane.intercept_
        length = float(np.linalg.norm(normal))
        return (normal / length, level / length) if level > 0 and length > 0 else None

    def _on_lattice(self, points: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        return on_lattice(points, self._is_integer, self.region.covariance, rng)

    def lengths(self, points: np.ndarray) -> np.ndarray:
        """Measure distances from the centre in the region's sds, for the block that moves most."""
        lengths = [np.linalg.norm(z, axis=1) for z in self.local.whitened(points)]
        return np.nan_to_num(np.max(lengths, axis=0), nan=np.inf)

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, and the sizes and axes of the curvature."""
        gradient, curvature = self.local.derivatives(point)
        sizes, axes = np.linalg.eigh(curvature)
        return gradient, np.abs(sizes), axes

    def _allowed(self, points: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Move each point to this side of the wall, and then back to within reach."""
        if self.wall:
            normal, distance = self.wall
            z = self.region.whitened(points)
            beyond = np.minimum(z @ normal + distance - _WALL_TILT * np.linalg.norm(z, axis=1), 0)
            points = points - np.outer(beyond, self.region.root @ normal)
        centre, steps = self.region.centre, points - self.region.centre
        for _ in range(2):  # A block's inputs are not linear in the point.
            steps /= np.maximum(self.lengths(centre + steps) / REACH, 1)[:, None]
        return centre + steps / np.maximum(np.abs(steps / widths).max(1) / REACH, 1)[:, None]

    def best(self, widths: np.ndarray) -> np.ndarray:
        """The highest point within reach, of the region and of each parameter's own width."""
        point, total = self.region.centre, 0.0
        [here] = self.local(point[None])
        for _ in range(_NEWTON_STEPS):
            gradient, sizes, axes = self.derivatives(point)
            damped = sizes + 1e-9 + _DAMPINGS[:, None] * np.linalg.norm(gradient)
            steps = (gradient @ axes / damped) @ (self.region.root @ axes).T
            values = self.local(tries := self._on_lattice(self._allowed(point + steps, widths)))
            if not (gain := values.max() - here) > 0:
                break
            point, here, total = tries[values.argmax()], values.max(), total + gain
            if gain < _LEAST_SHARE * total:
                break
        return point

    def around(
        self, point: np.ndarray, count: int, spread: float, rng: np.random.Generator
    ) -> np.ndarray:
        """The `point`, and the least known `count` of those that lie `spread` sds from it."""
        region, local = self.region, self.local
        steps = 1e-3 * rng.standard_normal((count + _SPARE_POINTS, len(point))) @ region.root.T
        points = point + spread * steps / self.lengths(region.centre + steps)[:, None]
        points = self._on_lattice(points, rng)  # Plain rounding would never reach the next one.
        points = np.vstack([point, points[local(points) > -np.inf]])
        pairs = zip(local.processes, local.whitened(points))
        covariance = np.sum([process.uncertainty(z) for process, z in pairs], axis=0)
        return points[most_informative(covariance, count, given=[0])]
