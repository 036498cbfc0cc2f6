"""The calls that tuning has made, as they came."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ada.evaluation.likelihood import Solved
from pymc_ada.surrogates.angles import Window

_PENALTY_DEPTH = 500.0  # Below the best call. No chain would come near such a value.
_ROUND = 1e-5  # Relative. It allows for other addends, and a formula comes so near once in 10,000.


class TooLittleDataError(ValueError):
    """The calls so far do not suffice for a surrogate."""


def without_penalties(values: np.ndarray | float, best: float) -> np.ndarray:
    """Replace very low round numbers by -inf. A smooth density falls as far, but not to one."""
    with np.errstate(all="ignore"):
        unit = 10 ** np.floor(np.log10(-values))
        gaps = np.abs(values - unit * np.round(values / unit))
        is_round = (gaps < _ROUND * -values) | (gaps == 1) | (values < -1e300)  # Or all nines.
        return np.where(is_round & (values < min(best, 0) - _PENALTY_DEPTH), -np.inf, values)


def term_table(rows: Sequence[Any], count: int) -> np.ndarray:
    """A column for each term: -inf where it failed, and NaN in a row that has no such values."""
    table = np.full((len(rows), count), np.nan)
    for k, row in enumerate(rows):
        if len(row) == count:
            table[k] = np.where(np.isfinite(row), row, -np.inf)
    return table


class Evaluations:
    """Likelihood values as they came, not only the accepted ones, whose noise is biased upwards."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []
        self._terms: list[np.ndarray] = []
        self.solved: list[Solved] = []
        self._places: dict[bytes, int] = {}  # Of the points with results.
        self.best = -np.inf  # Of the log-likelihoods.

    def __len__(self) -> int:
        return len(self._rows)

    def __copy__(self) -> "Evaluations":
        other = Evaluations()
        other._rows, other._terms = list(self._rows), list(self._terms)
        other.solved, other._places = list(self.solved), dict(self._places)
        other.best = self.best
        return other

    def without(self, point: np.ndarray) -> "Evaluations":
        other = Evaluations()
        for row, terms, solved in zip(self._rows, self._terms, self.solved):
            if not np.array_equal(row[:-2], point):
                other.add(row[:-2], row[-2], row[-1], terms, solved)
        return other

    def add(
        self,
        point: np.ndarray,
        log_prior: float,
        loglik: float,
        terms: Any = (),
        solved: Solved = (),
    ) -> None:
        if solved:
            self._places[point.tobytes()] = len(self)
        self.solved.append(solved)
        self.best = loglik if loglik > self.best else self.best
        self._rows.append(np.append(point, (log_prior, loglik)))
        self._terms.append(np.array(terms if len(terms) else [loglik]))

    def solved_at(self, point: np.ndarray) -> Solved:
        place = self._places.get(point.tobytes())
        return () if place is None else self.solved[place]

    def are_new(self, points: np.ndarray) -> np.ndarray:
        """Mark the points at which no call has been made."""
        called = {row[:-2].tobytes() for row in self._rows}
        return np.array([point.tobytes() not in called for point in points], bool)

    def by_term(self, count: int) -> np.ndarray:
        """A `term_table`. One column is the whole log-likelihood, whatever its terms."""
        rows = self._terms if count > 1 else [row[-1:] for row in self._rows]
        return without_penalties(term_table(rows, count), self.best)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table = np.array(self._rows)
        return table[:, :-2], table[:, -2], without_penalties(table[:, -1], self.best)

    def ranked(self) -> np.ndarray:
        """The points with a finite log posterior, the highest first."""
        if not len(self):
            return np.empty((0, 0))
        points, log_priors, logliks = self.arrays()
        [finite] = np.nonzero(np.isfinite(values := log_priors + logliks))
        return points[finite[np.argsort(-values[finite], kind="stable")]]

    @property
    def peak(self) -> float:
        """The highest log posterior, or NaN."""
        return float(np.nanmax(np.add(*self.arrays()[1:]))) if self.best > -np.inf else np.nan

    @property
    def penalty(self) -> float:
        """The highest value that was taken for one, or NaN."""
        logliks = np.array([row[-1] for row in self._rows])
        is_penalty = without_penalties(logliks, self.best) < logliks
        return float(logliks[is_penalty].max()) if is_penalty.any() else np.nan

    def wrap(self, window: Window) -> None:
        self._rows = [np.append(window.wrapped(row[:-2]), row[-2:]) for row in self._rows]
