"""A count is the exact quantile of its uniform, which can be checked without Monte Carlo error."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_ada.compiler import count_samplers, vector_math
from pymc_ada.compiler.streams import BLOCK

pytestmark = pytest.mark.any_pymc

CHANCES = [0, 1e-9, 1e-3, 0.1, 0.3, 0.5]  # 0 stands for the Poisson.
SWITCH = count_samplers.WALK_BELOW


def distribution(mean, p):
    return stats.binom(np.ceil(mean / p), p) if p else stats.poisson(mean)


def steps_of(exact, least):
    """The counts at which the distribution function steps, between tails of `least`."""
    counts = np.unique(np.rint(exact.mean() + exact.std() * np.linspace(-9, 18, 1500)))
    return counts[(exact.cdf(counts) > least) & (exact.sf(counts) > least)]


def quantiles(exact, p, u):
    found = []
    for some in np.array_split(u, -(-len(u) // BLOCK)):
        columns = [*exact.args, some, np.log1p(-p)] if p else [*exact.args, some]
        operands = np.zeros((4, BLOCK))
        operands[: len(columns), : len(some)] = np.broadcast_arrays(*columns)
        draw = count_samplers.draw_binomials if p else count_samplers.draw_poissons
        draw(0, operands.ravel(), len(some))
        found += list(operands[0, : len(some)])
    return np.array(found)


@pytest.mark.parametrize("p", CHANCES)
def test_uniforms_on_either_side_of_each_step_give_its_two_counts(p):
    for mean in (0.01, 3, SWITCH - 1.01, SWITCH, 14.5, 40, 900, 1e5):
        exact = distribution(mean, p)
        counts = steps_of(exact, 1e-8)
        edges = exact.cdf(counts)
        for share in (1e-5, 1e-2, 0.4):
            below, above = (share * exact.pmf(counts + side) for side in (0, 1))
            np.testing.assert_array_equal(quantiles(exact, p, edges - below), counts)
            np.testing.assert_array_equal(quantiles(exact, p, edges + above), counts + 1)


@pytest.mark.parametrize("p", CHANCES)
def test_the_most_extreme_uniforms_and_means_give_possible_counts(p):
    for mean in (SWITCH, 20, 1e11, 1e15, 1e200):
        exact = distribution(mean, p)
        low, middle, high = quantiles(exact, p, np.array([2.0**-53, 0.5, 1 - 2.0**-53]))
        assert 0 <= low <= middle <= high <= min(exact.support()[1], mean + 14 * mean**0.5)
        assert middle == pytest.approx(mean, abs=1, rel=1e-15)


@pytest.mark.parametrize("p", CHANCES)
def test_the_expansion_stays_within_its_bound(p):
    worst = 0.0
    for mean in np.geomspace(SWITCH, 1e5, 60):
        exact = distribution(mean, p)
        counts = steps_of(exact, 2.0**-54)
        below, above = exact.cdf(counts), exact.sf(counts)
        z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        offset, error = count_samplers.expansion.py_func(exact.mean(), p, z, 0.0)
        worst = max(worst, (abs(exact.mean() + offset - counts - 1) / error).max())
    assert 0.1 < worst < 1


def test_the_rough_normal_quantile_stays_within_its_bound():
    z = np.linspace(-3.9, 3.9, 20_001)
    pairs = [(u, vector_math.rough_depth(u)) for u in special.ndtr(z)]
    errors = abs(np.array([vector_math.rough_quantile(*pair) for pair in pairs]) - z)
    is_used = np.array(pairs)[:, 1] < vector_math.ROUGH_DEPTH
    assert not is_used[0] and errors[is_used].max() < 0.7 * vector_math.ROUGH_ERROR
