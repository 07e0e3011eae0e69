"""The inner loops of the direct method."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpumaxconv._backends.cpu.llvm.scalars import I64, choice, comparison
from gpumaxconv._backends.cpu.llvm.tiles import row_address, rows_of, semiring_product, splat
from gpumaxconv._backends.cpu.primitives import ROWS, WINDOW_PITCH_BYTES


def _absorber(depth: int, lines: range | None = None) -> Any:
    """The loop over `depth` rows of weights at once.

    Weight row r meets tile row t in window row r + t, so one load serves up to `depth` pairs of
    vectors. Most loads straddle two cache lines, and one per pair holds the loop below the ceiling.
    If only some `lines` of the window are named, the tile must not be folded.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tile, plus, weights, weight_pitch, window, pitch, count = args
        kind = signature.args[0]
        best = [
            cgutils.alloca_once_value(builder, row) for row in rows_of(context, builder, tile, kind, kind)
        ]

        def step(adds: bool, column: Any, pitch: Any) -> None:
            offsets = [builder.add(column, builder.mul(weight_pitch, I64(r))) for r in range(depth)]
            scalars = [splat(builder, builder.load(builder.gep(weights, [x])), kind.lanes) for x in offsets]
            for line in lines or range(ROWS + depth - 1):
                offset = builder.add(column, builder.mul(pitch, I64(line)))
                loaded = builder.load(row_address(builder, window, offset, tile.type.element), align=1)
                for r in range(max(0, line - ROWS + 1), min(depth, line + 1)):
                    pairs = semiring_product(builder, adds, scalars[r], loaded)
                    builder.store(choice(">")(builder, builder.load(best[line - r]), pairs), best[line - r])

        def loops(pitch: Any) -> None:
            with builder.if_else(plus) as branches:
                for branch, adds in zip(branches, (True, False), strict=True):
                    with branch, cgutils.for_range(builder, count) as loop:
                        step(adds, loop.index, pitch)

        # The pitch is one of two constants. Folding it in spares the additions that steal vector slots.
        pitches = I64(kind.lanes), I64(8 * WINDOW_PITCH_BYTES // kind.dtype.bitwidth)
        if depth == 1:
            loops(pitch)
        elif lines:
            loops(pitches[1])
        else:
            with builder.if_else(builder.icmp_signed("==", pitch, pitches[0])) as branches:
                for branch, constant in zip(branches, pitches, strict=True):
                    with branch:
                        loops(constant)
        return cgutils.pack_array(builder, [builder.load(row) for row in best])

    @intrinsic
    def absorb(_: Any, tile: Any, plus: Any, weights: Any, gap: Any, window: Any, pitch: Any, n: Any) -> Any:
        return tile(tile, types.boolean, weights, types.int64, window, types.int64, types.int64), emit

    return absorb


absorb_row, absorb_four_rows, absorb_eight_rows = _absorber(1), _absorber(4), _absorber(8)
# Eight rows at the top and at the bottom of the signal, where seven lines of the window are padding.
absorb_top_rows, absorb_bottom_rows = _absorber(8, range(7, 15)), _absorber(8, range(8))


@intrinsic
def rank_winners(
    _: Any,
    ranks: Any,
    best: Any,
    plus: Any,
    weights: Any,
    window: Any,
    pitch: Any,
    n: Any,
    rank: Any,
    step: Any,
) -> Any:
    """Where a pair equals `best`, lower `ranks` to its weight's. Weights count from `rank` by `step`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        before, targets, plus, weights, window, pitch, count, first, step = args
        lowest = [
            cgutils.alloca_once_value(builder, row) for row in rows_of(context, builder, before, ranks, ranks)
        ]
        with builder.if_else(plus) as branches:
            for branch, adds in zip(branches, (True, False), strict=True):
                with branch, cgutils.for_range(builder, count) as loop:
                    weight = splat(builder, builder.load(builder.gep(weights, [loop.index])), ranks.lanes)
                    number = builder.add(first, builder.mul(loop.index, step))
                    weight_rank = splat(
                        builder, context.cast(builder, number, types.int64, ranks.dtype), ranks.lanes
                    )
                    for row, target in enumerate(rows_of(context, builder, targets, best, best)):
                        offset = builder.add(loop.index, builder.mul(pitch, I64(row)))
                        loaded = builder.load(row_address(builder, window, offset, target.type), align=1)
                        wins = comparison("==")(
                            builder, semiring_product(builder, adds, weight, loaded), target
                        )
                        so_far = builder.load(lowest[row])
                        builder.store(
                            builder.select(wins, choice("<")(builder, so_far, weight_rank), so_far),
                            lowest[row],
                        )
        return cgutils.pack_array(builder, [builder.load(row) for row in lowest])

    return ranks(ranks, best, types.boolean, weights, window, *[types.int64] * 4), emit
