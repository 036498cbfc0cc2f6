"""Finding the posterior from a cold start: ascents from dispersed points.

After the first ascent, another is made only from a point whose straight way to the best
mode so far is not concave. A log-concave posterior thus costs one ascent.
"""

import math
from collections.abc import Generator

import numpy as np

from pymc_ada.evaluation.seeds import Stream
from pymc_ada.mcmc.chain import Chain
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.search.local_search import local_search
from pymc_ada.tuning.search.prior_spread import PriorSpread
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training_set import Evaluations

_MOST_CALLS = 8000  # After so many, no further ascent begins.
_VALLEY_PROBES = np.array([0.2, 0.4, 0.6, 0.8])
_MOST_FAILED_BATCHES = 30


def no_start(chain: Chain, centre: np.ndarray) -> ValueError:
    evaluator = chain.evaluator
    furthest, fault = evaluator.furthest_failure, evaluator.first_fault
    text = f"No start with a finite posterior density was found in {evaluator.calls} calls."
    if furthest is None:
        text += f" The prior is zero around {evaluator.describe(centre)}."
    else:
        which = "The try that came furthest" if furthest.estimate.progress else "The first try"
        text += f" {which} ended so: {evaluator.explain(furthest)}."
    if fault and furthest and not furthest.estimate.is_fault:
        text += (
            f" {evaluator.faults} tries gave NaN or +inf. The first: {evaluator.explain(fault)}."
        )
    text += " Check the model and the data, or pass initvals= to pm.sample."
    if evaluator.noisy and furthest and not furthest.estimate.is_fault:
        text += f" The estimate can also be zero by chance. {evaluator.noise_remedy}"
    return ValueError(text)


