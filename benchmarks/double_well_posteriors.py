"""Default samplers on the two double-well series, against the computed posteriors."""

import argparse
import time
from pathlib import Path

import double_well_model as well
import problems
from double_well_quadrature import quadrature_model
from measures import draws_of, errors, least_ess, sample
from timing import table

import pymc_ada as ada

# The step, the series, the guided filter's particles if any, chains, tuning iterations and draws.
RUNS = {
    "protein_quadrature_da": (ada.DA, "protein", None, 2, 1500, 1000),
    "simulated_guided_da": (ada.DA, "simulated", 1500, 2, 200, 1600),
    "protein_guided_ada": (ada.ADA, "protein", 1000, 1, 350, 400),
}
SERIES = {
    "protein": ("protein.csv", well.PROTEIN, problems.PROTEIN),
    "simulated": ("double_well_simulated.csv", well.SIMULATED, problems.SIMULATED_WELL),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=RUNS)
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    step, series, particles, chains, tune, draws = RUNS[args.run]
    file, setting, reference = SERIES[series]
    z = problems.column(file, "z")

    began = time.perf_counter()
    if particles is None:
        model = quadrature_model(z, setting)
    else:
        model = well.filter_model(z, setting, particles, guided=True)
    options = {"tune": tune, "draws": draws, "chains": chains, "cores": chains}
    # ADA starts at the answer, since the question is how far it strays from there.
    start = dict(zip(well.NAMES, reference[0])) if step is ada.ADA else setting.initvals
    result = sample(model, step(model=model), 1, initvals=start, **options)
    minutes = (time.perf_counter() - began) / 60
    args.output.mkdir(exist_ok=True)
    result.to_netcdf(args.output / f"{args.run}.nc")

    values, stats = draws_of(result, model), result["sample_stats"]
    row = {"minutes": minutes, "least ESS": least_ess(values), **errors(values, reference)}
    row["calls"] = int(stats["calls_so_far"][:, -1].sum())
    row["acceptance"] = float(stats["accepted"].mean())
    table(args.run, {args.run: row})
    rows = {"mean": values.mean((0, 1)), "sd": values.std((0, 1))}
    table("Posterior", {name: dict(zip(well.NAMES, row)) for name, row in rows.items()})


if __name__ == "__main__":
    main()
