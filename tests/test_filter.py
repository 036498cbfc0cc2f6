"""The filter's estimate against exact likelihoods."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import (
    Gaussian,
    WrongAnswerError,
    assert_unbiased,
    estimates,
    gaussian_model,
    gaussian_series,
)

import pymc_ada as ada

EXACT = Gaussian(20)
Y = EXACT.simulate()
GAPPY = np.where(np.isin(np.arange(20), [0, 1, 7, 8, 19]), np.nan, Y)


@pytest.mark.slow
@pytest.mark.parametrize("resampling", ["systematic", "stratified"])
@pytest.mark.parametrize("threshold", [0.0, 0.3, 0.7, 1.0])
def test_unbiased_at_every_threshold(threshold, resampling):
    y = GAPPY[:6] if threshold == 0 else GAPPY
    model = gaussian_model(
        y, particles=60, ess_threshold=threshold, resampling=resampling, filter="bootstrap"
    )
    assert_unbiased(estimates(model, count=3000), Gaussian(len(y)).loglik(y))


def test_the_check_fails_for_a_slightly_wrong_model():
    with pytest.raises(WrongAnswerError):
        assert_unbiased(estimates(gaussian_model(Y, r=0.8), count=1000), EXACT.loglik(Y))


@pytest.mark.parametrize("particles", [1, 2, 127, 128, 129])
def test_any_particle_count(particles):
    model = gaussian_model(Y[:1], particles=particles)
    assert_unbiased(estimates(model, count=1000), Gaussian(1).loglik(Y[:1]))


def optimal(x, observed):
    gain = 1 / (1 + 0.7**2)
    return pm.Normal.dist(0.8 * x + gain * (observed - 0.8 * x), np.sqrt(1 - gain))


def rough(x, observed):
    return pm.StudentT.dist(4, mu=0.3 * x + 0.6 * observed, sigma=0.6)


def optimal_only_at_first(x, observed, t):
    gain = pt.switch(t < 3, 1 / (1 + 0.7**2), 0.5)
    return pm.Normal.dist(0.8 * x + gain * (observed - 0.8 * x), pt.sqrt(1 - gain))


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.5, 1.0])
@pytest.mark.parametrize("proposal", [optimal, rough, optimal_only_at_first])
def test_guided_proposals_are_unbiased_and_less_noisy(proposal, threshold):
    guided, blind = (
        estimates(
            gaussian_model(
                GAPPY, particles=50, proposal=p, ess_threshold=threshold, filter="bootstrap"
            ),
            count=3000,
        )
        for p in (proposal, None)
    )
    assert_unbiased(guided, EXACT.loglik(GAPPY))
    assert guided.std() < (0.5 if proposal is optimal else 0.9) * blind.std()


def test_replicates_average_and_ignore_the_thread_count():
    one, three = (estimates(gaussian_model(Y, replicates=4, threads=k)) for k in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert_unbiased(one, EXACT.loglik(Y))
    assert one.std() < 0.7 * estimates(gaussian_model(Y)).std()


def test_independent_series_add_up():
    with pm.Model() as model:
        a = pm.Uniform("a", -1, 1)
        gaussian_series(Y, "first", a=a)
        gaussian_series(Y[:7], "second", a=a)
    assert_unbiased(estimates(model, {"a": 0.8}), EXACT.loglik(Y) + Gaussian(7).loglik(Y[:7]))


def test_uneven_times_substeps_and_covariates():
    times, force = np.array([0.5, 0.7, 2.0, 4.5]), np.array([1.0, -2.0, 0.5, 0.0])
    y, gaps = np.array([1.0, 0.2, 1.4, 0.3]), np.diff(times, prepend=0.0)
    model = gaussian_model(
        y, initial=0.0, times=times, t0=0, dt=0.3, covariates={"force": force},
        transition=lambda x, force, dt: pm.Normal.dist(x + force * dt, pt.sqrt(dt)),
    )  # fmt: skip
    covariance = np.minimum.outer(times, times) + 0.49 * np.eye(4)
    assert_unbiased(
        estimates(model), stats.multivariate_normal(np.cumsum(force * gaps), covariance).logpdf(y)
    )


def test_time_steps_accumulators_and_previous_exactly():
    """With no randomness the estimate is the density at the states worked out by hand."""
    steps, total_time, previous = [0, 3, 1, 2], [0, 4.0, 2.0, 5.4], [0, 0, 4.0, 6.0]
    y = pd.DataFrame({"steps": steps, "jump": total_time, "before": previous})
    y.loc[2] = np.nan
    y.loc[1, "jump"] = np.nan
    with pm.Model() as model:
        ada.StateSpace(
            "y", initial={"n": 0, "s": 0.0}, observed=y, times=[1, 2, 2.4, 3.0], t0=1, dt=0.4,
            transition=lambda n, s, t: {"n": n + 1, "s": s + t}, accumulators=["n"],
            observation=lambda n, s, previous: {
                "steps": pm.Normal.dist(n, 1),
                "before": pm.Normal.dist(previous["s"], 1),
                "jump": pm.Normal.dist(s - previous["s"] + 0.3 * pt.eq(n, 2), 1),
            },
        )  # fmt: skip
    assert estimates(model, count=1)[0] == pytest.approx(8 * stats.norm.logpdf(0))


def test_each_dist_is_one_draw():
    def transition(x):
        shared = pm.Normal.dist(0, 1)
        return shared + shared + pm.Normal.dist(0, 1) - pm.Normal.dist(0, 1)

    model = gaussian_model(Y[:3], transition=transition)
    assert_unbiased(estimates(model), stats.norm(0, np.sqrt(6.49)).logpdf(Y[:3]).sum())


def test_a_discrete_model_agrees_with_the_forward_algorithm():
    moves = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]])
    rates, y = np.array([1.0, 4.0, 9.0]), [0, 2, 5, 11, 8, 1, 4, 3]
    with pm.Model() as model:
        rate = pm.HalfFlat("rate", shape=3)
        ada.StateSpace(
            "y", initial=pm.Categorical.dist([0.5, 0.3, 0.2]), observed=y,
            transition=lambda x: pm.Categorical.dist(pt.as_tensor(moves)[x]),
            observation=lambda x: pm.Poisson.dist(rate[x]),
        )  # fmt: skip
    forward = np.array([0.5, 0.3, 0.2])
    for count in y:
        forward = forward @ moves * stats.poisson.pmf(count, rates)
    assert_unbiased(estimates(model, {"rate": rates}), np.log(forward.sum()))


@pytest.mark.slow
def test_a_vector_state_with_partly_missing_rows(caplog):
    turn, q = np.array([[0.7, 0.3], [-0.2, 0.9]]), np.array([[1.0, 0.4], [0.4, 0.5]])
    r, y = np.array([[1.0, -0.3], [-0.3, 0.8]]), np.array([[0.3, np.nan], [1.0, -0.5]])
    with pm.Model() as model:
        ada.StateSpace(
            "y", initial=np.zeros(2), observed=y,
            transition=lambda x: pm.MvNormal.dist(turn @ x, cov=q),
            observation=lambda x: pm.MvNormal.dist(x, cov=r),
        )  # fmt: skip
    joint = np.block([[q + r, q @ turn.T], [turn @ q, turn @ q @ turn.T + q + r]])
    seen = ~np.isnan(y.ravel())
    assert_unbiased(
        estimates(model),
        stats.multivariate_normal(cov=joint[seen][:, seen]).logpdf(y.ravel()[seen]),
    )
    assert "fallback" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "transition",
    [
        lambda x: pm.SkewNormal.dist(mu=0.8 * x, sigma=1, alpha=0),
        lambda x: 0.8 * x + pm.TruncatedNormal.dist(0, 1, lower=-9, upper=9),
        lambda x: pm.Normal.dist(0.8 * x * pt.i0(1e-9 * x), 1),
    ],
)
def test_the_fallback_gives_the_same_answer_and_says_why(transition, caplog):
    model = gaussian_model(GAPPY, transition=transition)
    assert caplog.text.count("there is no compiled form of") == 1
    assert_unbiased(estimates(model, count=100), EXACT.loglik(GAPPY))


@pytest.mark.slow
def test_a_mixture_observation():
    def observation(x):
        return pm.NormalMixture.dist(w=[0.3, 0.7], mu=pt.stack([x, x]), sigma=[0.7, 0.7])

    assert_unbiased(
        estimates(gaussian_model(Y, observation=observation), count=100), EXACT.loglik(Y)
    )


def test_zero_weights_are_normal_and_all_zero_is_minus_infinity():
    def observation(x):
        return pm.Uniform.dist(x - 1, x + 1)

    near, far = (gaussian_model([y], observation=observation) for y in (0.5, 50.0))
    assert_unbiased(
        estimates(near), np.log(np.diff(stats.norm(0, np.sqrt(1.64)).cdf([-0.5, 1.5]))[0] / 2)
    )
    assert estimates(far, count=1)[0] == -np.inf


def test_an_outlier_does_not_underflow():
    assert np.isfinite(estimates(gaussian_model([0.0, 1e4, 0.0]), count=1)[0])


def test_memory_does_not_grow_with_the_series():
    def peak(length):
        loglik = ada.compile_loglik(gaussian_model(np.zeros(length), particles=5000))
        loglik({}, 0)
        tracemalloc.start()
        loglik({}, 0)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1000) < 1.1 * peak(10)
