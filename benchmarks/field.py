"""How often a default run is right, and how often it says so when it is not.

With no arguments it runs 52 generated problems, and each published one once in each form.
"""

import logging
import multiprocessing
import traceback
import warnings

import _examples  # noqa: F401
import field_cases
import numpy as np
import pandas as pd
import tables
from published import PROBLEMS
from scipy import stats

import pymc_ada as ada
from pymc_ada.judging.mixing import mixing_of
from pymc_ada.results.draws import posterior_of

LEAST_P = 1e-3  # Of a test of the ranks. There are four, so a right sampler fails 1 in 250.


def judged(case):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    part, *arguments = case
    try:
        row, result = getattr(field_cases, part)(*arguments)
    except Exception:  # It counts as wrong, and must not cost the other runs.
        traceback.print_exc()
        row, result = {"problem": f"crashed: {arguments}", "form": "crashed"}, None
    row = {"part": part, "is_right": False, "is_trusted": False} | row
    if result is not None:
        diagnosis = ada.diagnose(result)
        row |= {"is_trusted": diagnosis.is_trusted, "problems": " ".join(diagnosis.problems)}
        row["has_mixed"] = mixing_of(posterior_of(result)).is_good
    return row


def shares(name, rows):
    right, trusted = rows["is_right"].astype(bool), rows["is_trusted"].astype(bool)
    row = {"Problems": name, "Runs": len(rows), "Right and trusted": np.sum(right & trusted)}
    row["Right but flagged"] = np.sum(right & ~trusted)
    row["Of which mixed"] = np.sum(right & ~trusted & rows["has_mixed"].eq(True))
    row["Wrong and flagged"] = np.sum(~right & ~trusted)
    row["Wrong and trusted"] = np.sum(~right & trusted)
    calls = {step: rows["calls"][rows["sampler"] == step].median() for step in ("DA", "ADA")}
    return row | {f"Calls of `{step}`": median for step, median in calls.items()}


def table(rows, key):
    """The shares for each value of `key`, and of all together."""
    return [
        shares(f"{part}, {name}", own)
        for part, some in rows.groupby("part")
        for name, own in [*some.groupby(key), ("all", some)]
    ]


def calibration(ranks, rng):
    """The p-values of ranks that are too high or low, and too central or extreme.

    A run's parameters are not independent, so each gives one, chosen at random.
    """
    chosen = {
        "a parameter": [rng.choice(own[:-1]) for own in ranks],
        "the log-likelihood": [own[-1] for own in ranks],
    }
    found = {}
    for name, some in chosen.items():
        z = stats.norm.ppf((np.array(some) + rng.random(len(some))) / (field_cases.RANKED + 1))
        spread = stats.chi2(len(z)).cdf(z @ z)
        found[f"{name}, shift"] = 2 * stats.norm.sf(abs(z.sum()) / np.sqrt(len(z)))
        found[f"{name}, spread"] = 2 * min(spread, 1 - spread)
    return found


def cases(options):
    first = options.first_seed
    found = [("generated", seed, options.bias) for seed in range(first, first + options.generated)]
    for name in PROBLEMS if options.published else ():
        for seed in range(first + 1, first + 1 + options.published):
            for turn, form in enumerate(field_cases.FORMS):
                found.append(("published", name, form, ("DA", "ADA")[(seed + turn) % 2], seed))
    return found[::-1]  # The longest are last, and would leave the other processes idle.


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("--generated", type=int, default=52, help="the number of problems")
    parser.add_argument("--published", type=int, default=1, help="the seeds for each problem")
    parser.add_argument("--first-seed", type=int, default=0, help="report on ones never seen")
    parser.add_argument("--bias", type=float, default=0.0, help="add so much of the log-likelihood")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--csv", help="a file for one row for each run")
    options = parser.parse_args()
    # A new process now and then frees the kernels of the models before.
    with multiprocessing.Pool(options.processes, maxtasksperchild=20) as pool:
        rows = []
        for row in pool.imap_unordered(judged, cases(options)):
            rows.append(row)
            if options.csv:
                pd.DataFrame(rows).to_csv(options.csv, index=False)
    rows = pd.DataFrame(rows).sort_values(["part", "seed"])
    print(tables.markdown(table(rows, "problem")))
    tables.report("field", table(rows, "form"), options.write)
    if "sd error" in rows:
        print(f"\nThe means and sds of {rows['sd error'].count()} runs were judged too.")
    faults = ["A run crashed."] * (rows["form"] == "crashed").any().item()
    if ranks := list(rows.query("part == 'generated' and is_trusted").get("ranks", ())):
        found = calibration(ranks, np.random.default_rng(0))
        verdict = "pass" if min(found.values()) > LEAST_P else "FAIL"
        print(f"\nThe truth's ranks in {len(ranks)} trusted runs {verdict}. Their p-values:")
        print(pd.Series(found).to_string(float_format="{:.2g}".format))
        faults += ["The ranks are not uniform."] * (verdict == "FAIL")
    if faults:
        raise SystemExit(" ".join(faults))


if __name__ == "__main__":
    main()
