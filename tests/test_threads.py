"""One large filter on several threads."""

import threading

import age_groups
import numpy as np
import pymc as pm
import pytest
from support import Gaussian, assert_unbiased, estimates, gaussian_model, series_model

from pymc_ada.filtering import particle_filter
from pymc_ada.filtering.segments import SEGMENTED_FROM

pytestmark = pytest.mark.any_pymc

MANY = SEGMENTED_FROM + 1037  # The last segment is short.
Y = Gaussian(12).simulate()


@pytest.fixture
def teams(monkeypatch):
    """The numbers of threads with which filters have run."""
    seen, real = [], particle_filter.with_helpers
    monkeypatch.setattr(
        particle_filter, "with_helpers", lambda *given: seen.append(given[1]) or real(*given)
    )
    return seen


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_any_number_of_threads_gives_the_same_unbiased_estimates(kind, teams):
    before = threading.active_count()
    one, *others = (
        estimates(gaussian_model(Y, particles=MANY, threads=k, filter=kind), count=40)
        for k in (1, 2, 9)
    )
    np.testing.assert_array_equal(others, [one, one])
    assert_unbiased(one, Gaussian(12).loglik(Y), precision=0.02)
    assert set(teams) == {2, 9} and threading.active_count() == before


def test_segments_lie_on_one_lattice():
    whole, cut = (
        estimates(gaussian_model(Y, particles=n), count=100).std()
        for n in (SEGMENTED_FROM - 1, SEGMENTED_FROM)
    )
    assert cut < 1.5 * whole


@pytest.mark.slow
def test_each_thread_has_its_own_working_values_for_a_large_stage(teams):
    one, three = (
        estimates(age_groups.age_model(16, [3, 9], particles=MANY, threads=k), {"beta": 0.4}, 3)
        for k in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
    assert teams == [3] * 3


def test_a_cheap_step_gets_no_threads_by_default(teams):
    assert np.isfinite(estimates(gaussian_model(Y, particles=MANY), count=1)) and not teams


def test_a_fault_in_a_large_filter_is_explained(caplog):
    model = series_model(
        lambda x: pm.Normal.dist(x, 1), [0.0], pm.Normal.dist(3, 1), lambda x: pm.Poisson.dist(x),
        particles=MANY, threads=2,
    )  # fmt: skip
    assert np.isnan(estimates(model, count=1)) and "Poisson" in caplog.text
