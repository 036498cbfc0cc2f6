"""The normal probability of an interval, precise in both tails.

A kernel computes every branch of a formula for every particle. PyMC's own forms have several
branches with special functions in each, and take twice as long.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import constant_value


def log_normal_mass(mean: Variable, sd: Variable, low: Variable, high: Variable) -> Variable:
    """Either end may be infinite, and so may the mean. An sd of 0 is a point mass."""
    mean, scale = mean.astype("float64"), np.sqrt(0.5) / sd.astype("float64")
    a, b = (pt.switch(pt.isinf(end), end, (end - mean) * scale) for end in (low, high))
    near, far = pt.maximum(a, -b), pt.maximum(b, -a)  # Mirrored, if most of it is below the mean.
    shift = pt.switch(near > 0, near * near, 0.0)
    # The tails beyond the ends, times exp(shift).
    inner = 0.5 * pt.erfcx(abs(near)) * pt.switch(near > 0, 1.0, pt.exp(-near * near))
    outer = 0.0
    if constant_value(low) != -np.inf and constant_value(high) != np.inf:
        outer = 0.5 * pt.erfcx(abs(far)) * pt.exp(shift - far * far)
    mass = pt.switch(near > 0, inner - outer, 1 - (inner + outer))
    # What rounding took from a mass near 1, which its complement needs.
    lost = pt.switch((near <= 0) & (mass > 0.5), (1 - mass) - (inner + outer), 0.0)
    is_impossible = (sd < 0) | pt.isinf(shift) | (mass <= 0) | (pt.eq(sd, 0) & pt.isnan(mass))
    return pt.switch(is_impossible, -np.inf, pt.log(mass) + lost - shift)


def log_truncated_normal(
    value: Variable, mean: Variable, sd: Variable, low: Variable, high: Variable
) -> Variable:
    sd, mass = sd.astype("float64"), log_normal_mass(mean, sd, low, high)
    density = -0.5 * ((value - mean) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))
    is_impossible = (value < low) | (value > high) | pt.isinf(mass) | (sd <= 0)
    return pt.switch(is_impossible, -np.inf, density - mass)
