"""A user's proposal, with the weight that makes it stand for the transition."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import constant_value, draws_in, rebuild, shape_of
from pymc_ada.state_space.densities import NoDensityError, has_independent_elements
from pymc_ada.state_space.distributions import atoms, is_discrete, is_random
from pymc_ada.state_space.inversion import Part, is_gated, parts_of
from pymc_ada.state_space.joint_density import by_source, is_scorable, joint_density


def _free_parts(moves: Sequence[Variable]) -> list[Part]:
    """Return one entry for each element that is drawn. The other entries follow from those."""
    free = []
    for source, parts in by_source(parts_of(moves)).items():
        if not is_scorable(source, moves):
            continue
        taken: set[int] = set()
        firsts = []
        for part in sorted(parts, key=lambda part: (len(part.steps), part.entries[0])):
            positions, rows = np.unique(part.positions, return_index=True)
            if len(rows := np.sort(rows[~np.isin(positions, list(taken))])):
                firsts.append(part.subset(rows))
                taken.update(positions.tolist())
        if has_independent_elements(source) or len(taken) == math.prod(shape_of(source)):
            free += firsts
    return free


def _kind(part: Part) -> Any:
    """What a proposal must share with the transition: being discrete, or the atoms it has."""
    if is_discrete(part.source):
        return "discrete"
    places = [constant_value(atom) for atom in atoms(part.source)]
    return sum(map(is_gated, part.steps)), [p for p in places if p is None or math.isfinite(p)]


def _kinds(parts: Sequence[Part]) -> dict[int, Any]:
    return {int(entry): _kind(part) for part in parts for entry in part.entries}


def _check_alike(
    names: Sequence[str], moves: Sequence[Variable], target: Sequence[Part], guide: Sequence[Part]
) -> None:
    wanted, offered, first = _kinds(target), _kinds(guide), 0
    for name, move in zip(names, moves):
        entries = range(first, first := first + math.prod(shape_of(move)))
        needless = any(k in offered for k in entries) and not any(k in wanted for k in entries)
        if needless or any(offered.get(k) != wanted[k] for k in entries if k in wanted):
            raise TypeError(
                f"`proposal` and `transition` must draw {name!r} in the same way: both at random "
                "or neither, with a draw for the same elements, both continuous or both "
                "discrete, and with the same bounds or switches to a constant."
            )


def guided_move(
    names: Sequence[str], transition: Sequence[Variable], proposal: Sequence[Variable]
) -> list[Variable]:
    """The proposed states, then log(transition density / proposal density) at them."""
    target, guide = _free_parts(transition), _free_parts(proposal)
    _check_alike(names, transition, target, guide)
    wanted = list(_kinds(target))
    guide = [p.subset(kept) for p in guide if (kept := np.isin(p.entries, wanted)).any()]
    proposed = pt.concatenate([move.astype("float64").ravel() for move in proposal])
    values = pt.tensor(shape=shape_of(proposed))
    role = "transition"
    try:
        if not target and any(map(is_random, transition)):
            raise NoDensityError("no component is a draw, or an invertible function of one")
        if not target:
            return [*transition, pt.constant(np.float64(0))]
        moved = joint_density(transition, target, values, None)
        role = "proposal"
        guide_logp = joint_density(proposal, guide, values, None).logp
        shared = set(draws_in([moved.logp, *moved.outputs])).intersection(draws_in(proposal))
        if is_random(guide_logp) or shared:
            raise NoDensityError("it uses a draw that is not part of the state")
    except NoDensityError as error:
        raise TypeError(
            f"With proposal=, the density of `{role}` is needed, and it has none that can be "
            f"derived: {error}. Make each random component one .dist() of its own."
        ) from error
    # An entry that is not free follows from the drawn ones by the model's own rule.
    return rebuild([*moved.outputs, moved.logp - guide_logp], {values: proposed})
