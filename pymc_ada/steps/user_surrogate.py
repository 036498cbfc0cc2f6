"""A surrogate that a user passes, checked and put on the sampler's scale."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_ada.likelihoods.returned import as_log_likelihood
from pymc_ada.model.target import Target
from pymc_ada.surrogates.adapters import is_regressor
from pymc_ada.surrogates.posterior import SurrogatePosterior


def on_vectors(surrogate: Any, target: Target) -> Any:
    """A regressor as it is; a user's function as one of the unconstrained vector."""
    if surrogate is None or (is_regressor(surrogate) and not isinstance(surrogate, type)):
        dim = getattr(surrogate, "n_features_in_", len(target.labels))
        if dim != len(target.labels):
            raise ValueError(
                f"surrogate= was fitted to {dim} columns: fit it to {target.labels}, or pass it "
                "unfitted."
            )
        return surrogate
    if isinstance(surrogate, SurrogatePosterior):  # Another step's.
        return lambda point: surrogate.predict(point[None])[0]
    if not callable(surrogate) or isinstance(surrogate, type):
        raise TypeError(
            f"surrogate={surrogate!r} is not allowed: pass an instance of a scikit-learn "
            "regressor, or a function that returns an approximate log-likelihood."
        )
    call = _caller(surrogate, target.natural_names)

    def at(point: np.ndarray) -> float:
        try:
            value = as_log_likelihood(call(target.natural(point)), "The function in surrogate=")
        except Exception as error:
            error.add_note(f"The surrogate was being evaluated at {target.describe(point)}.")
            raise
        return value if value < math.inf else -math.inf

    return at


def _caller(function: Callable[..., Any], names: list[str]) -> Callable[[dict[str, Any]], Any]:
    parameters = dict(inspect.signature(function).parameters)
    takes_rng = parameters.pop("rng", None) is not None
    required = [
        name
        for name, p in parameters.items()
        if p.default is p.empty and p.kind is not p.VAR_KEYWORD
    ]
    asked = [name for name in parameters if name in names]
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def extra() -> dict[str, Any]:
        # The same random numbers every time: a noisy surrogate would make DA inexact.
        return {"rng": np.random.default_rng(0)} if takes_rng else {}

    if (asked or takes_all) and set(required) <= set(names):
        asked = names if takes_all else asked
        return lambda point: function(**{name: point[name] for name in asked}, **extra())
    if len(required) == 1:
        return lambda point: function(point, **extra())
    raise TypeError(
        f"The function in surrogate= takes {list(parameters)}. Name its parameters after the "
        f"variables {names}, or give it one parameter, for a dict of them."
    )
