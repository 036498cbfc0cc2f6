"""SciPy's incomplete gamma and beta functions, for kernels. They are linked by name, and not by
address, so that a kernel which calls them can be kept on disk.
"""

import ctypes
from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


def _linked(name: str, arity: int) -> Any:
    """Link one of SciPy's special functions.

    It takes one more argument, Cython's flag, which is 0.
    """
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    exported = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and _signature_of(capsule) == wanted
    )
    address = get_cython_function_address(cython_special.__name__, exported)
    llvmlite.binding.add_symbol(f"pymc_ada_{name}", address)
    signature = types.float64(*[types.float64] * arity, types.intc)
    return types.ExternalFunction(f"pymc_ada_{name}", signature)


gammainc, gammaincc, betainc = (
    _linked("gammainc", 2),
    _linked("gammaincc", 2),
    _linked("betainc", 3),
)
