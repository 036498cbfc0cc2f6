"""Least bulk ESS per 1,000 likelihood calls, with defaults and no initvals."""

import argparse

import pandas as pd
import problems
import pymc as pm
from lotka_volterra import log_likelihood
from measures import draws_of, errors, least_ess, sample
from timing import table

import pymc_ada as ada

STEPS = {"PMCMC": ada.PMCMC, "DA": ada.DA, "ADA": ada.ADA}


def one_run(model, step, reference, seed, **options):
    result = sample(model, step, seed, **options)
    draws, stats = draws_of(result, model), result["sample_stats"]
    ess, total = least_ess(draws), stats.isel(draw=-1).sum()
    return {
        "per 1000 calls": 1000 * ess / int(stats["likelihood_calls"].sum()),
        "with tuning": 1000 * ess / int(total["calls_so_far"]),
        "per second": ess / float(stats["seconds"].sum()),
        "per second, with tuning": ess / float(total["seconds_so_far"]),
        **errors(draws, reference),
    }


def median_of_seeds(model, step, reference, seeds=5, **options):
    step = step(model=model)
    runs = pd.DataFrame([one_run(model, step, reference, seed, **options) for seed in range(seeds)])
    worst = runs[["mean error", "sd error"]].max().add_prefix("worst ")
    worst["least per 1000 calls"] = runs["per 1000 calls"].min()
    return pd.concat([runs.median(), worst]).to_dict()


def ricker_model():
    return problems.ricker_model(problems.column("ricker.csv", "y"))


def ricker():
    model = ricker_model()
    table(
        "Ricker",
        {
            k: median_of_seeds(model, step, problems.RICKER, 10 if k == "DA" else 5, draws=4000)
            for k, step in STEPS.items()
        },
    )


def lynx_hare():
    calls, reference, options = [], problems.LYNX_HARE, {"tune": 3000, "draws": 3000}
    model = problems.lynx_hare_black_box(
        *problems.lynx_hare_data(), lambda *x: calls.append(None) or log_likelihood(*x)
    )
    rows = {"DA": median_of_seeds(model, ada.DA, reference, **options)}
    start, runs = {v.name: mean for v, mean in zip(model.free_RVs, reference[0])}, []
    for seed in range(5):  # From PyMC's default start it does not find the posterior.
        calls.clear()
        ess = least_ess(
            draws_of(
                sample(model, pm.DEMetropolisZ(model=model), seed, initvals=start, **options), model
            )
        )
        runs.append(
            {"per 1000 calls": 2000 * ess / len(calls), "with tuning": 1000 * ess / len(calls)}
        )
    table("Lynx-hare", rows | {"DEMetropolisZ": pd.DataFrame(runs).median().to_dict()})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ricker, lynx_hare)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name, part in parts.items():
        if only in (None, name):
            part()
