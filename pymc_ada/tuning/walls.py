"""Where the calls so far show that no call would fail, so that ADA's surrogate may stand in.

A point is clear if many successful calls lie between it and the nearest failed one. That holds by
distance beside a lone failure or a ragged wall. Along a smooth wall it holds far sooner by the
score of a classifier, in which every call counts, wherever along the wall it was made.
"""

import math
import warnings

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_predict
from sklearn.svm import SVC

_BETWEEN = (8, 2)  # a + b d calls. Beyond a wall, all so many have succeeded once in thousands.
_SCORED_FACTOR = 2  # Times those, by the score. With as many, one draw in 1,000 lay beyond a wall.
_FOLDS = 5  # They are also the fewest calls of each kind that can test a classifier.
# The former over d: a kernel so wide is nearly a quadratic. A firmer one let more through.
_GAMMA, _FIRMNESS = 0.1, 1000.0
_MARGIN = 1.0  # Of the scores. The classifier itself is unsure below it.
_MOST_CALLS, _MOST_ITERATIONS = 1000, 100_000  # A fit then takes a fraction of a second.


class Walls:
    """`calls` are whitened by the posterior, the latest last, and at least one `has_failed`."""

    def __init__(self, calls: np.ndarray, has_failed: np.ndarray) -> None:
        self._calls, self._has_failed, dim = calls, has_failed, calls.shape[1]
        self._between = _BETWEEN[0] + _BETWEEN[1] * dim
        self._classifier = SVC(C=_FIRMNESS, gamma=_GAMMA / dim, max_iter=_MOST_ITERATIONS)
        calls, is_ok = calls[-_MOST_CALLS:], ~has_failed[-_MOST_CALLS:]
        self._is_fitted = min(is_ok.sum(), (~is_ok).sum()) >= _FOLDS
        self._clear_score = self._fit(calls, is_ok) if self._is_fitted else math.inf

    def _fit(self, calls: np.ndarray, is_ok: np.ndarray) -> float:
        """Return the least score of a clear point, by scores of calls that were held out."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The held-out scores judge it.
            scores = cross_val_predict(
                self._classifier, calls, is_ok, cv=_FOLDS, method="decision_function"
            )
            self._classifier.fit(calls, is_ok)
        above = np.sort(scores[scores > max(scores[~is_ok].max(), _MARGIN)])
        return float(np.min(above[_SCORED_FACTOR * self._between :], initial=math.inf))

    def are_clear(self, points: np.ndarray) -> np.ndarray:
        """Mark the whitened points at which a call would hardly ever fail."""
        distances = cdist(points, self._calls)
        nearest_failure = distances[:, self._has_failed].min(1, keepdims=True)
        is_clear = (distances < nearest_failure).sum(1) >= self._between
        if not self._is_fitted:
            return is_clear
        scores = self._classifier.decision_function(points)
        return scores > np.where(is_clear, _MARGIN, self._clear_score)
