import contextlib
import gc
import logging

import matplotlib
import pytest
from data_folder import MissingDataError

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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Real data are not part of the repository, so a test that misses a file is skipped."""
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture
def short_search_for_a_start(monkeypatch):
    """Lets the search give up after three batches, where a test knows that none can succeed."""
    monkeypatch.setattr("pymc_ada.tuning.search.starts._MOST_FAILED_BATCHES", 3)
