"""How busy the workers are during the draws of DA, when the times of calls vary widely."""

import tempfile
import time
from pathlib import Path

import _examples  # noqa: F401
import numpy as np
import pymc as pm
import tables
from measures import sample
from rounds import executor_of

import pymc_ada as ada

CHAINS = 2


class Uneven:
    """Sleeps for a log-normal time, and notes that in a file, which all workers reach."""

    def __init__(self, path, median):
        self.path, self.median = path, median

    def __call__(self, x):
        began = time.time()
        time.sleep(self.median * np.random.default_rng().lognormal())
        with self.path.open("a") as file:
            file.write(f"{began} {time.time()}\n")
        return -0.5 * ((x - 1) ** 2).sum()


def busy_share(executor, workers, median, batch_size):
    """From each chain's last iteration of tuning to its last draw."""
    spans = {}

    def note(trace, draw):
        began, _ = spans.get(draw.chain, (0, 0))
        spans[draw.chain] = time.time() if draw.tuning else began, time.time()

    with tempfile.TemporaryDirectory() as folder:
        with pm.Model() as model:
            ada.BlackBox("fit", Uneven(Path(folder) / "calls", median), pm.Normal("x", shape=3))
        step = ada.DA(model=model, executor=executor, batch_size=batch_size)
        sample(model, step, 1, chains=CHAINS, callback=note, initvals={"x": np.full(3, 0.5)})
        calls = np.loadtxt(Path(folder) / "calls")
    busy = sum(np.diff(calls.clip(*span)).sum() for span in spans.values())
    return busy / (workers * sum(ended - began for began, ended in spans.values()))


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--median", type=float, default=0.2, help="of a call's seconds")
    options, rows = parser.parse_args(), []
    for kind, batch_size in ("threads", None), ("dask", None), ("threads", 50):
        with executor_of(kind, options.workers) as executor:
            share = busy_share(executor, options.workers, options.median, batch_size)
        batches = "one at a time, by `batch_size=50`" if batch_size else "the default"
        rows.append({"Workers": kind, "Batches": batches, "Busy": f"{share:.0%}"})
    tables.report("uneven", rows, options.write)


if __name__ == "__main__":
    main()
