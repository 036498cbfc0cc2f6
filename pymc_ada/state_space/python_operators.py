"""While a model's functions run, Python and NumPy act on symbols as they would on numbers.

Left alone, PyTensor answers `x == 0` with a plain False, and NumPy takes a vector for one opaque
object, so that `np.roll(x, 1)` returns it unchanged. Either would silently change the model.
"""

import contextlib
import datetime
import dis
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import BinaryBitOp, RoundHalfAwayFromZero, RoundHalfToEven, identity
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.variable import TensorVariable, _tensor_py_operators

from pymc_ada.compiler.graph_tools import draws_in, op_name

# These know what a symbol is, and compare symbols by identity.
_LIBRARIES = {"pytensor", "pymc", "pymc_ada", "pymc_extras", "numba", "xarray"}
# These act for whoever called them.
_INTERMEDIARIES = {"numpy", "scipy", "pandas", *sys.stdlib_module_names}
_OF_THE_TYPE = ("shape", "ndim", "size", "isscalar", "iterable", "result_type", "can_cast")
_PYTENSOR_NAMES = {
    "subtract": "sub",
    "multiply": "mul",
    "divide": "true_div",
    "floor_divide": "int_div",
    "remainder": "mod",
    "negative": "neg",
    "absolute": "abs",
    "fabs": "abs",
    "rint": "round",
    "amax": "max",
    "amin": "min",
    "equal": "eq",
    "not_equal": "neq",
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "logical_and": "and_",
    "logical_or": "or_",
    "logical_xor": "xor",
    "logical_not": "invert",
}

_lock = threading.RLock()
_tracing = threading.local()
_plain_make_node = Elemwise.make_node


def _users_frame() -> FrameType | None:
    """The frame of the user's code that called one of the methods below, if it was that."""
    if not getattr(_tracing, "active", False):
        return None
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _INTERMEDIARIES and frame.f_globals is not globals():
            return None if package in _LIBRARIES else frame
        frame = frame.f_back
    return None


def _compared(compare: Callable[..., Variable], variable: Variable, other: Any) -> Any:
    if isinstance(other, Variable | numbers.Number | np.ndarray | np.bool_ | list | tuple):
        return compare(variable, other)
    is_argument = variable.owner is None and not isinstance(variable, SharedVariable)
    if isinstance(other, datetime.date | np.datetime64) or (isinstance(other, str) and is_argument):
        raise TypeError(
            f"{variable} is a number, and was compared with {other!r}. Make the comparison "
            "beforehand, and pass its result in covariates=."
        )
    return NotImplemented


def _eq(self: Variable, other: Any) -> Any:
    return _compared(pt.eq, self, other) if _users_frame() else NotImplemented


def _ne(self: Variable, other: Any) -> Any:
    return _compared(pt.neq, self, other) if _users_frame() else NotImplemented


def _instruction(frame: FrameType) -> str:
    """The name of the bytecode that is running, or "GET" for a call of a method named get."""
    done = [i for i in dis.get_instructions(frame.f_code) if i.offset <= frame.f_lasti]

    def start(instruction: dis.Instruction) -> Any:
        return instruction.positions and (
            instruction.positions.lineno,
            instruction.positions.col_offset,
        )

    if "CALL" in done[-1].opname:
        methods = [i for i in done if i.opname in ("LOAD_ATTR", "LOAD_METHOD")]
        if any(i.argval == "get" and start(i) == start(done[-1]) for i in methods):
            return "GET"
    return "BINARY_SUBSCR" if done[-1].argrepr == "[]" else done[-1].opname


def _hash(self: Variable) -> int:
    """A symbol may be a key, but looking it up among numbers would always miss."""
    if frame := _users_frame():
        if _instruction(frame) not in ("CONTAINS_OP", "BINARY_SUBSCR", "GET"):
            _tracing.keys.append(self)
        elif not any(key is self for key in _tracing.keys) and _is_per_particle(self):
            raise TypeError("a Symbol was looked up in a set or a dict")
    return object.__hash__(self)


def _is_per_particle(variable: Variable) -> bool:
    return any(type(v) is TensorVariable and v.owner is None for v in ancestors([variable]))


def _warn_of_copy(data: Variable) -> None:
    warnings.warn(
        f"The present value of {data} was copied into the model, so pm.set_data will not change "
        "it there. Use the variable itself, without .eval() or .get_value().",
        stacklevel=3,
    )


def _eval(self: Variable, *args: Any, **kwargs: Any) -> Any:
    if _users_frame():
        shapes = [v for v in ancestors([self]) if op_name(v.owner) == "Shape"]
        if draws_in([self], blockers=shapes):
            raise TypeError(
                ".eval() of a random variable gives one fixed number. Use the variable itself."
            )
        for root in ancestors([self]):
            if isinstance(root, TensorSharedVariable):
                _warn_of_copy(root)
    return Variable.eval(self, *args, **kwargs)


def _get_value(self: Variable, *args: Any, **kwargs: Any) -> Any:
    if _users_frame():
        _warn_of_copy(self)
    return SharedVariable.get_value(self, *args, **kwargs)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else pt.maximum(a, low)
    return a if high is None else pt.minimum(a, high)


