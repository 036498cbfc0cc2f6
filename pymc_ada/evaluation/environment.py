"""What decides the arithmetic of a run, besides the model."""

import functools
import hashlib
import platform
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
import scipy


@functools.cache
def environment() -> dict[str, str]:
    """The package's source as a digest, the numerical libraries, and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    libraries = [f"{module.__name__} {module.__version__}" for module in (np, scipy, numba)]
    return {
        "release": digest.hexdigest()[:16],
        "libraries": ", ".join([f"Python {platform.python_version()}", *libraries]),
        "processor": llvmlite.binding.get_host_cpu_name(),
    }
