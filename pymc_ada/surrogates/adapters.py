"""Every kind of surrogate behind the one interface that the samplers use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.linear_algebra import one_thread


class Surrogate(NamedTuple):
    at_each: Callable[[np.ndarray], np.ndarray]
    sd_at_each: Callable[[np.ndarray], np.ndarray] | None = None
    prefers_batches: bool = False


def is_regressor(model: Any) -> bool:
    return hasattr(model, "fit") and hasattr(model, "predict")


def needs_fitting(model: Any) -> bool:
    if not is_regressor(model):
        return False
    if isinstance(model, Pipeline):
        return needs_fitting(model[-1])
    try:
        check_is_fitted(model)
    except (NotFittedError, AttributeError, TypeError):
        return True
    # That check passes any estimator whose tags say that it can predict unfitted, from its prior.
    has_learnt = any(name.endswith("_") and not name.startswith("__") for name in vars(model))
    return not (has_learnt or hasattr(model, "__sklearn_is_fitted__"))


def seeded_copy(model: Any) -> Any:
    """An unfitted copy that does not draw on NumPy's global generator."""
    model = clone(model, safe=False)
    params = model.get_params() if hasattr(model, "get_params") else {}
    unseeded = {k: 0 for k, value in params.items() if k.endswith("random_state") and value is None}
    return model.set_params(**unseeded) if unseeded else model


def fit(model: Any, points: np.ndarray, values: np.ndarray, extra_variance: Any = 0.0) -> None:
    if isinstance(model, GaussianProcess):
        model.fit(points, values, extra_variance)
        return
    with one_thread():
        model.fit(points, values)


def as_surrogate(model: Any) -> Surrogate:
    """Make a surrogate from a fitted regressor, or from a function of one point."""
    if isinstance(model, GaussianProcess):
        return Surrogate(model._predictor.at_each, model._sd, prefers_batches=True)
    if not is_regressor(model):
        return Surrogate(lambda points: np.array([model(point) for point in points]))
    return Surrogate(lambda x: np.ravel(model.predict(x)).astype(float), prefers_batches=True)
