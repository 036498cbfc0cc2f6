"""The interface of a tuning phase, and what phases hand on to each other."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_ada.mcmc.chain import Chain
from pymc_ada.mcmc.kernel import Transition
from pymc_ada.tuning.adaptive_metropolis import AdaptiveMetropolis
from pymc_ada.tuning.fitting import Fit
from pymc_ada.tuning.mixture_weight import MixtureAdvisor
from pymc_ada.tuning.search.progress import Mode
from pymc_ada.tuning.training_set import Evaluations


@dataclass
class Problems:
    """What went wrong in tuning, for the warnings to read."""

    search_cut_at: int | None = None  # The iteration where tuning ended, if the search had not.
    shortage: str = ""  # Why no surrogate could be fitted.
    separate_modes: tuple[np.ndarray, np.ndarray] | None = None
    irreproducibility: float = 0.0  # Between two calls at one point, if it has no `rng`.


@dataclass
class Findings:
    """What tuning has learnt so far."""

    start_given: bool  # Whether the chain's point is known to lie in the right mode.
    chain_index: int = 0
    is_resumed: bool = False  # Whether the rest was read from a checkpoint.
    evaluations: Evaluations = field(default_factory=Evaluations)
    mode: Mode | None = None
    runner_up: Mode | None = None  # A mode of like height that may be a separate one.
    search_noise_sd: float = 0.0
    ceiling: float = np.inf  # A log posterior above which `mode` cannot be the best one.
    draws: list[np.ndarray] = field(default_factory=list)  # Since the search.
    laplace_draws: list[np.ndarray] = field(default_factory=list)  # Until there are enough draws.
    walk: AdaptiveMetropolis | None = None
    mixture: MixtureAdvisor = field(default_factory=MixtureAdvisor)
    fit: Fit | None = None
    problems: Problems = field(default_factory=Problems)
    starts_over: bool = False  # Set by a phase, to have the first one run again.

    def start_over(self) -> None:
        """The chain has come upon a far better place, to which only the evaluations apply."""
        self.start_given = self.starts_over = True
        self.mode = self.fit = None
        self.draws, self.laplace_draws, self.mixture = [], [], MixtureAdvisor()


class Phase:
    """Made when its turn comes. One that needs no iterations is finished from the start."""

    finished = False

    def advance(self) -> Transition:
        """Exactly one iteration of the chain. No decision may read a clock."""
        raise NotImplementedError

    def finish(self) -> None:
        """Tuning ends before this phase has: leave in the findings what the kept draws need."""


PhaseFactory = Callable[[Chain, Findings], Phase]
