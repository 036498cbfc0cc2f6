"""The filter against a plain numba loop, and how its time and memory scale."""

import tracemalloc

import numpy as np
import plain_loops
import problems
from timing import interleaved, table

RNG = np.random.default_rng(0)


def against_the_plain_loop(name):
    _, theta, source, substeps = problems.FILTERS[name]
    data, theta = problems.column(*source), np.array(theta)
    ours, plain = problems.our_filter(name, data, 1000), getattr(plain_loops, name)
    seconds, values = interleaved(
        {"ours": lambda: ours(RNG), "plain": lambda: plain(theta, data, 1000, RNG)}, 5
    )
    row = {f"{who}, ns": taken * 1e6 / (len(data) * substeps) for who, taken in seconds.items()}
    return (
        row
        | {"ratio": seconds["plain"] / seconds["ours"]}
        | {f"{who}, loglik": np.mean(v) for who, v in values.items()}
    )


def peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling():
    returns = problems.column("gbpusd_returns.csv", "ret")[:200]
    sizes = {"base": (1, 2000), "10 x length": (10, 2000), "10 x particles": (1, 20_000)}
    filters = {
        k: problems.our_filter("volatility", np.tile(returns, n), count)
        for k, (n, count) in sizes.items()
    }
    runs = {name: lambda f=f: f(RNG) for name, f in filters.items()}
    seconds, _ = interleaved(runs, 3)
    memory = {name: peak_memory(run) for name, run in runs.items()}
    return {
        k: {"time": seconds[k] / seconds["base"], "memory": memory[k] / memory["base"]}
        for k in runs
    }


if __name__ == "__main__":
    table(
        "Per particle-step, 1,000 particles",
        {name: against_the_plain_loop(name) for name in problems.FILTERS},
    )
    table("Relative to 200 rows and 2,000 particles", scaling())
