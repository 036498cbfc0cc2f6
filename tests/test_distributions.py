"""Each compiled distribution, drawn and scored by the filter, over its range of parameters."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import drawn

import pymc_ada as ada
from pymc_ada.filtering.compiled_stages import CompiledStages
from pymc_ada.filtering.particle_filter import FilterSettings
from pymc_ada.model.natural_likelihood import NaturalLikelihood

pytestmark = pytest.mark.pymc5
# A PyMC distribution, its SciPy twin, and parameters.
CASES = {
    "Normal": (pm.Normal.dist, stats.norm, [(0, 1), (-1e6, 1e-3)]),
    "LogNormal": (
        pm.LogNormal.dist,
        lambda m, s: stats.lognorm(s, 0, np.exp(m)),
        [(0, 1), (5, 20)],
    ),
    "HalfNormal": (pm.HalfNormal.dist, lambda s: stats.halfnorm(0, s), [(1e-4,), (30,)]),
    "StudentT": (
        lambda nu, m, s: pm.StudentT.dist(nu, mu=m, sigma=s),
        stats.t,
        [(0.3, 0, 1), (4, 2, 3), (1e5, 0, 1)],
    ),
    "Laplace": (pm.Laplace.dist, stats.laplace, [(0, 1), (5, 1e-3)]),
    "Logistic": (pm.Logistic.dist, stats.logistic, [(0, 1), (5, 1e-3)]),
    "Uniform": (pm.Uniform.dist, lambda a, b: stats.uniform(a, b - a), [(0, 1), (-1e5, 3)]),
    "Exponential": (pm.Exponential.dist, lambda r: stats.expon(0, 1 / r), [(1e-5,), (40,)]),
    "Gamma": (
        pm.Gamma.dist,
        lambda a, b: stats.gamma(a, 0, 1 / b),
        [(0.03, 2), (1, 1), (3, 0.1), (1e6, 5)],
    ),
    "Beta": (pm.Beta.dist, stats.beta, [(0.05, 2), (0.5, 0.5), (1, 1), (2e4, 3e3)]),
    "Bernoulli": (pm.Bernoulli.dist, stats.bernoulli, [(0,), (0.3,), (1,)]),
    "Binomial": (
        pm.Binomial.dist,
        stats.binom,
        [
            (0, 0.5),
            (5, 0),
            (5, 1),
            (1, 0.4),
            (20, 0.9),
            (19, 0.5),
            (20, 0.5),
            (70, 0.5),
            (400, 0.3),
            (5000, 0.93),
            (1e7, 1e-7),
            (1e7, 4e-6),
            (1e7, 0.5),
            (1e7, 1 - 1e-6),
            (1e7, 0),
            (1e7, 1),
        ],
    ),
    "BetaBinomial": (
        lambda n, a, b: pm.BetaBinomial.dist(n=n, alpha=a, beta=b),
        stats.betabinom,
        [(0, 1, 1), (12, 0.3, 0.6), (300, 20, 5)],
    ),
    "Poisson": (
        pm.Poisson.dist,
        stats.poisson,
        [(0,), (0.01,), (4,), (9.9,), (10,), (35,), (700,), (1e6,)],
    ),
    "NegativeBinomial": (
        pm.NegativeBinomial.dist,
        lambda m, a: stats.nbinom(a, a / (a + m)),
        [(0.2, 0.3), (30, 10), (1e4, 2)],
    ),
    "Categorical": (
        lambda a, b: pm.Categorical.dist(pm.math.stack([a, b, 1 - a - b])),
        lambda a, b: stats.rv_discrete(values=([0, 1, 2], [a, b, 1 - a - b])),
        [(0.25, 0.5), (0, 1), (0.5, 0.5)],
    ),
}
COUNT = 100_000


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_distribution(name):
    make, twin, settings = CASES[name]
    with pm.Model() as model:
        p = pm.Flat("p", shape=len(settings[0]))
        ada.StateSpace(
            "y", initial=0.0, transition=lambda: make(*p), observed=np.full(COUNT, np.nan),
            observation=lambda x: pm.Normal.dist(x, 1),
        )  # fmt: skip
    natural, rng = NaturalLikelihood(model), np.random.default_rng(0)
    [term] = natural.split.likelihood().terms
    for parameters in settings:
        [[theta]] = natural.arguments({"p": parameters})
        particle_filter = term.filters.for_parameters(theta)
        assert isinstance(particle_filter._program, CompiledStages)
        x = particle_filter.summarise(theta, term.series, FilterSettings(1), rng)[1][:, 2]
        exact = twin(*parameters)
        values, places = np.unique(x, return_inverse=True)
        u = exact.cdf(values)[places]
        if hasattr(exact, "pmf"):
            assert (exact.pmf(values) > 0).all()
            u -= rng.random(COUNT) * exact.pmf(values)[places]
        assert stats.kstest(u, "uniform").pvalue > 1e-4, parameters
        assert abs((np.abs(u - 0.5) > 0.495).mean() - 0.01) < 4.5 * np.sqrt(0.01 / COUNT), (
            parameters
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, pairs",
    [
        (
            "Binomial",
            [(20, 0.5, 19, 0.5), (1e6, 3.6e-5, 3, 0.9), (1e13, 0.3, 200, 0.8), (90, 0.4, -1, 0.5)],
        ),
        ("Poisson", [(10, 0, 9.9, 0), (1e9, 0, 0.1, 0), (60, 0, np.nan, 0)]),
        ("Gamma", [(0.999, 1, 1, 1), (0.02, 1, 1e7, 1), (1.5, 1, -1, 1)]),
    ],
)
def test_neighbours_in_a_block_can_need_different_methods(name, pairs):
    """Each particle takes one of two settings at random. An invalid one must spoil no other."""
    make, twin, [usual, *_] = CASES[name]

    def mixed(p):
        side = pm.Bernoulli.dist(0.5)
        chosen = pm.math.switch(side, p[2:], p[:2])
        return pm.math.stack([side, make(*chosen[: len(usual)])])

    for rows, pair in zip(drawn(mixed, 2, pairs, count=400_037), pairs):
        for side, parameters in enumerate([pair[:2], pair[2:]]):
            x, exact = rows[rows[:, 0] == side, 1], twin(*parameters[: len(usual)])
            if not parameters[0] > 0:
                assert np.isnan(x).all()
                continue
            edges = np.unique(exact.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 40), 0.999, 0.9999]))
            expected = len(x) * np.diff([0, *exact.cdf(edges), 1])
            found = np.bincount(edges.searchsorted(x), minlength=len(expected))
            assert not found[expected == 0].any()
            assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-4, pair


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_densities_agree_with_pymc(name, caplog):
    make, twin, settings = CASES[name]
    with pm.Model() as model:
        p, y = pm.Flat("p", shape=len(settings[0])), pm.Data("data", np.ones(5))
        ada.StateSpace(
            "y", initial=p, transition=lambda x: x, observation=lambda x: make(*x), observed=y,
            particles=3,
        )  # fmt: skip
    assert "fallback" not in caplog.text
    loglik = ada.compile_loglik(model)
    symbols = p.type()
    expected = pm.compile(
        [symbols], pm.logp(make(*symbols), y.astype(make(*p).dtype)).sum(), mode="FAST_COMPILE"
    )
    for parameters in settings:
        values = twin(*parameters).ppf([0.01, 0.3, 0.5, 0.8, 0.999])
        pm.set_data({"data": values}, model=model)
        for at in (parameters, settings[0]):
            with np.errstate(all="ignore"):
                try:
                    exact = float(expected(np.array(at, float)))
                except ValueError:
                    exact = -np.inf
            assert loglik({"p": at}, 0) == pytest.approx(exact, rel=1e-7, abs=1e-6), (at, values)
    assert not loglik({"p": -np.abs(settings[0]) - 1}, 0) > -np.inf


def test_invalid_parameters_of_a_draw_are_a_fault():
    with pm.Model() as model:
        sd = pm.Flat("sd")
        ada.StateSpace(
            "y", initial=0.0, transition=lambda x: pm.Normal.dist(x, sd), observed=[0.0],
            observation=lambda x: pm.Normal.dist(x, 1),
        )  # fmt: skip
    assert np.isnan(ada.compile_loglik(model)({"sd": -1.0}, 0))
