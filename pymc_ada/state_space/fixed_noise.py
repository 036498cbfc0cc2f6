"""Noticing random numbers that are drawn while a function is traced, and so become constants."""

import functools
import pickle
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

_DEEPEST = 4  # References to follow from a function, as in helper -> self -> settings -> rng.
_LONGEST = 100  # A longer collection holds data.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


def _referents(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        found = [item.__globals__.get(name) for name in _names_in(item.__code__)]
        for cell in item.__closure__ or ():
            try:
                found.append(cell.cell_contents)
            except ValueError:  # Not assigned yet.
                continue
        return [*found, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, types.ModuleType | type | Variable):
        return []
    if isinstance(item, dict | list | tuple):
        return (
            [] if len(item) > _LONGEST else list(item.values() if isinstance(item, dict) else item)
        )
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", None)]
    return list(getattr(item, "__dict__", {}).values())


def _generators_of(function: Any) -> Iterator[Any]:
    seen, level = set(), [function]
    for _ in range(_DEEPEST + 1):
        level = [item for item in level if id(item) not in seen and not seen.add(id(item))]  # type: ignore[func-returns-value]
        yield from (item for item in level if isinstance(item, _GENERATORS))
        level = [referent for item in level for referent in _referents(item)]


def generator_states(function: Any) -> list[bytes]:
    """Record the states of the global generators, and of those that `function` visibly reaches."""
    own = [g for g in _generators_of(function) if not isinstance(g, random.SystemRandom)]
    states = [np.random.get_state(), random.getstate(), *own]  # noqa: NPY002
    return [pickle.dumps(state) for state in states]


def makes_a_generator(function: Any) -> bool:
    """Say whether a function seeds a generator anew at each call, which leaves no other trace."""
    code = getattr(function, "__code__", None)
    return code is not None and not _names_in(code).isdisjoint(("default_rng", "RandomState"))
