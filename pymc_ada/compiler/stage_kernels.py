"""The kernels of one model's stages: their texts, and their addresses in this process."""

import contextlib
import ctypes
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_ada.compiler import interpreter
from pymc_ada.compiler.codegen import (
    ROUTINES,
    SAMPLER_SIGNATURE,
    SAMPLERS,
    STAGE_SIGNATURE,
    sampler_source,
    stage_source,
)
from pymc_ada.compiler.expressions import OPERATIONS, Cost, Expr, UnsupportedError, in_order
from pymc_ada.compiler.kernel_cache import compile_source
from pymc_ada.compiler.translate import Translator

_MOST_COMPILED = 900  # Operations of a stage. More take over five seconds to compile.
_OPERATIONS_PER_LOOP = 10  # A loop takes as long to compile.
# For one particle, roughly. They serve only to judge whether a stage is worth a thread.
_NANOSECONDS = {Cost.CHEAP: 0.1, Cost.POLYNOMIAL: 2, Cost.SCALAR: 15, Cost.FILL: 1, Cost.BLOCK: 7}
_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
_KERNEL = ctypes.CFUNCTYPE(ctypes.c_double, _POINTER, _COUNT, _COUNT, _POINTER, _POINTER)


def _call_kernel(kernel: Any, *arguments: Any) -> None:
    kernel(*(x.ctypes.data if isinstance(x, np.ndarray) else x for x in arguments))


def as_function(address: int) -> Callable[..., None]:
    """Wrap the kernel at an address as a function of arrays, for a loop in Python."""
    return partial(_call_kernel, _KERNEL(address))


def _routine_address(name: str) -> int:
    if name in SAMPLERS:
        return compile_source(sampler_source(name), SAMPLER_SIGNATURE).address
    return compile_source(interpreter.interpreter_source(), interpreter.SIGNATURE).address


class StageKernels:
    def __init__(self) -> None:
        self.sources: dict[str, str] = {}
        self.nanoseconds: dict[str, float] = {}
        self._called: set[str] = set()  # Of the `ROUTINES`.

    def add(
        self, name: str, outputs: dict[int, Expr], translator: Translator, is_guide: bool = False
    ) -> None:
        """May raise `UnsupportedError`. A guide is worth its time only if it is compiled."""
        ordered = in_order(outputs.values())
        costs = [OPERATIONS[expr.op].cost for expr in ordered if expr.per_particle and expr.args]
        loops = len(outputs) + len(costs) - costs.count(Cost.CHEAP)
        self.nanoseconds[name] = sum(_NANOSECONDS[cost] for cost in costs)
        if is_guide:
            self.sources[name] = stage_source(outputs, translator.place_of)
        elif len(ordered) + _OPERATIONS_PER_LOOP * loops <= _MOST_COMPILED:
            with contextlib.suppress(UnsupportedError):
                self.sources[name] = stage_source(outputs, translator.place_of)
        if name not in self.sources:
            self.sources[name] = interpreter.interpreted_source(outputs, translator)
            self._called.add("interpreter")
        self._called |= {expr.op for expr in ordered}.intersection(SAMPLERS)

    @property
    def calls_routines(self) -> bool:
        return bool(self._called)

    @cached_property
    def routines(self) -> np.ndarray:
        """Return each routine's address, or 0 if no stage calls it. Empty if none is called."""
        addresses = [_routine_address(name) if name in self._called else 0 for name in ROUTINES]
        return np.array(addresses if self._called else [], np.uint64)

    def address(self, name: str) -> int:
        """0 for a stage that is absent."""
        source = self.sources.get(name)
        return compile_source(source, STAGE_SIGNATURE).address if source else 0

    def __getstate__(self) -> dict[str, Any]:
        """An address means nothing in another process."""
        return {key: value for key, value in self.__dict__.items() if key != "routines"}
