"""Choosing the share of plain Metropolis moves."""

from collections import deque

import numpy as np

from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.adaptive_metropolis import acceptance_ceiling

_BETA_MH_RANGE = (0.05, 0.5)  # For a good surrogate, and for a useless one.
_PLAIN_WINDOW, _DELAYED_WINDOW = 150, 300  # The latest moves, which used the latest fit.
_FEWEST_COMPARED = 30  # Of each kind of move, to compare them at all.
_ADVANTAGE_RANGE = (0.7, 2.0)  # Delayed over plain jump per call: from useless to good.
_ACCEPTANCE_RANGE = (0.1, 0.3)  # Of stage two, over what noise allows: from useless to good.


class MixtureAdvisor:
    """The poorer the surrogate has lately proved, the more the plain moves must do."""

    def __init__(self) -> None:
        self._plain: deque[Transition] = deque(maxlen=_PLAIN_WINDOW)
        self._delayed: deque[Transition] = deque(maxlen=_DELAYED_WINDOW)

    def observe(self, transition: Transition) -> None:
        if transition.called and transition.proposal.route is Route.METROPOLIS:
            self._plain.append(transition)
        elif transition.called and transition.proposal.likely:
            self._delayed.append(transition)

    def beta_mh(self, whitening: Whitening, noise_sd: float) -> float:
        fewest, most = _BETA_MH_RANGE
        if min(len(self._plain), len(self._delayed)) < _FEWEST_COMPARED:
            return fewest

        def jump_per_call(transitions: deque[Transition]) -> float:
            steps = np.array([t.proposal.point - t.origin for t in transitions])
            chances = [t.acceptance for t in transitions]
            return float(np.mean(chances * whitening.squared_radii(whitening.centre + steps)))

        advantage = jump_per_call(self._delayed) / max(jump_per_call(self._plain), 1e-9)
        acceptance = np.mean([t.acceptance for t in self._delayed]) / acceptance_ceiling(noise_sd)
        merit = min(
            np.interp(advantage, _ADVANTAGE_RANGE, [0, 1]),
            np.interp(acceptance, _ACCEPTANCE_RANGE, [0, 1]),
        )
        return float(most + merit * (fewest - most))
