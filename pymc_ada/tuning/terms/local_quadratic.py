"""One term during an ascent: a quadratic regression on its latest points, in a trust region."""

import math

import numpy as np

from pymc_ada.surrogates.coordinates import Coordinates
from pymc_ada.surrogates.linear_algebra import (
    leave_one_out,
    quadratic_features,
    quadratic_parts,
    quadratic_terms,
)
from pymc_ada.surrogates.prediction import BASIS_BLOCK, Predictor
from pymc_ada.surrogates.term_prediction import TermSurrogate
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning import constants

_REGRESSION_POINTS = 2.0  # Times those coefficients. More would lie too far back.
# Times sqrt(d) over a batch's spread: a power that about halves the cloud's width.
_SELECTION = 2.5
_LEAST_ANNEALING = 1.3  # The power grows so much a round at least, so that noise cannot stall it.
_FIRST_TERM_RADIUS = 3.0  # Of a step, in sds of the points: as far as they reach.
_DAMPING, _MOST_DAMPING = 0.25, 16.0  # The cloud can double its width, or lose three quarters.
_LEAST_DAMPING = 0.04  # Near the end, where more would hold back the shared parameters.
_GOOD_STEP, _BAD_STEP = (1.0, 0.25), (2.0, 0.75)  # A miss of a + b times the gain, as is usual.
_UNSEEN_GAIN = (2.0, 1.0)  # Widened points lie up to about d below the draws themselves.
_SETTLED_MOVE = 1.0  # A squared radius, besides what chance gives.
_SIGNIFICANT = 1.5  # Standard errors. With 1, a noisy filter still narrowed its points at times.
_LOWEST = -1e100  # Squares of differences must not overflow.


