import contextlib
import gc
import logging

import matplotlib
import pytest

matplotlib.use("agg")
# Graphs are many small objects, and collecting them so often took a tenth of the tests' time.
gc.set_threshold(50_000, 20, 50)


@pytest.fixture
def warned(caplog):
    """Returns the warnings that the steps have logged through PyMC so far."""
    caplog.set_level(logging.WARNING)
    return lambda: [r.getMessage() for r in caplog.records if r.name == "pymc.stats.convergence"]


@pytest.fixture(params=["compiled", "fallback"])
def both_paths(request):
    """Runs a test with the filter's kernels, and again with its vectorised fallback."""
    from support import through_the_fallback

    with through_the_fallback() if request.param == "fallback" else contextlib.nullcontext():
        yield


@pytest.fixture
def data():
    """The benchmarks' module of real data sets, which are not part of the repository."""
    import problems

    if not problems.DATA.is_dir():
        pytest.skip(f"no data folder at {problems.DATA}; set PYMC_ADA_DATA")
    return problems
