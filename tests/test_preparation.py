"""Computing a guided move's costly part once must not change any estimate."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import Gaussian, estimates, gaussian_model

from pymc_ada.filtering import planning

Y = np.where(np.isin(np.arange(15), [0, 7, 8]), np.nan, Gaussian(15).simulate())


def drift(x, t):
    return pt.tanh(x) + 0.3 * pt.exp(-(x**2)) * t / 15


def optimal(x, t, observed):
    gain = 1 / 1.49
    return pm.Normal.dist(drift(x, t) + gain * (observed - drift(x, t)), np.sqrt(1 - gain))


def with_a_total(pull):
    def move(x, total, t, observed=0.0):
        mean = drift(x, t) + pt.exp(-(total**2))
        return {
            "x": pm.Normal.dist(mean + pull * (observed - mean), 1.0),
            "total": pm.Normal.dist(total + pt.tanh(x), 0.1),
        }

    return move


OPTIONS = {
    "optimal": {},
    "not optimal": {"proposal": lambda x, t, observed: pm.Normal.dist(drift(x, t), 1.3)},
    "threshold": {"ess_threshold": 0.5},
    "substeps": {"dt": 0.5},
    "uneven": {"dt": 1.0, "t0": 0, "times": np.cumsum(1.0 + np.arange(15) % 2)},
    "previous": {"observation": lambda x, previous: pm.Normal.dist(x + 0.2 * previous, 0.7)},
    "accumulator": {
        "initial": {"x": pm.Normal.dist(0, 1), "total": 0.0},
        "transition": lambda x, total, t: with_a_total(0.0)(x, total, t),
        "proposal": lambda x, total, t, observed: with_a_total(1 / 1.49)(x, total, t, observed),
        "accumulators": ["total"],
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_preparation_changes_no_estimate(name, monkeypatch):
    def run(choose):
        monkeypatch.setattr(planning, "worth_preparing", choose)
        options = {"transition": lambda x, t: pm.Normal.dist(drift(x, t), 1), "proposal": optimal}
        return estimates(gaussian_model(Y, particles=40, **options | OPTIONS[name]), count=10)

    def recorded(*arguments):
        prepared.extend(chosen := worth_preparing(*arguments))
        return chosen

    prepared, worth_preparing = [], planning.worth_preparing
    with_preparation = run(recorded)
    assert prepared and np.isfinite(with_preparation).all()
    np.testing.assert_allclose(with_preparation, run(lambda *_: []), rtol=1e-10)
