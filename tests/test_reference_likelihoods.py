"""Log-likelihoods of real data sets, computed by independent programs."""

import double_well_model as well
import numpy as np
import problems
import pymc as pm
import pytest
from double_well_quadrature import log_likelihood
from support import assert_unbiased, estimates, gaussian_model

pytestmark = pytest.mark.any_pymc

WELLS = {
    "protein": ("protein.csv", well.PROTEIN, [1.111, 0.452, 3.095, 3.332, 0.450, -0.044, 0.709]),
    "simulated": (
        "double_well_simulated.csv",
        well.SIMULATED,
        [-1.081, -0.196, 3.349, 1.402, 0.407, 0.614, 0.738],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, exact, error", [("ricker", -146.15280, 0.0), ("measles", -104.32, 0.02)]
)
@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_filters(name, exact, error, kind):
    loglik, rng = (
        problems.our_filter(name, problems.column(*problems.FILTERS[name][2]), 1000, kind),
        np.random.default_rng(0),
    )
    assert_unbiased(np.array([loglik(rng) for _ in range(150)]), exact, slack=3 * error)


@pytest.mark.slow
def test_ricker_to_a_part_in_a_thousand():
    loglik = problems.our_filter("ricker", problems.column("ricker.csv", "y"), 1024, "auto")
    rng = np.random.default_rng(0)
    assert_unbiased(np.array([loglik(rng) for _ in range(1500)]), -146.15280, precision=0.001)


@pytest.mark.parametrize("gaps, exact", [(False, -639.7117), (True, -387.7530)])
def test_nile(gaps, exact):
    flow = problems.column("nile.csv", "flow").copy()
    if gaps:
        flow[20:40] = flow[60:80] = np.nan
    start = pm.Normal.dist(1000, 500)
    model = gaussian_model(
        flow, a=1, q=1469.1**0.5, r=15099**0.5, initial=start, t0=1, particles=1000
    )
    assert_unbiased(estimates(model), exact, precision=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, rows, exact",
    [
        ("protein", None, -54366.91),
        ("protein", 2000, -4447.76),
        ("simulated", None, -27062.317),
        ("simulated", 1000, -1055.861),
    ],
)
def test_quadrature(name, rows, exact):
    file, setting, theta = WELLS[name]
    assert log_likelihood(
        problems.column(file, "z")[:rows], setting, *np.exp(theta)
    ) == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind, guided", [("bootstrap", False), ("auto", False), ("auto", True)])
def test_double_well_filters_average_to_the_quadrature(kind, guided):
    setting = well.SIMULATED
    z = well.simulate(setting.start, setting, 200, np.random.default_rng(0))
    values = estimates(well.filter_model(z, setting, guided=guided, filter=kind), setting.initvals)
    assert_unbiased(values, log_likelihood(z, setting, *setting.start))


def on_the_whole_series(name, **options):
    file, setting, theta = WELLS[name]
    model = well.filter_model(problems.column(file, "z"), setting, **options)
    values = estimates(model, dict(zip(well.NAMES, theta)), count=30)
    print(f"{name}, {options}: mean {values.mean():.1f}, sd {values.std(ddof=1):.2f}")
    return values


@pytest.mark.long
@pytest.mark.parametrize(
    "name, guided, mean, sd",
    [
        ("protein", False, -54490, 17),
        ("protein", True, -54377, 4.7),
        ("simulated", False, -27070, 3.9),
        ("simulated", True, -27063.3, 1.53),
    ],
)
def test_double_well_filters_on_the_whole_series(name, guided, mean, sd):
    values = on_the_whole_series(name, guided=guided, filter="bootstrap")
    assert abs(values.mean() - mean) < sd  # Both means are of a few dozen runs.
    assert 0.5 * sd < values.std(ddof=1) < 1.6 * sd


@pytest.mark.long
def test_a_proposal_makes_the_simulated_double_well_quiet_enough():
    """The default filter does. No plain one can: an independent program gives an sd of 1.53."""
    assert on_the_whole_series("simulated", guided=True).std(ddof=1) < 1.5
