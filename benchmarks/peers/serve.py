"""A peer's side of the benchmark: one JSON request a line in, one answer a line out."""

import json
import sys
import time

import numpy as np


def serve(*tasks):
    answers, sys.stdout = sys.stdout, sys.stderr  # A peer's own printing stays out of the way.
    by_name = {task.__name__: task for task in tasks}
    for line in sys.stdin:
        name, arguments = json.loads(line)
        run = by_name[name](**arguments)  # Sets up and compiles, which is not timed.
        began = time.perf_counter()
        value = run()
        answer = time.perf_counter() - began, value
        print(
            json.dumps(answer, default=lambda array: np.asarray(array).tolist()),
            file=answers,
            flush=True,
        )
