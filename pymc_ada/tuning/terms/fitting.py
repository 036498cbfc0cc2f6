"""From each term's evaluations to its surrogate, in the coordinates that predict it best."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from pymc_ada.surrogates import adapters
from pymc_ada.surrogates.coordinates import Coordinates
from pymc_ada.surrogates.feasibility import fit_feasibility
from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.given import GivenPosterior
from pymc_ada.surrogates.linear_algebra import leave_one_out, quadratic_features
from pymc_ada.surrogates.posterior import SurrogatePosterior
from pymc_ada.surrogates.sum_of_squares import SquaresProcess
from pymc_ada.surrogates.term_inputs import TermInputs
from pymc_ada.surrogates.term_prediction import TermSurrogate
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants
from pymc_ada.tuning.evaluations import Evaluations, TooLittleDataError
from pymc_ada.tuning.fitting import DelayedOptions, default_process, given_model
from pymc_ada.tuning.terms.emulating import SolverModels
from pymc_ada.tuning.terms.selection import Column, Selection

# a + b d for each term, or else so many for all. More cost time, and no longer improve a fit.
_MOST_TERM_POINTS, _MOST_POINTS = (300, 150), 6000
# A sum of squares has up to 1,500 weights here, and a step costs their square for each point.
_MOST_SQUARES_INPUTS, _MOST_SQUARES_POINTS = 20, 2000
_NEGLIGIBLE_SIGNAL = 1e-4  # A thousand terms that err so much still sum to nothing that matters.
_TERM_CAP = (0.5, 0.1)  # a + b d above the highest fitted value, since none lies at the peak.


def _held_out_error(inputs: np.ndarray, values: np.ndarray) -> float:
    """Return a quadratic's leave-one-out error, a quick way to rank coordinates."""
    if len(values) < constants.SPARE_POINTS * fewest_points(inputs.shape[1]):
        return math.inf
    features = quadratic_features(Whitening.around(inputs).whitened(inputs))
    return float(np.abs(leave_one_out(features, values - values.mean())[1]).mean())


def _made_safe(
    own: Coordinates, process: GaussianProcess, chosen: Selection, z: np.ndarray
) -> TermSurrogate:
    """The process has seen the whitened points `z`, and is changed to take them as they are."""
    predictor, whitening = process._predictor, chosen.whitening
    units = np.diag(predictor.projection)
    cap = predictor.at_each(z[chosen.covered]).max() + _TERM_CAP[0] + _TERM_CAP[1] * len(units)
    inside, outside = (predictor.scaled(z[rows]) for rows in (chosen.covered, chosen.failed))
    process._predictor = moved = predictor._replace(
        centre=whitening.centre + whitening.root @ predictor.centre,
        projection=predictor.projection @ whitening.whitener,
    )
    if process.signal_sd_ < _NEGLIGIBLE_SIGNAL:
        moved = moved._replace(basis=moved.basis[:0])
    # Its centre is that of its data, and any false mass must lie where a call would join a fit.
    radius = chosen.radius * np.linalg.norm(inside / units, axis=1).max()
    radius /= np.linalg.norm(z[chosen.covered], axis=1).max()
    feasibility = fit_feasibility(inside, outside, units)
    return TermSurrogate(own, moved, radius * units, float(cap), feasibility)


