"""A peer's side of the benchmark: one JSON request a line in, one answer a line out."""

import json
import sys
import time

import numpy as np


def _send(message):
    text = json.dumps(message, default=lambda array: np.asarray(array).tolist())
    print(text, file=sys.__stdout__, flush=True)


def ask(points):
    """The values of the function that the other side gave with its request."""
    _send({"points": points})
    return np.array(json.loads(sys.stdin.readline()))


def serve(*tasks):
    sys.stdout = sys.stderr  # A peer's own printing stays out of the way.
    by_name = {task.__name__: task for task in tasks}
    while line := sys.stdin.readline():
        name, arguments = json.loads(line)
        run = by_name[name](**arguments)  # Sets up and compiles, which is not timed.
        began = time.perf_counter()
        value = run()
        _send([time.perf_counter() - began, value])
