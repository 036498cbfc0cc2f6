"""The standard deviation of a log-likelihood estimate."""

import math
from collections import deque

import numpy as np

_WINDOW = 60  # Pairs. They give an sd to within a tenth, and older ones are of other places.
_FEWEST_PAIRS = 8  # They give it to within about a quarter.
_LARGEST_GAP = 3.5  # Times the median, which cuts 2% of normal gaps.
_TWO_ERRORS = 1.5  # Over sqrt(pairs): two relative standard errors of the sd.


class NoiseMeter:
    """Measures the noise of a log-likelihood, from the latest pairs of estimates at one point."""

    def __init__(self) -> None:
        self._gaps: deque[float] = deque(maxlen=_WINDOW)

    @classmethod
    def of(cls, sd: float) -> "NoiseMeter":
        """Make a meter that has measured this sd."""
        meter = cls()
        meter._gaps.extend([sd * 2 / math.sqrt(math.pi)] * _FEWEST_PAIRS)
        return meter

    def add(self, first: float, second: float) -> None:
        if math.isfinite(first - second):
            self._gaps.append(abs(first - second))

    @property
    def is_informed(self) -> bool:
        return len(self._gaps) >= _FEWEST_PAIRS

    @property
    def sd(self) -> float:
        if not self._gaps:
            return 0.0
        gaps = np.array(self._gaps)  # The noise far out in a tail must not count for much.
        return (
            float(np.minimum(gaps, _LARGEST_GAP * np.median(gaps)).mean()) * math.sqrt(math.pi) / 2
        )

    def is_surely_above(self, limit: float) -> bool:
        return self.is_informed and self.sd * (1 - _TWO_ERRORS / math.sqrt(len(self._gaps))) > limit
