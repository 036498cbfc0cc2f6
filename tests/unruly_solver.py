"""A solver that hangs, spins, raises and crashes, each on its own side of a box."""

import ctypes
import time

import numpy as np
import pymc as pm
from scipy import stats
from support import MEAN, SD, normal_loglik

import pymc_ada as ada

LOW, HIGH = MEAN - [1.0, 2.5] * np.array(SD), MEAN + [2.5, 1.5] * np.array(SD)
EXACT = stats.truncnorm((LOW - MEAN) / SD, (HIGH - MEAN) / SD, MEAN, SD)


def spin_in_native_code():
    """It holds the GIL, so neither a signal handler nor another thread can stop it."""
    library, lock = ctypes.PyDLL(None), ctypes.c_int()
    library.pthread_spin_init(ctypes.byref(lock), 0)
    while True:
        library.pthread_spin_lock(ctypes.byref(lock))


def solver(x):
    if x[0] > HIGH[0]:
        time.sleep(1e6)
    if x[1] < LOW[1]:
        spin_in_native_code()
    if x[0] < LOW[0]:
        raise ArithmeticError("the step size underflowed")
    if x[1] > HIGH[1]:
        ctypes.string_at(0)
    return normal_loglik(x)


def guarded_model(fn=solver, **options):
    with pm.Model() as model:
        options = {"timeout": 0.1, "on_error": "reject"} | options
        ada.BlackBox("fit", fn, pm.Normal("x", 0, 2, shape=2), **options)
    return model
