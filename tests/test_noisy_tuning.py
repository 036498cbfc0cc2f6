"""The search and the first fits, where noise is as large as the log posterior's own spread."""

import numpy as np
import pymc as pm
import pytest
from measures import least_ess
from scipy import stats
from support import assert_moments, draws, sample, stat

import pymc_ada as ada

pytestmark = pytest.mark.any_pymc


@pytest.mark.slow
def test_short_tuning_serves_seven_noisy_parameters():
    """Correlated, skewed, and far narrower than the prior: a mixture of log-gamma variables."""
    shape, noise_sd = 20.0, 1.0
    mixing = stats.ortho_group.rvs(7, random_state=0) * np.geomspace(0.02, 0.4, 7)
    unmixing, (mean, variance) = np.linalg.inv(mixing), stats.loggamma.stats(shape)

    def loglik(x, rng):
        z = np.minimum(unmixing @ x + mean, 200)
        return (shape * z - np.exp(z)).sum() + noise_sd * rng.standard_normal()

    with pm.Model():
        ada.BlackBox("fit", loglik, pm.Flat("x", shape=7))
        result = sample(ada.DA(), tune=250, chains=4, draws=1000, initvals={"x": np.full(7, 0.02)})
    assert_moments(draws(result), 0.0, np.sqrt((mixing**2).sum(1) * variance))
    assert least_ess(draws(result)) > 0.05 * stat(result, "likelihood_calls").sum()
