"""The interface of a tuning phase, and what phases hand on to each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.mcmc.proposal import Route
from pymc_ada.tuning.adaptive_metropolis import AdaptiveMetropolis
from pymc_ada.tuning.constants import CHECKED_SHARE
from pymc_ada.tuning.fitting import Fit
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.mixture_weight import MixtureAdvisor
from pymc_ada.tuning.search.multistart import Agreement, Restart
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training import Status
from pymc_ada.tuning.training_set import Evaluations


class Stop(NamedTuple):
    """How a training was cut short."""

    by_budget: bool  # Or else by the end of tuning.
    in_search: bool  # Before any mode was found.


@dataclass
class Problems:
    """What went wrong, for the stats to record."""

    stop: Stop | None = None
    is_search_cut: bool = False  # By the budget or the end of tuning.
    has_more_modes: bool = False  # Probably, than the chain covers.
    agreement: Agreement = field(default_factory=Agreement)
    is_start_unexplored: bool = False  # The chain's own, for want of calls.
    shortage: str = ""  # Why no surrogate could be fitted.
    failed_check: str = ""  # Why ADA no longer decides without calls.
    noise_at_most_particles: float = 0.0  # Its sd, if no number that tuning tries was enough.
    divergences: float = 0.0  # Their share of the Hamiltonian trajectories, if it is large.
    irreproducibility: float = 0.0  # Between two calls at one point, if it has no `rng`.


@dataclass
class Findings:
    """What tuning has learnt so far."""

    start_given: bool  # Whether the chain's point is known to lie in the right mode.
    chain_index: int = 0
    is_resumed: bool = False  # Whether the rest was read from a checkpoint.
    keeps_point: bool = False  # Whether the chain must go on from where it is.
    evaluations: Evaluations = field(default_factory=Evaluations)
    mode: Mode | None = None
    modes: list[Mode] = field(default_factory=list)  # All that hold mass; `mode` is the first.
    restarts: list[Restart] = field(default_factory=list)
    status: Status = field(default_factory=Status)
    learners: list[Learner] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)  # The shared training's, by mode, while in use.
    search_noise_sd: float = 0.0
    ceiling: float = np.inf  # A log posterior above which `mode` cannot be the best one.
    draws: list[np.ndarray] = field(default_factory=list)  # Since the search.
    laplace_draws: list[np.ndarray] = field(default_factory=list)  # Until there are enough draws.
    walk: AdaptiveMetropolis | None = None
    mixture: MixtureAdvisor = field(default_factory=MixtureAdvisor)
    fit: Fit | None = None
    problems: Problems = field(default_factory=Problems)
    is_surrogate_poor: bool = False  # As the shared training measured it.
    checked_share: float = CHECKED_SHARE  # Of the decisions that the surrogate makes for ADA.
    starts_over: bool = False  # Set by a phase, to have the first one run again.

    def start_over(self) -> None:
        """The chain has come upon a far better place, to which only the evaluations apply."""
        self.start_given = self.starts_over = True
        self.mode = self.fit = self.walk = None
        self.keeps_point = False
        self.draws, self.laplace_draws, self.mixture = [], [], MixtureAdvisor()


class Phase:
    """Made when its turn comes. One that needs no iterations is finished from the start."""

    finished = False

    def advance(self) -> Transition:
        """Exactly one iteration of the chain. No decision may read a clock."""
        raise NotImplementedError

    def finish(self) -> None:
        """Tuning ends before this phase has: leave in the findings what the kept draws need."""


class Waiting(Phase):
    """Nothing is left to learn, so the remaining iterations make no calls."""

    def __init__(self, chain: Chain, _findings: Findings) -> None:
        self._chain = chain

    def advance(self) -> Transition:
        return self._chain.end_iteration(self._chain.point, Route.SEARCH)


PhaseFactory = Callable[[Chain, Findings], Phase]
