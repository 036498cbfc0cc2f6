"""A chain that has a checkpoint: replaying the stored run, or else going on from its draws."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_ada.evaluation.chain_store import ChainStore, NotStoredError
from pymc_ada.evaluation.checkpoint_format import StoredDraw, StoredEvaluation, is_same_point
from pymc_ada.evaluation.likelihood import Particles, has_as_many
from pymc_ada.evaluation.seeds import PROPOSAL_SLOT
from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import State, Transition
from pymc_ada.surrogates.angles import UNBOUNDED, Window
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.start import Start
from pymc_ada.tuning.trained import Searched, Stage, Trained
from pymc_ada.tuning.tuner import Tuner

_MOST_CALLS_OF_A_MOVE = 4  # Two estimates and a measure of noise. An iteration with more searched.
_FEWEST_MOVES = 3  # In a row, to show that the search had ended.


class ResumingTuner:
    """Runs the sampler on the stored evaluations for as long as that gives the stored draws.

    With the same tuning and arithmetic it always does, and the run goes on as if never stopped.
    Otherwise the stored draws are handed back, and the sampler begins again at the last of them,
    knowing all that is stored. That continuation is stored too, so a later run can replay it.
    `searched_of` reads from a draw's stats what the search had found by then.
    """

    def __init__(
        self,
        tuner: Tuner,
        store: ChainStore,
        searched_of: Callable[[Mapping[str, float]], Searched],
    ) -> None:
        self._tuner, self._chain, self._store = tuner, tuner.chain, store
        self._searched_of, self._start_given = searched_of, tuner.start.is_local
        self._is_tuning = True
        self._continue_at = store.continuations[-1] if store.continuations else None
        self.has_departed = False

    @property
    def trained(self) -> Trained:
        return self._tuner.trained

    def finish(self) -> None:
        """End tuning. For a chain that is yet to continue, that waits until it does."""
        self._is_tuning = False
        if self._continue_at is None:
            self._store.is_replaying = self._chain.iteration < len(self._store.draws)
            try:
                self._tuner.finish()
            except NotStoredError:
                self._depart()

    def advance(self) -> Transition | None:
        """Make one iteration. It returns None for a stored one that was not replayed."""
        chain, iteration = self._chain, self._chain.iteration
        stored = self._store.draws[iteration] if iteration < len(self._store.draws) else None
        if self._continue_at in (None, iteration):
            self._store.is_replaying = stored is not None
            try:
                if self._continue_at is not None:
                    self._continue()
                transition = self._tuner.advance()
                if stored is None or is_same_point(stored.point, chain.point):
                    return transition
            except NotStoredError:
                pass
            self._depart()
        assert stored is not None
        chain.restore(State(stored.point, iteration + 1, stored.loglik))
        return None

    def _depart(self) -> None:
        self._continue_at, self.has_departed = len(self._store.draws), True

    def _continue(self) -> None:
        chain, store = self._chain, self._store
        if self.has_departed:
            store.add_continuation(chain.iteration)
        chain.begin_continuation(len(store.continuations))
        draws, evaluations = store.draws[: chain.iteration], store.evaluations_before_continuation()
        calls = _recall_calls(chain, draws[-1], evaluations)
        searched = self._searched_of(draws[-1].stats)
        is_local = self._start_given or searched.modes == 1
        start = Start(chain.point, calls, is_local, searched, is_resumed=True)
        start = _with_mode(start._replace(keeps_point=not draws[-1].tuning), chain, draws)
        self._tuner, self._continue_at = Tuner(self._tuner.sampler, chain, start, 0), None
        if not self._is_tuning:
            self._tuner.finish()


def _recall_calls(
    chain: Chain, last: StoredDraw, evaluations: Sequence[StoredEvaluation]
) -> Evaluations:
    """The stored calls. The chain learns of the noise that they show."""
    chain.prior.window, calls = UNBOUNDED, Evaluations()
    latest: dict[bytes, float] = {}
    if chain.evaluator.particles:
        chain.evaluator.particles = _particles_of(last) or chain.evaluator.particles
    for (_, _, slot), point, value, particles, terms, solved in evaluations:
        if particles and not has_as_many(particles, chain.evaluator.particles):
            continue  # Of the search, and too noisy to learn from.
        loglik = value if value < math.inf else math.nan
        calls.add(point, chain.prior(point), loglik, terms, solved)
        # An estimate of a proposal that the chain then stayed at was accepted, so is too high.
        if chain.evaluator.noisy and slot != PROPOSAL_SLOT:
            if (first := latest.pop(point.tobytes(), None)) is None:
                latest[point.tobytes()] = value
            else:
                chain.noise.add(first, value)
    return calls


def _with_mode(start: Start, chain: Chain, draws: Sequence[StoredDraw]) -> Start:
    """Add a mode to the start, from the stored draws alone. Without one, tuning searches again."""
    if start.searched.modes > 1:  # Only a search tells them apart again.
        return start
    if start.searched.modes and draws[-1].stats.get("stage") == Stage.TRAINING:
        if len(ranked := start.evaluations.ranked()):
            return start._replace(point=ranked[0])
    waited = [k for k, draw in enumerate(draws) if _was_waiting(draw)]
    points = np.array([draw.point for draw in draws[max(waited, default=-1) + 1 :]])
    if len(points) < _FEWEST_MOVES:
        return start
    points = Window.around(points, chain.prior.is_angle).wrapped(points)
    late = points[int(constants.BURN_IN_SHARE * len(points)) :]
    if len(np.unique(late, axis=0)) < constants.FEWEST_DRAWS * len(chain.point):
        return start._replace(is_local=True)
    covariance, noise_sd = np.atleast_2d(np.cov(late.T)), chain.noise.sd
    peak = start.evaluations.peak - 2 * noise_sd  # The highest of many estimates is about so lucky.
    mode = Mode.at_peak(late.mean(0), covariance, peak, noise_sd)
    return start._replace(is_local=True, mode=mode, keeps_point=True)


def _particles_of(draw: StoredDraw) -> Particles:
    by_term = tuple(int(n) for name, n in draw.stats.items() if name.startswith("particles:"))
    return by_term or max(int(draw.stats.get("particles", 0)), 0)


def _was_waiting(draw: StoredDraw) -> bool:
    """Say whether the chain was waiting at its start, for the search or the training."""
    if "stage" in draw.stats:
        return draw.stats["stage"] in (Stage.SEARCH, Stage.TRAINING)
    return draw.tuning and draw.stats["likelihood_calls"] > _MOST_CALLS_OF_A_MOVE
