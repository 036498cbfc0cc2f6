"""Finding the posterior from a cold start: climbs from dispersed points until two agree."""

import math
from collections.abc import Generator

import numpy as np

from pymc_ada.mcmc.chain import FIRST_SPARE_SLOT, Chain
from pymc_ada.mcmc.climb import Mode, climb
from pymc_ada.mcmc.posterior import Prior
from pymc_ada.mcmc.region import Frame
from pymc_ada.mcmc.training import Evaluations

_MOST_CLIMBS = 8
_MOST_FAILED_BATCHES = 30
_SEARCH_STREAM = 1


def no_start(chain: Chain, centre: np.ndarray) -> ValueError:
    evaluator = chain.evaluator
    detail = evaluator.first_fault or evaluator.last_failure or "the prior is zero"
    return ValueError(
        f"No start with a finite posterior density was found in {evaluator.calls} calls around "
        f"{evaluator.describe(centre)}: {detail}. Check the model and the data, pass initvals= "
        "to pm.sample, or use more particles."
    )


def prior_reach(prior: Prior, centre: np.ndarray) -> np.ndarray:
    """(2, d): how far down and up each axis the prior stays within a factor e^2 of `centre`.

    Probing works for improper priors and Potentials too, which cannot be drawn from.
    """
    floor = prior(centre) - 2.0
    reach = np.empty((2, len(centre)))
    for side, axis in np.ndindex(reach.shape):
        step = (2 * side - 1) * np.eye(len(centre))[axis]
        low, high = -40.0, 40.0
        for _ in range(9):
            middle = (low + high) / 2
            low, high = (middle, high) if prior(centre + 2**middle * step) > floor else (low, middle)
        has_none = low == -40.0 or high == 40.0  # At a bound, or under a flat prior.
        reach[side, axis] = 2 * max(1.0, abs(centre[axis])) if has_none else 2**low
    return reach


class Search:
    """Each `advance` evaluates one batch of points, and leaves the chain at a good one."""

    def __init__(self, chain: Chain, evaluations: Evaluations, start_given: bool) -> None:
        self._chain, self._evaluations, self._start_given = chain, evaluations, start_given
        self._start, self._rng = chain.point, chain.rng(_SEARCH_STREAM)
        prior = chain.prior
        self._centre = prior.centre if prior(prior.centre) > -math.inf else self._start
        self._reach = prior_reach(prior, self._centre)
        # A hierarchical prior has no highest point: climbing it leads into the neck of a funnel.
        self._prior_cap = math.inf
        if prior.hierarchical:
            self._prior_cap = max(map(prior, [self._start, *self._dispersed(200)]))
        scales = self._reach.min(0) / 2
        self.mode = Mode(self._start, np.diag((0.1 * scales) ** 2), -math.inf, 0.0)
        self.rival: Mode | None = None
        self.found_start = self.finished = False
        self._slot = (0, FIRST_SPARE_SLOT)
        self._steps = self._run()

    def advance(self) -> None:
        self.finished = self.finished or next(self._steps, "finished") == "finished"

    def _dispersed(self, count: int, widening: float = 1.0) -> np.ndarray:
        """Roughly draws of the prior; a third lie much nearer its centre, in case it is vague."""
        normal = self._rng.standard_normal((count, len(self._centre)))
        nearer = 10.0 ** np.minimum(0.0, self._rng.uniform(-3, 6, (count, 1)))
        return self._centre + widening * nearer * normal * np.where(normal < 0, *self._reach) / 2

    def _evaluate(self, points: np.ndarray, record: float) -> np.ndarray:
        """Log posteriors. The chain moves to the best point if that beats `record`."""
        chain = self._chain
        log_priors = np.array([chain.prior(point) for point in points])
        allowed = np.flatnonzero(log_priors > -math.inf)
        slot = self._slot[1] if self._slot[0] == chain.iteration else FIRST_SPARE_SLOT
        self._slot = chain.iteration, slot + len(allowed)
        logliks = np.full(len(points), -math.inf)
        logliks[allowed] = chain.evaluator.many(list(points[allowed]), chain.iteration, slot)
        for k in allowed:
            self._evaluations.add(points[k], log_priors[k], logliks[k])
        values = np.where(np.isnan(logliks), -math.inf, logliks + np.minimum(log_priors, self._prior_cap))
        if values.max() > record:
            best = int(np.argmax(values))
            chain.restart(points[best], logliks[best])
            self.found_start = True
        return values

    def _finite_start(self, record: float) -> Generator[None, None, np.ndarray | None]:
        for attempt in range(_MOST_FAILED_BATCHES):
            points = self._dispersed(10 + 5 * len(self._start), widening=1 + attempt / 10)
            values = self._evaluate(points, record)
            if self.found_start:
                yield
            if values.max() > -math.inf:
                return points[np.argmax(values)]
        if self.found_start:
            return None
        raise no_start(self._chain, self._centre)

    def _climb(self, start: np.ndarray, width: float, modes: list[Mode]) -> Generator[None, None, Mode]:
        covariance = np.diag((width * self._reach.min(0) / 2) ** 2)
        steps = climb(start, covariance, self._chain.evaluator.noisy, modes, self._rng)
        mode, points = next(steps)
        while True:
            if not modes and mode.height > -math.inf:
                self.mode = mode
            values = self._evaluate(points, self.mode.height if not modes else math.inf)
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
            self.mode = yield from self._climb(self._start, 0.1, modes)
        else:
            for _ in range(_MOST_CLIMBS):
                start = yield from self._finite_start(math.inf if self.found_start else -math.inf)
                if start is None and modes:
                    break
                mode = yield from self._climb(self._chain.point if start is None else start, 0.5, modes)
                again = any(mode is other for other in modes)
                modes += [] if again else [mode]
                self.mode = max(modes, key=lambda mode: mode.height)
                if mode is self.mode and not again:
                    self._settle()
                if len(modes) > (not again) and mode.height > self.mode.height - self.mode.slack:
                    break
        best = self.mode
        rivals = [m for m in modes if not (best.holds(m.mean) or m.holds(best.mean))]
        self.rival = next((m for m in rivals if m.height > best.height - best.slack), None)
        self._settle()

    def _settle(self) -> None:
        """Put the chain at a random point of the best mode, so that chains start dispersed."""
        root = Frame.of(self.mode.mean, self.mode.covariance).root
        for shrink in 0.7 ** np.arange(20):
            point = self.mode.mean + shrink * root @ self._rng.standard_normal(len(root))
            floor = self.mode.height - 2 * self.mode.slack
            if self._evaluate(point[None], floor)[0] > floor:
                return
