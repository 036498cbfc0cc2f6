"""What a move is: all that can be decided about a proposal without calling the likelihood."""

import enum
import math
from typing import NamedTuple, Protocol

import numpy as np


class Route(enum.IntEnum):
    """How a draw was decided. The numbers are stored in results."""

    UNKNOWN = -1
    METROPOLIS = 0
    STAGE_ONE_REJECTION = 1
    STAGE_TWO = 2
    EARLY_ACCEPTANCE = 3
    EARLY_REJECTION = 4
    SEARCH = 5
    SURROGATE = 6
    BATCH = 7


NEEDS_CALL = (Route.METROPOLIS, Route.STAGE_TWO)


class Variates(NamedTuple):
    """The random numbers of one iteration.

    Three are always drawn first, so that samplers which differ in one move share the others.
    """

    move_uniform: float  # Picks a move from a mixture.
    case_uniform: float  # Picks one of ADA's cases.
    log_uniform: float  # Decides acceptance.
    rng: np.random.Generator

    @classmethod
    def of(cls, rng: np.random.Generator) -> "Variates":
        move_uniform, case_uniform = rng.random(2)
        return cls(move_uniform, case_uniform, -rng.standard_exponential(), rng)


class Proposal(NamedTuple):
    """Accepted if `log_uniform` < the posterior's log-ratio + `correction`."""

    point: np.ndarray
    route: Route
    log_uniform: float = 0.0
    correction: float = 0.0
    likely: bool = False  # The best guess of whether it will be accepted.
    surrogate: float = math.nan  # At the proposal.
    surrogate_ratio: float = math.nan  # NaN unless the surrogate is trusted at both ends.
    case: int = 0
    patience: float = math.inf  # The rejections in a row after which a noisy estimate is dropped.
    origin_stand_in: float = math.nan  # Takes the place of the origin's log-likelihood, unless NaN.
    # Whether a call replaces an early decision, or follows an acceptance on the route SURROGATE.
    is_checked: bool = False
    log_density: float = math.nan  # Of the surrogate posterior at the proposal.


class Move(Protocol):
    """A pure function: it never adapts, so it can be asked ahead of time."""

    def __call__(self, point: np.ndarray, variates: Variates) -> Proposal: ...
