"""Pointers, comparisons, and integer operations without Python's rules for signs."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

I32, I64 = ir.IntType(32), ir.IntType(64)


def data_of(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """A pointer into an array. Indexing it skips the test for negative indices, so loops vectorise."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.gep(data_of(context, builder, args[0], array), [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), emit


@intrinsic
def record(_: Any, table: Any, index: Any) -> Any:
    """One record of an array, or of a pointer into one. Setting its fields writes to the table."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.gep(data_of(context, builder, args[0], table), [args[1]])

    return table.dtype(table, types.int64), emit


@intrinsic
def divide(_: Any, x: Any, y: Any) -> Any:
    """`divmod` for counts. Python's rules for signs would cost branches, and compile time."""
    result = types.UniTuple(types.int64, 2)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_tuple(builder, result, [builder.udiv(*args), builder.urem(*args)])

    return result(types.int64, types.int64), emit


@intrinsic
def parts(_: Any, count: Any, size: Any) -> Any:
    """How many parts of this size cover `count`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.udiv(builder.sub(builder.add(*args), I64(1)), args[1])

    return types.int64(types.int64, types.int64), emit


def is_float(vector: Any) -> bool:
    return not isinstance(getattr(vector.type, "element", vector.type), ir.IntType)


def comparison(symbol: str, signed: bool = True) -> Callable[..., Any]:
    def compare(builder: Any, x: Any, y: Any) -> Any:
        integers = builder.icmp_signed if signed else builder.icmp_unsigned
        return (builder.fcmp_ordered if is_float(x) else integers)(symbol, x, y)

    return compare


def choice(symbol: str, signed: bool = True) -> Callable[..., Any]:
    # Compare-and-select becomes one max or min instruction, and needs no fast-math flag.
    return lambda builder, x, y: builder.select(comparison(symbol, signed)(builder, x, y), x, y)


def _chooser(symbol: str) -> Any:
    @intrinsic
    def choose(context: Any, x: Any, y: Any) -> Any:
        kind = context.unify_types(types.unliteral(x), types.unliteral(y))
        return kind(kind, kind), lambda _, builder, signature, args: choice(symbol)(builder, args[1], args[0])

    return choose


# `max` and `min` of two signed numbers. Numba's own are compiled anew for each pair of argument types.
larger, smaller = _chooser(">"), _chooser("<")


def _reinterpreter(source: Any, target: Any) -> Any:
    @intrinsic
    def reinterpret(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), emit

    return reinterpret


bits_of, float_of = _reinterpreter(types.float64, types.int64), _reinterpreter(types.int64, types.float64)


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        cgutils.raw_memcpy(builder, args[0], args[1], args[2], target.dtype.bitwidth // 8)

    return types.void(target, source, types.int64), emit


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start fetching a cache line. Any address is safe."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch")
        builder.call(function, [builder.bitcast(args[0], cgutils.voidptr_t), I32(0), I32(3), I32(1)])

    return types.void(pointer), emit


def _bit_counter(operation: Callable[..., Any]) -> Any:
    @intrinsic
    def count(_: Any, bits: Any) -> Any:
        return types.int64(types.int64), lambda context, builder, signature, args: operation(builder, args[0])

    return count


lowest_bit = _bit_counter(lambda builder, bits: builder.cttz(bits, cgutils.false_bit))
count_bits = _bit_counter(lambda builder, bits: builder.ctpop(bits))
