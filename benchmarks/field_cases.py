"""One run of the field benchmark: a published or a generated problem, in one of two forms."""

import time

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import quadrature
from generated_problems import FAMILIES, simulate
from measures import calls_of, sample
from published import PROBLEMS
from pytensor.compile.ops import wrap_py

import pymc_ada as ada
from pymc_ada.compiler.graph_tools import quick_function
from pymc_ada.model.target import Target
from pymc_ada.results.draws import components, posterior_of

FORMS = ("solver", "black box")
RANKED = 19  # Draws, far enough apart to be independent, among which the truth is ranked.
JUDGED = 400  # Draws at which the log posterior is computed.
FAR_ABOVE, FAR_OUTSIDE = 3.0, 1.0  # In log posterior, and in sds. Chance gives under 1 in 300.
MEAN_ERROR, SD_ERROR = 0.25, 0.2  # At an ESS of 200, these are 3.5 and 4 standard errors.
TAIL = (0.01, 0.12)  # Of the draws, beyond the reference's 5% or 95% quantile.


def as_solver(forward):
    def solver(theta):
        with np.errstate(all="ignore"):
            return np.asarray(forward(theta), float)

    return forward and wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(solver)


def as_black_box(build, penalty=np.nan):
    """The same priors, with the solver and the observations inside one function."""
    loglik, model = ada.compile_loglik(build(), expensive=["y"]), build()
    names = [variable.name for variable in model.free_RVs]

    def fn(*values):
        value = loglik(dict(zip(names, values)), 0)
        return value if np.isfinite(value) or np.isnan(penalty) else penalty

    list.clear(model.observed_RVs)
    with model:
        ada.BlackBox("fit", fn, *model.free_RVs)
    return model


def run(model, sampler, seed):
    """A default run, and what it says of itself."""
    began = time.process_time()
    result = sample(model, getattr(ada, sampler)(model=model), seed, chains=4)
    seconds = time.process_time() - began
    return result, {"sampler": sampler, "calls": calls_of(result), "seconds": seconds}


def published(name, form, sampler, seed):
    problem = PROBLEMS[name]()
    solver, row = as_solver(problem.forward), {"problem": name, "form": form, "seed": seed}
    model = problem.build(solver)
    if form == "black box":
        model = as_black_box(lambda: problem.build(solver))
    try:
        result, costs = run(model, sampler, seed)
    except ValueError as refusal:
        return row | {"sampler": sampler, "refusal": str(refusal)}, None
    reference = problems.reference("published", name)["variables"]
    errors = []
    for label, x in components(posterior_of(result), list(result["posterior"])).items():
        known = reference[label]
        tails = np.mean(x < known["q05"]), np.mean(x > known["q95"])
        shift, ratio = abs(x.mean() - known["mean"]) / known["sd"], x.std() / known["sd"]
        errors.append([shift, abs(ratio - 1), max(tails), -min(tails)])
    shift, ratio, most, least = np.max(errors, axis=0)
    is_right = shift < MEAN_ERROR and ratio < SD_ERROR and TAIL[0] < -least <= most < TAIL[1]
    return row | costs | {"is_right": is_right, "mean error": shift, "sd error": ratio}, result


def against_quadrature(log_posterior, prior_draws, draws, rng):
    """The largest errors of the means and sds on the unconstrained scale, if those can be had."""
    if not (exact := quadrature.moments(log_posterior, prior_draws, draws, rng)):
        return {}
    mean, sd = exact
    errors = (draws.mean(0) - mean) / sd, draws.std(0) / sd - 1
    return dict(zip(("mean error", "sd error"), np.abs(errors).max(1)))


def against_truth(model, result, truth, rng):
    """Whether the draws hold the truth, and its ranks, of which the last is the likelihood's."""
    target, variables = Target(model), model.free_RVs
    symbols = [v.type() for v in variables]
    transforms = [model.rvs_to_transforms[v] for v in variables]
    forward = [
        transform.forward(x, *v.owner.inputs) if transform else x
        for v, x, transform in zip(variables, symbols, transforms)
    ]
    unconstrained = quick_function(symbols, pt.concatenate([x.ravel() for x in forward]))
    likelihood = target.split.likelihood()

    def points_of(values):
        return np.array([unconstrained(*x) for x in zip(*values)])

    def loglik(point, seed=0):
        return likelihood(target.arguments(point), (seed,)).value

    draws = points_of(np.concatenate(result["posterior"][v.name].values) for v in variables)
    chosen = np.linspace(0, len(draws) - 1, JUDGED).astype(int)
    points = np.vstack([draws[chosen], unconstrained(*truth.values())])
    logliks = [loglik(x, k) for k, x in enumerate(points)]
    table = np.column_stack([points, logliks])
    (*drawn, true), sds = table, table[:-1].std(0)
    outside = np.maximum(true - np.max(drawn, 0), np.min(drawn, 0) - true) / (sds + 1e-300)
    log_posteriors = np.array(list(map(target.prior, points))) + logliks
    above = log_posteriors[-1] - log_posteriors[:-1].max()
    ranked = table[rng.integers(JUDGED // RANKED) : -1 : JUDGED // RANKED][:RANKED]
    row = {"above": above, "outside": outside.max(), "ranks": (ranked < true).sum(0)}
    if draws.shape[1] <= quadrature.MOST_PARAMETERS and not likelihood.noisy:
        prior = points_of(pm.draw(variables, JUDGED, random_seed=rng, mode="FAST_COMPILE"))
        row |= against_quadrature(lambda x: target.prior(x) + loglik(x), prior, draws, rng)
    is_close = row.get("mean error", 0) < MEAN_ERROR and row.get("sd error", 0) < SD_ERROR
    return row | {"is_right": is_close and above < FAR_ABOVE and outside.max() < FAR_OUTSIDE}


def generated(seed, bias=0.0):
    """The seed also picks the family, the sampler and the form. A `bias` tempers the likelihood."""
    rng, make = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    family, turn = make(rng), seed // len(FAMILIES)
    solver = as_solver(family.forward)
    truth, y = simulate(family, solver, rng)
    form = FORMS[turn // 2 % 2] if solver else "filter"
    model = exact = family.build(solver, y)
    if form == "black box":
        model = as_black_box(lambda: family.build(solver, y), family.penalty)
    if bias and solver:  # A power of a filter's estimate is refused.
        model = family.build(solver, y)
        with model:
            pm.Potential("bias", bias * pm.logp(model["y"], y).sum())
    result, costs = run(model, ("DA", "ADA")[turn % 2], seed)
    row = {"problem": make.__name__, "form": form, "seed": seed} | costs
    return row | against_truth(exact, result, truth, rng), result
