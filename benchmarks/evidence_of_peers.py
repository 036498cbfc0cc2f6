"""The calls that this package, pm.sample_smc and nautilus need for an evidence of equal error.

The error is the standard error of a default run of ours. nautilus runs until it claims the same.
SMC runs smaller, and its calls are scaled up by the square of the ratio of the errors.
"""

import argparse
import logging

import numpy as np
import pymc as pm
from evidence_problems import PROBLEMS
from measures import sample
from peer_process import Peer
from scipy import stats
from scipy.special import ndtri
from timing import table

import pymc_ada as ada

SMC_DRAWS, SMC_SEEDS = 500, 8
PRIORS = {  # From the unit cube, in which nautilus works.
    "conjugate": lambda u: {"rate": stats.gamma.ppf(u[0], 2), "chance": u[1]},
    "two_modes": lambda u: {"x": 2 * ndtri(u)},
    "twenty_dimensions": lambda u: {"x": ndtri(u)},
}


def compare(name, peer):
    calls = []
    model, exact = PROBLEMS[name](lambda fn: lambda *x: calls.append(None) or fn(*x))

    def spent():
        count = len(calls)
        calls.clear()
        return count

    ours = ada.evidence(sample(model, ada.DA(model=model), 0, chains=2))
    row = {"error": ours.standard_error, "DA": spent()}

    options = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    runs = (
        pm.sample_smc(SMC_DRAWS, model=model, random_seed=k, **options) for k in range(SMC_SEEDS)
    )
    found = [
        np.hstack(run["sample_stats"]["log_marginal_likelihood"].values.ravel()) for run in runs
    ]
    error = np.sqrt(np.mean([(float(values[-1]) - exact) ** 2 for values in found]))
    row |= {"SMC: calls": spent() / SMC_SEEDS, "its error": error}
    row["scaled"] = row["SMC: calls"] * (error / ours.standard_error) ** 2

    loglik, dim = ada.compile_loglik(model), sum(v.size for v in model.initial_point().values())
    options = {"dim": dim, "seed": 0, "seconds": 600, "error": ours.standard_error}
    _, (value, _) = peer("nautilus_evidence", lambda u: loglik(PRIORS[name](u)), **options)
    return row | {
        "nautilus": spent(),
        "was off by": value if isinstance(value, str) else value - exact,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PRIORS))
    logging.getLogger("pymc").setLevel(logging.WARNING)
    frugal = Peer("frugal")
    for problem in parser.parse_args().names:
        table("Calls for the evidence", {problem: compare(problem, frugal)})
