"""Maximum likelihood for the kernel of a Gaussian process with a linear mean."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

_LOG_LENGTH_SD = 0.5  # Of the prior. A few noisy values cannot tell length scales apart.
_SHORTEST, _LONGEST = 0.1, 100.0  # Length scales, in sds: beyond, a kernel is noise or a constant.
# Loose, since a rough optimum predicts about as well.
_STOPPING = {"maxfun": 25, "maxiter": 25, "ftol": 3e-4, "gtol": 1e-3}


class Kernel(NamedTuple):
    length_scales: np.ndarray
    signal_variance: float
    noise_variance: float


def correlation(a: np.ndarray, b: np.ndarray, is_rational: bool = False) -> np.ndarray:
    """exp(-r^2 / 2), or else (1 + r^2 / 4)^-2, where r is the distance from a row of a to one of b.

    The latter is a rational quadratic: a mixture of the former over a range of length scales.
    """
    exponent = a @ b.T
    exponent -= 0.5 * (a * a).sum(1)[:, None]
    exponent -= 0.5 * (b * b).sum(1)
    if is_rational:
        return np.square(2 / (2 - np.minimum(exponent, 0.0, out=exponent)))
    return np.exp(np.clip(exponent, -200.0, 0.0, out=exponent), out=exponent)


def decay(correlations: np.ndarray, is_rational: bool) -> np.ndarray:
    """Minus the slope of each of those in r^2 / 2."""
    return correlations * np.sqrt(correlations) if is_rational else correlations


def _usual_length(dim: int) -> float:
    return 1.5 * np.sqrt(dim)


def _length_penalty(logs: np.ndarray) -> tuple[float, np.ndarray]:
    """A normal prior on the log length scales, about their mean, and on that; and its gradient."""
    apart, shift = logs - logs.mean(), logs.mean() - np.log(_usual_length(len(logs)))
    slopes = (apart + shift / len(logs)) / _LOG_LENGTH_SD**2
    return 0.5 * (apart @ apart + shift**2) / _LOG_LENGTH_SD**2, slopes


def _loss(
    logs: np.ndarray,
    points: np.ndarray,
    features: np.ndarray,
    y: np.ndarray,
    extra: np.ndarray,
    regularise: bool,
    is_rational: bool,
) -> tuple[float, np.ndarray]:
    """Minus the log-likelihood and its gradient, with the mean's coefficients profiled out."""
    scaled = points * np.exp(-logs[:-2])
    signal, noise = np.exp(logs[-2:])
    kernel = correlation(scaled, scaled, is_rational)
    covariance = signal * kernel
    covariance.flat[:: len(y) + 1] += noise + 1e-10 * signal + extra
    factor, failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        return 1e10, np.zeros_like(logs)
    half_log_determinant = np.log(np.diag(factor)).sum()
    lower, _ = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
    precision = lower + lower.T
    precision.flat[:: len(y) + 1] *= 0.5

    weighted = precision @ features
    normal = features.T @ weighted
    normal.flat[:: len(normal) + 1] *= 1 + 1e-10
    normal += 1e-12 * np.eye(len(normal))
    residual = y - features @ np.linalg.solve(normal, weighted.T @ y)
    alpha = precision @ residual
    penalty, penalty_slopes = 0.0, np.zeros(points.shape[1])
    if regularise:
        # Profiling forgets that the mean absorbs most of a smooth kernel, and favours rough ones.
        half_log_determinant += 0.5 * np.linalg.slogdet(normal)[1]
        precision -= weighted @ np.linalg.solve(normal, weighted.T)
        penalty, penalty_slopes = _length_penalty(logs[:-2])

    precision -= np.outer(alpha, alpha)
    noise_slope = 0.5 * noise * np.trace(precision)
    signal_slope = 0.5 * signal * np.vdot(precision, kernel)
    precision *= signal * decay(kernel, is_rational)
    sums = precision.sum(1)
    length_slopes = sums @ scaled**2 - (scaled * (precision @ scaled)).sum(0) + penalty_slopes
    gradient = np.array([*length_slopes, signal_slope, noise_slope])
    return (0.5 * residual @ alpha + half_log_determinant + penalty) / len(y), gradient / len(y)


def fit_kernel(
    points: np.ndarray,
    features: np.ndarray,
    y: np.ndarray,
    extra: np.ndarray,
    start: Kernel | None,
    regularise: bool,
    is_rational: bool,
) -> Kernel:
    """`points` have unit scale; `extra` is a known variance added to the noise of each.

    To `regularise` is to use the restricted likelihood, and a prior on the length scales.
    """
    dim = points.shape[1]
    weights = 1 / np.sqrt(1 + extra)
    y = y - features @ np.linalg.lstsq(features * weights[:, None], y * weights)[0]
    spread = max(float(np.mean((y * weights) ** 2)), 1e-12)
    if spread < 1e-8:  # The mean fits already.
        return Kernel(np.ones(dim), spread, spread)
    start = start or Kernel(np.full(dim, _usual_length(dim)), 4 * spread, 0.2 * spread)
    lower = np.log([*[_SHORTEST] * dim, 1e-4 * spread, min(1e-4, 1e-4 * spread)])
    upper = np.log([*[_LONGEST] * dim, 1e4 * spread, 10 * spread])
    # From a signal far below what the mean leaves, the slope is flat and all would pass for noise.
    logs = np.log([*start.length_scales, max(start.signal_variance, spread), start.noise_variance])
    best = scipy.optimize.minimize(
        _loss,
        np.clip(logs, lower, upper),
        args=(points, features, y, extra, regularise, is_rational),
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(lower, upper)),
        options=dict(_STOPPING),
    )
    *length_scales, signal, noise = np.exp(best.x)
    return Kernel(np.array(length_scales), signal, noise)
