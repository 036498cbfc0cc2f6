"""GPry on a log posterior, knowing only the prior's centre and scales.

It needs a box with a uniform prior, so it gets the unit cube that nautilus does.
"""

import numpy as np
from gpry.run import Runner
from scipy import stats
from serve import ask, serve
from time_limit import capped

DRAWS = 4000
EDGE = 1e-9  # The cube's faces map to infinity.


@capped
def with_gpry(centre, scales, rng):
    logistic = stats.logistic(centre, scales * np.sqrt(3) / np.pi)

    def in_cube(shares):
        point = logistic.ppf(shares)
        return ask([point])[0] - logistic.logpdf(point).sum()

    bounds = [[EDGE, 1 - EDGE]] * len(centre)
    # Its default acquisition, by nested sampling, ran out of time even on three parameters.
    runner = Runner(
        in_cube,
        bounds,
        gp_acquisition={"BatchOptimizer": {}},
        seed=int(rng.integers(2**31)),
        verbose=1,
    )
    runner.run()
    if (found := runner.last_mc_samples()) is None:
        return "no answer"
    weights = np.ones(len(found["X"])) if found["w"] is None else found["w"]
    return logistic.ppf(rng.choice(found["X"], DRAWS, p=weights / weights.sum()))[None]


serve(with_gpry)
