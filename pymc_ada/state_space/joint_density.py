"""The joint log-density of several random expressions, by the chain rule.

Each entry is taken as the value of one draw. Where others depend on that draw they get the value
in its place or, if the entry is missing, a simulation of it. Draws that no entry tells are
simulated too, so the result is in general an unbiased estimate, which is all that a filter needs.
"""

import graphlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import draws_in, is_draw, rebuild_and_record, shape_of
from pymc_ada.state_space.densities import (
    NoDensityError,
    has_independent_elements,
    has_marginals,
    log_density,
)
from pymc_ada.state_space.distributions import atoms, family, is_discrete, nearest_draws
from pymc_ada.state_space.inversion import Part, broadcast_positions, preimage, take

_ROUNDING = 2e-7  # The relative error of a whole number, recovered from data in single precision.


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


def _order(needs: dict[Variable, list[Variable]]) -> dict[Variable, list[Variable]] | None:
    """Sort each source after its parents, which its `needs` hold. None if there is a cycle."""
    sources = list(needs)
    reached = {source: set(ancestors(needs[source], blockers=sources)) for source in sources}
    parents = {
        source: [other for other in sources if other in reached[source]] for source in sources
    }
    try:
        return {s: parents[s] for s in graphlib.TopologicalSorter(parents).static_order()}
    except graphlib.CycleError:
        return None


def _entries_of_all(source: Variable, parts: Sequence[Part]) -> np.ndarray:
    entries = np.concatenate([part.entries for part in parts])
    if len(entries) < math.prod(shape_of(source)):
        raise NoDensityError(f"only some elements of a {family(source)} vector are used")
    return entries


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
    operands = {s: [v for p in groups[s] for step in p.steps for v in step.others] for s in groups}
    scorer, logps, inseparable = _Scorer(values, seen), [], []
    if order := _order({source: [*source.owner.inputs, *operands[source]] for source in groups}):
        for source, parents in order.items():
            is_parent = any(source in others for others in order.values())
            if not has_marginals(source) or (is_parent and not has_independent_elements(source)):
                inseparable.append((family(source), _entries_of_all(source, groups[source])))
            inverted = scorer.invert(source, groups[source])
            logps.append((scorer.score(source, inverted), bool(parents)))
    elif order := _order(operands):
        # As for positives p and negatives n - p: together they tell n, which p depends on.
        entries = [_entries_of_all(source, group) for source, group in groups.items()]
        inseparable.append(("joint", np.concatenate(entries)))
        each = [scorer.invert(source, groups[source], simulates=False) for source in order]
        logps = [(scorer.score(source, inverted), True) for source, inverted in zip(order, each)]
        logps = [
            (pt.switch(pt.any([pt.eq(v, -np.inf) for v, _ in logps]), -np.inf, 0.0), True),
            *logps,
        ]
    else:
        raise NoDensityError("the values mix the same draws, in no order of dependence")
    total = logps[0][0]
    for logp, has_parents in logps[1:]:  # An impossible parent can make its parameters invalid.
        total = (
            pt.switch(pt.eq(total, -np.inf), total, total + logp) if has_parents else total + logp
        )
    return JointDensity(total, scorer.resolve(outputs), inseparable)


class _Inverted(NamedTuple):
    """Arrays shaped as a source."""

    value: Variable
    seen: Variable
    possible: Variable
    log_jacobian: Variable


class _Scorer:
    """Remembers the values that sources took, for those that depend on them."""

    def __init__(self, values: Variable, seen: Variable | None) -> None:
        self._values, self._all_seen = values, seen is None
        self._seen = pt.constant(np.ones(shape_of(values), bool)) if seen is None else seen
        self._known: dict[Variable, Variable] = {}

    def resolve(self, graphs: Sequence[Variable]) -> list[Variable]:
        return rebuild_and_record(graphs, self._known)

    def _given_parents(self, source: Variable) -> Variable:
        node = source.owner
        inputs = self.resolve(node.inputs)
        if all(new is old for new, old in zip(inputs, node.inputs)):
            return source
        return node.clone_with_new_inputs(inputs, strict=False).outputs[source.index]

    def invert(self, source: Variable, parts: Sequence[Part], simulates: bool = True) -> _Inverted:
        """Solve the entries for a draw. If it `simulates`, what they leave open is drawn afresh."""
        given = [(take(self._values, p.entries), take(self._seen, p.entries)) for p in parts]
        images = [preimage(p, *pair, self.resolve) for p, pair in zip(parts, given)]
        positions = np.concatenate([part.positions for part in parts])
        value, seen, possible, log_jacobian = (
            _placed(pt.concatenate([image[field] for image in images]), positions, source, filler)
            for field, filler in enumerate((0.0, False, True, 0.0))
        )
        if any(part.steps for part in parts) or not is_draw(source):
            value, is_mass, fits = _snapped(source, value, self.resolve(atoms(source)))
            possible &= fits | ~seen
            log_jacobian = pt.switch(is_mass, 0.0, log_jacobian)

        is_whole = all(image.seen is pair[1] for image, pair in zip(images, given))
        is_whole &= len(positions) == math.prod(shape_of(source))
        if not (simulates or is_whole):
            raise NoDensityError("the values mix the same draws, and may leave one open")
        is_known = is_whole and (self._all_seen or not simulates)
        drawn = value if is_known else pt.switch(seen, value, self._given_parents(source))
        self._known[source] = drawn.astype(source.dtype)
        for part, image, (_, part_seen) in zip(parts, images, given):
            # The results on the way are known exactly, and need not be computed back from it.
            for step, result in reversed(list(zip(part.steps, image.results))):
                if len(set(step.positions)) == math.prod(shape_of(step.result)) and is_whole:
                    placed = _placed(result, step.positions, step.result, 0.0)
                    if not is_known:
                        where = _placed(part_seen, step.positions, step.result, False)
                        placed = pt.switch(where, placed, *self.resolve([step.result]))
                    self._known[step.result] = placed.astype(step.result.dtype)
        return _Inverted(value, seen, possible, log_jacobian)

    def score(self, source: Variable, inverted: _Inverted) -> Variable:
        value, seen, possible, log_jacobian = inverted
        logp = log_density(self._given_parents(source), value, seen & possible)
        return pt.switch(possible.all(), logp + pt.switch(seen, log_jacobian, 0.0).sum(), -np.inf)


def _placed(vector: Variable, positions: np.ndarray, like: Variable, filler: float) -> Variable:
    """An array shaped as `like`, with `vector` at `positions`."""
    shape = shape_of(like)
    origins = np.full(math.prod(shape), len(positions))
    origins[positions] = np.arange(len(positions))
    if len(positions) < len(origins):
        vector = pt.concatenate([vector, np.full(1, filler, vector.dtype)])
    return take(vector, origins.reshape(shape))


def _snapped(
    source: Variable, value: Variable, own_atoms: Sequence[Variable]
) -> tuple[Variable, Variable, Variable]:
    """`value` moved onto any atom within rounding; whether it is on one; whether it can occur."""
    is_mass = pt.constant(np.zeros(shape_of(source), bool))
    places = [pt.round(value)] if is_discrete(source) else []
    for atom in own_atoms:
        places.append(take(atom, broadcast_positions(atom, source).reshape(shape_of(source))))
    for place in places:
        is_near = abs(value - place) <= _ROUNDING * (1 + abs(value))
        value, is_mass = pt.switch(is_near, place, value), is_mass | is_near
    fits = is_mass if is_discrete(source) else pt.ones_like(is_mass)
    if source.dtype == "bool":
        fits &= (value >= 0) & (value <= 1)
    return value, is_mass, fits
