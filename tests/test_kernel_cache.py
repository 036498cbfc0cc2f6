import ctypes
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from pymc_ada.compiler import kernel_cache

pytestmark = pytest.mark.any_pymc

SOURCE = "def kernel(inputs):\n    return exp(inputs[0]) + 41.0\n"


def run(_=None):
    kernel = kernel_cache.compile_source.__wrapped__(SOURCE, "float64(CPointer(float64))")
    return kernel.ctypes(
        np.zeros(1).ctypes.data_as(ctypes.POINTER(ctypes.c_double))
    ), kernel.cache_hits


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_ADA_CACHE", str(tmp_path))
    return tmp_path


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the workers must inherit the folder")
def test_processes_that_compile_at_once_leave_a_usable_cache(folder):
    with ProcessPoolExecutor(3) as pool:
        assert [value for value, _ in pool.map(run, range(3))] == [42] * 3
    assert run() == (42, 1)


def test_an_upgrade_does_not_use_old_kernels(folder, monkeypatch):
    assert [run(), run()] == [(42, 0), (42, 1)]
    monkeypatch.setattr(kernel_cache, "_environment_digest", lambda: b"another release")
    assert run() == (42, 0)


def test_a_damaged_cache_costs_only_time(folder):
    run()
    for file in folder.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert run() == (42, 0)


def test_a_folder_that_cannot_be_made_costs_only_time(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setenv("PYMC_ADA_CACHE", str(folder / "file" / "cache"))
    assert run() == (42, 0)


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
@pytest.mark.parametrize("exposed", ["parent", "folder", "inner folder", "file", "owner"])
def test_what_others_can_write_is_never_loaded(exposed, folder, monkeypatch, caplog):
    monkeypatch.setenv("PYMC_ADA_CACHE", str(cache := folder / "cache"))
    assert [run(), run()] == [(42, 0), (42, 1)]
    inner = cache / "__pycache__"
    assert cache.stat().st_mode & 0o777 == 0o700
    if exposed == "owner":
        if os.geteuid() == 0:
            os.chown(cache, 12345, -1)
        else:
            monkeypatch.setattr(os, "geteuid", lambda: 12345)
    elif exposed == "file":
        inner.chmod(0o755)
        next(inner.glob("*.nbc")).chmod(0o666)
    else:
        {"parent": folder, "folder": cache, "inner folder": inner}[exposed].chmod(0o777)
    assert [run(), run()] == [(42, 0), (42, 0)]
    assert caplog.text.count("another user can write") == 1
