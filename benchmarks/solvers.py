"""The calls of default runs on models with a solver, counted outside the package."""

import argparse
import functools
import json
import multiprocessing
import time

import arviz as az
import lynx_hare
import numpy as np
import pandas as pd
import posteriordb_problems
import problems
import pymc as pm
import pytensor.tensor as pt
import theophylline
from calls import ON_LOGS
from field_cases import as_black_box, as_solver, published_problems
from hierarchical import THEOPHYLLINE
from lotka_volterra import log_pelts
from measures import sample

import pymc_ada as ada
from pymc_ada.diagnostics.results import components, posterior_of

SMALL = ["sir", "pantheon", "desi", "one_comp", "pinene", "lynx_hare", "theophylline"]
LYNX_HARE = "alpha beta gamma delta u0 v0 s[hare] s[lynx]"
POPULATION = "mu[ka] mu[ke] mu[V] tau[ka] tau[ke] tau[V] sigma"


class Meter:
    def __init__(self):
        self.calls, self.seconds = 0, 0.0

    def __call__(self, solver, *arguments):
        began, self.calls = time.process_time(), self.calls + 1
        try:
            return solver(*arguments)
        finally:
            self.seconds += time.process_time() - began

    def of(self, solver):
        return functools.partial(self, solver)


def one_comp(meter):
    """The sds of K_m and V_m are too heavy-tailed to score, so those of their logs are."""
    d, solve = posteriordb_problems.load("one_comp_mm_elim_abs"), posteriordb_problems.one_comp
    with pm.Model() as model:
        k_a, K_m, V_m, sigma = (pm.HalfCauchy(name, 1) for name in ("k_a", "K_m", "V_m", "sigma"))
        C = ada.Solver("C", meter.of(solve), k_a, K_m, V_m, d.D, d.V, d.times)
        pm.LogNormal("C_hat", pt.log(C), sigma, observed=d.C_hat)
        pm.Deterministic("logs", pt.log(pt.stack([K_m, V_m])))
    known = json.loads((problems.DATA / "posteriordb" / "reference.json").read_text())
    known = known["one_comp_mm_elim_abs"]
    reference = {name: (*known[name]["mean"], *known[name]["sd"]) for name in ("k_a", "sigma")}
    return model, reference | dict(zip(["logs[0]", "logs[1]"], ON_LOGS.values()))


def problem(name, meter):
    """Its model, and the mean and sd of each scalar that is scored."""
    if name == "one_comp":
        return one_comp(meter)
    if name == "lynx_hare":
        model = lynx_hare.lynx_hare_model(*problems.lynx_hare_data(), meter.of(log_pelts))
        return model, dict(zip(LYNX_HARE.split(), problems.LYNX_HARE.T))
    if name == "theophylline":
        data = theophylline.read(problems.DATA / "theophylline.csv")
        model = theophylline.theophylline_model(data, meter.of(theophylline.concentrations))
        return model, dict(zip(POPULATION.split(), THEOPHYLLINE.T))
    name, _, is_scalar = name.partition(":")
    published = published_problems()[name]
    known = json.loads((problems.DATA / "field" / "reference.json").read_text())[name]["variables"]
    model = published.build(lambda x: ada.Solver("predicted", meter.of(published.forward), x))
    if is_scalar:
        model = as_black_box(lambda: published.build(as_solver(meter.of(published.forward))))
    return model, {label: (own["mean"], own["sd"]) for label, own in known.items()}


def measured(case):
    (name, sampler, seed), meter = case, Meter()
    model, reference = problem(name, meter)
    began = time.process_time()
    step = getattr(ada, sampler, None) or getattr(pm, sampler)
    result = sample(model, step(model=model), seed, chains=4)
    seconds = time.process_time() - began - meter.seconds
    variables = list({label.partition("[")[0] for label in reference})
    scalars = components(posterior_of(result), variables)
    shifts, ratios = np.transpose(
        [((scalars[k].mean() - m) / sd, scalars[k].std() / sd) for k, (m, sd) in reference.items()]
    )
    row = {"problem": name, "sampler": sampler, "seed": seed}
    row["calls"] = meter.calls / (12 if name == "theophylline" else 1)
    row["ESS"] = min(float(az.ess(scalars[label])) for label in reference)
    row |= {"mean error": np.abs(shifts).max(), "sd error": np.abs(ratios - 1).max()}
    row["right"] = row["mean error"] < 0.15 and row["sd error"] < 0.15 and row["ESS"] >= 400
    row |= {"own seconds": seconds, "trusted": ada.diagnose(result).is_trusted}
    return row | ({"P(wa < -2.8)": np.mean(scalars["wa"] < -2.8)} if name == "desi" else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=SMALL, help="as desi, or desi:scalar")
    parser.add_argument("--samplers", nargs="+", default=["ADA", "DA"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--each", action="store_true", help="print each run too")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    cases = [(n, s, seed) for n in options.problems for s in options.samplers for seed in seeds]
    with multiprocessing.Pool(options.processes) as pool:
        rows = []
        for row in pool.imap(measured, cases):
            rows.append(row)
            if options.each:
                print(pd.DataFrame([row]).round(3).to_string(header=len(rows) == 1), flush=True)
    rows = pd.DataFrame(rows)
    groups = rows.drop(columns="seed").groupby(["problem", "sampler"], sort=False)
    print(groups.median().assign(**groups[["right", "trusted"]].sum()).round(3).to_string())


if __name__ == "__main__":
    main()