class Search:
    """Each `advance` evaluates one batch of points, and leaves the chain at a good one."""

    def __init__(
        self, chain: Chain, evaluations: Evaluations, start_given: bool, is_warm: bool
    ) -> None:
        """The start is a given one, a good one from an earlier search if `is_warm`, or neither."""
        self._is_warm = is_warm
        self._chain, self._evaluations, self._start_given = chain, evaluations, start_given
        self._start, self._rng = chain.point, chain.rng(Stream.SEARCH)
        prior = chain.prior
        self._centre = prior.centre if prior(prior.centre) > -math.inf else self._start
        self._spread = PriorSpread(prior, self._centre, self._rng)
        # A hierarchical prior has no highest point: climbing it leads into the neck of a funnel.
        capped = prior.hierarchical and self._spread.highest > -math.inf
        self._prior_cap = self._spread.highest if capped else math.inf
        self.mode = Mode(self._start, np.diag((0.1 * self._spread.scales) ** 2), -math.inf, 0.0)
        self.runner_up: Mode | None = None
        self.found_start = self.finished = False
        self._steps = self._run()

    def advance(self) -> None:
        self.finished = self.finished or next(self._steps, "finished") == "finished"

    def _evaluate(self, points: np.ndarray, record: float) -> np.ndarray:
        """Log posteriors. The chain moves to the best point if that beats `record`."""
        chain = self._chain
        log_priors = np.array([chain.prior(point) for point in points])
        allowed = np.flatnonzero(log_priors > -math.inf)
        logliks = np.full(len(points), -math.inf)
        logliks[allowed] = chain.evaluate(list(points[allowed]))
        for k in allowed:
            self._evaluations.add(points[k], log_priors[k], logliks[k])
        values = np.where(
            np.isnan(logliks), -math.inf, logliks + np.minimum(log_priors, self._prior_cap)
        )
        if values.max() > record:
            best = int(np.argmax(values))
            chain.jump(points[best], logliks[best])
            self.found_start = True
        return values

    def _dispersed(self) -> Generator[None, None, tuple[np.ndarray, np.ndarray]]:
        """Points from the prior with a finite posterior, best first, and their values."""
        for attempt in range(_MOST_FAILED_BATCHES):
            points = self._spread.draws(10 + 5 * len(self._start), widening=1 + attempt / 10)
            values = self._evaluate(points, math.inf if self.found_start else -math.inf)
            if self.found_start:
                yield
            if values.max() > -math.inf:
                break
        if not self.found_start:
            raise no_start(self._chain, self._centre)
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        return points[order], values[order]

    def _beyond_a_valley(
        self, points: np.ndarray, values: np.ndarray, rugged: bool
    ) -> np.ndarray | None:
        """The point whose straight way to the best mode sags most, if any does."""
        mode = self.mode
        points, values = points[: 4 + len(mode.mean)], values[: 4 + len(mode.mean)]
        if not len(points):
            return None
        ways = points[:, None] + _VALLEY_PROBES[:, None] * (mode.mean - points)[:, None]
        levels = self._evaluate(np.concatenate(ways), math.inf).reshape(len(points), -1)
        levels = np.column_stack([values, levels, np.full(len(points), mode.log_posterior)])
        levels = np.maximum(levels, -1e100)
        passed = np.maximum.accumulate(levels, axis=1)
        below = np.maximum(mode.log_posterior - passed[:, 1:-1], 0.0)
        sags = (levels[:, :-2] + levels[:, 2:]) / 2 - levels[:, 1:-1]
        if sags.max() < 0.1 + 3 * mode.noise_sd and not rugged:
            return None
        dips = ((passed - levels)[:, 1:-1] / (3 + 0.1 * below)).max(1)
        return points[np.argmax(dips if dips.max() > 0 else (sags / (3 + below)).max(1))]

    def _ascend(
        self, start: np.ndarray, width: float, modes: list[Mode]
    ) -> Generator[None, None, Mode]:
        covariance = np.diag((width * self._spread.scales) ** 2)
        steps = local_search(start, covariance, self._chain.evaluator.noisy, modes, self._rng)
        mode, points = next(steps)
        while True:
            if not modes and mode.log_posterior > -math.inf:
                self.mode = mode
            values = self._evaluate(points, self.mode.log_posterior if not modes else math.inf)
            yield
            try:
                mode, points = steps.send(values)
            except StopIteration as stop:
                return stop.value

    def _run(self) -> Generator[None, None, None]:
        start_is_finite = self._evaluate(self._start[None], -math.inf)[0] > -math.inf
        if start_is_finite:
            yield
        modes: list[Mode] = []
        if start_is_finite and self._start_given:
            self.mode = yield from self._ascend(self._start, 0.1, modes)
        else:
            points = self._start[None]
            if not (start_is_finite and self._is_warm):
                points, _ = yield from self._dispersed()
            self.mode = yield from self._ascend(
                points[0] if len(points) else self._start, 0.5, modes
            )
            modes.append(self.mode)
            self._settle()
            yield from self._seek_better(modes)
        best = self.mode
        separate = [m for m in modes if not (best.holds(m.mean) or m.holds(best.mean))]
        self.runner_up = next(
            (m for m in separate if m.log_posterior > best.log_posterior - best.slack), None
        )
        self._settle()

    def _seek_better(self, modes: list[Mode]) -> Generator[None, None, None]:
        trials, rugged = 0, False
        # On the lynx-hare model, of 8 parameters, a trial finds the best mode six times in ten.
        wanted = min(max(len(self._start), 3), 7)
        while trials < wanted and self._chain.evaluator.calls < _MOST_CALLS:
            start = self._beyond_a_valley(*(yield from self._dispersed()), rugged)
            trials += (wanted + 1) // 2 if start is None else 1
            if start is None:
                continue
            rugged = True
            mode = yield from self._ascend(start, 0.3, modes)
            if all(mode is not other for other in modes):
                modes.append(mode)
                if mode.log_posterior > self.mode.log_posterior:
                    self.mode = mode
                    self._settle()

    def _settle(self) -> None:
        """Put the chain at a random point of the best mode, so that chains start dispersed."""
        root = Whitening.of(self.mode.mean, self.mode.covariance).root
        for shrink in 0.7 ** np.arange(20):
            point = self.mode.mean + shrink * root @ self._rng.standard_normal(len(root))
            floor = self.mode.log_posterior - 2 * self.mode.slack
            if self._evaluate(point[None], floor)[0] > floor:
                return