def _shrunk(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Shrink estimates towards zero, as far as their variances explain them.

    Noise would pass for slope and curvature, narrow the points, and then hide the true ones.
    """
    return estimates * np.fmax(1 - _SIGNIFICANT**2 * variances / (estimates**2 + 1e-300), 0.0)


class LocalQuadratic:
    """A quadratic for a term raised to `power`, times a normal factor that limits the next step.

    The power is as high as the regression's error allows, so an ascent anneals, and its points
    stay wide enough to see past noise and jitter.
    """

    def __init__(self, coordinates: Coordinates, is_noisy: bool) -> None:
        self._is_noisy = is_noisy
        self._coordinates, self._dim = coordinates, len(coordinates.rows)
        self._inputs, self._values = np.empty((0, self._dim)), np.empty(0)
        self._design: Whitening | None = None
        self._slopes, self._precision = np.zeros(self._dim), np.zeros((self._dim, self._dim))
        self._radius, self._damping = _FIRST_TERM_RADIUS, _DAMPING
        self._coefficients = np.zeros(quadratic_terms(self._dim))
        self.power, self._level = 0.0, -math.inf  # The latter is the median of its latest values.
        self.is_settled = False

    def _whitened(self, inputs: np.ndarray) -> np.ndarray:
        assert self._design is not None
        return self._design.whitened(inputs)

    def _predicted(self, inputs: np.ndarray) -> np.ndarray:
        return quadratic_features(self._whitened(inputs)) @ self._coefficients

    @property
    def ceiling(self) -> float:
        """A mean above it is a promise that no evaluation has borne out."""
        return self._level + _UNSEEN_GAIN[0] + _UNSEEN_GAIN[1] * self._dim

    def mean_over(self, draws: np.ndarray) -> float:
        """Average the term's log-likelihood over `draws` of all inputs, up to the `ceiling`."""
        mean = self._predicted(self._coordinates(draws)).mean() if self.power else -math.inf
        return min(float(mean), self.ceiling)

    def _judge_step(self, inputs: np.ndarray, values: np.ndarray) -> bool:
        """Adapt the radius to how well the new values were predicted. False to stay."""
        predicted = self._predicted(inputs)
        miss = self.power * np.median(np.abs(values - predicted))
        gain = self.power * abs(np.median(predicted) - self._coefficients[-1])
        good, bad = (a + b * gain for a, b in (_GOOD_STEP, _BAD_STEP))
        if miss < good:
            self._radius *= 2
        elif miss > bad:
            self._radius = max(self._radius / 2, 1.0)
        stays = bool(miss > bad and self.power * (self._level - np.median(values)) > bad)
        # Other terms can drag it down for good reason, so it cannot stay for ever.
        stays &= self._damping < _MOST_DAMPING
        is_close = self.power == 1 and miss < good
        usual = _LEAST_DAMPING if is_close else _DAMPING
        self._damping = 4 * max(self._damping, usual) if stays else usual
        return not stays

    def update(self, cloud: np.ndarray, values: np.ndarray) -> None:
        """`cloud` has rows of all inputs, of which the first were evaluated and gave `values`."""
        inputs = self._coordinates(cloud)
        is_usable = np.isfinite(inputs).all(1) & (np.abs(inputs) < -_LOWEST).all(1)
        known = is_usable[: len(values)] & ~np.isnan(values)
        fresh, values = inputs[: len(values)][known], values[known]
        finite = values > _LOWEST
        self._inputs = np.vstack([self._inputs, fresh[finite]])
        self._values = np.append(self._values, values[finite])
        was_whole = self.power == 1
        if is_usable.sum() <= self._dim or (
            self.power and len(values) and not self._judge_step(fresh, values)
        ):
            self.is_settled = was_whole
            return
        design = Whitening.around(inputs[is_usable])
        if not finite.all() and finite.any():
            design = design._replace(centre=fresh[finite].mean(0))
        moved = design.squared_radii(self._design.centre) if self._design else math.inf
        self.is_settled = was_whole and bool(moved < _SETTLED_MOVE + self._dim / 2)
        self._design = design
        if finite.sum() > 2:
            self._level = float(np.median(values[finite]))
            self._fit(np.quantile(values[finite], 0.9) - self._level)
        else:
            self._slopes, self._precision = 0 * self._slopes, 0 * self._precision
            self._damping = _MOST_DAMPING / 4 if finite.any() else _LEAST_DAMPING

    def _fit(self, spread: float) -> None:
        dim, z = self._dim, self._whitened(self._inputs)
        squares = (z**2).sum(1) / dim
        near = np.argsort(squares)[: math.ceil(_REGRESSION_POINTS * quadratic_terms(dim)) + 8]
        z, values, spread = z[near], self._values[near], max(spread, 1e-3)
        # No quadratic holds far away, or far below the top, so such points count for less.
        depths = np.maximum(self._level - values, 0.0)
        sds = (1 + constants.DEPTH_SD * depths / spread) * np.maximum(squares[near], 1.0) ** 1.5
        features = quadratic_features(z) / sds[:, None]
        self._coefficients, residuals = leave_one_out(features, (values - self._level) / sds)
        self._coefficients[-1] += self._level
        error = max(1.5 * float(np.median(np.abs(residuals))), 1e-9)
        coefficients = self._coefficients
        if self._is_noisy:  # Otherwise the error is a misfit, and shrinking would slow the ascent.
            variances = error**2 * np.diag(np.linalg.pinv(features.T @ features))
            coefficients = _shrunk(coefficients, variances)
        precision, self._slopes, _ = quadratic_parts(coefficients, dim)
        curvatures, axes = np.linalg.eigh(precision)
        self._precision = (axes * np.maximum(curvatures, 0.0)) @ axes.T

        power = min(1.0, max(1 / error, _SELECTION * math.sqrt(dim) / spread))
        least = min(1.0, _LEAST_ANNEALING * self.power)
        while power > least and self._step(power, self._damping) > self._radius:
            power /= 2
        self.power = max(power, least)

    def _step(self, power: float, damping: float) -> float:
        precision = power * self._precision + damping * np.eye(self._dim)
        return float(np.linalg.norm(np.linalg.lstsq(precision, power * self._slopes)[0]))

    def surrogate(self, rng: np.random.Generator) -> TermSurrogate:
        """The normal factor gets a random centre, as in a Gibbs sampler's augmentation.

        Centres that all agree would count as evidence that the subjects do not differ.
        """
        dim, damping = self._dim, self._damping
        while self._step(self.power, damping) > self._radius:
            damping *= 2
        form = np.zeros((dim + 1, dim + 1))
        precision = self.power * self._precision + damping * np.eye(dim)
        form[:dim, :dim] = np.diag(np.diag(precision)) / 2 - np.triu(precision)
        offset = math.sqrt(1 + 1 / damping) * rng.standard_normal(dim)
        form[:dim, dim] = self.power * self._slopes + damping * offset
        design = self._design or Whitening.of(np.zeros(dim), np.eye(dim))
        basis = np.empty((0, dim + 2, BASIS_BLOCK))
        predictor = Predictor(design.centre, design.whitener, form, basis)
        axes = np.full(dim, math.inf)
        return TermSurrogate(self._coordinates, predictor, axes, math.inf, np.empty((0, 0)))
