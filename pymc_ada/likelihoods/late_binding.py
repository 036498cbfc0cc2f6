"""Noticing that functions which were declared in a loop all see the loop's last value.

Python looks a function's outer variables up when it runs, and a BlackBox runs long after that.
"""

import contextlib
import dis
import functools
import pickle
import types
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

_DEEPEST = 3  # References to follow from a function, as in lambda -> helper -> settings -> data.
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_UNSET = object()


class _Variable(NamedTuple):
    holder: Any  # A closure's cell, or a dict of globals, attributes or items.
    name: str

    def value(self) -> Any:
        if not isinstance(self.holder, types.CellType):
            return self.holder.get(self.name, _UNSET)
        with contextlib.suppress(ValueError):
            return self.holder.cell_contents
        return _UNSET


class _Names(NamedTuple):
    """The names in a function's code, and in the functions that it defines."""

    read: frozenset[str]  # Also as attributes, or as strings.
    of_globals: frozenset[str]
    stored: frozenset[str]


@functools.lru_cache
def _names(code: types.CodeType) -> _Names:
    steps = list(dis.get_instructions(code))
    own = (
        {*code.co_names, *(item for item in code.co_consts if isinstance(item, str))},
        {step.argval for step in steps if step.opname == "LOAD_GLOBAL"},
        {step.argval for step in steps if step.opname in _STORES},
    )
    inner = [_names(item) for item in code.co_consts if isinstance(item, types.CodeType)]
    return _Names(*(frozenset().union(*sets) for sets in zip(own, *inner)))


def _variables(item: Any, words: frozenset[str], depth: int) -> Iterator[_Variable]:
    """Yield the variables that `item` visibly reads.

    Of a dict or an object, those among `words`.
    """
    found, parts = [], []
    if isinstance(item, types.FunctionType):
        code = item.__code__
        words, of_globals, stored = _names(code)
        found = [_Variable(item.__globals__, name) for name in of_globals]
        found += map(_Variable, item.__closure__ or (), code.co_freevars)
        found = [variable for variable in found if variable.name not in stored]
    elif isinstance(item, functools.partial):
        parts = [item.func]
    elif isinstance(item, types.MethodType) and isinstance(item.__func__, types.FunctionType):
        read, _, stored = _names(item.__func__.__code__)
        words, parts = read - stored, [item.__func__]
        found = [_Variable(getattr(item.__self__, "__dict__", {}), name) for name in words]
    elif callable(item) and isinstance(item.__call__, types.MethodType):
        parts = [item.__call__]
    elif not isinstance(item, types.ModuleType | type):
        holder = item if isinstance(item, dict) else getattr(item, "__dict__", {})
        found = [_Variable(holder, name) for name in words]
    for part in parts:
        yield from _variables(part, words, depth)
    for variable in found:
        if (value := variable.value()) is not _UNSET:
            yield variable
            if depth < _DEEPEST:
                yield from _variables(value, words, depth + 1)


def _are_equal(a: Any, b: Any) -> bool:
    """Running a notebook's cell again makes new objects of the same data and functions."""
    if a is b:
        return True
    if isinstance(a, types.FunctionType) and isinstance(b, types.FunctionType):
        cells = ([_Variable(cell, "").value() for cell in f.__closure__ or ()] for f in (a, b))
        is_alike = a.__code__ == b.__code__ and _are_equal(a.__defaults__, b.__defaults__)
        return is_alike and all(x is y for x, y in zip(*cells))
    try:
        return pickle.dumps(a) == pickle.dumps(b)
    except Exception:
        return False


class Captured:
    """The outer variables of one declared function, with the values that they were declared with.

    A change is reported only if a later one was declared with another value. Without one, it
    is most likely meant for this function.
    """

    def __init__(self, kind: str, name: str, function: Any, model: Any) -> None:
        self._kind, self._name, self._model = kind, name, weakref.ref(model)
        self._values: dict[tuple[int, str], tuple[_Variable, Any]] = {}
        with contextlib.suppress(Exception):  # An object can answer any look with an error.
            for variable in _variables(function, frozenset(), 0):
                self._values[id(variable.holder), variable.name] = variable, variable.value()
        self._suspects: set[tuple[int, str]] = set()
        self._reported: set[tuple[int, str]] = set()
        for earlier in list(_alive):
            for key in earlier._values.keys() & self._values.keys():
                if earlier._values[key][1] is not self._values[key][1]:
                    earlier._suspects.add(key)
            if earlier._model() is model:
                self._reported = earlier._reported
        _alive[self] = None
        for earlier in [other for other in _alive if other._model() is model]:
            earlier.warn_if_rebound()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # A copy of the function has values of its own.

    def warn_if_rebound(self) -> None:
        for key in sorted(self._suspects - self._reported, key=lambda key: key[1]):
            variable, declared = self._values[key]
            if _are_equal(variable.value(), declared):
                self._suspects.discard(key)
                continue
            self._reported.add(key)
            name = variable.name
            warnings.warn(
                f"The function of {self._kind} {self._name!r} reads `{name}`, which has been given "
                "another value since it was declared. Python looks it up when the function runs, "
                f"so all functions from a loop see its last value. Pass `{name}` as a parameter, "
                f"as in ada.{self._kind}(name, fn, v, {name}), or bind it, as in "
                f"`lambda v, {name}={name}: ...`.",
                stacklevel=4,
            )


_alive: weakref.WeakKeyDictionary[Captured, None] = weakref.WeakKeyDictionary()  # In order.
