"""What kind of distribution a random expression has: its components, its atoms, its support."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import (
    draws_in,
    family_of,
    inlined_outputs,
    is_draw,
    is_float,
    op_name,
    rebuild,
)

ROUNDINGS = ("RoundHalfToEven", "RoundHalfAwayFromZero", "Floor", "Ceil")
_MIXTURES = ("Mixture", "Hurdle")
_BUILT_FROM_OTHERS = (*_MIXTURES, "Censored", "RandomWalk", "AutoRegressive", "GARCH", "Euler")


def family(dist: Variable) -> str:
    return family_of(dist.owner.op).lstrip("_") if is_draw(dist) else "derived"


def is_random(variable: Variable) -> bool:
    return any(map(is_draw, ancestors([variable])))


def is_multivariate(draw: Variable) -> bool:
    return (getattr(draw.owner.op, "ndim_supp", 0) or 0) > 0


def components(draw: Variable) -> list[Variable]:
    """The distributions that a mixture, say, is made of. They are no draws of their own."""
    name = family(draw)
    if not is_draw(draw) or not any(word in name for word in _BUILT_FROM_OTHERS):
        return []
    inputs = draw.owner.inputs
    if any(word in name for word in _MIXTURES):
        inputs = inputs[2:]  # After the generator and the weights.
    return [variable for variable in inputs if is_draw(variable)]


def random_operands(variable: Variable) -> list[Variable]:
    """The random inputs whose values reach `variable`, as a condition's or an index's do not."""
    name, inputs = op_name(variable.owner), variable.owner.inputs
    if is_draw(variable):
        return components(variable)
    if name in ("Switch", "IfElse"):
        inputs = inputs[1:]
    elif "Subtensor" in name:
        inputs = inputs[: 2 if "Inc" in name else 1]
    return [operand for operand in inputs if is_random(operand)]


def nearest_draws(variable: Variable) -> list[Variable]:
    """The draws whose values reach `variable` through no other draw."""
    found: dict[Variable, None] = {}
    seen, waiting = set(), [variable]
    while waiting:
        if (current := waiting.pop()) in seen or current.owner is None:
            continue
        seen.add(current)
        if is_draw(current):
            found[current] = None
        else:
            waiting += random_operands(current)
    return list(found)


def is_discrete(variable: Variable) -> bool:
    if not is_float(variable) or op_name(variable.owner) in ROUNDINGS:
        return True
    if family(variable) == "DiracDelta":
        return True
    operands = random_operands(variable)
    return bool(operands) and all(map(is_discrete, operands))


def atoms(variable: Variable) -> list[Variable]:
    """The single values that have a probability of their own, such as the bounds of censoring."""
    name, inputs = op_name(variable.owner), variable.owner.inputs
    own: list[Variable] = []
    if family(variable) == "DiracDelta":
        own = [inputs[-1]]
    elif name == "Clip" or family(variable) == "Censored":
        own = [bound for bound in inputs[-2:] if bound is not inputs[0]]
    elif name in ("Switch", "Maximum", "Minimum"):
        own = [operand for operand in inputs[name == "Switch" :] if not is_random(operand)]
    elif not is_draw(variable):
        return []
    inner = [atom for operand in random_operands(variable) for atom in atoms(operand)]
    return own + [atom for atom in inner if atom.ndim <= variable.ndim]


def with_plain_draws(outputs: Sequence[Variable]) -> list[Variable]:
    """Open each CustomDist that is only an expression, so that its density is derived here."""
    kept = {part.owner for draw in draws_in(outputs) for part in components(draw)}

    def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        is_custom = any(kind.__name__ == "CustomSymbolicDistRV" for kind in type(node.op).__mro__)
        if is_custom and node.op.inline_logprob and node not in kept:
            return rebuild(inlined_outputs(node, inputs), {v: v for v in inputs}, rewrite)
        return None

    return rebuild(outputs, {}, rewrite)


def maximum_as_clip(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A rewrite: PyMC knows the density of a clipped draw, and not of the larger of it and 0."""
    name = op_name(node)
    if name not in ("Maximum", "Minimum") or len(inputs) != 2:
        return None
    fixed, drawn = sorted(inputs, key=is_random)
    if is_random(fixed) or not is_random(drawn):
        return None
    return [pt.clip(drawn, fixed, drawn) if name == "Maximum" else pt.clip(drawn, drawn, fixed)]
