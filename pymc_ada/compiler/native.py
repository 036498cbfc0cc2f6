"""The few machine-level operations that numba does not expose."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

# No fastmath: NaN and infinities must survive. The NumPy error model drops the
# zero-division branches that would stop LLVM from vectorising.
# Kernels allocate nothing, and without numba's runtime they count no references either.
OPTIONS = {"error_model": "numpy", "_nrt": False}
jit: Callable[..., Any] = njit(nogil=True, **OPTIONS)
inlined: Callable[..., Any] = njit(forceinline=True, **OPTIONS)
jit_or_python: Callable[..., Any] = register_jitable(**OPTIONS)

_DOUBLE = ir.DoubleType()
_WORD = ir.IntType(64)


def _multiply_add(builder: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
    return builder.call(function, operands)


@intrinsic
def to_bits(_: Any, value: Any) -> Any:
    return types.uint64(types.float64), lambda _c, builder, _s, a: builder.bitcast(a[0], _WORD)


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    return types.float64(types.uint64), lambda _c, builder, _s, a: builder.bitcast(a[0], _DOUBLE)


@intrinsic
def select(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A conditional without a branch."""
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda _c, builder, _s, args: builder.select(*args)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda _c, builder, _s, args: _multiply_add(builder, *args)


@intrinsic
def add_in_any_order(_: Any, total: Any, term: Any) -> Any:
    """Lets LLVM vectorise a sum. Unlike fastmath, it assumes nothing about NaN."""
    signature = types.float64(types.float64, types.float64)
    return signature, lambda _c, builder, _s, args: builder.fadd(*args, flags=("reassoc",))


@intrinsic
def running_maximum_of_eight(_: Any, values: Any, start: Any, floor: Any) -> Any:
    """Take a running maximum of eight uint32 values in place, and return the last of them."""
    vector = ir.VectorType(ir.IntType(32), 8)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        def shuffled(source: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(source, source, ir.Constant(vector, lanes))

        data = context.make_array(values)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        block = builder.load(place, align=4)
        for lanes in ([0, 0, 2, 2, 4, 4, 6, 6], [0, 1, 1, 1, 4, 5, 5, 5], [0, 1, 2, 3, 3, 3, 3, 3]):
            block = larger(block, shuffled(block, lanes))
        first, last = (ir.Constant(ir.IntType(32), lane) for lane in (0, 7))
        floors = shuffled(builder.insert_element(block, args[2], first), [0] * 8)
        builder.store(larger(block, floors), place, align=4)
        return larger(builder.extract_element(block, last), args[2])

    return types.uint32(values, types.int64, types.uint32), generate


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Estrin's scheme, lowest power first: a shorter dependency chain than Horner's."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        power, terms = args[0], cgutils.unpack_tuple(builder, args[1])
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2])
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [_multiply_add(builder, high, power, low) for low, high in pairs] + unpaired
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate


@intrinsic(prefer_literal=True)
def stack_array(_: Any, size: Any) -> Any:
    """Scratch space that LLVM knows to overlap nothing, so loops over it always vectorise."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        with builder.goto_entry_block():
            space = builder.alloca(_DOUBLE, size=size.literal_value)
            space.align = 64
        return space

    return types.CPointer(types.float64)(size), generate


@intrinsic
def _call_address(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]))
        ]
        function = ir.FunctionType(_DOUBLE, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.float64(types.int64, arguments), generate


def invoke(function: Any, arguments: tuple[Any, ...]) -> float:
    """Call a Python function or, from compiled code, the address of a C function.

    One loop can thus be compiled once for all models, and still run uncompiled
    when a model cannot be translated.
    """
    return function(*arguments)


@overload(invoke, jit_options=OPTIONS)
def _invoke_compiled(function, arguments):  # type: ignore[no-untyped-def]
    return lambda function, arguments: _call_address(function, arguments)
