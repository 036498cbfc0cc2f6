"""The surrogate posterior of a regressor or a function that a user has given."""

import math

import numpy as np

from pymc_ada.surrogates.adapters import Surrogate
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.surrogates.term_prediction import TermSurrogate

_CAP_MARGIN = 0.5  # Above the highest fitted value, since no point lies at the very peak.


class GivenPosterior(SurrogatePosterior):
    """A user's surrogate, with no gradient. It counts only inside the ellipsoid of the `limits`.

    Elsewhere its lowest value at the `covered` points stands for it. One that `is_fitted` to those
    is also capped, since a regression can rise without bound away from its data.
    """

    def __init__(
        self,
        inputs: TermInputs,
        limits: TermSurrogate,
        given: Surrogate,
        covered: np.ndarray,
        is_fitted: bool,
    ) -> None:
        super().__init__(inputs, [limits])
        self.compiled, self.given, values = None, given, given.at_each(covered)
        if not len(values := values[np.isfinite(values)]):
            raise ValueError(
                "surrogate= is not finite at any draw of the posterior: pass one that "
                "approximates the log-likelihood there."
            )
        self._floor, self._cap = values.min(), values.max() + _CAP_MARGIN if is_fitted else math.inf

    def _at(self, point: np.ndarray, known: float = math.nan) -> np.ndarray:
        values, radii, value = super()._at(point), self._terms.radii, math.nan
        if radii[0] <= 1:
            value = (
                self.given.at_each(self.inputs.rounded(point)[None])[0]
                if math.isnan(known)
                else known
            )
        if not math.isfinite(value):
            value, radii[0] = self._floor, np.nextafter(max(radii[0], 1), 2)
        return values + min(value, self._cap)

    def in_advance(self, points: np.ndarray) -> np.ndarray:
        is_batched = self.given.prefers_batches and len(points)
        return (
            self.given.at_each(self.inputs.rounded(points))
            if is_batched
            else super().in_advance(points)
        )

    def sd_by_term(self, points: np.ndarray) -> np.ndarray:
        sds = self.given.sd_at_each
        return (sds(points) if sds else np.zeros(len(points)))[:, None]
