"""Bounded variables on the scale on which they were declared.

A logit turns the edge of a prior into a long bent tail, which no surrogate follows. On the declared
scale that edge is one more place where the likelihood is smooth.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_ada.compiler.native import jit_or_python
from pymc_ada.surrogates.whitening import Whitening

NO_LOGITS = np.zeros(0, bool)


def declared(points: np.ndarray, is_logit: np.ndarray) -> np.ndarray:
    """Each logit as its share of the way between the bounds."""
    return np.where(is_logit, expit(points), points) if len(is_logit) else points


@jit_or_python
def write_declared(point: np.ndarray, is_logit: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(point)):
        is_bounded = len(is_logit) > 0 and is_logit[j]
        out[j] = 1 / (1 + np.exp(min(-point[j], 700.0))) if is_bounded else point[j]


class Region(NamedTuple):
    """Ellipsoids on that scale."""

    whitening: Whitening
    is_logit: np.ndarray

    @classmethod
    def around(cls, draws: np.ndarray, whitening: Whitening, is_logit: np.ndarray) -> "Region":
        """`whitening` is theirs on the sampler's scale."""
        own = Whitening.around(declared(draws, is_logit)) if len(is_logit) else whitening
        return cls(own, is_logit)

    def squared_radii(self, points: np.ndarray) -> np.ndarray:
        return self.whitening.squared_radii(declared(points, self.is_logit))
