"""Compile kernels once and keep them on disk.

Numba keys its cache on one source file, and so misses changes to what a kernel calls.
Here each kernel is filed under a digest of its own text and of the package's whole source.
"""

import functools
import hashlib
import importlib
import logging
import os
import stat
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from pymc_ada.compiler.native import OPTIONS
from pymc_ada.evaluation.environment import environment

_RUNTIME = "pymc_ada.compiler.runtime"
_OWNER_ONLY = 0o700


def _cache_folder() -> Path:
    if folder := os.environ.get("PYMC_ADA_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pymc_ada"


def _environment_digest() -> bytes:
    return repr(environment()).encode()


def _name_for(text: str) -> str:
    return "kernel_" + hashlib.sha256(_environment_digest() + text.encode()).hexdigest()[:24]


@functools.cache
def _report_exposed(path: Path) -> None:
    logging.getLogger("pymc.ada").warning(
        f"Compiled kernels are not kept, because another user can write to {path}, and loading "
        "from there would run their code. Make it your own, with chmod go-w, or set "
        "PYMC_ADA_CACHE to a folder that is."
    )


def _is_private(folder: Path, pattern: str = "") -> bool:
    """Whether nobody else can change the folder, or its files that match. Numba unpickles those."""
    if not hasattr(os, "geteuid"):  # On Windows, a user's own folders are closed to others.
        return True
    folder = folder.resolve()
    is_open = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for path in [*folder.parents, folder, *(folder.glob(pattern) if pattern else ())]:
        status = path.stat()
        # In a sticky folder, such as /tmp, others can add names but not replace ours.
        is_safe = status.st_mode & stat.S_ISVTX if path in folder.parents else False
        is_safe = is_safe or (path.parent == folder and not is_open)
        if status.st_uid not in (0, os.geteuid()) or (_others_may_write(status) and not is_safe):
            _report_exposed(path)
            return False
    return True


def _others_may_write(status: os.stat_result) -> bool:
    if status.st_mode & stat.S_IWOTH or not status.st_mode & stat.S_IWGRP:
        return bool(status.st_mode & stat.S_IWOTH)
    import grp
    import pwd

    try:  # Many systems give each user a group of their own, and let it write.
        group, user = grp.getgrgid(status.st_gid), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return True
    return group.gr_name != user or bool(set(group.gr_mem) - {user})


def _file_for(name: str, text: str) -> str | None:
    """The file that numba keeps this kernel beside, or None if there is no safe place."""
    try:
        folder = _cache_folder()
        folder.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
        if not _is_private(folder):
            return None
        (folder / "__pycache__").mkdir(_OWNER_ONLY, exist_ok=True)
        path = folder / f"{name}.py"
        if not path.exists():
            unfinished = folder / f"{name}.{os.getpid()}.tmp"
            unfinished.write_text(text)
            unfinished.replace(path)
    except (OSError, RuntimeError):
        return None
    return str(path)


def _build(function: Any, name: str, text: str, compile_with: Callable[..., Any]) -> Any:
    # Numba links by name, so two different kernels must never share one.
    path = _file_for(name, text)
    code = function.__code__.replace(co_name=name, co_qualname=name)
    if path is not None:
        try:
            filed = types.FunctionType(code.replace(co_filename=path), function.__globals__)
            # NUMBA_CACHE_DIR, or a read-only folder, makes numba choose another place.
            if _is_private(Path(FunctionCache(filed).cache_path), f"{name}*"):
                return compile_with(filed, cache=True)
        except Exception:  # A damaged or unwritable cache costs time, never the run.
            pass
    return compile_with(types.FunctionType(code, function.__globals__), cache=False)


@functools.cache
def compile_source(source: str, signature: str) -> Any:
    """Compile the generated text of a function named `kernel` to a C function."""
    namespace = dict(vars(importlib.import_module(_RUNTIME)))
    exec(source, namespace)

    def compile_with(function: Any, cache: bool) -> Any:
        return numba.cfunc(signature, cache=cache, error_model="numpy")(function)

    return _build(namespace["kernel"], _name_for(source), source, compile_with)


def cached_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a kernel that Python calls, always with the same types and C-contiguous arrays.

    It is compiled at the first call. `__wrapped__` is the plain Python function.
    """
    label = f"# {function.__module__}.{function.__name__}\n"
    compiled: list[Any] = []

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not compiled:
            signature = tuple(numba.typeof(arg) for arg in args)

            def compile_with(target: Any, cache: bool) -> Any:
                return numba.njit(signature, cache=cache, nogil=True, **OPTIONS)(target)

            name = _name_for(label + str(signature))
            # The entry point itself: dispatching on nested tuples takes tens of microseconds.
            compiled.append(_build(function, name, label, compile_with).get_overload(signature))
        return compiled[0](*args)

    return call
