"""The evidence is trusted only under a prior that integrates to one."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from priors import NORMALISED, OTHERS, prior_model
from scipy import stats
from support import FIXTURES, normal_model, sample
from test_outputs import line

import pymc_ada as ada
from pymc_ada.compiler.graph_tools import lowered, quick_function, rebuild, without_dims
from pymc_ada.model import normalisation
from pymc_ada.model.normalisation import PriorKind, prior_kind
from pymc_ada.state_space.densities import checks_to_minus_infinity

pytestmark = pytest.mark.pymc5


def integral(model, count=1500):
    """Over the sampler's scale, with its standard error, by adaptive importance sampling."""
    start = model.initial_point(random_seed=0)
    values = [start[variable.name] for variable in model.value_vars]
    ends, rng = np.cumsum([value.size for value in values]), np.random.default_rng(0)
    [logp] = rebuild(lowered([without_dims(model.logp())]), {}, checks_to_minus_infinity)
    function = quick_function(model.value_vars, logp)

    def log_density(point):
        return function(*(x.reshape(v.shape) for x, v in zip(np.split(point, ends), values)))

    mean, shape = np.concatenate(list(map(np.ravel, values))), 3 * np.eye(ends[-1])
    for size in (count // 5, count):
        proposal = stats.multivariate_t(mean, shape, df=1)
        points = proposal.rvs(size, random_state=rng).reshape(size, -1)
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(
                np.exp(list(map(log_density, points)) - proposal.logpdf(points))
            )
        near = np.clip(points, -8, 16)
        mean, shape = (
            weights @ near / weights.sum(),
            np.atleast_2d(np.cov(near.T, aweights=weights)),
        )
    return weights.mean(), weights.std() / np.sqrt(count)


@pytest.mark.slow
@pytest.mark.parametrize("name", NORMALISED)
def test_each_trusted_prior_integrates_to_one(name):
    model = prior_model(name)
    assert prior_kind(model, False) is PriorKind.PROPER
    total, error = integral(model)
    assert abs(total - 1) < 4 * error < 0.2


def test_that_check_covers_the_list_and_notices_a_missing_constant():
    models = map(prior_model, NORMALISED)
    draws = [d for m in models for v in m.free_RVs for d in normalisation._own_draws(v, m)]
    unmeasured = set(normalisation._NORMALISED.split()) - set(map(normalisation._family, draws))
    assert not unmeasured
    total, error = integral(prior_model("CAR"))
    assert abs(total - 1) > 4 * error


@pytest.mark.parametrize("name", OTHERS)
def test_no_other_prior_is_trusted(name):
    kind = prior_kind(prior_model(name), False)
    assert kind is PriorKind.IMPROPER if "Flat" in name else kind is not PriorKind.PROPER


def test_a_vague_prior_whose_draws_underflow_is_trusted():
    with pm.Model() as model:
        pm.Normal("x", tau=pm.Gamma("precision", 0.001, 0.001))
    assert prior_kind(model, False) is PriorKind.PROPER


def flat_evidence(name):
    with prior_model(name) as model:
        ada.BlackBox("fit", lambda x: 0.0, model.free_RVs[-1])
        return ada.evidence(sample(ada.DA(), tune=200, draws=600))


@pytest.mark.slow
def test_the_evidence_of_a_likelihood_of_one_is_zero_or_doubted():
    found = flat_evidence("dims.HalfNormal")
    assert found.is_trusted and abs(found.log_evidence) < 4 * found.standard_error < 0.4
    assert "not known to integrate to 1" in flat_evidence("CAR").reason


def test_an_older_runs_prior_is_judged_by_its_model():
    stored = az.from_netcdf(FIXTURES / "run_v5.nc")
    assert "Pass its model" in ada.evidence(stored).reason
    with normal_model(line) as model:
        in_context = ada.evidence(stored)
    assert in_context.reason == ada.evidence(stored, model=model).reason
    assert "prior" not in in_context.reason
