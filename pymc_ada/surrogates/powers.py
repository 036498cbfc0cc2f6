"""The scales on which a solver's inputs are learnt.

A rate that is too slow to matter acts linearly, and so does the inverse of one that is too fast.
On their logs, both would be a plateau that ends in a step.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.native import inlined
from pymc_ada.surrogates.term_inputs import Coordinates

_LEAST = 1e-100  # Of a positive input, so that no power of it overflows.


class Powers(NamedTuple):
    """Some of `TermInputs.values`, each raised to its power. The power 0 is the log."""

    rows: np.ndarray
    powers: np.ndarray
    is_positive: np.ndarray  # Only those can have another power than 1.

    @classmethod
    def plain(cls, rows: np.ndarray) -> "Powers":
        return cls(rows, np.ones(len(rows)), np.zeros(len(rows), bool))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        own = values[..., self.rows]
        positive = np.maximum(own, _LEAST)
        scaled = np.where(self.powers == 0, np.log(positive), positive**self.powers)
        return np.where(self.powers == 1, own, scaled)

    @property
    def nearest(self) -> Coordinates:
        """With logs for all powers under a half."""
        return Coordinates.plain(self.rows)._replace(
            lower=np.where(self.powers < 0.5, 0.0, -np.inf)
        )


@inlined
def to_power(value: float, power: float) -> tuple[float, float]:
    """As `Powers` has it, and the slope."""
    if power == 1.0:
        return value, 1.0
    value = max(value, _LEAST)
    if power == 0.0:
        return math.log(value), 1 / value
    scaled = math.exp(power * math.log(value))
    return scaled, power * scaled / value
