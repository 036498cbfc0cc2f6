"""Choosing the points at which calls would teach a Gaussian process most."""

from collections.abc import Sequence

import numpy as np


def most_informative(
    covariance: np.ndarray,
    count: int,
    weights: np.ndarray | None = None,
    noise_variance: float = 1e-9,
    given: Sequence[int] = (),
) -> list[int]:
    """The `given` rows of the errors' `covariance`, and then `count` more, one after another.

    Each lowers the sum of all variances times their `weights` most, or else is the least certain.
    """
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    chosen: list[int] = []
    for turn in range(min(len(given) + count, len(covariance))):
        variances = np.abs(np.diag(covariance)) + noise_variance
        gains = variances.copy() if weights is None else weights @ covariance**2 / variances
        gains[chosen] = -np.inf
        chosen.append(row := given[turn] if turn < len(given) else int(np.argmax(gains)))
        covariance -= np.outer(covariance[row], covariance[row] / variances[row])
    return chosen
