"""The standard deviation of a log-likelihood estimate."""

import math
from collections import deque

import numpy as np


class NoiseMeter:
    """From the latest pairs of independent estimates at one point."""

    def __init__(self) -> None:
        self._gaps: deque[float] = deque(maxlen=60)

    def add(self, first: float, second: float) -> None:
        if math.isfinite(first - second):
            self._gaps.append(abs(first - second))

    @property
    def is_informed(self) -> bool:
        return len(self._gaps) >= 8

    @property
    def sd(self) -> float:
        if not self._gaps:
            return 0.0
        gaps = np.array(self._gaps)  # The noise far out in a tail must not count for much.
        return float(np.minimum(gaps, 3.5 * np.median(gaps)).mean()) * math.sqrt(math.pi) / 2

    def is_surely_above(self, limit: float) -> bool:
        return self.is_informed and self.sd * (1 - 1.5 / math.sqrt(len(self._gaps))) > limit
