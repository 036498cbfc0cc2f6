"""Angles, whose density repeats itself along PyMC's unconstrained scale.

A chain keeps to one turn, which is cut where the posterior is thinnest. That turn holds the whole
posterior, so no surrogate or move needs to know that its ends meet.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ada.compiler.native import jit_or_python

_TURN = 2 * math.pi


class Window(NamedTuple):
    """The turn that each angle keeps to. `starts` is NaN for other parameters, or empty."""

    starts: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, is_angle: np.ndarray) -> "Window":
        """Cut in the middle of the widest gap between the points, and holding the first of them."""
        if not is_angle.any():
            return UNBOUNDED
        ordered = np.sort((points - points[0]) % _TURN, axis=0)
        gaps = np.diff(ordered, axis=0, append=np.full((1, len(is_angle)), _TURN))
        cuts = (ordered + gaps / 2)[gaps.argmax(0), np.arange(len(is_angle))]
        return cls(np.where(is_angle, points[0] + cuts - _TURN, np.nan))

    @classmethod
    def holding(cls, points: np.ndarray, is_angle: np.ndarray) -> "Window":
        """Make a window that holds the points as they are.

        An angle that spans over a turn is free.
        """
        low, high = points.min(0), points.max(0)
        return cls(np.where(is_angle & (high - low <= _TURN), (low + high - _TURN) / 2, np.nan))

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """The same array if there is no angle. Points in the window stay as they are."""
        if not len(self.starts):
            return points
        return points - _TURN * np.nan_to_num(np.floor((points - self.starts) / _TURN))


UNBOUNDED = Window(np.zeros(0))


@jit_or_python
def is_within(window: Window, point: np.ndarray) -> bool:
    for j in range(len(window.starts)):
        if point[j] < window.starts[j] or point[j] > window.starts[j] + _TURN:
            return False
    return True


def on_one_turn(angles: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Move angles to within half a turn of the circular mean of `reference`."""
    mean = np.angle(np.nanmean(np.exp(1j * reference)))
    return mean + (angles - mean + math.pi) % _TURN - math.pi
