"""The ascent: a trust region on local Gaussian processes of a number, or of solvers' outputs.

It takes no finite differences of the likelihood, so it serves exact, rough and noisy ones alike.
A round is one step, and a few points near it where the process is least sure. The region has the
precision H / 2T + 1 / (radius * prior sd)^2, where H is minus the Hessian of the surrogate
posterior, and the temperature T is about the gain of a step. So it ends as the Laplace
approximation, and its last calls already train the surrogate.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from pymc_ada.surrogates.lattice import rounded, spanning_lattice
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.local_posterior import LocalNumber, LocalPosterior, LocalSolvers
from pymc_ada.tuning.search.local_process import shows_curvature
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import Mode, attracting, is_outpaced
from pymc_ada.tuning.search.steps import REACH, Steps

# Around a step, in the region's sds. The latter is for a solver, and where noise hides near slopes.
_SPREAD, _WIDE_SPREAD = 0.25, 0.7
_FIRST_SOLVER_SPREAD = 0.3  # Of its first points, which lie on one side only.
_RECALLED = 4  # Directions, and at most half of all, in which earlier calls still show the slope.
_SOLVER_SHARE = 0.35  # Of a solver's inputs. Its outputs bend less, so earlier calls show the rest.
_SHORT = 0.7  # Of its reach. The region has not limited such a step.
_POOR_GAIN, _GOOD_GAIN = 0.1, 0.5  # Of the predicted one: the radius then shrinks, or grows.
_FORESEEN_GAINS = 0.75, 1.3  # Of it too. A number then needs new slopes in a quarter of its inputs.
_GROWTH, _SHORT_GROWTH = 1.6, 1.1  # Of the radius in a round. The former is also its shrinkage.
_SMALL_RADIUS = 0.1  # In prior sds. Below, the curvature has misled too, and its part shrinks also.
_RESHAPING = (0.05, 4.0)  # Limits the change of a variance in a round, since one fit can be wild.
_WIDEST = 1e6  # Times its scale, for a parameter whose prior sets no limit.
_CALM_ROUNDS, _CALM_GAIN, _CALM_ERROR = 3, 0.3, 0.5  # So many in a row with less of both end it.
_PATIENCE = (20, 2)  # a + b d rounds with no such gain end it too, as at a cusp or a wall.
_PACE = (4, 0.5)  # a + b d rounds show its pace, since the curvature is learnt piece by piece.
_SOLVER_PACE = 3  # Rounds, in which each of its slopes is taken anew.
_MOST_ROUNDS = 1000  # A safeguard. A long, bent valley takes about 200.


class TrustRegion:
    """One ascent, whose first region has the covariance of `start`. `mode` is where it stands."""

    def __init__(
        self,
        objective: Objective,
        start: Mode,
        spread: PriorSpread,
        rng: np.random.Generator,
        known: Sequence[Mode],
    ) -> None:
        self._known, best = known, max(known, key=lambda mode: mode.peak, default=None)
        self._objective, self._spread, self._rng = objective, spread, rng
        self.mode, self._origin, self._dim = start, start.mean, len(start.mean)
        self._is_integer = objective.prior.is_integer
        self._point, self._value = rounded(start.mean, self._is_integer), start.peak
        self._covariance = self._spanning(start.covariance)  # Of the region.
        self._radius = float((np.sqrt(np.diag(start.covariance)) / spread.scales).max())
        solved, inputs = objective.evaluations.solved_at(self._point), objective.solver_inputs
        self._is_number = not (inputs and solved)
        self._local: LocalPosterior = (
            LocalSolvers(objective, inputs, self._point, solved)
            if inputs and solved
            else LocalNumber(objective, self._dim, best.whitening if best else None)
        )
        self._gaps: deque[float] = deque([1.0] * objective.noisy, maxlen=4)
        self._was_foreseen = False  # Whether the latest step gained about what was predicted.

    @property
    def _noise(self) -> float:
        """The sd, from the latest repeated calls, whose mean gap is 1.13 times as large."""
        return float(np.mean(self._gaps)) / 1.13 if self._gaps else 0.0

    @property
    def _scales(self) -> np.ndarray:
        """The prior's, or more once the ascent has left its bulk far behind."""
        return np.maximum(self._spread.scales, np.abs(self._point - self._origin) / 4)

    def _spanning(self, covariance: np.ndarray, sd: float = constants.LATTICE_REACH) -> np.ndarray:
        return spanning_lattice(covariance, self._is_integer, sd)

    def _widths(self, radius: float) -> np.ndarray:
        most = np.where(self._spread.is_improper, _WIDEST, 1.0)
        return np.maximum(np.minimum(radius, most) * self._scales, self._is_integer)

    def _fitted(self) -> Steps:
        self._local.fit(region := Whitening.of(self._point, self._covariance))
        return Steps(self._local, region, self._objective.evaluations.arrays()[0], self._is_integer)

    def _first_points(self) -> np.ndarray:
        """Choose the first calls.

        For a number they are opposite pairs, which show curvature too.
        """
        if not self._is_number:
            size, spread = self._local.size, _FIRST_SOLVER_SPREAD
            return self._fitted().around(self._point, size, spread, self._rng)[1:]
        frame = np.linalg.qr(self._rng.standard_normal((self._dim, self._dim)))[0]
        steps = frame @ Whitening.of(self._point, self._covariance).root.T
        return self._point + np.vstack([steps, -steps])

    def _batch(self, steps: Steps) -> np.ndarray:
        """The step, and the points that go with it."""
        size, step = self._local.size, steps.best(self._widths(max(self._radius, 1)))
        if not self._is_number:
            return steps.around(step, max(1, round(_SOLVER_SHARE * size)), _WIDE_SPREAD, self._rng)
        if self._objective.noisy:
            return steps.around(step, size, _WIDE_SPREAD, self._rng)
        count = size // 4 if self._was_foreseen else size - min(size // 2, _RECALLED)
        return steps.around(step, count, _SPREAD, self._rng)

    def _evaluate(self, batch: np.ndarray, level: float) -> Batches[np.ndarray]:
        """Evaluate a batch.

        Under noise the step is called twice, which counts if it is near `level`.
        """
        if not self._objective.noisy:
            return (yield from self._objective(batch))
        values = yield from self._objective(np.vstack([batch, batch[0]]))
        pair, floor = values[[0, -1]], level - constants.NOISE_ALLOWANCE * (1 + self._noise)
        if np.isfinite(pair).all() and pair.max() > floor:
            self._gaps.append(float(np.ptp(pair)))
        return np.append(pair.mean(), values[1:-1])

    def _resize(self, share: float, is_short: bool, is_settling: bool) -> None:
        """Grow or shrink the region, after a step that gained that `share` of its promise."""
        if is_settling or share > _GOOD_GAIN:
            self._radius *= _SHORT_GROWTH if is_short and not is_settling else _GROWTH
        elif not share > _POOR_GAIN:
            self._radius /= _GROWTH
        self._radius = min(self._radius, _WIDEST if self._spread.is_improper.any() else 1.0)

    def _reshape(
        self, steps: Steps, at: np.ndarray, temperature: float, may_only_grow: bool
    ) -> float:
        """Half way to the surrogate's shape there. Returns the most that a variance grew."""
        root, (gradient, sizes, axes) = steps.region.root, steps.derivatives(at)
        precision = (axes * sizes) @ axes.T

        def limited(precision: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sizes, axes = np.linalg.eigh(precision + (root.T / widths**2) @ root)
            return 1 / np.maximum(sizes, 1e-13 * sizes.max()), root @ axes

        wanted = precision / (2 * temperature * min(1, self._radius / _SMALL_RADIUS) ** 2)
        variances, axes = limited(wanted, self._widths(self._radius))
        growth = np.clip(np.sqrt(variances), max(_RESHAPING[0], may_only_grow), _RESHAPING[1])
        self._covariance = self._spanning((axes * growth) @ axes.T)
        if steps.wall:  # Against it, the slope sets the posterior's width.
            precision = precision + np.outer(gradient, gradient)
        variances, axes = limited(precision, 2 * self._widths(max(self._radius, 1)))
        covariance = self._spanning((axes * variances) @ axes.T, constants.LATTICE_SD)
        self.mode = Mode.at_peak(self._point, covariance, self._value, self._noise)
        return float(growth.max())

    def _round(self) -> Batches[bool]:
        """Whether it was calm: the surrogate promised little, and was right."""
        batch = self._batch(steps := self._fitted())
        level, *predicted = self._local(np.vstack([self._point, batch]))
        found = yield from self._evaluate(batch, level)
        if self._objective.noisy:  # The fit is a fairer rival than a lucky value.
            self._value = level
        noise, promised, gained = self._noise, predicted[0] - level, found[0] - self._value
        error = np.median(np.nan_to_num(np.abs(found - predicted), nan=np.inf)) - 2 * noise
        is_short = bool(steps.lengths(batch[:1])[0] < _SHORT * REACH)
        best = int(np.argmax(found - 2 * noise * (np.arange(len(found)) > 0)))
        at = batch[0] if gained >= 0 else self._point
        if found[best] > self._value - noise:
            self._point, self._value = batch[best], float(found[best])

        unrest = max(promised / (_CALM_GAIN + noise / 2), error / _CALM_ERROR)
        # Where noise hides all differences, a smaller region would only hide them better.
        is_hidden = bool(np.abs(found - level).max() < constants.NOISE_ALLOWANCE * noise)
        share = (gained + noise) / max(promised + noise, 1e-9)
        self._was_foreseen = _FORESEEN_GAINS[0] < share < _FORESEEN_GAINS[1]
        self._resize(share, is_short, is_settling=unrest < 2 or is_hidden)
        likely_gain = min(promised, max(found[0] - level, 0) + promised / 4)
        growth = self._reshape(steps, at, max(1, 2 * noise, likely_gain / 2), is_hidden)
        return unrest < 1 and is_short and not (self._radius > 1 and growth > _GROWTH)

    def run(self) -> Batches[Mode]:
        """Ascend, and return one of the known modes as soon as the steps head for it."""
        known = self._known
        yield from self._objective(self._first_points())
        calm, values, patience = 0, [self._value], _PATIENCE[0] + _PATIENCE[1] * self._local.size
        pace = _PACE[0] + int(_PACE[1] * self._dim) if self._is_number else _SOLVER_PACE
        # A stale curvature passes for calm, until a few steps along it have corrected it.
        enough = pace if self._is_number and not shows_curvature(self._dim) else _CALM_ROUNDS
        while calm < enough and len(values) < _MOST_ROUNDS:
            calm = calm + 1 if (yield from self._round()) else 0
            if same := attracting(known, self._point, self._value):
                return same
            values.append(max(values[-1], self._value))
            has_stalled = len(values) > patience and values[-1] < values[-patience] + _CALM_GAIN
            if has_stalled or is_outpaced(values[::pace], known):
                break
        return self.mode.or_known(known)
