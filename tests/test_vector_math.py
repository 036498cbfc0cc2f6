import itertools

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_ada.compiler import runtime, streams, vector_math
from pymc_ada.compiler.expressions import OPERATIONS
from pymc_ada.filtering import resampling

pytestmark = pytest.mark.any_pymc

SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, -1.0, 1.0, 1.7e308, -1.7e308]
SPECIAL += [709.78, 709.79, -708.4, -745.1, -745.2, 1e-17, -1e-17]


def vectorised(function):
    @numba.njit(error_model="numpy")
    def loop(x):
        out = np.empty_like(x)
        for i in range(len(x)):
            out[i] = function(x[i])
        return out

    return loop


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "expm1"])
def test_functions_match_numpy_to_a_few_ulps(name):
    rng = np.random.default_rng(0)
    any_bits = rng.integers(0, 2**64, 50_000, dtype=np.uint64).view(float)
    x = np.concatenate(
        [SPECIAL, any_bits, rng.uniform(-750, 715, 50_000), rng.normal(0, 1, 50_000)]
    )
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    got = vectorised(getattr(vector_math, name))(x)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(got[finite], expected[finite], maxulp=8)


def test_each_library_call_of_a_kernel_gives_what_numpy_gives():
    """Which is also what a constant is folded to. The others are tested in their own ranges."""
    calls = {k: op for k, op in OPERATIONS.items() if op.fold is getattr(np, k, False)}
    results = ", ".join(f"float({op.template.format(*'abb')})" for op in calls.values())
    kernel = numba.njit(eval(f"lambda a, b: ({results})", vars(runtime)), error_model="numpy")
    values = [0.0, -0.0, 0.1, -0.1, 0.3, 0.5, 1.0, -1.0, 2.0, 2.5, -7.0, np.inf, -np.inf, np.nan]
    pairs = np.array(list(itertools.product(values, repeat=2)))
    for (name, op), got in zip(calls.items(), np.transpose([kernel(*pair) for pair in pairs])):
        with np.errstate(all="ignore"):
            expected = op.fold(*pairs.T[[0, 1, 1]][: op.template.count("{}")])
        np.testing.assert_allclose(got, expected.astype(float), rtol=1e-14, err_msg=name)


@pytest.mark.parametrize("name", ["erfc", "erfcx"])
def test_the_error_functions_are_accurate_into_the_tails(name):
    x = np.concatenate([SPECIAL, np.linspace(-26, 26, 20_001), np.geomspace(1e-9, 1e300, 2000)])
    got = vectorised(getattr(vector_math, name))(x)
    np.testing.assert_allclose(got, getattr(special, name)(x), rtol=2e-13, atol=1e-307)


def test_the_normal_quantile_is_accurate_into_the_tails():
    tails = 2.0 ** -np.linspace(1, 53, 5000)
    u = np.concatenate([tails, 1 - tails, np.random.default_rng(0).random(5000)])
    roots = np.sqrt(3 - np.log(4 * u * (1 - u)))
    got = list(map(vector_math.normal_quantile, u, roots))
    np.testing.assert_allclose(got, stats.norm.ppf(u), rtol=1e-9, atol=1e-15)


def test_weights_keep_nan_and_flush_underflow():
    got = vectorised(vector_math.exp_or_zero)(
        np.array([0.0, -1.0, -699.0, -701.0, -np.inf, np.nan])
    )
    np.testing.assert_allclose(got, [1, np.exp(-1), np.exp(-699), 0, 0, np.nan], rtol=1e-15)


@numba.njit
def normals(state, count):
    out = np.empty(count)
    for start in range(0, count, streams.BLOCK):
        streams.fill_normal(state, out, start)
    return out


def test_normal_generator_in_the_body_and_the_tails():
    z = normals(streams.new_streams(np.random.default_rng(0)), 2**23)
    assert stats.kstest(z[: 2**20], "norm").pvalue > 1e-3
    for edge in (2, 3, 4, 4.5):
        expected = len(z) * stats.norm.sf(edge)
        for count in ((z > edge).sum(), (z < -edge).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)
    for lag in (1, streams.BLOCK // 2, streams.BLOCK):
        for series in (z, z**2):
            assert abs(np.corrcoef(series[lag:], series[:-lag])[0, 1]) < 4 / np.sqrt(len(z))


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("count", [1, 2, 7, 8, 129, 1000])
def test_resampling_gives_each_particle_its_share(count, stratified):
    rng = np.random.default_rng(count)
    weights = rng.exponential(size=count) ** 4 * (rng.random(count) < 0.7)
    weights[rng.integers(count)] = 1.0
    shares, state, offspring = count * weights / weights.sum(), streams.new_streams(rng), []
    for _ in range(2000):
        ancestors, uniforms = np.zeros(count + 16, np.uint32), np.empty(count + 256)
        resampling.choose_ancestors(
            weights.copy(), weights.sum(), count, stratified, state, uniforms, ancestors
        )
        offspring.append(np.bincount(ancestors[:count], minlength=count))
    offspring = np.array(offspring)
    assert not offspring[:, weights == 0].any()
    assert np.abs(offspring - shares).max() < 1 + stratified
    assert np.abs(offspring.mean(0) - shares).max() < 0.07
