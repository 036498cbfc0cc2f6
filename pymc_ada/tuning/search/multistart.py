"""Finding the posterior from a cold start: ascents from dispersed points, pooled into modes."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.term_inputs import MOST_INPUTS
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.curvature import curvature_at
from pymc_ada.tuning.search.gauss_newton import GaussNewton
from pymc_ada.tuning.search.line_probes import LineProbes
from pymc_ada.tuning.search.local_search import local_search
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.search.quasi_newton import QuasiNewton

_CANDIDATES = (6, 2)  # a + b d prior draws in a batch of starts, each far cheaper than an ascent.
_FEWEST_CANDIDATES = 6  # Below it, the best have been used, so more are drawn.
_MOST_FAILED_BATCHES = 30  # Of ever wider prior draws, before there is said to be no start.
# 30 miss a basin with a seventh of the starts once in 100.
_FEWEST_RESTARTS, _MOST_RESTARTS = 3, 30
_CONFIRMATIONS = 6  # Ascents that end in the best mode. No number confirms an undetermined one.
_AGREEING_ASCENTS = 2  # These suffice if the way to their mode is concave from other starts.
_FEW_CALLS = 45  # For each parameter. Cheap ascents go on to so many: they tell more than probes.
_SCANNED_POINTS = 12  # Along the one direction that a mode leaves to the prior.
_DISTANCE_TURN = 4  # Every so many starts is the one that the known modes explain least.
_SCALE_JITTER = 0.7  # Of a restart's log scales. Basins depend on them, so restarts vary them.
_UNDETERMINED = 0.5  # A posterior sd above this share of the prior's owes little to the data.
_MOST_SEARCH_CALLS = 350  # For each of up to 6 parameters. The fewest restarts may exceed it.
_MOST_COUNTED_PARAMETERS = 6  # For that limit, so that a large model's search stays bounded.
_HOPELESS = 25.0  # A mode so far below the best in log posterior holds no mass, however wide.
_MOST_MODES = 8  # Each costs a surrogate.
_MOST_HESSIANS = 4  # In one ascent. Each costs up to d^2 calls.
_RUGGED_FACTOR = 5  # Times the most restarts, while they are cheap and few reach the best end.


class NoStartError(Exception):
    """No point with a finite posterior density was found."""


class Restart(NamedTuple):
    """Where one ascent ended."""

    point: np.ndarray
    log_posterior: float


class Agreement(NamedTuple):
    """How far the ascents bear each other out. -1 where a search does not count them."""

    best_ends: int = -1  # The ascents that ended as high as any.
    lone_ends: int = -1  # The ends that only one ascent reached.
    is_confirmed: bool = (
        True  # Or else it ended because further ascents were dear, or most disagree.
    )


class Search:
    """Its attributes hold what is known so far, since it can be stopped between any batches."""

    def __init__(self, objective: Objective, start: np.ndarray, rng: np.random.Generator) -> None:
        self._objective, self._start, self._rng = objective, start, rng
        prior = objective.prior
        self.centre = prior.centre if prior(prior.centre) > -math.inf else start
        self._spread = PriorSpread(prior, self.centre, rng)
        # A hierarchical prior has no highest point: ascending it leads into the neck of a funnel.
        if prior.hierarchical and self._spread.highest > -math.inf:
            objective.prior_cap = self._spread.highest
        self.modes: list[Mode] = []
        self.restarts: list[Restart] = []
        self.is_cut = False  # Whether a budget, or the end of tuning, left starts untried.
        self.agreement = Agreement()
        self._ends: list[int] = []  # For each restart, its place among the modes.
        self._candidates: list[tuple[float, np.ndarray]] = []
        self._ascent: QuasiNewton | GaussNewton | None = None
        inputs = prior.solver_inputs()
        self._solvers = inputs if inputs and len(inputs.choices) == 1 else None
        # The calls that a gradient costs, which set the scale of all other efforts.
        self._size = self._solvers.largest_solver if self._solvers else len(start)
        self._probes = LineProbes(objective)
        self._examined: Mode | None = None  # The best mode, when it was last asked about.
        self._is_believed = False  # Whether agreeing ascents can confirm that one.
        self._suspect: tuple[float, np.ndarray] | None = None  # A start that failed the probes.

    def best_guess(self) -> Mode:
        """For a search that was stopped before any ascent had ended."""
        value, point = self._objective.best or (-math.inf, self._start)
        covariance = np.diag((constants.LOCAL_WIDTH * self._spread.scales) ** 2)
        return Mode(point, self._ascent.covariance if self._ascent else covariance, value, 0.0)

    def run(self, is_local: bool, fewest: int = 1) -> Batches[None]:
        """If it `is_local`, the start is trusted to lie in the right mode, unless `fewest` > 1."""
        objective, value = self._objective, (yield from self._objective.at(self._start))
        if value > -math.inf:
            self._candidates.append((value, self._start))
            if is_local:
                yield from self.ascend(*self._candidates.pop(), constants.LOCAL_WIDTH)
                if fewest == 1:
                    return
        yield from self._add_candidates()
        most = _MOST_SEARCH_CALLS * min(self._size, _MOST_COUNTED_PARAMETERS)
        before, self.is_cut = objective.calls, True
        while self._candidates or self._suspect:
            yield from self.ascend(*self._next_candidate(), constants.COLD_WIDTH)
            each = (objective.calls - before) / len(self.restarts)
            # However dear ascents are, one alone is believed only if it passes the probes.
            may_end = self._hits(self._best) > 1 or len(self.restarts) >= _FEWEST_RESTARTS
            is_dear = objective.calls + each > most
            if len(self.restarts) >= fewest:
                if may_end and is_dear:
                    self._judge(self._hits(self._best) >= _CONFIRMATIONS)
                    break
                if (yield from self._is_confirmed(is_dear)):
                    self._judge(True)
                    break
            if objective.calls + each > constants.SEARCH_SHARE * objective.budget:
                return
            if len(self._candidates) < _FEWEST_CANDIDATES:
                yield from self._add_candidates()
        self.is_cut = False

    def _judge(self, is_confirmed: bool) -> None:
        best, counts = self._best, np.bincount(self._ends, minlength=len(self.modes))
        is_high = [mode.log_posterior > best.log_posterior - best.slack for mode in self.modes]
        best_ends = int(counts[is_high].sum())
        # Where most ascents end elsewhere, a better mode with a small basin is likely enough.
        is_confirmed &= 2 * best_ends > len(self._ends)
        self.agreement = Agreement(best_ends, int(sum(counts == 1)), is_confirmed)

    @property
    def _best(self) -> Mode:
        return max(self.modes, key=lambda mode: mode.log_posterior)

    def _hits(self, mode: Mode) -> int:
        return sum(mode.holds(restart.point) for restart in self.restarts)

    @property
    def has_more_modes(self) -> bool:
        """Whether that is likely: modes that were met once suggest as many that were not."""
        modes = self.weighty_modes()
        is_full = len(self.modes) > len(modes) == _MOST_MODES
        return is_full or (len(modes) > 1 and min(map(self._hits, modes)) <= 1)

    def _is_confirmed(self, is_dear: bool) -> Batches[bool]:
        """Whether further ascents are unlikely to find a better mode, or another."""
        best = self._best
        hits = self._hits(best)
        if len(self.restarts) >= _MOST_RESTARTS * (1 if hits >= _CONFIRMATIONS else _RUGGED_FACTOR):
            return True
        has_tried = self._objective.calls > _FEW_CALLS * self._size
        has_tried &= hits >= _AGREEING_ASCENTS
        # Under noise the probes can pass at a false mode, so they never confirm a single ascent.
        has_tried |= is_dear and not self._objective.noisy
        if self.has_more_modes or not has_tried:
            return False
        if best is not self._examined:
            self._examined, self._is_believed = best, (yield from self._is_determined(best))
            return self._is_believed and (yield from self._looks_unimodal(best))
        return self._is_believed and hits >= _CONFIRMATIONS

    def _is_determined(self, mode: Mode) -> Batches[bool]:
        """A mixture leaves some directions to the prior where one component explains nothing.

        The way to such a false mode is smooth from anywhere, and most ascents take it. A single
        such direction can be scanned for a better fit.
        """
        is_narrow = np.diag(mode.covariance) < (_UNDETERMINED * self._spread.scales) ** 2
        is_open = ~is_narrow & ~self._spread.is_improper
        if is_open.sum() != 1:
            return not is_open.any()
        scan = np.where(is_open, self._spread.draws(_SCANNED_POINTS, 1.0), mode.mean)
        _, logliks = yield from self._objective.logliks(np.vstack([mode.mean, scan]))
        return not (logliks[1:] > logliks[0] + mode.slack).any()

    def _looks_unimodal(self, best: Mode) -> Batches[bool]:
        """Whether the way to it is concave from other starts, and from where ascents stalled."""
        if len(self.weighty_modes()) > 1:
            return False
        for stall in (mode for mode in self.modes if mode is not best):
            if not (yield from self._probes.looks_concave(stall.mean, stall.peak, best)):
                return False
        for k in range(len(self._candidates))[-constants.PROBED_CANDIDATES :]:
            value, point = self._candidates[k]
            if not (yield from self._probes.looks_concave(point, value, best)):
                self._suspect = self._candidates.pop(k)
                return False
        return True

    def _add_candidates(self) -> Batches[None]:
        count = _CANDIDATES[0] + _CANDIDATES[1] * min(self._size, MOST_INPUTS)
        for attempt in range(_MOST_FAILED_BATCHES):
            points = self._spread.draws(count * (1 + (attempt > 0)), widening=1 + attempt / 10)
            values = yield from self._objective(points)
            self._candidates += [pair for pair in zip(values, points) if pair[0] > -math.inf]
            if self._candidates or self.modes:
                return
        raise NoStartError

    def _next_candidate(self) -> tuple[float, np.ndarray]:
        """First the highest. Then at random, and at times the highest for its distance."""
        if start := self._suspect:
            self._suspect = None
            return start
        values = np.array([value for value, _ in self._candidates])
        merits = self._rng.random(len(values)) if self.restarts else values
        if len(self.restarts) % _DISTANCE_TURN == 1:
            points = np.array([point for _, point in self._candidates])
            radii = np.min([mode.whitening.squared_radii(points) for mode in self.modes], axis=0)
            merits = (values - self._best.log_posterior) / (1 + radii)
        return self._candidates.pop(int(np.argmax(merits)))

    def ascend(self, value: float, point: np.ndarray, width: float) -> Batches[Mode]:
        """One ascent, to a known mode or to a new one."""
        if self._objective.noisy:
            covariance = np.diag((width * self._spread.scales) ** 2)
            mode = yield from local_search(
                self._objective, point, covariance, self.modes, self._rng
            )
        else:
            mode = yield from self._smooth_ascent(value, point)
        if not any(mode is other for other in self.modes):
            mode = yield from self._merged(mode)
        self.restarts.append(Restart(mode.mean, mode.peak))
        self._ends.append([other is mode for other in self.modes].index(True))
        return mode

    def refine(self) -> Batches[None]:
        """Ascend again from each mode that may matter, now that the estimates are less noisy."""
        floor = self._best.log_posterior - _HOPELESS - self._best.noise_sd**2
        rough = sorted(self.modes, key=lambda mode: -mode.log_posterior)[:_MOST_MODES]
        refined: list[Mode] = []
        for mode in (mode for mode in rough if mode.log_posterior > floor):
            found = yield from local_search(self._objective, *mode[:2], refined, self._rng)
            refined += [] if any(found is other for other in refined) else [found]
        self.modes = refined

    def _smooth_ascent(self, value: float, point: np.ndarray) -> Batches[Mode]:
        objective, scales = self._objective, self._spread.scales
        if len(self.restarts) >= _FEWEST_RESTARTS:
            scales = scales * self._rng.lognormal(0, _SCALE_JITTER, len(scales))
        if self._solvers and (solved := objective.evaluations.solved_at(point)):
            start = point, value, solved
            self._ascent = GaussNewton(objective, self._solvers, start, scales, self._rng)
            return (yield from self._ascent.run(self.modes))
        ascent = self._ascent = QuasiNewton(objective, point, value, scales)
        yield from ascent.start()
        for tries_left in reversed(range(_MOST_HESSIANS)):
            if same := (yield from ascent.run(self.modes)):
                return same
            if any(ascent.mode.log_posterior < m.log_posterior - _HOPELESS for m in self.modes):
                return ascent.mode
            found = yield from curvature_at(
                objective, ascent.point, ascent.value, ascent.covariance
            )
            ascent.restart_from(found.covariance, found.gradient)
            if found.is_settled or (found.is_regular and not tries_left and not ascent.is_rough):
                return ascent.mode.or_known(self.modes)
            if not found.is_regular:
                break
        # Against a wall of zero likelihood, or on a rough surface, ranks serve better than slopes.
        return (yield from local_search(objective, *ascent.mode[:2], self.modes, self._rng))

    def _merged(self, mode: Mode) -> Batches[Mode]:
        """Two ends with no valley between them, as of one ridge, are one mode."""
        for k, other in enumerate(self.modes):
            lower, higher = sorted((mode, other), key=lambda m: m.log_posterior)
            is_comparable = lower.log_posterior > higher.log_posterior - _HOPELESS
            if is_comparable and not (
                yield from self._probes.has_valley(lower.mean, lower.log_posterior, higher)
            ):
                self.modes[k] = higher
                return higher
        self.modes.append(mode)
        return mode

    def weighty_modes(self) -> list[Mode]:
        """Those that hold real mass, by Laplace's approximation, the heaviest first."""
        modes = sorted(self.modes or [self.best_guess()], key=lambda mode: -mode.log_mass)
        top = max(mode.log_posterior for mode in modes)
        modes = [m for m in modes if m.log_posterior >= top - _HOPELESS]
        least = modes[0].log_mass + math.log(constants.LEAST_MODE_MASS)
        return [mode for mode in modes if mode.log_mass >= least][:_MOST_MODES]
