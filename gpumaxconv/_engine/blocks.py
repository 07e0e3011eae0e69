"""Convolution in blocks. The results of pairs of blocks overlap, and a `Combination` merges them."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import namespace, reduce, to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame, Piece, box_shape, boxes, relative_to
from gpumaxconv._core.logarithms import add_logs, cutoff
from gpumaxconv._core.problem import Call, Objective, Problem, Result, blank_result
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.fitting import LAST_RESORT_CUT, fit_block


class Combination(NamedTuple):
    absorb: Callable[[Result, Result], None]  # The second result into the first.
    # What a pair must reach, given the call and the least of its outputs' values so far.
    least_that_counts: Callable[[Call, Any], Any]
    counts_ties: Callable[[Objective], bool]


MAXIMUM = Combination(Result.absorb, lambda _, worst: worst, lambda objective: objective.indices)

SUM = Combination(
    lambda total, part: add_logs(total.values, part.values),
    lambda call, worst: worst - cutoff(min(call.a.size, call.b.size)),
    lambda _: False,
)


class Blocks(NamedTuple):
    """The smaller operand is cut into `weights`. The other is read as far as each pair of boxes needs."""

    outputs: Shape
    weights: Shape
    cuts_b: bool
    largest: Frame


def _largest_frame(frame: Frame, outputs: Shape, weights: Shape, cuts_b: bool) -> Frame:
    signal_shape = frame.a_shape if cuts_b else frame.b_shape
    axes = list(zip(outputs, weights, signal_shape, frame.batch, strict=True))
    cut = tuple(min(width, count) if batch else width for count, width, _, batch in axes)
    read = tuple(min(length, count if batch else count + width - 1) for count, width, length, batch in axes)
    a_shape, b_shape = (read, cut) if cuts_b else (cut, read)
    return frame._replace(a_shape=a_shape, b_shape=b_shape, start=(0,) * len(axes), shape=outputs)


def choose_blocks(frame: Frame, needed: Callable[[Frame], int], allowed: int) -> Blocks:
    """The fitter sees the weights' axes and then the outputs'. Its smallest block may still be too large."""
    cuts_b = math.prod(frame.item.b_shape) <= math.prod(frame.item.a_shape)
    rank = len(frame.shape)

    def blocks_of(block: Shape) -> Blocks:
        weights, outputs = block[:rank], block[rank:]
        return Blocks(outputs, weights, cuts_b, _largest_frame(frame, outputs, weights, cuts_b))

    both = *(frame.b_shape if cuts_b else frame.a_shape), *frame.shape
    weights_batch_axes = [axis for axis in range(rank) if frame.batch[axis]]
    return blocks_of(
        fit_block(
            both, lambda block: needed(blocks_of(block).largest), allowed, weights_batch_axes, LAST_RESORT_CUT
        )
    )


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
        xp.where(pair(operand, other_top, objective.plus) >= floor, operand, problem.nothing)
        for operand, other_top in ((a, b_top), (b, a_top))
    )
    return problem._replace(a=a, b=b)


def solve_box(
    call: Call, blocks: Blocks, out_box: Box, solve: Callable[[Piece, Any], Result], combination: Combination
) -> Result:
    """The encoded result of one box of outputs: promising pieces first, and hopeless ones never.

    `solve` is told what a pair must reach to count, or None.
    """
    cuts = boxes(call.frame.b_shape if blocks.cuts_b else call.frame.a_shape, blocks.weights)
    pieces = pieces_of(call.frame, out_box, ((None, cut) if blocks.cuts_b else (cut, None) for cut in cuts))
    if len(pieces) == 1:
        return solve(pieces[0], None)
    ranked = sorted(((_bound(call, piece), piece) for piece in pieces), key=lambda pair: -pair[0])
    # A leader with few pairs at some of its outputs would leave the floor low for all the rest.
    most = max(piece.frame.pairs for piece in pieces)
    _, leader = ranked.pop(next(k for k, (_, piece) in enumerate(ranked) if piece.frame.pairs == most))
    total = solve(leader, None)
    if leader.out_box != out_box:
        first = total
        total = blank_result(namespace(first.values), box_shape(out_box), first.values.dtype, call.objective)
        total.view(relative_to(leader.out_box, out_box)).assign(first)
        del first
    for bound, piece in ranked:
        reached = total.view(relative_to(piece.out_box, out_box))
        floor = combination.least_that_counts(call, reduce("min", reached.values).item())
        if bound > floor or (bound == floor and combination.counts_ties(call.objective)):
            combination.absorb(reached, solve(piece, floor))
    return total
