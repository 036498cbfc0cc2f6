"""Gamma draws for a whole block, by the method of Marsaglia and Tsang (2000).

The caller supplies the first try's normal draw. The result nearly always rises with it, so a
lattice spreads these draws too.
"""

import math
from typing import Any

import numpy as np

from pymc_ada.compiler.native import inlined, jit, select, stack_array
from pymc_ada.compiler.streams import BLOCK, next_normal, next_uniform, padded, some_uniforms
from pymc_ada.compiler.vector_math import log1p, log_of_normal


@inlined
def _tried(shape: float, z: float, w: float, log_v: float, log_u: float) -> float:
    """Test the candidate d v, where v = (1 + w)**3. Return log v, or NaN if it is rejected.

    A shape below 1 is raised by 1, and the draw multiplied by U**(1 / shape). The margin by which
    a try is accepted is a fresh exponential draw, and so serves as -log U.
    """
    d = select(shape < 1.0, shape + 2 / 3, shape - 1 / 3)
    margin = 0.5 * z * z + d * (log_v - w * (3.0 + w * (3.0 + w))) - log_u
    return select(margin > 0.0, log_v - select(shape < 1.0, margin / shape, 0.0), np.nan)


@jit
def draw_log_gammas(streams: Any, operands: Any, live: int) -> None:
    """log(draw / d), which is finite for tiny shapes. From shapes, normals and 1 / sqrt(9 d).

    The caller works out d, as in `_tried`, since it is often the same for all particles.
    """
    log_u, logs, lanes = stack_array(BLOCK), stack_array(BLOCK), padded(live)
    some_uniforms(streams, log_u, lanes)
    for i in range(lanes):
        log_u[i] = log_of_normal(log_u[i], 0.0)
    for i in range(lanes):
        logs[i] = 3.0 * log1p(operands[BLOCK + i] * operands[2 * BLOCK + i])
    for i in range(lanes):
        z = operands[BLOCK + i]
        logs[i] = _tried(operands[i], z, z * operands[2 * BLOCK + i], logs[i], log_u[i])
    for i in range(live):
        while math.isnan(logs[i]) and 0.0 < operands[i] < np.inf:
            z = next_normal(streams)
            w, fresh = z * operands[2 * BLOCK + i], log_of_normal(next_uniform(streams), 0.0)
            logs[i] = _tried(operands[i], z, w, 3.0 * log1p(w), fresh)
    for i in range(lanes):
        shape = operands[i]
        otherwise = select(shape == 0.0, -np.inf, np.nan)
        operands[i] = select((shape > 0.0) & (shape < np.inf), logs[i], otherwise)
