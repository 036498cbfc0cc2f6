"""Draws from PyTensor's random variables as expressions, in PyTensor's parametrisation.

Invalid parameters give NaN, which the filter reports as a fault.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from pymc_ada.compiler.elementwise import exp, log, log1p, maximum, minimum, sigmoid, sqrt
from pymc_ada.compiler.expressions import Expr, apply, as_expr, where
from pymc_ada.compiler.linear_algebra import cholesky
from pymc_ada.compiler.requirements import SUM_TOLERANCE


def _only_if(valid: Expr, value: Expr) -> Expr:
    return where(valid, value, math.nan)


def _scale(value: Expr) -> Expr:
    return _only_if(value >= 0.0, value)


def _normal(mean: Expr, sd: Expr) -> Expr:
    return mean + _scale(sd) * apply("normal")


def _log_gamma(shape: Expr) -> Expr:
    d = where(shape < 1.0, shape + 2 / 3, shape - 1 / 3)
    return log(d) + apply("log_gamma", shape, apply("normal"), 1.0 / (3.0 * sqrt(d)))


def _student_t(nu: Expr, mean: Expr, scale: Expr) -> Expr:
    half = 0.5 * _only_if(nu > 0.0, nu)
    return _normal(mean, _scale(scale) * exp(0.5 * (log(half) - _log_gamma(half))))


def _laplace(mean: Expr, scale: Expr) -> Expr:
    u = apply("uniform") - 0.5
    distance = _scale(scale) * log(1.0 - 2.0 * abs(u))
    return mean + where(u < 0.0, distance, -distance)


def _logistic(mean: Expr, scale: Expr) -> Expr:
    u = apply("uniform")
    return mean + _scale(scale) * log(u / (1.0 - u))


def _gamma(shape: Expr, scale: Expr) -> Expr:
    return exp(_log_gamma(shape)) * _scale(scale)


def _beta(a: Expr, b: Expr) -> Expr:
    return _only_if((a > 0.0) & (b > 0.0), sigmoid(_log_gamma(a) - _log_gamma(b)))


def _poisson(mean: Expr) -> Expr:
    return apply("poisson", mean, apply("uniform"))


def _binomial(n: Expr, p: Expr) -> Expr:
    # The logarithm is taken here, since it is often the same for all particles.
    rarer = minimum(p, 1.0 - p)
    count = apply("binomial", n, rarer, apply("uniform"), log1p(-rarer))
    return where(p > 0.5, n - count, count)


def _categorical(p: np.ndarray) -> Expr:
    *edges, total = accumulate(_scale(weight) for weight in p)
    u = apply("uniform") * total
    return _only_if(
        abs(total - 1.0) < SUM_TOLERANCE, sum((edge <= u for edge in edges), as_expr(0.0))
    )


def _multinomial(n: Expr, p: np.ndarray) -> np.ndarray:
    rests = list(accumulate(_scale(weight) for weight in p[::-1]))[::-1]
    left, counts = _only_if(abs(rests[0] - 1.0) < SUM_TOLERANCE, n), []
    for weight, rest in zip(p[:-1], rests):
        counts.append(_binomial(left, where(rest.equals(0.0), 0.0, minimum(weight / rest, 1.0))))
        left = left - counts[-1]
    return np.array([*counts, left])


def _dirichlet(shapes: np.ndarray) -> np.ndarray:
    logs = [_log_gamma(_only_if(shape > 0.0, shape)) for shape in shapes]
    top = reduce(maximum, logs)  # Tiny shapes give draws that would all underflow.
    weights = np.array([exp(value - top) for value in logs])
    return weights / weights.sum()


def _multivariate_normal(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    noise = np.array([apply("normal") for _ in mean])
    factor = cholesky(covariance)
    return mean + np.array([sum(factor[k, : k + 1] * noise[: k + 1]) for k in range(len(mean))])


DRAWS: dict[str, Callable[..., Any]] = {
    "NormalRV": _normal,
    "LogNormalRV": lambda mean, sd: exp(_normal(mean, sd)),
    "HalfNormalRV": lambda low, scale: low + _scale(scale) * abs(apply("normal")),
    "StudentTRV": _student_t,
    "LaplaceRV": _laplace,
    "LogisticRV": _logistic,
    "UniformRV": lambda low, high: low + _scale(high - low) * apply("uniform"),
    "ExponentialRV": lambda scale: -_scale(scale) * log(apply("uniform")),
    "GammaRV": _gamma,
    "BetaRV": _beta,
    "BernoulliRV": lambda p: _only_if((p >= 0.0) & (p <= 1.0), apply("uniform") < p),
    "BinomialRV": _binomial,
    "BetaBinomialRV": lambda n, a, b: _binomial(n, _beta(a, b)),
    "PoissonRV": _poisson,
    "NegBinomialRV": lambda n, p: _poisson(_gamma(n, (1.0 - p) / p)),
    "CategoricalRV": _categorical,
    "MultinomialRV": _multinomial,
    "DirichletRV": _dirichlet,
    "MvNormalRV": _multivariate_normal,
}
