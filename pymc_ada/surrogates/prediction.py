"""The mean of a fitted Gaussian process of a log-likelihood."""

from typing import NamedTuple

import numpy as np

from pymc_ada.surrogates.hyperparameters import correlation
from pymc_ada.surrogates.input_scales import NO_LOGITS, declared
from pymc_ada.surrogates.network import NO_NETWORK, Network

BASIS_BLOCK = 64  # Compiled code takes so many basis functions at once.


class Predictor(NamedTuple):
    """A quadratic plus radial basis functions, less any network, at u = projection (x - centre)."""

    centre: np.ndarray  # (d,)
    projection: np.ndarray  # (d, d)
    quadratic: np.ndarray  # (d + 1, d + 1), upper triangular, acting on (u, 1).
    basis: np.ndarray  # (blocks, d + 2, BASIS_BLOCK): the centres b, then -|b|^2 / 2, then weights.
    is_logit: np.ndarray = NO_LOGITS  # Those of x that are first put on their declared scale.
    is_rational: bool = False  # As for `correlation`.
    network: Network = NO_NETWORK

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """A row of u for each point."""
        return (declared(points, self.is_logit) - self.centre) @ self.projection.T

    def at_each(self, points: np.ndarray) -> np.ndarray:
        u = np.column_stack([self.scaled(points), np.ones(len(points))])
        values = ((u @ self.quadratic) * u).sum(1)
        for block in self.basis:
            values += correlation(u[:, :-1], block[:-2].T, self.is_rational) @ block[-1]
        return values - self.network(u[:, :-1]) if self.network.hidden.size else values
