"""Default DA on the two whole double-well series, against the computed posteriors."""

import time

import _examples  # noqa: F401
import double_well_model as well
import problems
import tables
from measures import calls_of, draws_of, errors, least_ess, sample, shown

import pymc_ada as ada

# The protein series starts at the paper's posterior means, and the simulated one cold.
SERIES = {
    "protein": ("protein.csv", well.PROTEIN, problems.PROTEIN, well.PROTEIN.good_initvals),
    "simulated": ("double_well_simulated.csv", well.SIMULATED, problems.SIMULATED_WELL, None),
}


def measured(name, seed, draws):
    file, setting, reference, start = SERIES[name]
    model, began = well.filter_model(problems.column(file, "z"), setting), time.process_time()
    result = sample(model, ada.DA(model=model), seed, initvals=start, draws=draws, chains=2)
    values, stats = draws_of(result, model), result["sample_stats"]
    row = {"Series": name, "Particles chosen": int(stats["particles"].max())}
    row["Calls"] = calls_of(result)
    row["CPU minutes"] = (time.process_time() - began) / 60
    row["Trusted"] = "yes" if ada.diagnose(result).is_trusted else "no"
    return row | {"ESS": least_ess(values)} | errors(values, reference)


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("series", nargs="*", default=list(SERIES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, default=1000, help="for each of two chains")
    options = parser.parse_args()
    rows = list(shown(measured(name, options.seed, options.draws) for name in options.series))
    tables.report("double_well", rows, options.write)


if __name__ == "__main__":
    main()
