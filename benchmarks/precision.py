"""Variance x time of the log-likelihood at 1,000 particles: the gain over the bootstrap filter."""

import _examples  # noqa: F401
import numpy as np
import problems
import tables
from timing import interleaved

RNG = np.random.default_rng(0)
MOST_ROWS, SECONDS = 1000, 8


def against_bootstrap(name):
    data = problems.column(*problems.FILTERS[name][2])[:MOST_ROWS]
    filters = {kind: problems.our_filter(name, data, 1000, kind) for kind in ("bootstrap", "auto")}
    times, values = interleaved({k: lambda f=f: f(RNG) for k, f in filters.items()}, SECONDS)
    sds = {kind: np.std(values[kind], ddof=1) for kind in filters}
    bootstrap, auto = (sds[kind] ** 2 * times[kind] for kind in filters)
    row = {"Model": name, "Runs": len(values["auto"])}
    return row | {f'Sd of `"{kind}"`': sd for kind, sd in sds.items()} | {"Gain": bootstrap / auto}


if __name__ == "__main__":
    writes = tables.parser(__doc__).parse_args().write
    tables.report("precision", list(map(against_bootstrap, problems.FILTERS)), writes)
