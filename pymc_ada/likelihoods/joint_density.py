"""The joint log-density of several random expressions, by the chain rule.

Each entry is taken as the value of one draw. Where others depend on that draw they get the value
in its place or, if the entry is missing, a simulation of it. Draws that no entry tells are
simulated too, so the result is in general an unbiased estimate, which is all that a filter needs.
"""

import graphlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import draws_in, is_draw, rebuild_and_record, shape_of
from pymc_ada.likelihoods.densities import (
    NoDensityError,
    has_independent_elements,
    has_marginals,
    log_density,
)
from pymc_ada.likelihoods.distributions import atoms, family, is_discrete, nearest_draws
from pymc_ada.likelihoods.inversion import Part, broadcast_positions, preimage, take

_ROUNDING = 1e-9  # The relative error that undoing a transform may leave in a whole number.


@dataclass(frozen=True)
class JointDensity:
    logp: Variable
    outputs: list[Variable]  # With the given values in place of the draws that they tell.
    inseparable: list[tuple[str, np.ndarray]]  # Entries to be seen all or none, and their family.


def by_source(parts: Sequence[Part]) -> dict[Variable, list[Part]]:
    groups: dict[Variable, list[Part]] = {}
    for part in parts:
        groups.setdefault(part.source, []).append(part)
    return groups


def is_scorable(source: Variable, outputs: Sequence[Variable]) -> bool:
    """An expression that cannot be inverted tells nothing of its draws, so none may share them."""
    if is_draw(source):
        return True
    own = set(nearest_draws(source))
    return bool(own) and own.isdisjoint(draws_in(outputs, blockers=[source]))


def _needs(source: Variable, parts: Sequence[Part]) -> set[Variable]:
    others = [other for part in parts for step in part.steps for other in step.others]
    return set(ancestors([*source.owner.inputs, *others]))


def joint_density(
    outputs: Sequence[Variable], parts: Sequence[Part], values: Variable, seen: Variable | None
) -> JointDensity:
    """`values` and `seen` run along the flattened outputs; None means that all are seen."""
    groups = by_source(parts)
    for source, group in groups.items():
        positions = np.concatenate([part.positions for part in group])
        if not nearest_draws(source):
            raise NoDensityError("one value is not random")
        if len(set(positions)) < len(positions) or not is_scorable(source, outputs):
            raise NoDensityError("several values come from one draw, with no noise of their own")
    needs = {source: _needs(source, group) for source, group in groups.items()}
    parents = {source: [other for other in groups if other in needs[source]] for source in groups}
    try:
        order = list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError:
        raise NoDensityError("the values mix the same draws, in no order of dependence") from None

    scorer, total, inseparable = _Scorer(values, seen), None, []
    for source in order:
        group = groups[source]
        is_parent = any(source in others for others in parents.values())
        if not has_marginals(source) or (is_parent and not has_independent_elements(source)):
            entries = np.concatenate([part.entries for part in group])
            if len(entries) < math.prod(shape_of(source)):
                raise NoDensityError(f"only some elements of one {family(source)} are used")
            inseparable.append((family(source), entries))
        logp = scorer.score(source, group)
        if total is None:
            total = logp
        elif parents[source]:  # An impossible parent can make this one's parameters invalid.
            total = pt.switch(pt.eq(total, -np.inf), total, total + logp)
        else:
            total += logp
    return JointDensity(total, scorer.resolve(outputs), inseparable)


class _Scorer:
    """Scores sources in their order of dependence, and remembers the values that they took."""

    def __init__(self, values: Variable, seen: Variable | None) -> None:
        self._values, self._all_seen = values, seen is None
        self._seen = pt.constant(np.ones(shape_of(values), bool)) if seen is None else seen
        self._known: dict[Variable, Variable] = {}

    def resolve(self, graphs: Sequence[Variable]) -> list[Variable]:
        return rebuild_and_record(graphs, self._known)

    def score(self, source: Variable, parts: Sequence[Part]) -> Variable:
        given = [(take(self._values, p.entries), take(self._seen, p.entries)) for p in parts]
        images = [preimage(p, *pair, self.resolve) for p, pair in zip(parts, given)]
        positions = np.concatenate([part.positions for part in parts])
        value, seen, possible, log_jacobian = (
            _placed(pt.concatenate([image[field] for image in images]), positions, source, filler)
            for field, filler in enumerate((0.0, False, True, 0.0))
        )
        [drawn] = self.resolve([source])
        is_mass = pt.constant(np.bool_(is_discrete(source)))
        if any(part.steps for part in parts) or not is_draw(source):
            value, is_mass, fits = _snapped(drawn, value)
            possible &= fits | ~seen
        logp = log_density(drawn, value, seen & possible)
        logp += pt.switch(seen & ~is_mass, log_jacobian, 0.0).sum()

        is_complete = self._all_seen and all(a.seen is b[1] for a, b in zip(images, given))
        is_complete &= len(positions) == math.prod(shape_of(source))
        self._remember(source, value, None if is_complete else seen)
        for part, image, (_, part_seen) in zip(parts, images, given):
            # The results on the way are known exactly, and need not be computed back from it.
            for step, result in reversed(list(zip(part.steps, image.results))):
                if len(set(step.positions)) == math.prod(shape_of(step.result)):
                    placed = _placed(result, step.positions, step.result, 0.0)
                    where = _placed(part_seen, step.positions, step.result, False)
                    self._remember(step.result, placed, None if self._all_seen else where)
        return pt.switch(possible.all(), logp, -np.inf)

    def _remember(self, variable: Variable, value: Variable, seen: Variable | None) -> None:
        if seen is not None:
            value = pt.switch(seen, value, *self.resolve([variable]))
        self._known[variable] = value.astype(variable.dtype)


def _placed(vector: Variable, positions: np.ndarray, like: Variable, filler: float) -> Variable:
    """An array shaped as `like`, with `vector` at `positions`."""
    shape = shape_of(like)
    origins = np.full(math.prod(shape), len(positions))
    origins[positions] = np.arange(len(positions))
    if len(positions) < len(origins):
        vector = pt.concatenate([vector, np.full(1, filler, vector.dtype)])
    return take(vector, origins.reshape(shape))


def _snapped(source: Variable, value: Variable) -> tuple[Variable, Variable, Variable]:
    """`value` moved onto any atom within rounding; whether it is on one; whether it can occur."""
    is_mass = pt.constant(np.zeros(shape_of(source), bool))
    places = [pt.round(value)] if is_discrete(source) else []
    for atom in atoms(source):
        places.append(take(atom, broadcast_positions(atom, source).reshape(shape_of(source))))
    for place in places:
        is_near = abs(value - place) <= _ROUNDING * (1 + abs(value))
        value, is_mass = pt.switch(is_near, place, value), is_mass | is_near
    fits = is_mass if is_discrete(source) else pt.ones_like(is_mass)
    if source.dtype == "bool":
        fits &= (value >= 0) & (value <= 1)
    return value, is_mass, fits
