"""The numbers that a surrogate takes as inputs: rows of a differentiable function's values."""

from typing import NamedTuple, Protocol

import numpy as np

SMALLEST_GAP = 1e-300  # To a bound, which only rounding can close.


class Differentiable(Protocol):
    """A function from a point to a vector."""

    def __call__(self, point: np.ndarray) -> np.ndarray: ...

    def pullback(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of its values' weighted sum."""

    def select(self, rows: np.ndarray) -> "Differentiable": ...


class Coordinates(NamedTuple):
    """Some of `TermInputs.values`, each on a log or logit scale if it has one or two bounds."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def plain(cls, rows: np.ndarray) -> "Coordinates":
        return cls(rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))

    @property
    def is_plain(self) -> bool:
        return bool(np.isinf([self.lower, self.upper]).all())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        own = values[..., self.rows]
        below, above = (
            np.where(np.isinf(bound), 0.0, np.log(np.clip(gap, SMALLEST_GAP, 1 / SMALLEST_GAP)))
            for bound, gap in ((self.lower, own - self.lower), (self.upper, self.upper - own))
        )
        return np.where(np.isinf(self.lower) & np.isinf(self.upper), own, below - above)

    def admitting(self, values: np.ndarray) -> "Coordinates":
        """Return these coordinates without any bound that the values pass."""
        own = values[:, self.rows]
        lower = np.where((own < self.lower).any(0), -np.inf, self.lower)
        return Coordinates(
            self.rows, lower, np.where((own > self.upper).any(0), np.inf, self.upper)
        )
