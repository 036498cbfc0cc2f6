"""The evidence against exact values: its errors, its intervals' coverage, and its cost in calls."""

import logging

import _examples  # noqa: F401
import numpy as np
import tables
from evidence_problems import PROBLEMS
from measures import calls_of, sample

import pymc_ada as ada


def coverage(name, step, seeds):
    model, exact = PROBLEMS[name]()
    step, found, calls = step(model=model), [], []
    for seed in range(seeds):
        result = sample(model, step, seed, chains=2, tune=300, draws=1000)
        found.append(ada.evidence(result))
        calls.append(calls_of(result))
    errors, claimed = np.array([(f.log_evidence - exact, f.standard_error) for f in found]).T
    return {
        "Problem": name,
        "The run's calls": np.median(calls),
        "Mean standard error": claimed.mean(),
        "Root mean square error": np.sqrt(np.mean(errors**2)),
        "Worst error": abs(errors).max(),
        "Intervals that cover": f"{(abs(errors) < 1.96 * claimed).sum()} of {seeds}",
        "Trusted": sum(f.is_trusted for f in found),
    }


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--step", choices=["DA", "ADA"], default="DA")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    rows = [coverage(name, getattr(ada, args.step), args.seeds) for name in args.names]
    tables.report("evidence", rows, args.write)


if __name__ == "__main__":
    main()
