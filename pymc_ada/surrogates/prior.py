"""What the algorithms know of a model: functions of one unconstrained vector."""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from pymc_ada.surrogates.angles import Window
from pymc_ada.surrogates.term_inputs import TermInputs


class Prior(Protocol):
    """All that is cheap in the log-density: priors, Jacobians and other terms."""

    hierarchical: bool
    has_context: bool  # Whether it depends on variables that other steps move.
    centre: np.ndarray  # PyMC's default start.
    is_logit: np.ndarray  # Of each parameter: whether it is that of a variable between two bounds.
    is_angle: np.ndarray
    is_integer: np.ndarray  # The model sees such a parameter rounded, so it is level in between.
    window: Window  # Outside it the prior is zero. Tuning sets it, once it knows the posterior.

    def __call__(self, point: np.ndarray) -> float:
        """Return the log prior at an unconstrained point. It is never NaN."""

    def first_context(self) -> AbstractContextManager[None]:
        """Meanwhile those variables are at the model's own start, which all chains know."""

    def whole_inputs(self) -> TermInputs:
        """Return the inputs of the likelihood as one term. Their prior need have no gradient."""

    def term_inputs(self) -> TermInputs | None:
        """Return each term's inputs, or None unless terms may gain by surrogates of their own."""

    def solver_inputs(self) -> TermInputs | None:
        """Return the solvers' inputs, or None unless their outputs can be learnt."""