class TermModels:
    """Keeps each term's fit, as the start of its next one.

    If it `may_square`, a lone number of few parameters gets a sum of squares.
    """

    def __init__(
        self, inputs: TermInputs, delayed: DelayedOptions, may_square: bool = False
    ) -> None:
        self.solvers = SolverModels(inputs) if inputs.solvers else None
        self._inputs, self._variance_share = inputs, delayed.variance_share
        self._given, self.is_ours = given_model(delayed)
        is_small = inputs.is_whole and inputs.largest <= _MOST_SQUARES_INPUTS
        self.has_squares = may_square and is_small and self._given is None
        self._fits: dict[int, tuple[int, SquaresProcess, TermSurrogate]] = {}
        self._failed: dict[int, np.ndarray] = {}  # By term, the evaluations near the posterior.

    def __copy__(self) -> "TermModels":
        other = object.__new__(TermModels)
        parts = {name: copy.copy(vars(self)[name]) for name in ("solvers", "_fits", "_failed")}
        vars(other).update(vars(self) | parts)
        return other

    @property
    def is_feasible(self) -> bool:
        """Whether no call near the posterior has failed."""
        return not any(map(len, self._failed.values()))

    def model(self, posterior: SurrogatePosterior, is_logit: np.ndarray) -> Any:
        """What a user sees: something that predicts the log-likelihood at unconstrained points."""
        if self._given is not None or not self._inputs.is_whole:
            return posterior if self._given is None else self._given
        _, process, surrogate = self._fits[0]
        if surrogate.coordinates.rows.max() >= len(is_logit):  # They follow the point itself.
            process = copy.copy(process)
            process._predictor = process._predictor._replace(is_logit=is_logit)
        return process

    def _selection(
        self, own: Coordinates, inputs: np.ndarray, cloud: np.ndarray, column: Column
    ) -> Selection:
        if self.has_squares:
            return Selection(
                own(inputs), own(cloud), column, _MOST_SQUARES_POINTS, has_squares=True
            )
        most = _MOST_TERM_POINTS[0] + _MOST_TERM_POINTS[1] * len(own.rows)
        most = max(most, _MOST_POINTS * self._inputs.is_whole)
        return Selection(own(inputs), own(cloud), column, most)

    def _fit_term(self, k: int, inputs: np.ndarray, cloud: np.ndarray, column: Column) -> None:
        choices = [own.admitting(cloud) for own in self._inputs.choices[k]]
        # Its own choice, or else the first, is kept unless another is clearly better.
        number, process, _ = self._fits.get(k, (0, None, None))
        chosen = self._selection(choices[number], inputs, cloud, column)
        if len(choices) > 1:
            values = column.values[chosen.typical]
            errors = [_held_out_error(own(inputs[chosen.typical]), values) for own in choices]
            if min(errors) + _NEGLIGIBLE_SIGNAL < constants.BETTER_COORDINATES * errors[number]:
                number, process = int(np.argmin(errors)), None
                chosen = self._selection(choices[number], inputs, cloud, column)
        process, own = copy.copy(process) or default_process(), choices[number]
        z = chosen.whitening.whitened(own(inputs))
        if self.has_squares:
            chosen.fit_with_squares(process, z)
        else:
            chosen.fit(process, z, self._variance_share)
        self._fits[k] = number, process, _made_safe(own, process, chosen, z)
        self._failed[k] = chosen.failed

    def _fit_given(self, inputs: np.ndarray, cloud: np.ndarray, column: Column) -> GivenPosterior:
        own = self._inputs.choices[0][-1]
        chosen, points = self._selection(own, inputs, cloud, column), own(inputs)
        if self.is_ours:
            chosen.fit(self._given, points, self._variance_share)
        z, units = chosen.whitening.whitened(points), np.ones(len(own.rows))
        feasibility, self._failed[0] = (
            fit_feasibility(z[chosen.covered], z[chosen.failed], units),
            chosen.failed,
        )
        limits = TermSurrogate.zero(own, chosen.whitening, feasibility)
        limits = limits._replace(axes=chosen.radius * units, cap=0.0)
        given = adapters.as_surrogate(self._given)
        return GivenPosterior(self._inputs, limits, given, points[chosen.covered], self.is_ours)

    def fit(
        self,
        evaluations: Evaluations,
        cloud: np.ndarray,
        noise_sds: np.ndarray,
        kept: Collection[int] = (),
        own: Sequence[int] = (),
    ) -> SurrogatePosterior:
        """`cloud` shows where the posterior is, and the `own` evaluations where it seemed to be.

        Terms that are `kept` need no better fit.
        """
        count, is_whole = len(self._inputs.choices), self._inputs.is_whole
        if not len(evaluations):
            raise TooLittleDataError("there are no evaluations yet")
        points, log_priors, _ = evaluations.arrays()
        inputs, cloud = map(self._inputs.values, (self._inputs.rounded(points), cloud))
        cloud = cloud[np.isfinite(cloud).all(1)]
        # Correcting the bias of noise doubles the time of a fit.
        noise_sds = noise_sds * (np.linalg.norm(noise_sds) > constants.NEGLIGIBLE_NOISE)
        pairs = zip(evaluations.by_term(count).T, noise_sds)
        columns = [Column(*pair, log_priors if is_whole else None) for pair in pairs]
        if self._given is not None:
            return self._fit_given(inputs, cloud, columns[0])
        scalars = range(count - bool(self.solvers))
        for k in scalars:
            if k not in self._fits or k not in kept:
                self._fit_term(k, inputs, cloud, columns[k])
        processes = [self._fits[k][1] for k in scalars]
        surrogates = [self._fits[k][2] for k in scalars]
        if self.solvers is None:
            return SurrogatePosterior(self._inputs, surrogates, processes)
        limits, emulation = self.solvers.fit(evaluations, inputs, cloud, own)
        self._failed[count - 1] = self.solvers.infeasible
        return SurrogatePosterior(self._inputs, [*surrogates, limits], processes, emulation)
