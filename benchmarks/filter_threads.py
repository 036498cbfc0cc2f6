"""One large filter on all cores, beside the same filter on one."""

import functools
import os

import numpy as np
import problems
from epidemics import london_model
from timing import interleaved, table
from vector_states import age_model, simulated_cases

import pymc_ada as ada


def speed_up(build, point, particles):
    def estimate(loglik):
        return loglik(point, np.random.default_rng(0))

    filters = {
        threads: functools.partial(
            estimate, ada.compile_loglik(build(particles=particles, threads=threads))
        )
        for threads in (1, os.cpu_count())
    }
    times, values = interleaved(filters, 1)
    if len({value for some in values.values() for value in some}) > 1:
        raise SystemExit(f"The number of threads changed the estimate: {values}")
    return times[1] / times[os.cpu_count()]


if __name__ == "__main__":
    returns = problems.column("gbpusd_returns.csv", "ret")[:200]
    cases = simulated_cases(16, 10, np.random.default_rng(0))
    models = {
        "London": (london_model, {}),
        "16 age groups": (functools.partial(age_model, 16, cases), {"beta": 0.4}),
        "volatility": (
            functools.partial(problems.volatility_model, returns),
            {"mu": -0.9, "rho": 0.97, "sigma": 0.17},
        ),
    }
    rows = {name: {n: speed_up(*m, n) for n in (4096, 16_384)} for name, m in models.items()}
    table(f"Times as fast on {os.cpu_count()} threads, by the number of particles", rows)
