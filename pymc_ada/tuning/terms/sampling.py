"""Drawing from a surrogate posterior by Hamiltonian moves, and tuning those, all without a call."""

import math

import numpy as np

from pymc_ada.mcmc.autocorrelation import mixing_lag
from pymc_ada.mcmc.metric import Metric
from pymc_ada.mcmc.moves.hamiltonian import Hamiltonian, Trajectory
from pymc_ada.mcmc.moves.independence import Independence
from pymc_ada.mcmc.moves.rescaling import Rescaling
from pymc_ada.surrogates.linear_algebra import spaced_rows
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning import constants
from pymc_ada.tuning.terms.curvature import SparseHessian, prior_gradient

_SHARED_WIDTH = 0.6  # An input often has two shared parameters, which add to its own spread.
_JITTER_DEPTH, _JITTER_TRIES = 3.0, 4  # Beyond twice the usual fall, a step is halved, so often.
# Of exp(-|energy error|), so about 0.9 of them are accepted.
_PROBE_STEPS, _HMC_ACCEPTANCE = 3, 0.8
_LEAST_HMC_ACCEPTANCE = 0.45  # Of whole trajectories. Below it, shorter ones get further.
_FIRST_STEP_SIZE, _LARGEST_STEP_SIZE = 0.3, 1.2  # The metric makes 2 the limit of stability.
_HMC_WINDOW, _MOST_HMC_WINDOWS = 18, 12  # Each trajectory sheds about half of any excess energy.
_LATE_STEP_GAIN = 0.3  # Of the step size's adaptation, once the chain has arrived.
_REMEMBERED = 48  # Draws of a long run. With the next window, they show a bent sheet's extent.
_LEVEL_SDS = 4.0  # Of the log density. A remembered draw that lies lower belongs to an older fit.
_HESSIAN_POINTS, _HESSIAN_DIFFERENCE = 24, 0.3  # The latter in conditional sds, to span any kink.
_CURVATURE_FLOOR = 0.05  # Over each parameter's variance, for directions that seem flat by chance.
_FIRST_SHIFT, _LARGEST_CURVATURE = 1e-4, 1e150  # Of the diagonal; and before squares overflow.
_TEMPERED_RUN = 25  # Trajectories. Several runs, since one can stick where the surrogate is rough.
_TRAJECTORIES_PER_JUMP = 4  # While it adapts. A jump takes as long as several of them.
_LONGEST_HMC_SUBCHAIN = 20  # Trajectories. A slower subchain needs another parametrisation.
_MOST_EMULATED_STEPS = 1000  # Of a subchain at its longest, which then takes some milliseconds.


def _positive_definite(precision: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, Metric]:
    """Make a precision positive definite by its diagonal. Other repairs would fill in the zeros."""
    diagonal, shift = np.abs(np.diag(precision)) + floor, 0.0
    precision = precision + np.diag(diagonal - np.diag(precision))
    while True:
        try:
            np.linalg.cholesky(precision + np.diag(shift * diagonal - floor / 2))
        except np.linalg.LinAlgError:
            shift = max(4 * shift, _FIRST_SHIFT)
        else:
            precision += np.diag(2 * shift * diagonal)
            return precision, Metric.of(precision)


