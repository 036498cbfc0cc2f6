"""What tuning has learnt, and what went wrong in it."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ada.evaluation.restart import Restart
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.tuning import constants
from pymc_ada.tuning.adaptive_metropolis import AdaptiveMetropolis
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import Fit
from pymc_ada.tuning.search.multistart import Agreement
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.stand_in import StandIn


class Stage(enum.IntEnum):
    """What a chain is doing. The numbers are stored in results."""

    SEARCH = 0
    TRAINING = 1
    ADAPTING = 2
    READY = 3


class Searched(NamedTuple):
    """What a search says of itself. Each later draw records it, so a resumed run knows it too."""

    ascents: int = 0  # 0 until it has ended.
    modes: int = 0
    agreement: Agreement = Agreement()
    has_more_modes: bool = False  # Probably, than the chain covers.
    is_cut: bool = False  # By the budget or the end of tuning.
    calls: int = 0


class Status(NamedTuple):
    stage: Stage = Stage.SEARCH
    error: float = math.nan  # The sd of the surrogate's error over the posterior, if it is known.
    best: float = -math.inf  # Of the log posteriors so far.
    searched: Searched = Searched()
    ascent: int = 0  # The number of the one under way.
    failures: float = math.nan  # Their share of the search's calls.
    best_point: np.ndarray | None = None


class Stop(NamedTuple):
    """How a training was cut short."""

    by_budget: bool  # Or else by the end of tuning.
    in_search: bool  # Before any mode was found.
    by_cap: bool = False  # By `max_calls`, and so by neither.


class Caveats(NamedTuple):
    """What went wrong in tuning, for the stats to record and the diagnosis to flag."""

    stop: Stop | None = None
    is_start_unexplored: bool = False  # The chain's own, for want of calls.
    shortage: str = ""  # Why no surrogate could be fitted.
    is_surrogate_poor: bool = False  # As the training measured it, or because it could not.
    failed_check: str = ""  # Why ADA no longer decides without calls.
    noise_at_most_particles: float = 0.0  # Its sd, if no number that tuning tries was enough.
    divergences: float = 0.0  # Their share of the Hamiltonian trajectories, if it is large.
    irreproducibility: float = 0.0  # Between two calls at one point, if it has no `rng`.


class Trained(NamedTuple):
    """What tuning has learnt, and all that a chain's move is made from."""

    evaluations: Evaluations
    status: Status = Status()
    modes: Sequence[Mode] = ()  # All that hold mass. Chains start in the first.
    restarts: Sequence[Restart] = ()
    inputs: TermInputs | None = None  # If each term or solver has a surrogate of its own.
    fits: Sequence[Fit] = ()  # One for each mode, or none.
    caveats: Caveats = Caveats()
    walk: AdaptiveMetropolis | None = None
    checked_share: float = constants.CHECKED_SHARE  # Of the surrogate's decisions for ADA.
    stand_in: StandIn | None = None  # If ADA has one.

    def at(self, stage: Stage) -> "Trained":
        return self._replace(status=self.status._replace(stage=stage))

    def with_caveats(self, **caveats: object) -> "Trained":
        return self._replace(caveats=self.caveats._replace(**caveats))  # type: ignore[arg-type]
