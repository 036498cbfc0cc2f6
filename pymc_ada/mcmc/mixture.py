"""Choosing the share of plain Metropolis moves."""

import math
from collections import deque

import numpy as np

from pymc_ada.mcmc.chain import Transition
from pymc_ada.mcmc.moves import Route
from pymc_ada.mcmc.region import Frame

_FEWEST, _MOST = 0.05, 0.5


class MixtureAdvisor:
    """The poorer the surrogate has lately proved, the more the plain moves must do."""

    def __init__(self) -> None:
        self._plain: deque[Transition] = deque(maxlen=150)
        self._delayed: deque[Transition] = deque(maxlen=300)

    def observe(self, transition: Transition) -> None:
        if transition.called and transition.move.route is Route.METROPOLIS:
            self._plain.append(transition)
        elif transition.called and transition.move.likely:
            self._delayed.append(transition)

    def beta_mh(self, frame: Frame, noise_sd: float) -> float:
        if min(len(self._plain), len(self._delayed)) < 30:
            return _FEWEST

        def jump_per_call(transitions: deque[Transition]) -> float:
            steps = np.array([t.move.point - t.origin for t in transitions])
            chances = [t.acceptance for t in transitions]
            return float(np.mean(chances * frame.squared_radii(frame.centre + steps)))

        advantage = jump_per_call(self._delayed) / max(jump_per_call(self._plain), 1e-9)
        ceiling = math.erfc(min(noise_sd, 2.5) / 2)  # Of the acceptance rate, under noise.
        acceptance = np.mean([t.acceptance for t in self._delayed]) / ceiling
        merit = min(
            np.interp(advantage, [0.7, 2.0], [0, 1]), np.interp(acceptance, [0.1, 0.3], [0, 1])
        )
        return float(_MOST + merit * (_FEWEST - _MOST))
