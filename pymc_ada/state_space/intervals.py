"""The probability of a rounded, clipped or compared value, as that of an interval of its draw.

PyMC 6 scores only a draw that is rounded directly, and neither version one that is also clipped.
Both misplace a bound that is a fraction, or that lies on an atom.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import is_float, op_name, shape_of
from pymc_ada.state_space.distributions import ROUNDINGS, family, is_discrete, is_random
from pymc_ada.state_space.normal_mass import log_normal_mass

COMPARISONS = {"LT": "GT", "LE": "GE", "GT": "LT", "GE": "LE", "EQ": "EQ", "NEQ": "NEQ"}  # Mirrors.
_REACH = {"Floor": (0.0, 1.0), "Ceil": (-1.0, 0.0)}  # From a whole number to its interval's ends.


class Coarsened(NamedTuple):
    base: Variable  # Continuous, or of an integer type.
    steps: list[Variable]  # Clips and at most one rounding, from the outside inwards.
    comparison: tuple[str, Variable] | None  # Of their result, on the left, with a threshold.


def as_coarsened(variable: Variable) -> Coarsened | None:
    """Describe a discrete value that rounds or compares a draw, or return None for any other."""
    steps, shape, comparison = [], shape_of(variable), None
    if (name := op_name(variable.owner)) in COMPARISONS:
        variable, threshold = variable.owner.inputs
        if is_random(threshold):
            name, variable, threshold = COMPARISONS[name], threshold, variable
        if is_random(threshold):
            return None
        comparison = name, threshold
    while True:
        name, inputs = op_name(variable.owner), variable.owner.inputs
        is_clip = name == "Clip" or family(variable) == "Censored"
        if is_clip and any(is_random(bound) and bound is not inputs[0] for bound in inputs[-2:]):
            return None
        if is_clip or name in ROUNDINGS:
            steps.append(variable)
        elif name != "Cast" or not is_discrete(inputs[0]) or variable.dtype == "bool":
            break
        variable = inputs[0]
    roundings = sum(op_name(step.owner) in ROUNDINGS for step in steps)
    if is_float(variable):
        is_known = not is_discrete(variable) and roundings in ((0, 1) if comparison else (1,))
    else:
        is_known = not roundings and bool(steps or comparison)
    return (
        Coarsened(variable, steps, comparison) if is_known and shape_of(variable) == shape else None
    )


def log_mass(coarsened: Coarsened, value: Variable) -> Variable:
    if coarsened.comparison is None:
        return _log_interval(coarsened, value.astype("float64"), value.astype("float64"), True)
    name, threshold = coarsened.comparison
    high = pt.zeros_like(value, "float64") + threshold
    low = high if name in ("EQ", "NEQ") else pt.full_like(high, -np.inf)
    inside = _log_interval(coarsened, low, high, has_high=name not in ("LT", "GE"))
    is_inside = pt.neq(value, 0) if name in ("LT", "LE", "EQ") else pt.eq(value, 0)
    return pt.switch(is_inside, inside, pt.log1mexp(inside))


def _whole_ends(
    low: Variable, high: Variable, has_low: bool, has_high: bool
) -> tuple[Variable, Variable]:
    first = pt.ceil(low) if has_low else pt.floor(low) + 1
    return first, pt.floor(high) if has_high else pt.ceil(high) - 1


def _log_interval(coarsened: Coarsened, low: Variable, high: Variable, has_high: bool) -> Variable:
    """`has_high` says whether the interval holds its upper end. It begins holding its lower."""
    base, has_low, possible = coarsened.base, True, pt.ones_like(high, bool)
    for step in coarsened.steps:
        name, inputs = op_name(step.owner), step.owner.inputs
        if name in ROUNDINGS:
            down, up = _REACH.get(name, (-0.5, 0.5))
            first, last = _whole_ends(low, high, has_low, has_high)
            low, high, has_low, has_high = first + down, last + up, name != "Ceil", name == "Ceil"
            continue
        lower, upper = inputs[-2:]
        if lower is not inputs[0]:
            possible &= high >= lower if has_high else high > lower
            low = pt.switch(low <= lower if has_low else low < lower, -np.inf, low)
        if upper is not inputs[0]:
            possible &= low <= upper if has_low else low < upper
            high = pt.switch(high >= upper if has_high else high > upper, np.inf, high)
    if not is_float(base):
        first, high = _whole_ends(low, high, has_low, has_high)
        low = first - 1
    if family(base) == "Normal":
        mean, sd = base.owner.op.dist_params(base.owner)
        mass = log_normal_mass(mean, sd, low, high)
        return pt.switch(possible & (low < high), mass, -np.inf)
    above, below = (_log_cdf(base, end) for end in (high, low))
    mass = pt.switch(above <= below, -np.inf, above + pt.log1mexp(below - above))
    if not is_float(base):  # One value keeps its precision far into the upper tail.
        single = pm.logp(base, _finite(high).astype(base.dtype), warn_rvs=False)
        mass = pt.switch(pt.eq(high - low, 1), single, mass)
    return pt.switch(possible, mass, -np.inf)


def _finite(end: Variable) -> Variable:
    return pt.switch(pt.isinf(end), 0.0, end)


def _log_cdf(base: Variable, end: Variable) -> Variable:
    inner = pm.logcdf(base, _finite(end).astype(base.dtype), warn_rvs=False)
    return pt.switch(pt.isinf(end), pt.switch(end > 0, 0.0, -np.inf), inner)