class HamiltonianTuner:
    """Follows a surrogate posterior as it changes. The mass matrix is its average curvature."""

    def __init__(self, inputs: TermInputs, draws: np.ndarray, rng: np.random.Generator) -> None:
        self._inputs, self.draws, self._rng = inputs, draws, rng
        self.jump: Independence | None = None  # On the latest posterior, if a population gives one.
        self._hessian = SparseHessian(inputs, draws[-1])
        self._precision = np.diag((constants.LOCAL_WIDTH * inputs.scales) ** -2.0)
        self.metric = Metric.of(self._precision)
        self._step, self._duration = _FIRST_STEP_SIZE, math.pi
        self.divergences, self._earlier = 0.0, draws[:0]
        self._settled_on: SurrogatePosterior | None = None

    @property
    def covariance(self) -> np.ndarray:
        """The draws are too few for it, so the metric counts as one more for each parameter."""
        (count, dim), root = self.draws.shape, self.metric.root
        return (count * np.cov(self.draws.T) + dim * root @ root.T) / (count + dim)

    def log_mass(self, posterior: SurrogatePosterior) -> float:
        """Return the log mass of the draws' mode by Laplace's approximation, up to a constant."""
        return float(posterior.at_each(self.draws)[:, 0].mean()) + self.metric.log_volume

    def _spaced(self, count: int) -> np.ndarray:
        return self.draws[:: -max(1, len(self.draws) // count)][:count]

    @property
    def _differences(self) -> np.ndarray:
        return _HESSIAN_DIFFERENCE / np.sqrt(np.diag(self._precision))

    def _remembered(self, posterior: SurrogatePosterior) -> np.ndarray:
        """Add to its draws those of the last long run that are still about as high.

        A short run stays in one part of a bent sheet, whose metric would bar it from the others.
        """
        latest, earlier = self._spaced(_HESSIAN_POINTS), self._earlier
        levels = posterior.at_each(np.vstack([latest, earlier]))[:, 0]
        floor = np.median(levels[: len(latest)]) - _LEVEL_SDS * math.sqrt(latest.shape[1] / 2)
        return np.vstack([self.draws, earlier[levels[len(latest) :] > floor]])

    def _fit_metric(self, posterior: SurrogatePosterior, draws: np.ndarray) -> None:
        points = draws[spaced_rows(len(draws), _HESSIAN_POINTS)]
        found = self._hessian.precision(lambda x: posterior(x).gradient, points, self._differences)
        variances = np.maximum(draws.var(0), self.metric.variances)
        if np.abs(found).max() < _LARGEST_CURVATURE:
            floor = _CURVATURE_FLOOR / variances
            self._precision, self.metric = _positive_definite(found, floor)

    def _fit_duration(self, draws: np.ndarray) -> None:
        """Half a period of the parameter that the metric holds back most, if that is accepted."""
        if np.diff(self.draws, axis=0).any(1).mean() < _LEAST_HMC_ACCEPTANCE:
            self._duration = max(self._duration / 2, self._step)
            return
        ratios, (scales, rates) = draws.var(0) / self.metric.variances, self._inputs.rescalings
        ratios[scales] = ratios[rates.any(0)] = 1.0  # Those have a quicker move of their own.
        slowest = math.sqrt(ratios.max())
        self._duration = min(math.pi * max(slowest, 1.0), 1.5 * self._duration)

    def _rescaling(self, posterior: SurrogatePosterior) -> Rescaling | None:
        scales, rates = self._inputs.rescalings
        return Rescaling(scales, rates, posterior.at_each) if len(scales) else None

    def _run(self, posterior: SurrogatePosterior, count: int, gain: float) -> list[Trajectory]:
        starts = ((point, posterior(point)) for point in self.draws[::-1])
        last = self.draws[-1], posterior(self.draws[-1])
        point, here = next((s for s in starts if s[1].log_density > -math.inf), last)
        path, jump, rescaling = [], self.jump, self._rescaling(posterior)
        for k in range(count):
            move = Hamiltonian(posterior, self.metric, self._step, self._duration)
            has_jump = not gain or k % _TRAJECTORIES_PER_JUMP == 0
            for other in jump if has_jump else None, rescaling:
                if other is not None:
                    here = posterior(point := other(point, self._rng))
            path.append(end := move.trajectory(point, here, self._rng))
            point, here, _ = end
            if gain:
                # By a few steps alone. No step size keeps a long trajectory from a wall or a jump.
                momentum = self._rng.standard_normal(len(point))
                error = move.integrated(point, here, momentum, self._step, _PROBE_STEPS)[2]
                acceptance = 0.0 if math.isnan(error) else math.exp(-abs(error))
                self._step *= math.exp(gain * (acceptance - _HMC_ACCEPTANCE) / (1 + k) ** 0.5)
                self._step = min(self._step, _LARGEST_STEP_SIZE)
        self.draws = np.array([end.point for end in path])
        return path

    def sample(self, posterior: SurrogatePosterior, count: int) -> np.ndarray:
        """Roughly from it, since the step size goes on adapting."""
        dim, window = self.draws.shape[1], _HMC_WINDOW
        known = self.draws
        for _ in range(_MOST_HMC_WINDOWS):
            self._fit_metric(posterior, known)
            levels = [end.at.log_density for end in self._run(posterior, window, 1.0)]
            self.draws = self.draws[window // 3 :]
            self._fit_duration(known := self._remembered(posterior))
            has_moved = len(np.unique(self.draws[:, 0])) > len(self.draws) / 3
            if has_moved and np.mean(levels[window // 2 :]) < levels[2] + 2 * math.sqrt(dim):
                break
        self._fit_metric(posterior, known)
        self._run(posterior, count, _LATE_STEP_GAIN)
        self._fit_duration(self._remembered(posterior))
        self._earlier = self.draws[spaced_rows(count, _REMEMBERED)]
        self._settled_on = posterior
        return self.draws

    def tempered(self, posterior: SurrogatePosterior, power: float) -> np.ndarray:
        """Draw as many from that power of the posterior, by short runs from its latest draws."""
        move = Hamiltonian(posterior, self.metric, self._step, self._duration, power=power)
        path = []
        for point in self.draws[::_TEMPERED_RUN]:
            here = posterior(point)
            for _ in range(_TEMPERED_RUN):
                point, here, _ = move.trajectory(point, here, self._rng)
                path.append(point)
        return np.array(path)

    def _jittered(
        self, posterior: SurrogatePosterior, draw: np.ndarray, width: float
    ) -> np.ndarray:
        """Shorter where the posterior bends, and a straight step would lead far below it."""
        step = width * self.metric.root @ self._rng.standard_normal(len(draw))
        floor = posterior(draw).log_density - width**2 * len(draw) - _JITTER_DEPTH
        tries = (draw + step / 2**k for k in range(_JITTER_TRIES))
        return next((point for point in tries if posterior(point).log_density > floor), draw)

    def widened(
        self, posterior: SurrogatePosterior, draws: np.ndarray, width: float = 1.0
    ) -> np.ndarray:
        """Spread further, by `width` times the posterior's own width where that is narrowest.

        Many terms together pin a shared parameter down far closer than any one of them can see,
        so those parameters are spread as widely as one term would leave them.
        """
        counts, rng = self._inputs.touches.sum(0), self._rng
        points = np.array([self._jittered(posterior, draw, width) for draw in draws])
        if len(shared := np.flatnonzero(counts > 1)):
            gradient, block = prior_gradient(self._inputs), np.ix_(shared, shared)
            prior = self._hessian.precision(gradient, self._spaced(2), self._differences)[block]
            precision = (self._precision[block] - prior) / np.sqrt(np.outer(counts, counts)[block])
            units = self._differences[shared] * np.sqrt(counts[shared])
            values, vectors = np.linalg.eigh((precision + prior) * np.outer(units, units))
            # Along a direction that the terms hardly see, the prior's own width is the limit.
            limit = np.diag((units / self._inputs.scales[shared]) ** 2)
            root = np.linalg.cholesky(np.linalg.inv((vectors * np.abs(values)) @ vectors.T + limit))
            normal = rng.standard_normal((len(draws), len(shared)))
            points[:, shared] += _SHARED_WIDTH * normal @ root.T * units
        return points

    def settle(self, posterior: SurrogatePosterior) -> np.ndarray:
        """The draws on which a move for this very posterior is tuned."""
        if self._settled_on is not posterior:
            self.sample(posterior, constants.HMC_PILOT // 2)
        return self.draws

    def frozen(self, posterior: SurrogatePosterior, length: int | None) -> Hamiltonian:
        """The move for the kept draws. Unless it is given, a pilot run sets the length."""
        self.settle(posterior)
        path = self._run(posterior, constants.HMC_PILOT, 0.0)
        self.divergences = float(np.mean([end.energy_error == math.inf for end in path]))
        z = (self.draws - self.draws.mean(0)) / np.maximum(self.draws.std(0), 1e-300)
        longest = _LONGEST_HMC_SUBCHAIN
        is_one_block = bool(posterior.emulation) or self._inputs.is_whole
        if is_one_block:
            longest = min(longest, math.ceil(_MOST_EMULATED_STEPS * self._step / self._duration))
        # Its calls are so few that one more trajectory, which makes none, is worth its time.
        lag = mixing_lag(z, longest)
        length = length or min(lag + is_one_block, longest)
        shape = self.metric, self._step, self._duration
        return Hamiltonian(
            posterior,
            *shape,
            length,
            self.jump,
            self._rescaling(posterior),
            is_mixing=lag <= length < longest,
        )
