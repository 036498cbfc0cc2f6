"""What differs between the interfaces of PyMC 5 and 6, and of the libraries that come with them.

Differences between their graphs are handled where the graphs are read.
"""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pymc.step_methods.compound import CompoundStep
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import basic as numba_dispatch
from pytensor.link.numba.linker import NumbaLinker

_DEEPEST = 200  # Below the largest log weight. The fit of their tail needs them all finite.
Given = Mapping[str, Any]  # The arguments of a wrapped function.


class PythonOp(Op):
    """An Op that runs Python code, is never folded, and has no gradient."""

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def no_gradient(self, inputs: list[Variable]) -> list[Variable]:
        raise NotImplementedError

    if hasattr(Op, "pullback"):

        def pullback(self, inputs: list[Variable], outputs: Any, cotangents: Any) -> list[Variable]:
            return self.no_gradient(inputs)

    else:

        def grad(self, inputs: list[Variable], output_grads: Any) -> list[Variable]:
            return self.no_gradient(inputs)


@contextlib.contextmanager
def without_speed_warnings() -> Iterator[None]:
    """PyTensor 3 warns of slow Python Ops, and PyTensor 2 of a missing BLAS, for any graph."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


@numba_dispatch.numba_funcify.register(PythonOp)
def _in_object_mode(op: PythonOp, node: Any = None, **kwargs: Any) -> Any:
    with without_speed_warnings():
        return numba_dispatch.generate_fallback_impl(op, node=node, **kwargs)


class _RepeatableLinker(NumbaLinker):
    """A linker without fast math, with which a cached graph rounds otherwise than a fresh one."""

    def make_all(self, *args: Any, **kwargs: Any) -> Any:
        with pytensor.config.change_flags(numba__fastmath=False):
            return super().make_all(*args, **kwargs)


def repeatable_mode() -> Mode:
    """The default one. It stays so in a copy or a pickle of a function, which links again."""
    mode = get_mode(None)
    is_numba = isinstance(mode.linker, NumbaLinker)
    return Mode(_RepeatableLinker(), mode.provided_optimizer) if is_numba else mode


class ChainStart:
    """Gives a step one `start_chain(rng)`, whichever hook this PyMC calls."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.start_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.start_chain(rng)


def calling_chain() -> tuple[int | None, int]:
    """The number of the chain that PyMC is starting, if any, and of the compound steps between."""
    depth = 0
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        name, local = frame.f_code.co_name, frame.f_locals
        if name in ("set_rng", "setup_chain"):
            depth += isinstance(local.get("self"), CompoundStep)
        elif name == "_iter_sample":
            return local.get("chain"), depth
        elif name == "_start_loop":
            return getattr(local.get("self"), "chain", None), depth
        elif name != "start_chain":
            break
    return None, depth


def is_sampling() -> bool:
    """Whether the caller runs beneath pm.sample, in its process or in a chain's."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        if frame.f_code.co_name in (
            "_iter_sample",
            "_start_loop",
            "_mp_sample",
            "_iter_population",
        ):
            return True
    return False


def is_quiet() -> bool:
    """Whether the caller runs beneath pm.sample(quiet=True), in its process."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        if frame.f_code.co_name == "sample" and frame.f_globals["__name__"] == "pymc.sampling.mcmc":
            return bool(frame.f_locals.get("quiet"))
    return False


def arviz() -> Any:
    """PyMC 6 imports it only when sampling ends, which starts a run a second sooner."""
    return importlib.import_module("arviz")


def monte_carlo_errors(draws: np.ndarray) -> tuple[float, float]:
    """Return the standard errors of the mean and the sd of (chain, draw) values.

    ArviZ 0.23's mcse fails on NumPy 2.4.
    """
    squares = (draws - draws.mean()) ** 2
    errors = [x.std() / np.sqrt(float(arviz().ess(x, method="mean"))) for x in (draws, squares)]
    return errors[0], errors[1] / (2 * draws.std() or 1.0)


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised, Pareto-smoothed importance weights, and the tail index k."""
    log_weights = np.maximum(log_weights, log_weights.max() - _DEEPEST)
    if hasattr(arviz(), "psislw"):
        smoothed, k = arviz().psislw(log_weights)
    else:
        from arviz_stats.base import array_stats

        smoothed, k = array_stats.psislw(-log_weights)
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k)


def group(result: Any, name: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree."""
    try:
        found = result[name]
    except (KeyError, TypeError, IndexError):
        return None
    found = found.to_dataset() if isinstance(found, xr.DataTree) else found
    return found if isinstance(found, xr.Dataset) else None


def set_group(result: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(result, xr.DataTree):
        result[name] = xr.DataTree(dataset)
        return
    if name in result.groups():
        delattr(result, name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The group .* is not defined in the InferenceData")
        result.add_groups({name: dataset})


def is_zarr(backend: Any) -> bool:
    """Say whether this is a ZarrTrace, without importing zarr."""
    return hasattr(backend, "split_warmup_groups")
