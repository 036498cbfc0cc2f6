"""A run that the checkpoint tests kill: crash_script.py FOLDER CORES SIGNAL CALLS...

For each count it forks a sampling process, which signals its own group at that call, and
then resumes the run. Forking spares each the time of importing PyMC.
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np
from support import draws, normal_model, sample, with_noise

import pymc_ada as ada

folder, cores, signal_name = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
log, fatal_call = folder / "calls", None
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.


def loglik(x, rng):
    global fatal_call
    with log.open("ab") as file:
        file.write(b".")
        if fatal_call and file.tell() >= fatal_call:  # Two processes can skip one count.
            fatal_call = None  # After Ctrl-C, PyMC 5 goes on to the next chain.
            file.flush()
            os.killpg(0, getattr(signal, signal_name))
    return with_noise(0.5)(x, rng)


def run(checkpoint):
    return draws(sample(ada.ADA(checkpoint=checkpoint), tune=100, draws=60, chains=2, cores=cores))


with normal_model(loglik):
    expected = run(None)
    needed = log.stat().st_size
    for share in map(float, sys.argv[4:]):
        log.unlink()
        path = folder / f"{share}.sqlite"
        if (child := os.fork()) == 0:
            os.setsid()
            fatal_call = int(share * needed) + 1
            try:
                run(path)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        made = log.stat().st_size
        same = np.array_equal(run(path), expected)
        print("result", made < needed, same, log.stat().st_size - needed)
