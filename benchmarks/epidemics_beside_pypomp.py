"""Three published epidemic models, here and in pypomp, in turns, on one core.

Both run a bootstrap filter. pypomp runs its own vectorised versions of Dhaka and London in
both of its precisions. Its draws of counts are approximate, and ours are exact.
"""

import functools

import _examples  # noqa: F401
import numpy as np
import problems
import tables
from data_folder import DATA
from epidemics import dhaka_model, london_model
from peer_process import Peer
from timing import keep_to_one_core, timed

import pymc_ada as ada

PARTICLES, ROUNDS = 2000, 6
REFERENCES = {"Dhaka": (-3748, 0.7), "London": (-3823, 1.5), "Consett": (-104.32, 0.02)}  # With se.


def published(name, model, peer):
    ours = ada.compile_loglik(model=model(particles=PARTICLES, filter="bootstrap"))
    task = functools.partial(peer, "estimate", name=name, folder=str(DATA))
    return functools.partial(ours, {}), [
        functools.partial(task, count=PARTICLES, double=double) for double in (False, True)
    ]


def consett(peer):
    _, theta, source, _ = problems.FILTERS["measles"]
    data = problems.column(*source)
    return problems.our_filter("measles", data, PARTICLES), [
        functools.partial(peer, "estimate", name="measles", theta=theta, data=data, count=PARTICLES)
    ]


def compared(name, ours, theirs, rng):
    runs = [lambda: timed(lambda: [ours(rng)]), *theirs]
    rounds = [[run() for run in runs] for _ in range(ROUNDS + 1)][1:]
    seconds = np.median([[took / len(values) for took, values in r] for r in rounds], axis=0)
    fastest = 1 + int(np.argmin(seconds[1:]))
    values = [np.concatenate([r[k][1] for r in rounds]) for k in (0, fastest)]
    # The estimate is unbiased before its log is taken.
    mean, peers_mean = (np.logaddexp.reduce(v) - np.log(len(v)) for v in values)
    reference, error = REFERENCES[name]
    for who, own, found in zip(("Our", "pypomp's"), values, (mean, peers_mean)):
        if not abs(found - reference) < 3 * np.hypot(error, own.std() / ROUNDS**0.5):
            raise SystemExit(f"{who} log-likelihood of {name} is {found}, not {reference}.")
    return {
        "Model": name,
        "Our seconds": seconds[0],
        "Times slower: pypomp in double precision": seconds[-1] / seconds[0],
        "In single precision": seconds[1] / seconds[0] if len(theirs) > 1 else np.nan,
        "Our log-likelihood": f"{mean:.1f}",
        "pypomp's": f"{peers_mean:.1f}",
    }


def main():
    writes = tables.parser(__doc__).parse_args().write
    keep_to_one_core()
    peer, rng = Peer("pypomp epidemics"), np.random.default_rng(0)
    filters = {
        "Dhaka": published("Dhaka", dhaka_model, peer),
        "London": published("London", london_model, peer),
        "Consett": consett(Peer("pypomp")),
    }
    rows = [compared(name, *pair, rng) for name, pair in filters.items()]
    tables.report("epidemics", rows, writes)


if __name__ == "__main__":
    main()
