"""A model behind a UM-Bridge server, fitted through Dask with a checkpoint.

It starts the server itself, on this machine, and needs the package `umbridge`. If the server, a
worker or the script is killed, run it again, and it goes on from where it was.
"""

import contextlib
import functools
import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import command_line
import numpy as np
import pymc as pm
import requests
import umbridge
from distributed import Client, LocalCluster
from external_program import TRUTH, read

import pymc_ada as ada

HOST, START_SECONDS = "127.0.0.1", 60
NO_NUMBER = re.compile(r"-?\b(nan|none|inf|infinity)\b", re.IGNORECASE)


@contextlib.contextmanager
def server():
    """Its process and its address, once it answers."""
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    script, url = Path(__file__).with_name("rod_server.py"), f"http://{HOST}:{port}"
    with subprocess.Popen([sys.executable, script, str(port)]) as process:
        try:
            deadline = time.monotonic() + START_SECONDS
            while not answers(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{script.name} did not start a server at {url}.")
                time.sleep(0.1)
            yield process, url
        finally:
            process.kill()


def answers(url):
    with contextlib.suppress(OSError):
        return "rod" in umbridge.supported_models(url)
    return False


def evaluate(remote, diffusivity, loss, times):
    """UM-Bridge takes and returns lists of vectors. A null or a NaN in one rejects the point."""
    try:
        [output] = remote([[float(diffusivity), float(loss)]], {"times": times.tolist()})
    except requests.JSONDecodeError as error:  # Servers spell these in ways that JSON lacks.
        [output] = json.loads(NO_NUMBER.sub("null", error.doc))["output"]
    return np.array(output, dtype=float)


def rod_model(remote, times, measured):
    """With on_error="reject", a server that is down would pass for impossible parameters."""
    with pm.Model() as model:
        rates = pm.LogNormal("diffusivity", -3, 0.7), pm.LogNormal("loss", -2, 1)
        temperature = ada.Solver("temperature", functools.partial(evaluate, remote), *rates, times)
        pm.Normal("far_end", temperature, pm.HalfNormal("sigma", 2), observed=measured)
    return model


def simulate(remote, seed):
    times = np.arange(1.0, 21)
    exact = evaluate(remote, TRUTH["diffusivity"], TRUTH["loss"], times)
    return times, np.random.default_rng(seed).normal(exact, TRUTH["sigma"])


@contextlib.contextmanager
def cluster():
    """The workers only wait for the server, so each can have several threads."""
    local = {"host": HOST, "dashboard_address": f"{HOST}:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **local) as workers, Client(workers) as client:
        yield client


def main():
    args = command_line.parser(__doc__, "the columns time and temperature").parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    draws, checkpoint = 100 if args.quick else 1000, args.output / "um_bridge_checkpoint.sqlite"
    with server() as (_, url), cluster() as client:
        remote = umbridge.HTTPModel(url, "rod")
        times, measured = read(args.data) if args.data else simulate(remote, args.seed)
        with rod_model(remote, times, measured):
            step = ada.ADA(checkpoint=checkpoint, executor=client)
            runs = {"ADA": pm.sample(draws, step=step, chains=2, cores=1, random_seed=args.seed)}
    shown = list(TRUTH)
    table = ada.compare_posteriors(runs, var_names=shown)
    command_line.report("Posterior", table, args.output / "um_bridge_posterior.csv")
    print(ada.compare(runs)[["training_calls", "calls"]], ada.diagnose(runs["ADA"]), sep="\n")
    figure = ada.plot_posteriors(runs, var_names=shown, true_values=None if args.data else TRUTH)
    command_line.save(figure, args.output / "um_bridge_posterior.png")


if __name__ == "__main__":
    main()
