"""The search alone, from a cold start: on the two epidemic models, and on two modes."""

import argparse
import contextlib
import itertools
import time

import epidemics
import evidence_problems
import measles
import numpy as np
import pandas as pd
from measures import sample

import pymc_ada as ada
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


def searched(target, seed, most=np.inf, is_enough=lambda end: False):
    """The search at its end or after the `most` calls, and its calls when each ascent ended."""
    likelihood, slots, calls = target.split.likelihood(), itertools.count(), {}
    objective = Objective(target.prior, likelihood.noisy, Evaluations(), np.inf)
    search = Search(objective, target.centre, np.random.default_rng(seed))
    batches, estimates = search.run(is_local=False), None
    with np.errstate(all="ignore"), contextlib.suppress(StopIteration):
        while objective.calls < most:
            points = batches.send(estimates)
            if (count := len(search.restarts)) not in calls:
                calls[count] = objective.calls
                if count and is_enough(search.restarts[-1]):
                    break
            estimates = [
                likelihood(target.arguments(x), (seed, next(slots)), PARTICLES) for x in points
            ]
    return search, [calls.get(k + 1, objective.calls) for k in range(len(search.restarts))]


def level(target, point, repeats=8):
    """The log posterior, from fresh estimates."""
    likelihood, arguments = target.split.likelihood(), target.arguments(point)
    estimates = [likelihood(arguments, (2**32, k), PARTICLES).value for k in range(repeats)]
    return target.prior(point) + np.median(estimates)


def epidemic(name, seeds, most, until_near):
    make, values = PUBLISHED[name]
    target = Target(model := make())
    for key, value in values.items():
        model.set_initval(model[key], value)
    published, rows = level(target, target.flatten(model.initial_point())), {}

    def is_enough(end):
        return until_near and published - level(target, end.point) < NEAR

    for seed in seeds:
        search, calls = searched(target, seed, most, is_enough)
        gaps = [published - level(target, end.point) for end in search.restarts]
        first = next((count for count, gap in zip(calls, gaps) if gap < NEAR), np.nan)
        rows[seed] = {
            "calls until near": first,
            "all calls": search._objective.calls,
            "ascents": len(calls),
        }
        rows[seed] |= {"below the published values": min(gaps, default=np.nan)}
        print(pd.DataFrame(rows).T.tail(1).round(1).to_string(header=len(rows) == 1), flush=True)


def fit(name, seeds):
    """A whole run of DA, with its defaults but for the number of draws."""
    for seed in seeds:
        began, model = time.process_time(), PUBLISHED[name][0]()
        result = sample(model, ada.DA(model=model), seed, chains=2, draws=600)
        print(ada.compare({seed: result}).T, ada.compare_posteriors({seed: result}), sep="\n")
        print(ada.diagnose(result), f"{(time.process_time() - began) / 60:.1f} CPU minutes")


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
    parser.add_argument("--most-calls", type=int, default=1500)
    parser.add_argument("--until-near", action="store_true", help="stop at the first such end")
    parser.add_argument("--fit", action="store_true", help="run DA, and not only its search")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.problem == "two_modes":
        two_modes(seeds)
    elif options.fit:
        fit(options.problem, seeds)
    else:
        epidemic(options.problem, seeds, options.most_calls, options.until_near)
