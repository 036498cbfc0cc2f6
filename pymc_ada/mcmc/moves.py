"""Proposals, and all that can be decided about them without calling the likelihood."""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ada.mcmc.posterior import Prior
from pymc_ada.mcmc.screen import Screen
from pymc_ada.mcmc.subchain import Subchain
from pymc_ada.surrogates.selectors import CaseSelector


class Route(enum.IntEnum):
    """How a draw was decided. The numbers are stored in results."""

    METROPOLIS = 0
    STAGE_ONE_REJECTION = 1
    STAGE_TWO = 2
    EARLY_ACCEPTANCE = 3
    EARLY_REJECTION = 4
    SEARCH = 5


class Move(NamedTuple):
    """Accepted if `log_uniform` < the posterior's log-ratio + `correction`."""

    point: np.ndarray
    route: Route
    log_uniform: float = 0.0
    correction: float = 0.0
    likely: bool = False  # The best guess of whether it will be accepted.
    surrogate: float = math.nan  # At the proposal.
    surrogate_ratio: float = math.nan  # NaN unless the surrogate is trusted at both ends.
    case: int = 0


class StageOne(Protocol):
    @property
    def screen(self) -> Screen: ...

    def __call__(self, point: np.ndarray, log_uniform: float, rng: np.random.Generator) -> Move: ...


@dataclass(frozen=True)
class SubchainStage:
    subchain: Subchain
    # While tuning, a share of the subchains is flattened, to show the next fit the tails.
    flattened: float = 0.0
    heat: float = 1.0

    @property
    def screen(self) -> Screen:
        return self.subchain.screen

    def __call__(self, point: np.ndarray, log_uniform: float, rng: np.random.Generator) -> Move:
        power = 1 / self.heat if self.flattened and rng.random() < self.flattened else 1.0
        path, here, there = self.subchain.run(point, self.subchain.length, rng, power)
        if path[-1].tobytes() == point.tobytes():
            return Move(point, Route.STAGE_ONE_REJECTION)
        gain = there.log_density - here.log_density
        trusted = not math.isnan(there.surrogate + here.surrogate)
        ratio = gain - (there.log_prior - here.log_prior) if trusted else math.nan
        likely = log_uniform < (1 - power) * gain
        end = path[-1].copy()
        return Move(
            end, Route.STAGE_TWO, log_uniform, -power * gain, likely, there.surrogate, ratio
        )


@dataclass(frozen=True)
class PublishedStage:
    """One random-walk proposal, judged by a predictive draw of the surrogate at each point."""

    screen: Screen
    prior: Prior
    step_root: np.ndarray

    def __call__(self, point: np.ndarray, log_uniform: float, rng: np.random.Generator) -> Move:
        proposal = point + self.step_root @ rng.standard_normal(len(point))
        prior_ratio = self.prior(proposal) - self.prior(point)
        if prior_ratio == -math.inf:
            return Move(proposal, Route.STAGE_ONE_REJECTION)
        surrogate, both = self.screen.surrogate, np.array([point, proposal])
        means = values = surrogate.at_each(both)
        if surrogate.sd_at_each is not None:
            values = means + surrogate.sd_at_each(both) * rng.standard_normal(2)
        ratio = float(values[1] - values[0])
        passed = -rng.standard_exponential() < prior_ratio + ratio
        route = Route.STAGE_TWO if passed else Route.STAGE_ONE_REJECTION
        return Move(proposal, route, log_uniform, -prior_ratio - ratio, passed, means[1], ratio)


def with_shortcut(move: Move, case: int, may_accept: bool = True) -> Move:
    """Stage two accepts with probability (likelihood ratio) / (surrogate ratio).

    A case says on which side of 1 the likelihood ratio lies, and so bounds that probability
    by 1 / (surrogate ratio): from below in cases 1 and 4, and from above in cases 2 and 3.
    """
    below_bound = move.log_uniform < -move.surrogate_ratio
    if case in (1, 4) and below_bound and may_accept:
        return move._replace(route=Route.EARLY_ACCEPTANCE, case=case, likely=True)
    if case == 3 and not below_bound:
        return move._replace(route=Route.EARLY_REJECTION, case=case, likely=False)
    return move._replace(case=case)


@dataclass(frozen=True)
class Proposer:
    """The mixture of plain Metropolis moves and delayed ones. It never adapts."""

    step_root: np.ndarray
    stage_one: StageOne | None = None
    beta_mh: float = 1.0
    selector: CaseSelector | None = None
    may_accept_early: bool = True

    def __call__(self, point: np.ndarray, rng: np.random.Generator) -> Move:
        kernel_uniform, case_uniform = rng.random(2)
        log_uniform = -rng.standard_exponential()
        if self.stage_one is None or kernel_uniform < self.beta_mh:
            proposal = point + self.step_root @ rng.standard_normal(len(point))
            return Move(proposal, Route.METROPOLIS, log_uniform)
        move = self.stage_one(point, log_uniform, rng)
        if self.selector and move.route is Route.STAGE_TWO and math.isfinite(move.surrogate_ratio):
            case = self.selector._choose(move.point, move.surrogate_ratio, case_uniform)
            return with_shortcut(move, case, self.may_accept_early)
        return move
