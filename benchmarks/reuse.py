"""The calls of a changed lynx-hare model that is given the first one's run as `training=`."""

import _examples  # noqa: F401
import numpy as np
import pandas as pd
import problems
import pymc as pm
import tables
from lotka_volterra import log_pelts
from measures import Meter, draws_of, errors, least_ess, sample

import pymc_ada as ada

CHANGES = {"Student-t noise": {"is_robust": True}, "Priors twice as wide": {"width": 2.0}}


def lynx_hare(solver, is_robust=False, width=1.0):
    years, pelts = problems.lynx_hare_data()
    with pm.Model() as model:
        rates = pm.TruncatedNormal(
            "rates", [1, 0.05, 1, 0.05], width * np.array([0.5, 0.05, 0.5, 0.05]), lower=0
        )
        first = pm.LogNormal("first", np.log(10), width, shape=2)
        logs = ada.Solver("logs", solver, years, *rates, *first, shape=pelts.shape)
        sds = pm.LogNormal("s", -1, width, shape=2)
        if is_robust:
            pm.StudentT("y", nu=4, mu=logs, sigma=sds, observed=np.log(pelts))
        else:
            pm.Normal("y", logs, sds, observed=np.log(pelts))
    return model


def run(step, seed, change, training=None, **options):
    model = lynx_hare((meter := Meter()).of(log_pelts), **change)
    result = sample(model, step(model=model, training=training), seed, chains=4, **options)
    return result, draws_of(result, model), meter.calls


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    options, references, rows = parser.parse_args(), {}, []
    # From the known mode, since a search of the wider priors keeps finding false ones.
    start = dict(zip(["rates", "first", "s"], np.split(problems.LYNX_HARE[0], [4, 6])))
    for name, change in CHANGES.items():  # By an exact run with three times the draws.
        result, draws, _ = run(ada.DA, 0, change, draws=3000, initvals=start)
        if not (diagnosis := ada.diagnose(result)).is_trusted:
            raise SystemExit(f"The reference for {name} is of no use. {diagnosis}")
        references[name] = draws.mean((0, 1)), draws.std((0, 1))
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        first, _, paid = run(ada.ADA, seed, {})
        for name, change in CHANGES.items():
            _, draws, calls = run(ada.ADA, seed, change, first)
            row = {"Change": name, "First run's calls": paid, "Calls": calls}
            rows.append(row | {"ESS": least_ess(draws)} | errors(draws, references[name]))
    medians = pd.DataFrame(rows).groupby("Change", as_index=False).median()
    tables.report("reuse", medians, options.write)


if __name__ == "__main__":
    main()
