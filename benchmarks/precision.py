"""Variance x time of the log-likelihood at 1,000 particles: the gain over the bootstrap filter."""

import argparse

import numpy as np
import problems
from peer_process import Peer
from timing import interleaved, table

RNG = np.random.default_rng(0)
MOST_ROWS = 1000
PEERS_FILTERS = ("bootstrap", "SQMC", "guided", "guided SQMC")


def against_bootstrap(name, peer, seconds):
    _, theta, source, substeps = problems.FILTERS[name]
    data = problems.column(*source)[:MOST_ROWS]
    filters = {kind: problems.our_filter(name, data, 1000, kind) for kind in ("bootstrap", "auto")}
    times, values = interleaved({k: lambda f=f: f(RNG) for k, f in filters.items()}, seconds)
    for kind in PEERS_FILTERS if peer and name in ("ricker", "volatility") else ():
        who, repeats = f"particles, {kind}", 4000 // len(data) + 26
        taken, values[who] = peer(
            "estimates", name=name, theta=theta, data=data, kind=kind, repeats=repeats
        )
        times[who] = taken / repeats
    costs = {who: np.var(values[who], ddof=1) * times[who] for who in times}
    return {
        (name, who): {
            "runs": len(values[who]),
            "mean": np.mean(values[who]),
            "sd": np.std(values[who], ddof=1),
            "ns": times[who] * 1e6 / (len(data) * substeps),
            "gain": costs["bootstrap"] / costs[who],
        }
        for who in times
    }


def ten_times_the_particles(name):
    data = problems.column(*problems.FILTERS[name][2])[:200]
    filters = {count: problems.our_filter(name, data, count, "auto") for count in (1000, 10_000)}
    times, _ = interleaved({k: lambda f=f: f(RNG) for k, f in filters.items()}, 1)
    return {"times as long": times[10_000] / times[1000]}


def whole_protein_series():
    loglik = problems.our_filter("protein", problems.column("protein.csv", "z"), 512, "auto")
    values = [loglik(RNG) for _ in range(50)]
    return {"auto": {"mean + 54,366.91": np.mean(values) + 54366.91, "sd": np.std(values, ddof=1)}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", action="store_true", help="also run the package `particles`")
    parser.add_argument("--seconds", type=float, default=12, help="for each model")
    args = parser.parse_args()
    particles = Peer("particles") if args.peer else None
    for model in problems.FILTERS:
        table(model, against_bootstrap(model, particles, args.seconds))
    table("10,000 over 1,000 particles", {k: ten_times_the_particles(k) for k in problems.FILTERS})
    table("The whole protein series, 512 particles", whole_protein_series())