def _round(a: Any, decimals: int = 0) -> Any:
    return pt.round(a * 10.0**decimals) / 10.0**decimals if decimals else pt.round(a)


def _in_pytensor(name: str, args: Any, kwargs: Any) -> Any:
    function: Any = {"clip": _clip, "round": _round, "around": _round}.get(name)
    function = function or getattr(pt, _PYTENSOR_NAMES.get(name, name), None)
    if (function := function or getattr(pt.linalg, name, None)) is None:
        raise TypeError(f"NumPy's {name} cannot act on a Symbol")
    if name.startswith("logical_"):
        args = [pt.neq(arg, 0) for arg in args]
    return function(*args, **kwargs)


def _array_function(self: Variable, function: Any, _types: Any, args: Any, kwargs: Any) -> Any:
    if _users_frame() and function.__name__ not in _OF_THE_TYPE:
        if kwargs.get("out") is not None:
            raise TypeError("out= cannot hold a Symbol")
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return _in_pytensor(function.__name__, args, kwargs)
    return function._implementation(*args, **kwargs)  # On the elements, which `_array` gives.


def _array_ufunc(self: Variable, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
    # `array += x` rebinds the name to the result, as it does without this hook.
    if kwargs.pop("out", None) and _instruction(sys._getframe(1)) != "BINARY_OP":
        raise TypeError("out= cannot hold a Symbol")
    if method != "__call__":
        arrays = [np.asarray(arg, dtype=object) if arg is self else arg for arg in args]
        return getattr(ufunc, method)(*arrays, **kwargs)
    return _in_pytensor({"expit": "sigmoid"}.get(ufunc.__name__, ufunc.__name__), args, kwargs)


def _array(self: Variable) -> Any:
    """Has NumPy see a vector as its elements. A scalar is an element already."""
    if not self.ndim or not _users_frame():
        raise AttributeError("__array__")
    if None in self.type.shape:
        raise TypeError("NumPy cannot take apart a Symbol whose length may change")
    elements = np.empty(self.type.shape, object)
    for index in np.ndindex(elements.shape):
        elements[index] = self[index]
    return lambda dtype=None, copy=None: elements


def _make_elementwise_node(self: Elemwise, *inputs: Any) -> Any:
    """A boolean state or covariate is an integer symbol, and must combine with a comparison."""
    if isinstance(self.scalar_op, BinaryBitOp):
        inputs = tuple(pt.as_tensor(np.asarray(x) if isinstance(x, bool) else x) for x in inputs)
        if len({operand.dtype == "bool" for operand in inputs}) == 2:
            inputs = tuple(x.astype("int64") if x.dtype == "bool" else x for x in inputs)
    if isinstance(self.scalar_op, RoundHalfToEven | RoundHalfAwayFromZero):
        if not pt.as_tensor(inputs[0]).dtype.startswith(
            "float"
        ):  # PyTensor refuses; NumPy keeps it.
            return _plain_make_node(Elemwise(identity), *inputs)
    return _plain_make_node(self, *inputs)


_REPLACEMENTS = {
    (Elemwise, "make_node"): _make_elementwise_node,
    (_tensor_py_operators, "__eq__"): _eq,
    (_tensor_py_operators, "__ne__"): _ne,
    (_tensor_py_operators, "__hash__"): _hash,
    (_tensor_py_operators, "eval"): _eval,
    (_tensor_py_operators, "__array_function__"): _array_function,
    (_tensor_py_operators, "__array_ufunc__"): _array_ufunc,
    (_tensor_py_operators, "__array__"): property(_array),
    (TensorSharedVariable, "get_value"): _get_value,
}


@contextlib.contextmanager
def _lenient_conversion() -> Iterator[None]:
    """Let an array of symbols, or a variable of `pymc.dims`, stand where a tensor is wanted."""
    convert = pt._as_tensor_variable

    def from_array(array: np.ndarray, *args: Any, **kwargs: Any) -> Variable:
        if array.dtype == object and any(isinstance(item, Variable) for item in array.flat):
            return pt.stack(list(array.flat)).reshape(array.shape)
        return strict[np.ndarray](array, *args, **kwargs)

    lenient: dict[type, Callable[..., Variable]] = {np.ndarray: from_array}
    if (module := sys.modules.get("pytensor.xtensor.type")) is not None:
        lenient[module.XTensorVariable] = lambda x, *_, **__: x.values
    strict = {kind: convert.dispatch(kind) for kind in lenient}
    for kind, function in lenient.items():
        convert.register(kind, function)
    try:
        yield
    finally:
        for kind, function in strict.items():
            convert.register(kind, function)


@contextlib.contextmanager
def numeric_operators() -> Iterator[None]:
    """Replace the operators of PyTensor's variables, for the user's code in this thread."""
    with _lock, _lenient_conversion():
        before = {place: vars(place[0]).get(place[1]) for place in _REPLACEMENTS}
        was_active = getattr(_tracing, "active", False)
        for (owner, name), replacement in _REPLACEMENTS.items():
            setattr(owner, name, replacement)
        _tracing.active, _tracing.keys = True, []
        try:
            yield
        finally:
            _tracing.active = was_active
            for (owner, name), original in before.items():
                if original is None:
                    delattr(owner, name)
                else:
                    setattr(owner, name, original)
