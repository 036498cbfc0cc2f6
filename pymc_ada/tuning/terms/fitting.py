"""From each term's evaluations to its Gaussian process, in the coordinates that predict it best."""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_ada.surrogates.gaussian_process import GaussianProcess, fewest_points
from pymc_ada.surrogates.linear_algebra import leave_one_out, quadratic_features
from pymc_ada.surrogates.posterior import fit_feasibility
from pymc_ada.surrogates.term_inputs import Coordinates, TermInputs
from pymc_ada.surrogates.term_posterior import TermPosterior
from pymc_ada.surrogates.term_prediction import TermSurrogate
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import options
from pymc_ada.tuning.training_set import Evaluations, TooLittleDataError, TrainingSet


class _Rows(NamedTuple):
    """The evaluations of one term that lie near the posterior."""

    finite: np.ndarray
    depths: np.ndarray  # As in a `TrainingSet`.
    failed: np.ndarray


def _near(inputs: np.ndarray, cloud: np.ndarray, values: np.ndarray, noise_sd: float) -> _Rows:
    dim, whitening = inputs.shape[1], Whitening.around(cloud)
    radii, normal_reach = whitening.squared_radii(inputs), float(chdtri(dim, options.NORMAL_TAIL))
    visited = max(float(whitening.squared_radii(cloud).max()), normal_reach)
    finite = np.flatnonzero((radii <= options.NEAR * visited) & np.isfinite(values))
    finite = finite[-options.MOST_TERM_POINTS[0] - options.MOST_TERM_POINTS[1] * dim :]
    depths = np.zeros(0)
    if len(finite):
        # The prior and the other terms can hold a term far below its own top.
        typical = np.median(values[finite][radii[finite] <= np.median(radii[finite])])
        floor = typical - normal_reach / 2 - options.NOISE_ALLOWANCE * noise_sd
        depths = np.maximum(floor - values[finite], 0.0)
    if (depths == 0).sum() < (fewest := math.ceil(fewest_points(dim) * options.SPARE_POINTS)):
        raise TooLittleDataError(
            f"only {(depths == 0).sum()} evaluations of a term lie near the posterior, and its "
            f"{dim} inputs need at least {fewest}"
        )
    return _Rows(finite, depths, np.flatnonzero((radii <= visited) & (values == -np.inf)))


def _held_out_error(inputs: np.ndarray, values: np.ndarray) -> float:
    """Of a quadratic, which ranks coordinates in a hundredth of a Gaussian process's time."""
    if len(values) < options.SPARE_POINTS * fewest_points(inputs.shape[1]):
        return math.inf
    whitening = Whitening.around(inputs)
    features = quadratic_features((inputs - whitening.centre) @ whitening.whitener.T)
    return float(np.abs(leave_one_out(features, values - values.mean())[1]).mean())


def _made_safe(own: Coordinates, process: GaussianProcess, data: TrainingSet) -> TermSurrogate:
    predictor, lengths = process._predictor, process.length_scales_
    if process.signal_sd_ < options.NEGLIGIBLE_SIGNAL:
        predictor = predictor._replace(basis=predictor.basis[:0])
    covered = data.points[data.depths < options.COVERED_DEPTH]
    inside, outside = (
        (x - predictor.centre) @ predictor.projection.T for x in (covered, data.infeasible)
    )
    radius = options.TERM_REACH * np.linalg.norm(inside * lengths, axis=1).max()
    unit = Whitening.of(np.zeros(len(lengths)), np.diag(lengths**-2.0))
    cap = float(predictor.at_each(covered).max()) + options.TERM_CAP
    return TermSurrogate(
        own, predictor, radius / lengths, cap, fit_feasibility(unit, inside, outside)
    )


class TermModels:
    """Keeps each term's fit, as the start of its next one."""

    def __init__(self, inputs: TermInputs, variance_share: float) -> None:
        self._inputs, self._variance_share = inputs, variance_share
        self._fits: dict[int, tuple[int, GaussianProcess, TermSurrogate]] = {}
        self.infeasible: set[int] = set()  # Evaluations near the posterior in which a term failed.

    def _fit_term(
        self, k: int, inputs: np.ndarray, cloud: np.ndarray, values: np.ndarray, noise_sd: float
    ) -> None:
        choices = [own.admitting(cloud) for own in self._inputs.choices[k]]
        rows = _near(choices[0](inputs), choices[0](cloud), values, noise_sd)
        typical = rows.finite[rows.depths == 0]
        errors = np.array(
            [_held_out_error(own(inputs[typical]), values[typical]) for own in choices]
        )
        # Its own choice, or else the fewest inputs, is kept unless another is clearly better.
        number, process, _ = self._fits.get(k, (0, None, None))
        if errors.min() + options.NEGLIGIBLE_SIGNAL < options.BETTER_COORDINATES * errors[number]:
            number, process = int(errors.argmin()), None
        process = copy.copy(process) or GaussianProcess(
            drop_lowest=0.0, whiten=True, warm_start=True, regularise=True
        )
        own = choices[number]
        near = own(inputs[rows.finite]), values[rows.finite], rows.depths
        data = TrainingSet(*near, own(inputs[rows.failed]), noise_sd)
        data.fit(process, self._variance_share)
        self._fits[k] = number, process, _made_safe(own, process, data)
        self.infeasible.update(rows.failed.tolist())

    def fit(
        self, evaluations: Evaluations, cloud: np.ndarray, noise_sds: np.ndarray, kept: np.ndarray
    ) -> TermPosterior:
        """`cloud` shows where the posterior is. Terms that are `kept` need no better fit."""
        count = len(self._inputs.choices)
        if not len(evaluations):
            raise TooLittleDataError("there are no evaluations yet")
        inputs, table = self._inputs.values(evaluations.arrays()[0]), evaluations.by_term(count)
        cloud = self._inputs.values(cloud)
        cloud = cloud[np.isfinite(cloud).all(1)]
        # Correcting the bias of noise doubles the time of a fit.
        noise_sds = noise_sds * (np.linalg.norm(noise_sds) > options.NEGLIGIBLE_NOISE)
        for k in range(count):
            if k not in self._fits or not kept[k]:
                self._fit_term(k, inputs, cloud, table[:, k], noise_sds[k])
        _, processes, surrogates = zip(*(self._fits[k] for k in range(count)))
        return TermPosterior(self._inputs, surrogates, processes)
