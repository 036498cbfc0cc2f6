"""Default DA on the two whole double-well series, against the computed posteriors."""

import argparse
import time
from pathlib import Path

import double_well_model as well
import problems
from double_well_quadrature import quadrature_model
from measures import draws_of, errors, least_ess, sample
from timing import table

import pymc_ada as ada

# The protein series starts where the paper's run did, and the simulated one cold.
SERIES = {
    "protein": ("protein.csv", well.PROTEIN, problems.PROTEIN, well.PROTEIN.initvals),
    "simulated": ("double_well_simulated.csv", well.SIMULATED, problems.SIMULATED_WELL, None),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", choices=SERIES)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, default=1000, help="for each of two chains")
    parser.add_argument("--quadrature", action="store_true", help="in place of the filter")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    file, setting, reference, start = SERIES[args.series]
    z, began = problems.column(file, "z"), time.perf_counter()
    model = (quadrature_model if args.quadrature else well.filter_model)(z, setting)
    options = {"initvals": start, "draws": args.draws, "chains": 2, "cores": 2}
    result = sample(model, ada.DA(model=model), args.seed, **options)
    minutes = (time.perf_counter() - began) / 60
    args.output.mkdir(exist_ok=True)
    result.to_netcdf(args.output / f"{args.series}_{args.seed}.nc")

    values, stats = draws_of(result, model), result["sample_stats"]
    row = {"minutes": minutes, "least ESS": least_ess(values), **errors(values, reference)}
    row["calls"] = int(stats["calls_so_far"][:, -1].sum())
    row |= {
        "particles": int(stats["particles"].max()),
        "acceptance": float(stats["accepted"].mean()),
    }
    table(args.series, {args.seed: row})
    rows = {"mean": values.mean((0, 1)), "sd": values.std((0, 1))}
    table("Posterior", {name: dict(zip(well.NAMES, row)) for name, row in rows.items()})


if __name__ == "__main__":
    main()
