"""GPry on a log posterior, in a box around an optimum.

It uses its batch optimiser, since its default acquisition takes minutes on three parameters.
"""

import numpy as np
from gpry.run import Runner
from optimum import optimum
from serve import ask, serve
from time_limit import capped

DRAWS = 4000
BOX, FIRST_BOX = 8.0, 2.0  # In the sds that BFGS estimates. Its first points lie in the latter.


@capped
def with_gpry(centre, scales, rng):
    mode, covariance = optimum(lambda x: ask([x])[0], centre, scales, rng)
    root = np.linalg.cholesky(covariance)
    runner = Runner(
        lambda z: ask([mode + root @ z])[0],
        [[-BOX, BOX]] * len(mode),
        [[-FIRST_BOX, FIRST_BOX]] * len(mode),
        gp_acquisition={"BatchOptimizer": {}},
        seed=int(rng.integers(2**31)),
        verbose=1,
    )
    runner.run()
    if (found := runner.last_mc_samples()) is None:
        return "no answer"
    weights = np.ones(len(found["X"])) if found["w"] is None else found["w"]
    return (mode + rng.choice(found["X"], DRAWS, p=weights / weights.sum()) @ root.T)[None]


serve(with_gpry)
