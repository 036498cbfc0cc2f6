"""A solver that is an external program: with a time limit, a checkpoint and Dask workers.

Stop it at any point and run it again, and it goes on from where it was.
"""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import arviz as az
import command_line
import numpy as np
import pymc as pm
from csv_data import DataError, read_columns
from distributed import Client, LocalCluster

import pymc_ada as ada

PROGRAM = [sys.executable, "-S", str(Path(__file__).resolve().with_name("rod_solver.py"))]
TRUTH = {"diffusivity": 0.05, "loss": 0.1, "sigma": 0.5}


def run_program(scratch, diffusivity, loss, times):
    """Each call has a folder of its own, since several run at once."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        np.savetxt(Path(folder, "rod.in"), [diffusivity, loss, *times])
        ended = subprocess.run(PROGRAM, cwd=folder, capture_output=True, text=True)
        if ended.returncode:
            raise RuntimeError(ended.stderr.strip())
        return np.loadtxt(Path(folder, "rod.out"), ndmin=1)


def rod_model(scratch, times, measured, timeout):
    with pm.Model() as model:
        temperature = ada.Solver(
            "temperature",
            functools.partial(run_program, scratch),
            pm.LogNormal("diffusivity", -2, 2),
            pm.LogNormal("loss", -2, 2),
            times,
            timeout=timeout,
            on_error="reject",
        )
        pm.Normal("far_end", temperature, pm.HalfNormal("sigma", 2), observed=measured)
    return model


def read(path):
    data = read_columns(path, "time", "temperature").dropna(subset="temperature")
    if not (np.diff(data["time"], prepend=0) > 0).all():
        raise DataError(
            f"--data {path}: each temperature needs a time, and these must rise from above 0."
        )
    return data["time"].to_numpy(), data["temperature"].to_numpy()


def simulate(scratch, seed):
    times = np.arange(1.0, 21)
    exact = run_program(scratch, TRUTH["diffusivity"], TRUTH["loss"], times)
    return times, np.random.default_rng(seed).normal(exact, TRUTH["sigma"])


def main():
    parser = command_line.parser(__doc__, "the columns time and temperature")
    parser.add_argument("--timeout", type=float, default=2.0, help="seconds for one call")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    draws, checkpoint = 40 if args.quick else 500, args.output / "rod_checkpoint.sqlite"
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # A call that is stopped cannot remove its own folder, so all of them lie inside this one.
    with tempfile.TemporaryDirectory() as scratch:
        times, measured = read(args.data) if args.data else simulate(scratch, args.seed)
        with LocalCluster(n_workers=args.workers, **local) as cluster, Client(cluster) as client:
            with rod_model(scratch, times, measured, args.timeout):
                step = ada.DA(checkpoint=checkpoint, executor=client)
                result = pm.sample(draws, step=step, chains=2, cores=1, random_seed=args.seed)
                pm.compute_log_likelihood(result, progressbar=False)
    runs, shown = {"DA": result}, list(TRUTH)
    command_line.report(
        "Posterior",
        ada.compare_posteriors(runs, var_names=shown),
        args.output / "rod_posterior.csv",
    )
    print(az.loo(result), ada.evidence(result), sep="\n")
    figure = ada.plot_posteriors(runs, var_names=shown, true_values=None if args.data else TRUTH)
    command_line.save(figure, args.output / "rod_posterior.png")


if __name__ == "__main__":
    main()
