"""The normal probability of an interval, precise in both tails.

A kernel computes every branch of a formula for every particle. PyMC's own forms have several
branches with special functions in each, and take twice as long.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ada.compiler.graph_tools import constant_value


def log_normal_mass(mean: Variable, sd: Variable, low: Variable, high: Variable) -> Variable:
    """Either end may be infinite."""
    a, b = (
        (end - mean.astype("float64")) * (np.sqrt(0.5) / sd.astype("float64"))
        for end in (low, high)
    )
    near, far = pt.maximum(a, -b), pt.maximum(b, -a)  # Mirrored, if most of it is below the mean.
    shift = pt.switch(near > 0, near * near, 0.0)
    rest = pt.erfcx(abs(near))
    rest = pt.switch(near > 0, rest, 2 - pt.exp(-near * near) * rest)
    if constant_value(low) != -np.inf and constant_value(high) != np.inf:
        rest -= pt.exp(shift - far * far) * pt.erfcx(abs(far))
    is_impossible = (sd <= 0) | pt.isinf(shift) | (rest <= 0)
    return pt.switch(is_impossible, -np.inf, pt.log(0.5 * rest) - shift)


def log_truncated_normal(
    value: Variable, mean: Variable, sd: Variable, low: Variable, high: Variable
) -> Variable:
    sd, mass = sd.astype("float64"), log_normal_mass(mean, sd, low, high)
    density = -0.5 * ((value - mean) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))
    return pt.switch((value < low) | (value > high) | pt.isinf(mass), -np.inf, density - mass)
