"""A peer, installed from PyPI into an environment of its own and run as a child process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
PEERS = {
    "particles": ("with_particles", ["particles==0.4", "numpy<2"]),
    "pypomp": ("with_pypomp", ["pypomp==1.2.0"]),
    "pypomp epidemics": ("with_pypomp_epidemics", ["pypomp==1.2.0"]),
    "tinyda": ("with_tinyda", ["tinyDA==0.9.21", "ray", "matplotlib<3.10", "scipy<1.13"]),
    "samplers": ("with_samplers", ["emcee==3.1.6", "PyVBMC==1.5.0", "nautilus-sampler==1.0.6"]),
    "gpry": ("with_gpry", ["gpry==4.1", "cobaya", "h5py", "numpy<2.3"]),
}


class Peer:
    def __init__(self, name):
        script, packages = PEERS[name]
        home = ROOT / ".venv-peers" / name.split()[0]
        if not (home / "ready").exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run([home / "bin/pip", "install", "-q", *packages], check=True)
            (home / "ready").touch()
        self._log = home / f"{script}.log"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [home / "bin/python", ROOT / "benchmarks" / "peers" / f"{script}.py"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=os.environ | {"PYTHONPATH": str(ROOT / "examples")},
            )

    def _send(self, message):
        print(json.dumps(message, default=np.ndarray.tolist), file=self._process.stdin, flush=True)

    def __call__(self, task, function=None, **arguments):
        """The seconds that the task took, and its value. It may ask for values of `function`."""
        self._send([task, arguments])
        while line := self._process.stdout.readline():
            if not isinstance(answer := json.loads(line), dict):
                return answer
            self._send([float(function(np.array(point))) for point in answer["points"]])
        raise SystemExit(f"A peer failed: see {self._log}.")
