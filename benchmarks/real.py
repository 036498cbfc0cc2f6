"""Default runs on real fits, and the fits that follow them a week later or with one more input."""

import multiprocessing

import _examples  # noqa: F401
import numpy as np
import pandas as pd
import planck
import real_problems as real
import tables
from data_folder import data_file
from measures import calls_of, draws_of, errors, least_ess, sample, shown
from solvers import scored

import pymc_ada as ada


def _row(name, step, result, reference=None, **more):
    stats = result["sample_stats"]
    row = {"Problem": name, "Step": f"`{step}`", "Trusted": ada.diagnose(result).is_trusted}
    row |= {"Calls": calls_of(result), "Search": int(stats["search_calls"].max())}
    row["Tuning"] = int((stats["calls_so_far"] - stats["likelihood_calls"])[:, 0].sum())
    if reference:
        draws, moments = scored(reference, result)
        row |= {"ESS": least_ess(draws)} | errors(draws, moments)
    return row | more


def _run(model, step, seed, initvals=None, var_names=None, **options):
    step = getattr(ada, step)(model=model, **options)
    return sample(model, step, seed, chains=4, initvals=initvals, var_names=var_names)


def ebola(step, seed):
    yield _row("ebola", step, _run(real.ebola(), step, seed), real.EBOLA)


def next_week(step, seed):
    result = _run(real.ebola(), step, seed + 1, training=_run(real.ebola(38), step, seed))
    yield _row("ebola, from its first 38 weeks", step, result, real.EBOLA)


def covid(step, seed):
    yield _row("covid", step, _run(real.covid(), step, seed), real.COVID)


def change_day(step, seed):
    days = (result := _run(real.change_day(), step, seed))["posterior"]["tau"].values
    error = max(abs(np.mean(days == day) - share) for day, share in real.CHANGE_DAY.items())
    yield _row("change_day", step, result, ESS=least_ess(days[..., None]), **{"Mean error": error})


def logistic_curves(step, seed):
    result = _run(model := real.logistic_curves(seed), step, seed)
    yield _row("20 logistic curves", step, result, ESS=least_ess(draws_of(result, model)))


def _planck(name, step, seed, frees_lensing=False, **options):
    """Only whole runs of CAMB count, since it refuses the others at once.

    As in the example the spectra are not recorded, since their jumps can force a call a draw.
    """
    whole = []

    def solver(*arguments):
        whole.append(np.ndim(outputs := planck.spectra(*arguments)))
        return outputs

    model = planck.planck_model(*planck.read(data_file("planck")), frees_lensing, solver)
    names = [*(variable.name for variable in model.free_RVs), "H0", "sigma8"]
    result = _run(model, step, seed, var_names=names, **options)
    reference = not frees_lensing and planck.PUBLISHED
    return _row(name, step, result, reference, Calls=sum(whole)), result


def planck_cold(step, seed):
    yield _planck("planck", step, seed)[0]


def planck_started(step, seed):
    start = {name: planck.PUBLISHED[name][0] for name in planck.BOX}
    row, result = _planck("planck, from the published means", step, seed, initvals=start)
    yield row
    yield _planck("planck, then with Alens", step, seed, True, training=result)[0]


# Each with its steps, and its number of runs.
CASES = {
    "planck": (planck_cold, ["ADA"], 2),
    "planck_started": (planck_started, ["ADA"], 1),
    "covid": (covid, ["DA", "ADA"], 5),
    "ebola": (ebola, ["ADA"], 5),
    "next_week": (next_week, ["ADA"], 5),
    "change_day": (change_day, ["ADA"], 3),
    "logistic_curves": (logistic_curves, ["DA"], 10),
}


def measured(case):
    return list(shown(case[0](*case[1:])))


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES), help=f"of {list(CASES)}")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--table", default="real", help="the table that --write replaces")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    cases = [
        (run, step, options.first_seed + k)
        for run, steps, count in map(CASES.__getitem__, options.problems)
        for step in steps
        for k in range(count)
    ]
    with multiprocessing.Pool(options.processes) as pool:
        runs = pd.DataFrame([row for rows in pool.imap(measured, cases) for row in rows])
    runs = runs.reindex(columns=list(dict.fromkeys([*runs, "ESS", "Mean error", "Sd error"])))
    rows = runs.groupby(["Problem", "Step"], sort=False).agg(**{
        "Runs": ("Trusted", "size"), "Trusted": ("Trusted", "sum"), "Calls": ("Calls", "median"),
        "Most calls": ("Calls", "max"), "Search": ("Search", "median"),
        "Tuning": ("Tuning", "median"), "Least ESS": ("ESS", "min"),
        "Mean error": ("Mean error", "max"), "Sd error": ("Sd error", "max"),
    })  # fmt: skip
    tables.report(options.table, rows.reset_index(), options.write)


if __name__ == "__main__":
    main()
