"""The paper's speed-up analysis: DA against ADA as published, with beta_MH = 0.

Each of several simulated double-well series gets its own pilot and 1,000 iterations of each.
"""

import argparse

import double_well_model as well
import numpy as np
import pandas as pd
from measures import sample
from timing import table

import pymc_ada as ada


def one_series(seed, length, particles):
    setting = well.SIMULATED
    z = well.simulate(setting.start, setting, length, np.random.default_rng(seed))
    model = well.filter_model(
        z, setting, particles // 4, replicates=4, threads=1, filter="bootstrap"
    )
    step = ada.MCWM(model=model, target_accept=0.15)
    pilot = sample(model, step, seed, tune=600, draws=1500, initvals=setting.initvals)

    def costs(step, **options):
        step = step.as_published(pilot, model=model, beta_mh=0, **options)
        stats = sample(model, step, seed, tune=0, draws=1000)["sample_stats"]
        return np.array([stats["seconds"].sum(), stats["likelihood_calls"].sum()])

    plain = costs(ada.DA)
    for selector in ("coin", "logistic", "tree"):
        time, calls = plain / costs(ada.ADA, selector=selector)
        yield {"selector": selector, "time": time, "calls": calls}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=4)
    parser.add_argument("--length", type=int, default=1000)
    parser.add_argument("--particles", type=int, default=400)
    args = parser.parse_args()
    rows = [
        row for seed in range(args.series) for row in one_series(seed, args.length, args.particles)
    ]
    ratios = pd.DataFrame(rows).groupby("selector").agg(["median", "min", "max"])
    table("DA's cost over ADA's; the paper reports 2 to 4", ratios.to_dict("index"))
