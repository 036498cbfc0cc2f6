"""particles=None: what tuning chooses, and who else gets to know."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from support import (
    Gaussian,
    assert_moments,
    draws,
    estimates,
    gaussian_model,
    gaussian_series,
    grid_moments,
    sample,
    stat,
)

import pymc_ada as ada
from pymc_ada.tuning.particle_count import inefficiency, predicted_variance
from pymc_ada.tuning.search.multistart import Search

pytestmark = pytest.mark.any_pymc

Y = Gaussian(30, r=0.1).simulate()


def model_of(r=0.1, **options):
    with pm.Model() as model:
        gaussian_series(Y, a=pm.Uniform("x", -1, 1), r=r, **{"particles": None} | options)
    return model


def chosen(result):
    [count] = np.unique(stat(result, "particles"))
    return count


def assert_right(result, r=0.1):
    grid = np.linspace(-1, 1, 401)
    exact = grid_moments(grid, np.array([Gaussian(30, a, r=r).loglik(Y) for a in grid]))
    assert_moments(draws(result), *exact)


def test_the_inefficiency_is_that_of_pitt_and_others():
    assert inefficiency(0.0) == pytest.approx(1) and inefficiency(0.92**2) == pytest.approx(
        4.54, abs=0.03
    )


def test_the_power_of_the_count_is_measured():
    assert predicted_variance({100: (9, 10**4), 300: (1, 10**4)}, 600) == pytest.approx(1 / 4, 0.01)
    assert predicted_variance({100: (3, 10**4), 300: (1, 10**4)}, 600) == pytest.approx(1 / 2, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("step", [ada.PMCMC, ada.DA])
@pytest.mark.parametrize("kind, fewest, most", [("auto", 128, 256), ("bootstrap", 768, 6144)])
def test_the_count_follows_the_noise(kind, fewest, most, step):
    with model_of(filter=kind):
        result = sample(step(), tune=150, draws=1000 if step is ada.DA else 2500)
    assert fewest <= chosen(result) <= most
    assert ada.compare({"run": result})["particles"].item() == chosen(result)
    assert_right(result)


@pytest.mark.parametrize("kind, is_noisy", [("bootstrap", True), ("auto", False)])
def test_only_a_search_that_was_too_noisy_is_repeated(kind, is_noisy, monkeypatch):
    def refine(search):
        counts.append(search._objective.particles)
        return real(search)

    counts, real = [], Search.refine
    monkeypatch.setattr(Search, "refine", refine)
    monkeypatch.setattr("pymc_ada.tuning.particle_count._UNGUIDED_SEARCH_PARTICLES", 128)
    with model_of(filter=kind):
        result = sample(ada.ADA(), tune=150, draws=1000)
    assert [count > 128 for count in counts] == [True] * is_noisy
    assert_right(result)


@pytest.mark.slow
def test_the_draws_do_not_depend_on_who_computes_them():
    with model_of(), ThreadPoolExecutor(2) as pool:
        results = [
            sample(ada.DA(executor=executor), tune=100, draws=20, chains=2, cores=cores)
            for executor, cores in ((None, 1), (pool, 1), (None, 2))
        ]
    for result in results[1:]:
        np.testing.assert_array_equal(draws(result), draws(results[0]))


def test_a_number_is_obeyed_and_without_tuning_it_is_1000():
    np.testing.assert_array_equal(
        *(estimates(gaussian_model(Y, particles=n), count=3) for n in (None, 1000))
    )
    with model_of(particles=77):
        assert chosen(sample(ada.DA(), tune=100, draws=5)) == 0
        assert ada.filter_diagnostics({"x": 0.5}).attrs["particles"] == 77
    with model_of():
        assert chosen(sample(ada.PMCMC(), tune=0, draws=5)) == 1000


def test_a_later_run_and_the_diagnostics_take_the_count_over():
    with model_of(r=0.03, filter="bootstrap"):
        first = sample(ada.PMCMC(), tune=100, draws=300)
        assert chosen(sample(ada.DA(training=first), tune=0, draws=5)) == chosen(first) > 1000
        assert ada.filter_diagnostics(first).attrs["particles"] == chosen(first)


def test_it_says_so_if_no_count_is_enough(monkeypatch, warned):
    monkeypatch.setattr("pymc_ada.tuning.particle_count._MOST_PARTICLE_STEPS", 30 * 2048)
    with model_of(r=0.004, filter="bootstrap"):
        result = sample(ada.PMCMC(), tune=100, draws=5)
    assert chosen(result) == 2048
    assert sum("no number of particles up to 2,048" in text for text in warned()) == 1
