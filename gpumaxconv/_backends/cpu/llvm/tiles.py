"""Tiles: eight SIMD vectors that a kernel holds in registers and treats as one value.

A *part* is as many rows of a tile of 64 as fill eight registers with float64, which leaves room to work.
Tiles take the arithmetic and comparison operators, with each other or with scalars.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpumaxconv._backends.cpu.llvm.scalars import I32, I64, choice, comparison, data_of, is_float
from gpumaxconv._backends.cpu.primitives import LANES, PART_ROWS, REGISTER_BYTES, ROWS
from gpumaxconv._backends.tables import sums
from gpumaxconv._backends.tables.pyramid import RUN


class Tile(types.Type):
    def __init__(self, dtype: Any, lanes: int, rows: int = ROWS) -> None:
        self.dtype, self.lanes, self.rows = dtype, lanes, rows
        super().__init__(f"Tile({dtype}, {lanes}, {rows})")

    def of(self, dtype: Any) -> "Tile":
        return Tile(dtype, self.lanes, self.rows)


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        row = ir.VectorType(manager.lookup(tile.dtype).get_value_type(), tile.lanes)
        super().__init__(manager, tile, ir.ArrayType(row, tile.rows))


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, lanes)(None), scalar, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, lanes)(None))


def rows_of(context: Any, builder: Any, value: Any, kind: Any, tile: Tile) -> list[Any]:
    """The rows of a tile, or of a scalar spread over one like `tile`."""
    if isinstance(kind, Tile):
        return [builder.extract_value(value, row) for row in range(kind.rows)]
    return [splat(builder, context.cast(builder, value, kind, tile.dtype), tile.lanes)] * tile.rows


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, "f" + name if is_float(x) else name)(x, y)


def semiring_product(builder: Any, plus: bool, x: Any, y: Any) -> Any:
    result = _arithmetic("add" if plus else "mul")(builder, x, y)
    if not plus or is_float(x):
        return result
    nothing = x.type([-(1 << 63)] * x.type.count)
    for operand in x, y:
        result = builder.select(builder.icmp_signed("==", operand, nothing), nothing, result)
    return result


def _first_tile(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Tile)), None)


def _define(
    function: Any, operation: Callable[..., Any], gives_mask: bool = False, unsigned: Any = None
) -> None:
    """Make a function of two arguments act lane by lane."""

    @type_callable(function)
    def typing(_: Any) -> Any:
        def typer(x: Any, y: Any) -> Any:
            tile = _first_tile(x, y)
            return tile.of(types.boolean) if tile and gives_mask else tile

        return typer

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tile = _first_tile(*signature.args)
        x, y = (rows_of(context, builder, *pair, tile) for pair in zip(args, signature.args, strict=True))
        lane_operation = operation if getattr(tile.dtype, "signed", True) else unsigned or operation
        return cgutils.pack_array(
            builder, [lane_operation(builder, *pair) for pair in zip(x, y, strict=True)]
        )

    for kinds in (Tile, Tile), (Tile, types.Number), (types.Number, Tile):
        lower_builtin(function, *kinds)(emit)


def maximum(x: Any, y: Any) -> Any:
    raise TypeError("only kernels can call this")


def minimum(x: Any, y: Any) -> Any:
    raise TypeError("only kernels can call this")


_define(maximum, choice(">"), unsigned=choice(">", signed=False))
_define(minimum, choice("<"), unsigned=choice("<", signed=False))
for _name in "add", "sub", "mul":
    _define(getattr(operator, _name), _arithmetic(_name))
for _name in "and_", "or_":
    _define(getattr(operator, _name), _arithmetic(_name))
_define(operator.rshift, _arithmetic("ashr"))
for _name, _symbol in ("gt", ">"), ("ge", ">="), ("lt", "<"), ("eq", "=="):
    _define(getattr(operator, _name), comparison(_symbol), gives_mask=True)


def map_rows(tile: Tile, result: Any, operation: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rows = rows_of(context, builder, args[0], tile, tile)
        return cgutils.pack_array(builder, [operation(builder, row) for row in rows])

    return result(tile), emit


def row_address(builder: Any, data: Any, offset: Any, row_type: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), row_type.as_pointer())


def _run_addresses(context: Any, builder: Any, kinds: Any, args: Any, tile: Tile) -> list[list[Any]]:
    """For each row, where its runs of consecutive values start.

    `args` are an array, an offset, and either the distance between rows or a table of each lane's offset.
    """
    data = builder.gep(data_of(context, builder, args[0], kinds[0]), [args[1]])
    if isinstance(kinds[2], types.Integer):
        run = tile.lanes
        rows = [[builder.mul(args[2], I64(row))] for row in range(tile.rows)]
    else:
        run, table = RUN, data_of(context, builder, args[2], kinds[2])
        starts = [range(row * LANES, (row + 1) * LANES, RUN) for row in range(tile.rows)]
        rows = [[builder.load(builder.gep(table, [I64(lane)])) for lane in row] for row in starts]
    run_type = ir.VectorType(context.get_value_type(tile.dtype), run)
    return [[row_address(builder, data, offset, run_type) for offset in row] for row in rows]


def _lanes_from(first: int, count: int) -> Any:
    return ir.VectorType(I32, count)(list(range(first, first + count)))


def _load_runs(builder: Any, addresses: list[Any]) -> Any:
    runs = [builder.load(address, align=1) for address in addresses]
    return runs[0] if len(runs) == 1 else builder.shuffle_vector(*runs, _lanes_from(0, LANES))


def _loader(tile: Tile, array: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _run_addresses(context, builder, signature.args[-3:], args[-3:], tile)
        return cgutils.pack_array(builder, [_load_runs(builder, row) for row in addresses])

    return tile(array, types.int64, rows), emit


@intrinsic
def load(_: Any, array: Any, offset: Any, rows: Any) -> Any:
    """64 values. `rows` is the distance between rows, or 64 offsets, which are consecutive in each RUN."""
    return _loader(Tile(array.dtype, LANES), array, rows)


@intrinsic
def load_part(_: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Like `load`, but of PART values."""
    return _loader(Tile(array.dtype, LANES, PART_ROWS), array, rows)


