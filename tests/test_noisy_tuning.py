"""The search and the first fits, where noise is as large as the log posterior's own spread."""

import numpy as np
import pymc as pm
import pytest
from measures import least_ess
from scipy import stats
from support import assert_moments, draws, sample, stat

import pymc_ada as ada
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.search.response_surface import ResponseSurface


def ended_surface(log_density, dim, noise_sd, rng):
    """The surface when it has ended, from a design that is off centre and of the wrong shape."""
    design = Whitening.of(np.full(dim, 2.0), np.eye(dim))
    points = design.centre + rng.standard_normal((60, dim))

    def values(points):
        return log_density(points) + noise_sd * rng.standard_normal(len(points))

    surface = ResponseSurface(design, points, values(points), noise_sd)
    for _ in range(40):
        if surface.converged or surface.failed:
            return surface
        surface.tell(points := surface.ask(rng), values(points), noise_sd)
    raise AssertionError("The surface does not end.")


@pytest.mark.parametrize("noise_sd", [0.0, 0.5, 1.5])
@pytest.mark.parametrize("dim", [1, 3, 7])
def test_a_response_surface_finds_the_centre_and_width_of_a_normal(dim, noise_sd):
    rng = np.random.default_rng(dim)
    root = np.linalg.qr(rng.standard_normal((dim, dim)))[0] * np.geomspace(0.5, 4, dim)
    exact = Whitening.of(np.zeros(dim), root @ root.T)
    surface = ended_surface(lambda x: -0.5 * exact.squared_radii(x), dim, noise_sd, rng)
    assert surface.converged
    assert exact.squared_radii(surface.mean) < 1e-6 + noise_sd
    variances = np.linalg.eigvalsh(exact.whitener @ surface.covariance @ exact.whitener.T)
    assert np.abs(np.log(variances)).max() < 1e-6 + noise_sd


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: np.zeros(len(x)),
        lambda x: np.full(len(x), -np.inf),
        lambda x: np.where(x[:, 0] > 1, -0.5 * (x**2).sum(1), -1e300),
        lambda x: 30 * np.sin(20 * x).sum(1),
    ],
    ids=["flat", "impossible", "walled", "rugged"],
)
def test_a_response_surface_gives_up_where_no_quadratic_has_a_peak(log_density):
    surface = ended_surface(log_density, 3, 0.5, np.random.default_rng(0))
    assert surface.failed and not surface.converged
    assert np.isfinite(surface.covariance).all()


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
