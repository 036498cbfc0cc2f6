"""The calls of default runs on models with a solver, counted outside the package."""

import multiprocessing

import _examples  # noqa: F401
import lynx_hare
import numpy as np
import posteriordb_problems
import problems
import pymc as pm
import pytensor.tensor as pt
import tables
import theophylline
from black_boxes import ON_LOGS
from data_folder import MissingDataError, data_file
from field_cases import as_black_box, as_solver
from hierarchical import THEOPHYLLINE
from lotka_volterra import log_likelihood, log_pelts
from measures import Meter, default_run, shown, summarised
from published import PROBLEMS

import pymc_ada as ada
from pymc_ada.results.draws import components, posterior_of

SMALL = ["sir", "pantheon", "desi", "pinene", "lynx_hare"]
OTHERS = ["one_comp", "lynx_hare", "theophylline"]  # Beside those of `published`.
# With a step, and how many runs. One of the last three takes minutes.
HARD = [("bruno", "ADA", 5), ("boehm", "ADA", 10), ("k2_24", "DA", 5)]
HARD += [("smooth_membrane", "DA", 1), ("crauste", "DA", 1), ("membrane", "DA", 1)]
TAILS = {"desi": ("wa", -2.8)}  # A thin tail that a surrogate can lose. It holds 7 to 11%.
LYNX_HARE = "alpha beta gamma delta u0 v0 s[hare] s[lynx]"
POPULATION = "mu[ka] mu[ke] mu[V] tau[ka] tau[ke] tau[V] sigma"


def one_comp(meter):
    """The sds of K_m and V_m are too heavy-tailed to score, so those of their logs are."""
    d, solve = posteriordb_problems.load("one_comp_mm_elim_abs"), posteriordb_problems.one_comp
    with pm.Model() as model:
        k_a, K_m, V_m, sigma = (pm.HalfCauchy(name, 1) for name in ("k_a", "K_m", "V_m", "sigma"))
        C = ada.Solver("C", meter.of(solve), k_a, K_m, V_m, d.D, d.V, d.times)
        pm.LogNormal("C_hat", pt.log(C), sigma, observed=d.C_hat)
        pm.Deterministic("logs", pt.log(pt.stack([K_m, V_m])))
    known = problems.reference("posteriordb", "one_comp_mm_elim_abs")
    reference = {name: (*known[name]["mean"], *known[name]["sd"]) for name in ("k_a", "sigma")}
    return model, reference | dict(zip(["logs[0]", "logs[1]"], ON_LOGS.values()))


def problem(name, meter):
    """Its model, and the mean and sd of each scalar that is scored."""
    if name == "one_comp":
        return one_comp(meter)
    if name == "lynx_hare":
        model = lynx_hare.lynx_hare_model(*problems.lynx_hare_data(), meter.of(log_pelts))
        return model, dict(zip(LYNX_HARE.split(), problems.LYNX_HARE.T))
    if name == "lynx_hare:scalar":
        model = problems.lynx_hare_black_box(*problems.lynx_hare_data(), meter.of(log_likelihood))
        return model, dict(zip((v.name for v in model.free_RVs), problems.LYNX_HARE.T))
    if name == "theophylline":
        data = theophylline.read(data_file("theophylline.csv"))
        model = theophylline.theophylline_model(data, meter.of(theophylline.concentrations))
        return model, dict(zip(POPULATION.split(), THEOPHYLLINE.T))
    name, _, is_scalar = name.partition(":")
    published = PROBLEMS[name]()
    known = problems.reference("published", name)["variables"]
    model = published.build(lambda x: ada.Solver("predicted", meter.of(published.forward), x))
    if is_scalar:
        model = as_black_box(lambda: published.build(as_solver(meter.of(published.forward))))
    return model, {label: (own["mean"], own["sd"]) for label, own in known.items()}


def scored(reference, result):
    """The draws of the scalars in `reference`, and their means and sds by it."""
    scalars = components(posterior_of(result), list({k.partition("[")[0] for k in reference}))
    return np.stack([scalars[k] for k in reference], -1), np.transpose(list(reference.values()))


def near_the_posterior(model, reference):
    """Return `initvals` that are one posterior sd above each mean."""
    values = {v.name: [] for v in model.free_RVs}
    for label, (mean, sd) in reference.items():
        values.get(label.partition("[")[0], []).append(mean + sd)
    return {v.name: np.reshape(values[v.name], v.shape.eval()) for v in model.free_RVs}


def measured(case):
    (name, step, seed, has_start), meter = case, Meter()
    (model, reference), terms = problem(name, meter), 12 if name == "theophylline" else 1

    def scored_with_tail(result):
        if name in TAILS:
            label, edge = TAILS[name]
            print(f"P({label} < {edge}) = {np.mean(result['posterior'][label].values < edge):.1%}")
        return scored(reference, result)

    start = {"initvals": near_the_posterior(model, reference)} if has_start else {}
    return {"Problem": name} | default_run(
        model, step, seed, scored_with_tail, meter, terms, **start
    )


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=SMALL, help="as desi, or desi:scalar")
    parser.add_argument("--hard", action="store_true", help="run the hard problems instead")
    parser.add_argument("--initvals", action="store_true", help="start an sd from the means")
    parser.add_argument("--table", default="solvers", help="the table that --write replaces")
    parser.add_argument("--steps", nargs="+", default=["ADA", "DA"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    for name in options.problems:
        if name.removesuffix(":scalar") not in (known := [*PROBLEMS, *OTHERS]):
            parser.error(f"there is no problem {name!r}: choose from {known}")
    plan = [(name, step, options.seeds) for name in options.problems for step in options.steps]
    cases = [
        (name, step, options.first_seed + k, options.initvals)
        for name, step, count in (HARD if options.hard else plan)
        for k in range(count)
    ]
    with multiprocessing.Pool(options.processes) as pool:
        rows = summarised(list(shown(pool.imap(measured, cases))))
    tables.report(options.table, rows, options.write)


if __name__ == "__main__":
    try:
        main()
    except MissingDataError as error:
        raise SystemExit(error) from None
