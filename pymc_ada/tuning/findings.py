"""What tuning has learnt so far, which its phases hand on to each other."""

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_ada.tuning import constants
from pymc_ada.tuning.adaptive_metropolis import AdaptiveMetropolis
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.fitting import Fit
from pymc_ada.tuning.learner import Learner
from pymc_ada.tuning.search.multistart import Restart
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training import Searched, Stage, Status, Training

_START_OVER_MARGIN = 4.0  # In a mode's slack. A draw so far above shows that it was not the best.
_MOST_DIVERGENCES = 0.05  # Of the trajectories. Fewer are made up for by short steps.


class Stop(NamedTuple):
    """How a training was cut short."""

    by_budget: bool  # Or else by the end of tuning.
    in_search: bool  # Before any mode was found.


@dataclass
class Problems:
    """What went wrong, for the stats to record."""

    stop: Stop | None = None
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
    searched: Searched = field(default_factory=Searched)
    start: np.ndarray | None = None  # For a resumed training, in the one mode of its search.
    restarts: list[Restart] = field(default_factory=list)
    status: Status = field(default_factory=Status)
    learners: list[Learner] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)  # The shared training's, by mode, while in use.
    search_noise_sd: float = 0.0
    ceiling: float = np.inf  # A log posterior above which `mode` cannot be the best one.
    draws: list[np.ndarray] = field(default_factory=list)  # Since the search.
    walk: AdaptiveMetropolis | None = None
    fit: Fit | None = None
    problems: Problems = field(default_factory=Problems)
    is_surrogate_poor: bool = False  # As the training measured it, or because it could not.
    checked_share: float = constants.CHECKED_SHARE  # Of the surrogate's decisions for ADA.
    starts_over: bool = False  # Set by a phase, to have the first one run again.

    @property
    def fits_in_use(self) -> list[Fit]:
        """One for each mode, or the chain's own, or none."""
        return self.fits or ([self.fit] if self.fit else [])

    def adopt(self, training: Training) -> None:
        """All that a finished training has found, and what went wrong in it."""
        objective, search, problems = training.objective, training.search, self.problems
        self.modes, self.restarts, self.status = training.modes, search.restarts, training.status
        self.mode = mode = training.modes[0]
        self.evaluations, self.search_noise_sd = copy.copy(objective.evaluations), mode.noise_sd
        self.learners, self.fits = training.learners, training.fits
        self.fit = training.fits[0] if training.fits else None
        self.is_surrogate_poor = not self.status.error < constants.POOR_ERROR
        if not objective.prior.hierarchical:  # Whose density has no highest point.
            top = max(other.log_posterior for other in training.modes)
            self.ceiling = top + len(mode.mean) + _START_OVER_MARGIN * mode.slack

        share = max((fit.divergences for fit in training.fits), default=0.0)
        problems.divergences = share * (share > _MOST_DIVERGENCES)
        problems.noise_at_most_particles = training.chooser.noise_left if training.chooser else 0.0
        problems.irreproducibility = training.irreproducibility
        problems.shortage = next((x.shortage for x in self.learners if x.has_no_fit), "")
        searched = training.status.searched
        if self.is_resumed and self.searched.modes == 1:  # No search has been made since.
            more = self.searched.has_more_modes or searched.has_more_modes
            searched = self.searched._replace(modes=searched.modes, has_more_modes=more)
        self.searched = searched
        if training.stopped_in is not None:
            in_search = training.stopped_in is Stage.SEARCH and not search.modes
            problems.stop = Stop(objective.calls >= objective.budget, in_search)

    def enter(self, stage: Stage) -> None:
        self.status = self.status._replace(stage=stage)

    def begin_refitting(self, fit: Fit | None) -> None:
        """The training's surrogate gives way to the chain's own, whose error is not measured."""
        self.fit, self.fits, self.status = fit, [], Status(Stage.ADAPTING, math.nan)

    def start_over(self) -> None:
        """The chain has come upon a far better place, to which only the evaluations apply."""
        self.start_given = self.starts_over = True
        self.mode = self.fit = self.walk = self.start = None
        self.keeps_point = False
        self.draws = []
