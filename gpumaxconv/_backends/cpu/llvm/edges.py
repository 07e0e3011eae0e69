"""Loads and stores of tiles that reach past the end of a row."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpumaxconv._backends.cpu.llvm.scalars import I32, I64
from gpumaxconv._backends.cpu.llvm.tiles import row_address, rows_of, splat
from gpumaxconv._backends.cpu.primitives import ROWS


def _masks(builder: Any, lanes: int, first: Any, stop: Any) -> list[Any]:
    """Per row of a tile, its lanes from `first` to `stop`, which lie within the tile."""
    low, high = (splat(builder, builder.trunc(end, I32), lanes) for end in (first, stop))
    numbers = [low.type(list(range(row * lanes, (row + 1) * lanes))) for row in range(ROWS)]
    return [
        builder.and_(builder.icmp_signed(">=", n, low), builder.icmp_signed("<", n, high)) for n in numbers
    ]


def _masked(builder: Any, operation: str, tile: Any, result: Any, arguments: list[Any]) -> Any:
    kind = f"{'f' if isinstance(tile.dtype, types.Float) else 'i'}{tile.dtype.bitwidth}"
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{operation}.v{tile.lanes}{kind}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def load_within(_: Any, blank: Any, pointer: Any, first: Any, stop: Any) -> Any:
    """The tile `blank`, with consecutive values in its lanes `first` to `stop`. No others are read."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rows = rows_of(context, builder, args[0], blank, blank)
        for row, mask in enumerate(_masks(builder, blank.lanes, args[2], args[3])):
            address = row_address(builder, args[1], I64(row * blank.lanes), rows[row].type)
            rows[row] = _masked(builder, "load", blank, rows[row].type, [address, I32(1), mask, rows[row]])
        return cgutils.pack_array(builder, rows)

    return blank(blank, pointer, types.int64, types.int64), emit


@intrinsic
def store_first(_: Any, pointer: Any, tile: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        rows = rows_of(context, builder, args[1], tile, tile)
        for row, mask in enumerate(_masks(builder, tile.lanes, I64(0), args[2])):
            address = row_address(builder, args[0], I64(row * tile.lanes), rows[row].type)
            _masked(builder, "store", tile, ir.VoidType(), [rows[row], address, I32(1), mask])

    return types.void(pointer, tile, types.int64), emit