@intrinsic
def load_run(_: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Like `load`, but of a run of the sums' outputs."""
    return _loader(Tile(array.dtype, LANES, sums.RUN // LANES), array, rows)


@intrinsic
def load_row(_: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Like `load`, but of one row."""
    return _loader(Tile(array.dtype, LANES, 1), array, rows)


@intrinsic
def filled_like(_: Any, model: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, rows_of(context, builder, args[1], value, model))

    return model(model, value), emit


@intrinsic
def register_lanes(_: Any, array: Any) -> Any:
    """How many of its values fill a register. As a constant, it costs no register to address a row."""
    return types.int64(array), lambda *_: I64(8 * REGISTER_BYTES // array.dtype.bitwidth)


@intrinsic
def load_registers(_: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Like `load`, but each row fills exactly one of this CPU's registers."""
    return _loader(Tile(array.dtype, 8 * REGISTER_BYTES // array.dtype.bitwidth), array, rows)


@intrinsic
def load_like(_: Any, model: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Like `load`, but with as many lanes as the tile `model`."""
    tile = Tile(array.dtype, model.lanes)
    return tile(model, array, types.int64, rows), _loader(tile, array, rows)[1]


@intrinsic
def store(_: Any, array: Any, offset: Any, rows: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for number, addresses in enumerate(_run_addresses(context, builder, signature.args, args, tile)):
            row, run = builder.extract_value(args[3], number), tile.lanes // len(addresses)
            for place, address in enumerate(addresses):
                values = builder.shuffle_vector(row, row, _lanes_from(place * run, run))
                builder.store(values, address, align=1)

    return types.void(array, types.int64, rows, tile), emit


def _lane_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    data = data_of(context, builder, args[0], signature.args[0])
    return [builder.gep(data, [offset]) for offset in cgutils.unpack_tuple(builder, args[1])]


@intrinsic
def gather(_: Any, array: Any, offsets: Any) -> Any:
    """One row, with a lane for each of a tuple of offsets."""
    tile = Tile(array.dtype, offsets.count, 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = context.get_value_type(tile).element(None)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, args)):
            row = builder.insert_element(row, builder.load(address), I32(lane))
        return cgutils.pack_array(builder, [row])

    return tile(array, offsets), emit


@intrinsic
def scatter(_: Any, array: Any, offsets: Any, tile: Any) -> Any:
    """The reverse of `gather`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        row = builder.extract_value(args[2], 0)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, args)):
            builder.store(builder.extract_element(row, I32(lane)), address)

    return types.void(array, offsets, tile), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    tile = Tile(value, LANES)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, rows_of(context, builder, args[0], value, tile))

    return tile(value), emit


@intrinsic
def reverse(_: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        order = ir.VectorType(I32, LANES)(list(range(LANES))[::-1])
        rows = rows_of(context, builder, args[0], tile, tile)[::-1]
        return cgutils.pack_array(builder, [builder.shuffle_vector(row, row, order) for row in rows])

    return tile(tile), emit


@intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    tile = _first_tile(x, y)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (rows_of(context, builder, *pair, tile) for pair in zip(args, signature.args, strict=True))
        return cgutils.pack_array(builder, [builder.select(*row) for row in zip(*operands, strict=True)])

    return tile(mask, x, y), emit


@intrinsic
def combine(_: Any, plus: Any, x: Any, y: Any) -> Any:
    """The semiring's product of a tile or scalar `x` with the tile `y`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        left, right = rows_of(context, builder, args[1], x, y), rows_of(context, builder, args[2], y, y)
        result = cgutils.alloca_once(builder, args[2].type)
        with builder.if_else(args[0]) as branches:
            for branch, adds in zip(branches, (True, False), strict=True):
                with branch:
                    rows = [semiring_product(builder, adds, *pair) for pair in zip(left, right, strict=True)]
                    builder.store(cgutils.pack_array(builder, rows), result)
        return builder.load(result)

    return y(types.boolean, x, y), emit


def _reducer(operation: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, tile: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            rows = rows_of(context, builder, args[0], tile, tile)
            while len(rows) > 1:
                rows = [operation(builder, *pair) for pair in zip(rows[::2], rows[1::2], strict=True)]
            row = rows[0]
            for bit in reversed(range(tile.lanes.bit_length() - 1)):
                partners = ir.VectorType(I32, tile.lanes)([lane ^ (1 << bit) for lane in range(tile.lanes)])
                row = operation(builder, row, builder.shuffle_vector(row, row, partners))
            return builder.extract_element(row, I32(0))

        return tile.dtype(tile), emit

    return reduce


greatest, least, total = _reducer(choice(">")), _reducer(choice("<")), _reducer(_arithmetic("add"))


@intrinsic
def to_bits(_: Any, mask: Any) -> Any:
    """Bit i of the int64 is lane i of the mask."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        # Row by row: packing them into one vector takes fewer instructions, but a branch waits longer for it.
        rows = rows_of(context, builder, args[0], mask, mask)
        result = I64(0)
        for number, row in enumerate(rows):
            bits = builder.zext(builder.bitcast(row, ir.IntType(row.type.count)), I64)
            result = builder.or_(result, builder.shl(bits, I64(number * row.type.count)))
        return result

    return types.int64(mask), emit


@intrinsic
def any_nan(_: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rows = rows_of(context, builder, args[0], tile, tile)
        if not is_float(rows[0]):
            return cgutils.false_bit
        masks = [builder.fcmp_unordered("uno", *pair) for pair in zip(rows[::2], rows[1::2], strict=True)]
        bits = builder.bitcast(functools.reduce(builder.or_, masks), ir.IntType(tile.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(tile), emit


@intrinsic
def absolute(_: Any, tile: Any) -> Any:
    def operation(builder: Any, row: Any) -> Any:
        if not is_float(row):
            return choice(">")(builder, row, builder.sub(row.type(None), row))
        name = f"llvm.fabs.v{tile.lanes}f{tile.dtype.bitwidth}"
        signature = ir.FunctionType(row.type, [row.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [row])

    return map_rows(tile, tile, operation)


@intrinsic
def to_float64(_: Any, tile: Any) -> Any:
    def operation(builder: Any, row: Any) -> Any:
        convert = builder.fpext if is_float(row) else builder.sitofp
        return convert(row, ir.VectorType(ir.DoubleType(), tile.lanes))

    return map_rows(tile, tile.of(types.float64), operation)


@intrinsic
def to_int64(_: Any, tile: Any) -> Any:
    """For whole numbers within int32, which is all that AVX2 converts."""

    def operation(builder: Any, row: Any) -> Any:
        if not is_float(row):
            return row
        return builder.sext(
            builder.fptosi(row, ir.VectorType(I32, tile.lanes)), ir.VectorType(I64, tile.lanes)
        )

    return map_rows(tile, tile.of(types.int64), operation)
