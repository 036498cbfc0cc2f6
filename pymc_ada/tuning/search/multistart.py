"""Finding the posterior from a cold start: ascents from dispersed points, pooled into modes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.restart import Restart
from pymc_ada.surrogates.angles import Window
from pymc_ada.tuning import constants
from pymc_ada.tuning.search.ascents import Ascents
from pymc_ada.tuning.search.objective import Batches, Objective
from pymc_ada.tuning.search.opposite_bounds import OppositeBounds
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import COLLAPSE_NOISE, NEGLIGIBLE_DEPTH, Mode, has_valley
from pymc_ada.tuning.search.side_by_side import SideBySide
from pymc_ada.tuning.search.starts import Candidate, Starts

_FEWEST_RESTARTS, _MOST_RESTARTS = 3, 250  # The former gives each kind of chosen start a turn.
_CONFIRMATIONS = 6  # Each ascent that ends elsewhere asks one more of the best mode, up to so many.
_FAR_BELOW = 100.0  # The best peak. An ascent that ends there has strayed, and shows no rival.
_PLATEAU_RESTARTS = 30  # They miss a basin with a seventh of the starts once in 100.
_MOST_PLATEAU_INPUTS = 20  # More are as a rule a field or a series, some of which no data reach.
_UNIDENTIFIED = 0.5  # A parameter whose sd, given the others, is over this share of its prior's.
# For each of up to 6 parameters. The latter is for a rugged solver, whose ascents are cheap.
_MOST_SEARCH_CALLS, _MOST_RUGGED_CALLS, _MOST_COUNTED_PARAMETERS = 350, 900, 6
_MOST_MODES = 8  # Each costs a surrogate.
_COLLAPSE_NOISE_RATIO = 2.0  # To the best end's. Noise that is large everywhere singles out no end.


class Agreement(NamedTuple):
    """How far the ascents bear each other out. -1 where a search does not count them."""

    best_ends: int = -1  # The ascents that ended as high as any.
    lone_ends: int = -1  # The ends that only one ascent reached.
    is_confirmed: bool = True  # Or else further ascents were too expensive, or most disagree.


def disagree(lone_ends: int, ascents: int, best_ends: int) -> bool:
    """Ends that were met once suggest as many that were not met."""
    return lone_ends > max(ascents / 2, best_ends)


def lone_ends(counts: np.ndarray, has_collapsed: np.ndarray, best_ends: int) -> int:
    """The ends that one ascent reached, from the number of ascents to each end.

    An ascent on which the filter collapses stops anywhere, which is no sign of more modes. So those
    count only if most of the other ascents disagree too, and then each as an end of its own.
    """
    others = counts[~has_collapsed]
    lone = int(np.sum(others == 1))
    return lone + int(counts[has_collapsed].sum()) * disagree(lone, int(others.sum()), best_ends)


class Search:
    """A multistart search for the modes. It can be stopped between any batches."""

    def __init__(self, objective: Objective, start: np.ndarray, rng: np.random.Generator) -> None:
        self._objective, self._start = objective, start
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
        self._ascents = Ascents(objective, self._spread, rng)
        # The inputs of the largest block, which set the scale of all other efforts.
        solvers = self._objective.solver_inputs
        self._size = solvers.largest_solver if solvers else len(start)
        self._examined: Mode | None = None  # The best mode, when it was last scanned.
        self._bounds, self._part_ascents = OppositeBounds(objective), 0
        self._starts = Starts(objective, self._spread, self._size, rng)
        self._running = SideBySide()  # The ascents that are not among the restarts yet.

    def best_guess(self) -> Mode:
        """Guess a mode, for a search that was stopped before any ascent had ended."""
        value, point = self._objective.best or (-math.inf, self._start)
        covariance = np.diag((constants.LOCAL_WIDTH * self._spread.scales) ** 2)
        latest = self._ascents.latest
        return Mode(point, latest.mode.covariance if latest else covariance, value, 0.0)

    def run(self, is_local: bool, fewest: int = 1) -> Batches[None]:
        """Search for modes.

        If the start `is_local`, one ascent from it will do, unless `fewest` > 1.
        """
        objective, starts = self._objective, self._starts
        if (value := (yield from objective.at(self._start))) > -math.inf:
            if is_local and not starts.are_all_penalised:
                ascent = self._ascent((value, self._start), constants.LOCAL_WIDTH)
                yield from self._record((yield from ascent))
                if fewest == 1:
                    return
            else:
                starts.candidates.append((value, self._start))
        yield from self.explore(fewest)

    def run_from(self, guess: Callable[[np.ndarray], Mode]) -> Batches[None]:
        """Make one ascent from the mode that `guess` makes of the prior's sds, if possible."""
        mode = guess(self._spread.scales)
        if (value := (yield from self._objective.at(mode.mean))) > -math.inf:
            start = Mode.at_peak(mode.mean, mode.covariance, value)
            yield from self._record((yield from self._ascents.from_mode(start, self.modes)))

    def explore(self, fewest: int = 1) -> Batches[None]:
        """Ascend from dispersed starts, until there are at least the `fewest` ascents in all."""
        objective, starts = self._objective, self._starts
        yield from starts.draw(insists=not self.modes)
        running, before, each, self.is_cut = self._running, objective.calls, 0.0, True
        while running or starts.candidates or starts.chosen:
            while len(running) < self._wanted(fewest, each) and (
                starts.candidates or starts.chosen
            ):
                self._restart()
            yield from running.beside(self._record((yield from running.next_result())))
            each = (objective.calls - before) / (len(self.restarts) + len(running) / 2)
            if not running and len(self.restarts) >= fewest and (yield from self._may_end(each)):
                if not (yield from self._finds_other_parts()):
                    break
            if objective.calls + each > constants.SEARCH_SHARE * objective.budget:
                return
            if not starts.candidates:
                yield from running.beside(starts.draw(insists=False))
        self.is_cut = False

    def _wanted(self, fewest: int, each: float) -> int:
        """The ascents to have under way: those that the search needs even if all of them agree.

        A wider batch than the default adds some that it may turn out not to need.
        """
        objective, count = self._objective, len(self.restarts)
        needed = self._missing if count else 1  # The first shows where the others should start.
        needed *= max(1, objective.width // constants.BATCH_SIZE)
        if each:
            needed = min(needed, int((self._most_calls - objective.calls) / each))
        needed = max(min(needed, _MOST_RESTARTS - count), fewest - count)
        most = objective.width // (self._size + 1) if objective.budget == math.inf else 1
        return max(min(needed, most), not self._running)

    @property
    def _most_calls(self) -> int:
        is_cheap = self._is_rugged and self._objective.solver_inputs
        most = _MOST_RUGGED_CALLS if is_cheap else _MOST_SEARCH_CALLS
        return most * min(self._size, _MOST_COUNTED_PARAMETERS)

    @property
    def _missing(self) -> int:
        """The ascents that would confirm the best mode, if they all ended there."""
        # With 2 W^2 + 3 W + 1 of them, a Bayesian stopping rule expects about half an end more.
        ends, best = len(self.modes), self._best
        fewest = (2 * ends**2 + 3 * ends + 1) * self._is_rugged
        fewest = max(fewest, _PLATEAU_RESTARTS * self._is_on_plateau)
        count, hits = len(self.restarts), self._hits(best)
        near = sum(end.log_posterior > best.peak - _FAR_BELOW for end in self.restarts)
        wanted = min(_FEWEST_RESTARTS + max(near - hits, 0), _CONFIRMATIONS)
        return max(fewest - count, wanted - hits, int(self.has_more_modes))

    @property
    def _is_rugged(self) -> bool:
        """Whether the best end lies on a plateau, or has a rival."""
        floor = self._best.log_posterior - NEGLIGIBLE_DEPTH
        rivals = sum(mode.log_posterior > floor for mode in self.modes)
        return rivals > 1 or self._is_on_plateau

    @property
    def _is_on_plateau(self) -> bool:
        """Noise hides the curvature of any weak parameter, so there a scan must tell."""
        is_telling = self._size <= _MOST_PLATEAU_INPUTS and not self._objective.noisy
        return is_telling and bool(self._unidentified(self._best).sum() > 1)

    def _restart(self) -> None:
        start = self._starts.take(len(self.restarts) + len(self._running), self.modes)
        self._running.add(self._ascent(start, constants.COLD_WIDTH))

    def _may_end(self, each: float) -> Batches[bool]:
        """Say whether further ascents, of `each` calls, would find little or cost too much."""
        best, count, missing = self._best, len(self.restarts), self._missing
        is_expensive = self._objective.calls + each > self._most_calls
        is_enough = self._hits(best) > 1 or count >= _FEWEST_RESTARTS
        if (is_expensive and is_enough) or count >= _MOST_RESTARTS:
            self._judge(not missing)
            return True
        if not missing and best is not self._examined and not self._is_rugged:
            self._examined = best
            if (is_unidentified := self._unidentified(best)).any():
                yield from self._starts.choose_along(best, is_unidentified)
        if missing or self._starts.chosen:
            return False
        self._judge(True)
        return True

    def _finds_other_parts(self) -> Batches[bool]:
        """Look at the opposite bound of each mode that a bound cuts, and say if one is there."""
        count = len(self.modes)
        while self._part_ascents < _MOST_MODES:
            if not (start := (yield from self._bounds.start(self.weighty_modes(), self.modes))):
                break
            self._part_ascents += 1
            yield from self._record((yield from self._ascent(start, constants.LOCAL_WIDTH)))
        return len(self.modes) > count

    def _judge(self, is_confirmed: bool) -> None:
        best, counts = self._best, np.bincount(self._ends, minlength=len(self.modes))
        is_high = [mode.log_posterior > best.log_posterior - best.slack for mode in self.modes]
        best_ends = int(counts[is_high].sum())
        # Where most ascents end elsewhere, a better mode with a small basin is likely enough.
        is_confirmed &= 2 * best_ends > len(self._ends)
        noise = np.array([mode.noise_sd for mode in self.modes])
        has_collapsed = noise >= max(COLLAPSE_NOISE, _COLLAPSE_NOISE_RATIO * best.noise_sd)
        self.agreement = Agreement(
            best_ends, lone_ends(counts, has_collapsed, best_ends), is_confirmed
        )

    @property
    def _best(self) -> Mode:
        return max(self.modes, key=lambda mode: mode.log_posterior)

    def _hits(self, mode: Mode) -> int:
        return sum(mode.holds(self._beside(mode, end.point)) for end in self.restarts)

    def _beside(self, mode: Mode, point: np.ndarray) -> np.ndarray:
        """Move a point's angles to the turn that is nearest to the mode."""
        return Window.around(mode.mean[None], self._objective.prior.is_angle).wrapped(point)

    @property
    def has_more_modes(self) -> bool:
        """Whether that is likely: modes that were met once suggest as many that were not."""
        modes = self.weighty_modes()
        is_full = len(self.modes) > len(modes) == _MOST_MODES
        whole = (mode for mode in modes if not self._bounds.is_a_part(mode, modes))
        return is_full or (len(modes) > 1 and any(self._hits(mode) <= 1 for mode in whole))

    def _unidentified(self, mode: Mode) -> np.ndarray:
        """The parameters that hardly matter there, as on a plateau or in a mixture's dead part.

        The way to such a false mode is smooth from anywhere, and most ascents take it.
        """
        precisions = (mode.whitening.whitener**2).sum(0)
        return (
            precisions * (_UNIDENTIFIED * self._spread.scales) ** 2 < 1
        ) & ~self._spread.is_improper

    def _ascent(self, start: Candidate, width: float) -> Batches[Mode]:
        """Ascend from a start, to a known mode or to a new one."""
        return self._ascents.from_start(start, width, self.modes)

    def _record(self, mode: Mode) -> Batches[None]:
        if not any(mode is other for other in self.modes):
            mode = mode.or_known(self.modes)  # Two ascents can end in one round.
        if not any(mode is other for other in self.modes):
            mode = yield from self._merged(mode)
        self.restarts.append(Restart(mode.mean, mode.peak))
        self._ends.append([other is mode for other in self.modes].index(True))

    def refine(self) -> Batches[None]:
        """Ascend again from each mode that may matter, now that the estimates are less noisy."""
        floor = self._best.log_posterior - NEGLIGIBLE_DEPTH - self._best.noise_sd**2
        rough = sorted(self.modes, key=lambda mode: -mode.log_posterior)[:_MOST_MODES]
        refined: list[Mode] = []
        for mode in (mode for mode in rough if mode.log_posterior > floor):
            found = yield from self._ascents.from_mode(mode, refined)
            refined += [] if any(found is other for other in refined) else [found]
        self.modes = refined

    def _merged(self, mode: Mode) -> Batches[Mode]:
        """Two ends with no valley between them, as of one ridge, are one mode."""
        for k, other in enumerate(self.modes):
            near = mode._replace(mean=self._beside(other, mode.mean))
            if near.mean is not mode.mean and near.or_known([other]) is other:
                return other
            lower, higher = sorted((near, other), key=lambda m: m.log_posterior)
            is_comparable = lower.log_posterior > higher.log_posterior - NEGLIGIBLE_DEPTH
            if is_comparable and not (
                yield from has_valley(self._objective, lower.mean, lower.log_posterior, higher)
            ):
                self.modes[k] = higher
                return higher
        self.modes.append(mode)
        return mode

    def weighty_modes(self) -> list[Mode]:
        """Return the modes that hold real mass, by Laplace's approximation, the heaviest first."""
        modes = sorted(self.modes or [self.best_guess()], key=lambda mode: -mode.log_mass)
        top = max(mode.log_posterior for mode in modes)
        modes = [m for m in modes if m.log_posterior >= top - NEGLIGIBLE_DEPTH]
        least = modes[0].log_mass + math.log(constants.LEAST_MODE_MASS)
        return [mode for mode in modes if mode.log_mass >= least][:_MOST_MODES]
