"""Timing side by side, and printing."""

import time

import numpy as np
import pandas as pd


def interleaved(functions, seconds):
    """Call each in turn until the time is up. Returns the median times, and all values."""
    for function in functions.values():
        function()  # Compiles.
    times, values = ({name: [] for name in functions} for _ in range(2))
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline or min(map(len, times.values())) < 3:
        for name, function in functions.items():
            began = time.perf_counter()
            values[name].append(function())
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(taken)) for name, taken in times.items()}, values


def table(title, rows):
    frame = pd.DataFrame.from_dict(rows, orient="index")
    print(f"\n{title}\n{frame.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)
