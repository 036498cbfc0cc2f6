"""What each distribution asks of its parameters, in PyTensor's parametrisation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

SUM_TOLERANCE = 1e-5  # Of probabilities, which may have been rounded to single precision.


class Requirement(NamedTuple):
    holds: Callable[[Any], Any]  # Elementwise.
    otherwise: str


_NUMBER = Requirement(lambda x: ~np.isnan(x), "")
_NON_NEGATIVE = Requirement(lambda x: x >= 0, ", and must not be negative")
_POSITIVE = Requirement(lambda x: x > 0, ", and must be positive")
_FINITE = Requirement(np.isfinite, ", and must be finite")
_PROBABILITY = Requirement(
    lambda x: (x >= 0) & (x <= 1),
    ", and must be from 0 to 1. For a rate over a step, write 1 - pt.exp(-rate * dt)",
)
_SUMS_TO_ONE = Requirement(
    lambda x: np.broadcast_to(abs(x.sum(-1, keepdims=True) - 1) < SUM_TOLERANCE, x.shape),
    " in a vector that does not sum to 1. Divide the vector by its sum",
)
WHOLE = Requirement(
    lambda x: np.isfinite(x) & (x == np.floor(x)),
    ", which is not whole. Round it, or the state that it comes from, with pt.round",
)
_NOT_OVERDRAWN = Requirement(
    lambda x: x >= 0,
    ": it went negative. Two draws from one compartment can together take more than it holds, "
    "so draw the second from what the first has left",
)
_COUNT = (_NOT_OVERDRAWN, WHOLE)
_WEIGHTS = (_NON_NEGATIVE, _SUMS_TO_ONE)

# By the name of the Op's class without "RV": each parameter's name, and its requirements.
REQUIREMENTS: dict[str, dict[str, tuple[Requirement, ...]]] = {
    "Normal": {"mu": (), "sigma": (_NON_NEGATIVE,)},
    "LogNormal": {"mu": (), "sigma": (_NON_NEGATIVE,)},
    "HalfNormal": {"lower": (), "sigma": (_NON_NEGATIVE,)},
    "StudentT": {"nu": (_POSITIVE, _FINITE), "mu": (), "sigma": (_NON_NEGATIVE,)},
    "Laplace": {"mu": (), "b": (_NON_NEGATIVE,)},
    "Logistic": {"mu": (), "s": (_NON_NEGATIVE,)},
    "Exponential": {"scale, 1 / lam,": (_NON_NEGATIVE,)},
    "Gamma": {"alpha": (_NON_NEGATIVE, _FINITE), "scale, 1 / beta,": (_NON_NEGATIVE,)},
    "Beta": {"alpha": (_POSITIVE, _FINITE), "beta": (_POSITIVE, _FINITE)},
    "Bernoulli": {"p": (_PROBABILITY,)},
    "Binomial": {"n": _COUNT, "p": (_PROBABILITY,)},
    "BetaBinomial": {"n": _COUNT, "alpha": (_POSITIVE,), "beta": (_POSITIVE,)},
    "Poisson": {"mu": (_NON_NEGATIVE, _FINITE)},
    "NegBinomial": {"alpha": (_NON_NEGATIVE,), "p, alpha / (mu + alpha),": (_PROBABILITY,)},
    "Categorical": {"p": _WEIGHTS},
    "Multinomial": {"n": _COUNT, "p": _WEIGHTS},
    "Dirichlet": {"a": (_POSITIVE, _FINITE)},
    "HyperGeometric": {"k": _COUNT, "N - k": _COUNT, "n": _COUNT},
}


def violation(family: str, parameters: Sequence[Any]) -> str:
    """Names the first parameter that fails a requirement, and its value. Empty if none does."""
    for (name, requirements), value in zip(REQUIREMENTS.get(family, {}).items(), parameters):
        values = np.asarray(value, dtype=float)
        for requirement in (_NUMBER, *requirements):
            if not (holds := requirement.holds(values)).all():
                return f"{name} is {values[~holds].flat[0]:.10g}{requirement.otherwise}"
    return ""
