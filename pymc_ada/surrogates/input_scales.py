"""The scales on which a solver's inputs are learnt: as they are, or as logs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_ada.compiler.native import inlined
from pymc_ada.surrogates.coordinates import Coordinates

NO_LOGITS = np.zeros(0, bool)
_LEAST = 1e-100  # Of a positive input, so that its log and the slope of that are finite.


def declared(points: np.ndarray, is_logit: np.ndarray) -> np.ndarray:
    """Turn each logit into its share of the way between the bounds."""
    return np.where(is_logit, expit(points), points) if len(is_logit) else points


class InputScales(NamedTuple):
    """Which rows of `TermInputs.values` a solver takes, and which of them are learnt as logs."""

    rows: np.ndarray
    is_log: np.ndarray
    is_positive: np.ndarray  # Only those can be logs.

    @classmethod
    def plain(cls, rows: np.ndarray) -> "InputScales":
        return cls(rows, np.zeros(len(rows), bool), np.zeros(len(rows), bool))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        own = values[..., self.rows]
        return np.where(self.is_log, np.log(np.maximum(own, _LEAST)), own)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.plain(self.rows)._replace(lower=np.where(self.is_log, 0.0, -np.inf))


@inlined
def on_scale(value: float, is_log: float) -> tuple[float, float]:
    """Return one value as `InputScales` transforms it, and the slope of that."""
    if not is_log:
        return value, 1.0
    value = max(value, _LEAST)
    return math.log(value), 1 / value
