"""A linear solver with normal noise, whose posterior is known exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py

DESIGN = np.array([[1.0, 0.5], [1.0, -1.0], [0.5, 2.0], [-1.0, 1.0], [2.0, 0.0], [0.0, 1.5]])
MEASURED = np.array([0.2, 3.1, -3.4, -2.8, 2.3, -2.9])
NOISE = 0.5


class Linear:
    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return DESIGN @ x

    def as_op(self):
        def linear(x):
            return self(x)

        return wrap_py([pt.dvector], [pt.dvector])(linear)


def exact(rows=np.s_[:], noise=NOISE):
    """The means and sds, under a standard normal prior."""
    design = DESIGN[rows] / noise
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    return covariance @ design.T @ MEASURED[rows] / noise, np.sqrt(np.diag(covariance))


def linear_model(solve, observed=MEASURED):
    """`solve` makes the tensor of the predictions."""
    with pm.Model() as model:
        pm.Normal("y", solve(pm.Normal("x", shape=2)), NOISE, observed=observed)
    return model


def with_a_gap():
    return np.where(np.arange(len(MEASURED)) == 2, np.nan, MEASURED)
