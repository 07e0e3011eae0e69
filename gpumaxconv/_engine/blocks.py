"""Max-convolution in blocks. The results of pairs of blocks overlap, and combine by max, exactly."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import namespace, reduce, to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame, Piece, box_shape, boxes, relative_to
from gpumaxconv._core.problem import Call, Objective, Problem, Result, blank_result
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.memory import too_little

_SMALLEST_BLOCK = 16
_ROW_ENTRIES = 32  # Starting a row costs as much as this many entries in it.
_WORTHWHILE_CUT = 0.85  # A block that keeps more of its size when it is halved is nearly all halo.


class Blocks(NamedTuple):
    """The smaller operand is cut into `weights`. The other is read as far as each pair of boxes needs."""

    outputs: Shape
    weights: Shape
    cuts_b: bool
    largest: Frame


def _largest_frame(frame: Frame, outputs: list[int], weights: list[int], cuts_b: bool) -> Frame:
    signal_shape = frame.a_shape if cuts_b else frame.b_shape
    axes = list(zip(outputs, weights, signal_shape, frame.batch, strict=True))
    cut = tuple(min(w, o) if batch else w for o, w, _, batch in axes)
    read = tuple(min(n, o if batch else o + w - 1) for o, w, n, batch in axes)
    a_shape, b_shape = (read, cut) if cuts_b else (cut, read)
    return frame._replace(a_shape=a_shape, b_shape=b_shape, start=(0,) * len(axes), shape=tuple(outputs))


def fit_block(shape: Shape, needed: Callable[[Shape], int], allowed: int) -> Shape:
    """Halve where that adds the least work, until a block fits or halving no longer helps."""

    def halved(block: Shape, axis: int) -> Shape:
        return (*block[:axis], -(-block[axis] // 2), *block[axis + 1 :])

    def work(block: Shape) -> float:
        count = math.prod(-(-length // side) for length, side in zip(shape, block, strict=True))
        return count * needed(block) * (1 + _ROW_ENTRIES / block[-1])

    block = shape
    while (size := needed(block)) > allowed:
        options = [halved(block, axis) for axis, side in enumerate(block) if side > 1]
        worthwhile = [option for option in options if needed(option) <= _WORTHWHILE_CUT * size]
        if not worthwhile:
            break
        block = min(worthwhile, key=work)
    return block


def choose_blocks(frame: Frame, needed: Callable[[Frame], int], allowed: int) -> Blocks:
    """Halve the batch, and then the longest side, until a block fits."""
    cuts_b = math.prod(frame.item.b_shape) <= math.prod(frame.item.a_shape)
    outputs, weights = list(frame.shape), list(frame.b_shape if cuts_b else frame.a_shape)
    last = len(outputs) - 1
    while (size := needed(largest := _largest_frame(frame, outputs, weights, cuts_b))) > allowed:
        sides = [(math.inf, outputs, k) for k, batch in enumerate(frame.batch) if batch and outputs[k] > 1]
        for shape in outputs, weights:
            if math.prod(shape[k] for k in frame.convolved_axes) > _SMALLEST_BLOCK:
                for k in frame.convolved_axes:
                    if shape[k] > 1:
                        # Rows may be twice as long as the other sides, which keeps reads sequential.
                        sides.append((shape[k] / 2 if k == last else shape[k], shape, k))
        if not sides:
            raise too_little(size, allowed)
        _, shape, axis = max(sides, key=lambda side: side[0])
        shape[axis] = -(-shape[axis] // 2)
    return Blocks(tuple(outputs), tuple(weights), cuts_b, largest)


def piece_count(frame: Frame, blocks: Blocks) -> float:
    """About how many pairs of a box of outputs and a block of weights meet."""
    weights, signal = (frame.b_shape, frame.a_shape) if blocks.cuts_b else (frame.a_shape, frame.b_shape)
    count = 1.0
    for axis, (outputs, cut) in enumerate(zip(blocks.outputs, blocks.weights, strict=True)):
        reached = min(frame.shape[axis], signal[axis] + cut - 1)
        cuts = 1 if frame.batch[axis] else math.ceil(weights[axis] / cut)
        count *= cuts * math.ceil((frame.shape[axis] if frame.batch[axis] else reached) / outputs)
    return count


def pieces_of(
    frame: Frame, out_box: Box, boxes_to_pair: Iterable[tuple[Box | None, Box | None]]
) -> list[Piece]:
    return [piece for a_box, b_box in boxes_to_pair if (piece := frame.piece(out_box, a_box, b_box))]


def merge(best: Result | None, out_box: Box, part: Result, part_box: Box, objective: Objective) -> Result:
    """Absorb a piece's encoded result into that of the box around it, which starts as None."""
    if best is None:
        if part_box == out_box:
            return part
        best = blank_result(namespace(part.values), box_shape(out_box), part.values.dtype, objective)
    best.view(relative_to(part_box, out_box)).absorb(part)
    return best


def _bound(call: Call, piece: Piece) -> Any:
    """No pair of the piece beats this encoded value."""

    def top(block: Array, operand: int) -> Array:
        best = to_host(reduce("min" if call.encoding.negated else "max", block))
        return call.encoding.encode(np.array([best]), operand)

    return pair(top(call.a[piece.a_box], 0), top(call.b[piece.b_box], 1), call.objective.plus).item()


def without_hopeless_entries(problem: Problem, floor: Any) -> Problem:
    """Drop the entries that fall short of the floor even with the other operand's best."""
    xp, (a, b, _, objective) = namespace(problem.a), problem
    a_top, b_top = reduce("max", a), reduce("max", b)
    a, b = (
        xp.where(pair(own, top, objective.plus) >= floor, own, problem.nothing)
        for own, top in ((a, b_top), (b, a_top))
    )
    return problem._replace(a=a, b=b)


def solve_box(call: Call, blocks: Blocks, out_box: Box, solve: Callable[[Piece, Any], Result]) -> Result:
    """The encoded result of one box of outputs: promising pieces first, and hopeless ones never.

    `solve` is told the least value so far among a piece's outputs, or None.
    """
    cuts = boxes(call.frame.b_shape if blocks.cuts_b else call.frame.a_shape, blocks.weights)
    pieces = pieces_of(call.frame, out_box, ((None, cut) if blocks.cuts_b else (cut, None) for cut in cuts))
    if len(pieces) == 1:
        return solve(pieces[0], None)
    ranked = sorted(((_bound(call, piece), piece) for piece in pieces), key=lambda pair: -pair[0])
    # A leader with few pairs at some of its outputs would leave the floor low for all the rest.
    most = max(piece.frame.pairs for piece in pieces)
    _, leader = ranked.pop(next(k for k, (_, piece) in enumerate(ranked) if piece.frame.pairs == most))
    best = merge(None, out_box, solve(leader, None), leader.out_box, call.objective)
    for bound, piece in ranked:
        worst = reduce("min", best.values[relative_to(piece.out_box, out_box)]).item()
        if bound > worst or (bound == worst and call.objective.indices):
            best = merge(best, out_box, solve(piece, worst), piece.out_box, call.objective)
    return best
