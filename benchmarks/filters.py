"""The particle filter, and a whole fit with it, beside the peers: in turns, on one core.

The peers' samplers start at the posterior and are given its covariance, so they spend nothing on
tuning. Ours starts cold.
"""

import functools

import _examples  # noqa: F401
import numpy as np
import plain_loops
import problems
import tables
from measures import draws_of, errors, least_ess, sample
from peer_process import Peer
from timing import keep_to_one_core, timed

import pymc_ada as ada

MOST_ROWS = {1000: 500, 10_000: 100}  # By the number of particles.
ROUNDS = 5


def one_filter(peers, name, count):
    _, theta, source, substeps = problems.FILTERS[name]
    data, rng = problems.column(*source)[: MOST_ROWS[count]], np.random.default_rng(0)
    ours, plain = problems.our_filter(name, data, count), getattr(plain_loops, name)
    repeats = max(1, 500_000 // (count * len(data) * substeps))
    runs = {
        "ours": lambda: timed(lambda: [ours(rng) for _ in range(repeats)]),
        "plain loop": lambda: timed(
            lambda: [plain(np.array(theta), data, count, rng) for _ in range(repeats)]
        ),
    }
    for peer in ("particles", "pypomp"):
        runs[peer] = lambda peer=peer: peers[peer](
            "estimate", name=name, theta=theta, data=data, count=count
        )
    rounds = [{who: run() for who, run in runs.items()} for _ in range(ROUNDS + 1)][1:]
    seconds = {who: np.median([r[who][0] / len(r[who][1]) for r in rounds]) for who in runs}
    values = {who: np.concatenate([r[who][1] for r in rounds]) for who in runs}

    # Medians, because a small filter is now and then lost altogether.
    reference = np.array([ours(rng) for _ in range(8 if count > 1000 else 40)])
    spread = np.diff(np.quantile(reference, [0.1, 0.9]))[0] + 0.1
    if not all(abs(np.median(v) - np.median(reference)) < 2 * spread for v in values.values()):
        raise SystemExit(f"The estimates on {name} disagree: {values}")
    row = {"Model": name, "Particles": count}
    row["Our nanoseconds"] = seconds["ours"] * 1e9 / (count * len(data) * substeps)
    return row | {f"Times slower: {who}": seconds[who] / seconds["ours"] for who in list(runs)[1:]}


def summary(name, draws, seconds):
    ess, error = least_ess(draws), errors(draws, problems.RICKER)["Mean error"]
    if not error < 0.05 + 4 / np.sqrt(ess):  # The reference's error, and four standard errors.
        raise SystemExit(f"The means of {name} on Ricker are {error:.2f} sds off.")
    row = {"Sampler": name, "ESS": ess, "Seconds": seconds}
    return row | {"ESS a second": ess / seconds, "Mean error": error}


def ricker(peers):
    counts = problems.column("ricker.csv", "y")
    model = problems.ricker_model(counts, particles=None)
    for step in ("DA", "ADA"):
        make = functools.partial(getattr(ada, step), model=model)
        sample(model, make(), 0, tune=400, draws=10)  # Warms the caches.
        seconds, result = timed(lambda make=make: sample(model, make(), 1, draws=12_000))
        yield summary(f"`{step}`", kept := draws_of(result, model), seconds)
    given = {"data": counts, "mean": kept[0].mean(0), "step_covariance": 1.5 * np.cov(kept[0].T)}
    for peer in peers:
        seconds, draws = peers[peer]("infer", iterations=4000, **given)
        yield summary(peer, np.array(draws), seconds)


def main():
    writes = tables.parser(__doc__).parse_args().write
    keep_to_one_core()
    peers = {name: Peer(name) for name in ("particles", "pypomp")}
    models = ("ricker", "protein", "volatility")
    tables.report("filters", [one_filter(peers, m, n) for m in models for n in MOST_ROWS], writes)
    tables.report("ricker", list(ricker(peers)), writes)


if __name__ == "__main__":
    main()
