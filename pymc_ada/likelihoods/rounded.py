"""The probability of a rounded value, as that of the interval which rounds to it.

PyMC 6 scores only a draw that is rounded directly, and neither version one that is also clipped.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import op_name, shape_of
from pymc_ada.likelihoods.distributions import ROUNDINGS, family, is_discrete, is_random

_REACH = {"Floor": (0.0, 1.0), "Ceil": (-1.0, 0.0)}  # From a whole number to its interval's ends.


class Rounded(NamedTuple):
    continuous: Variable
    steps: list[Variable]  # The clips and the one rounding, from the outside inwards.


def as_rounded(variable: Variable) -> Rounded | None:
    steps, shape = [], shape_of(variable)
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
    if roundings != 1 or is_discrete(variable) or shape_of(variable) != shape:
        return None
    return Rounded(variable, steps)


def log_mass(rounded: Rounded, value: Variable) -> Variable:
    low = high = value.astype("float64")
    has_low = has_high = True  # Whether the interval holds its ends.
    possible = pt.ones_like(value, bool)
    for step in rounded.steps:
        name, inputs = op_name(step.owner), step.owner.inputs
        if name in ROUNDINGS:
            down, up = _REACH.get(name, (-0.5, 0.5))
            low, high = pt.ceil(low) + down, pt.floor(high) + up
            has_low, has_high = name != "Ceil", name == "Ceil"
            continue
        lower, upper = inputs[-2:]
        if lower is not inputs[0]:
            possible &= high >= lower if has_high else high > lower
            low = pt.switch(low <= lower if has_low else low < lower, -np.inf, low)
        if upper is not inputs[0]:
            possible &= low <= upper if has_low else low < upper
            high = pt.switch(high >= upper if has_high else high > upper, np.inf, high)
    above, below = (
        pt.switch(pt.isinf(end), limit, pm.logcdf(rounded.continuous, end, warn_rvs=False))
        for end, limit in ((high, 0.0), (low, -np.inf))
    )
    is_empty = ~possible | (above <= below)
    return pt.switch(is_empty, -np.inf, above + pt.log1mexp(below - above))
