"""The search alone, from a cold start: on the two epidemic models, and on two modes."""

import argparse
import itertools

import epidemics
import evidence_problems
import measles
import numpy as np
import pandas as pd

from pymc_ada.model.target import Target
from pymc_ada.tuning.evaluations import Evaluations
from pymc_ada.tuning.search.multistart import Search
from pymc_ada.tuning.search.objective import Objective

PARTICLES = 1024  # As in a default run's search.
NEAR = 5.0  # In log posterior.
PUBLISHED = {
    "dhaka": (lambda: epidemics.dhaka_model(epidemics.dhaka_priors), epidemics.DHAKA),
    "london": (lambda: epidemics.london_model(measles.priors), measles.LONDON),
}


def searched(target, seed):
    """The search at its end, and the calls that it had made when each ascent ended."""
    likelihood, slots, calls = target.split.likelihood(), itertools.count(), {}
    objective = Objective(target.prior, likelihood.noisy, Evaluations(), np.inf)
    search = Search(objective, target.centre, np.random.default_rng(seed))
    batches, estimates = search.run(is_local=False), None
    with np.errstate(all="ignore"):
        try:
            while True:
                points = batches.send(estimates)
                calls.setdefault(len(search.restarts), objective.calls)
                estimates = [
                    likelihood(target.arguments(x), (seed, next(slots)), PARTICLES) for x in points
                ]
        except StopIteration:
            return search, [calls.get(k + 1, objective.calls) for k in range(len(search.restarts))]


def level(target, point, repeats=8):
    """The log posterior, from fresh estimates."""
    likelihood, arguments = target.split.likelihood(), target.arguments(point)
    estimates = [likelihood(arguments, (-1, k), PARTICLES).value for k in range(repeats)]
    return target.prior(point) + np.median(estimates)


def epidemic(name, seeds):
    make, values = PUBLISHED[name]
    target = Target(model := make())
    for key, value in values.items():
        model.set_initval(model[key], value)
    published, rows = level(target, target.flatten(model.initial_point())), {}
    for seed in seeds:
        search, calls = searched(target, seed)
        gaps = [published - level(target, end.point) for end in search.restarts]
        first = next((count for count, gap in zip(calls, gaps) if gap < NEAR), np.nan)
        rows[seed] = {"calls until near": first, "all calls": calls[-1], "ascents": len(calls)}
        rows[seed] |= {"below the published values": min(gaps)}
        print(pd.DataFrame(rows).T.tail(1).round(1).to_string(header=len(rows) == 1), flush=True)


def two_modes(seeds):
    target = Target(evidence_problems.two_modes()[0])
    runs = [searched(target, seed) for seed in seeds]
    missed = sum(len(search.weighty_modes()) < 2 for search, _ in runs)
    calls = np.median([calls[-1] for _, calls in runs])
    print(f"The lighter mode is missed for {missed} of {len(runs)} seeds, from {calls:.0f} calls.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=[*PUBLISHED, "two_modes"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    two_modes(seeds) if options.problem == "two_modes" else epidemic(options.problem, seeds)
