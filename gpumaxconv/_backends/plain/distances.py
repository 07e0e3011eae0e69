"""The passes of a distance transform in plain Python. See ../tables/distances.py.

The CPU's kernels compile the first two functions, so those only index their arguments.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._backends.tables.distances import BOWL, CONE, GROUP, MOST_TRIED, Lines
from gpumaxconv._core.config import current
from gpumaxconv._core.machine import free_memory
from gpumaxconv._core.types import Array

ENVELOPE_SECONDS, _SCAN_SECONDS, _SCIPY_SECONDS = 1e-6, 4e-8, 4e-8  # Per entry and pass.
_LINE_SECONDS = 4e-5
_LEAST_FOR_SCIPY = 1 << 17  # Entries. Fewer do not repay importing it.
_SCIPY_ENTRY_BYTES = 32  # For each axis.


def build_envelope(squares: Any, length: int, weight: float, vertices: Any, heights: Any, starts: Any) -> int:
    """Stack the parabolas that are lowest somewhere, with where each starts to be. Returns the top, or -1."""
    top = -1
    for x in range(length):
        height = squares[x]
        if height == math.inf:
            continue
        crossing = 0.0  # With the top parabola. Counted from x, it rounds alike in any part of a line.
        while top >= 0:
            gap = float(x - vertices[top])
            crossing = (height / 2 - heights[top] / 2) / (weight * gap) - gap / 2
            if crossing >= starts[top] - x:
                break
            top -= 1
        if top >= 0 and crossing >= length - 1 - x:
            continue
        top += 1
        vertices[top], heights[top] = x, height
        starts[top] = 0 if top == 0 else x + math.floor(crossing) + 1
    return top


def tried_reach(spread: float, length: int, weight: float) -> int:
    """Given the range of a line's costs. It is -1 if there are too many sources to try."""
    reach = math.sqrt(spread / weight) if spread < math.inf else math.inf
    if 2 * reach + GROUP < MOST_TRIED:
        return int(reach) + 1
    return length if length <= MOST_TRIED else -1


def _nearest_cones(costs: list[float], weight: float, positions: range, wins_ties: bool) -> list[int]:
    """For each of the positions, the best source among those up to it."""
    sources, source = [], positions[0]
    for x in positions:
        carried = costs[source] + weight * abs(x - source)
        if costs[x] < carried or (wins_ties and costs[x] == carried):
            source = x
        sources.append(source)
    return sources


def _finish(lines: Lines) -> None:
    if lines.scale > 0:
        np.sqrt(lines.squares, out=lines.squares)
        np.multiply(lines.squares, lines.scale, out=lines.squares)


def scan_lines(image: Array, lines: Lines) -> None:
    is_zero, positions = image.reshape(lines.shape) == 0, np.arange(lines.shape[1])[:, None]
    behind = positions - np.maximum.accumulate(np.where(is_zero, positions, -np.inf), axis=1)
    ahead = np.minimum.accumulate(np.where(is_zero, positions, np.inf)[:, ::-1], axis=1)[:, ::-1] - positions
    gaps = np.minimum(behind, ahead)
    lines.squares[...] = np.square(lines.spacing * gaps).reshape(-1)
    if lines.indices.size:
        nearest = np.where(behind <= ahead, positions - gaps, positions + gaps)
        lines.indices[0] = np.where(gaps < np.inf, nearest, -1).reshape(-1)
    _finish(lines)


def distances_of(gaps: Array, lines: Lines) -> Array:
    return lines.weight * (abs(gaps) if lines.form == CONE else np.square(lines.spacing * gaps))


def _best_sources(line: Array, lines: Lines) -> Array:
    length, positions = len(line), np.arange(len(line))
    reach = tried_reach(line.max() - line.min(), length, lines.weight) if lines.form == BOWL else -1
    if reach >= 0:
        sources = np.clip(
            (positions // GROUP * GROUP)[:, None] + np.arange(-reach, GROUP + reach), 0, length - 1
        )
    elif lines.form == CONE:
        behind = _nearest_cones(line.tolist(), lines.weight, range(length), wins_ties=False)
        ahead = _nearest_cones(line.tolist(), lines.weight, range(length)[::-1], wins_ties=True)
        sources = np.stack([behind, ahead[::-1]], axis=1)
    else:
        vertices, heights, starts = [0] * length, [0.0] * length, [0] * length
        curvature = lines.weight * lines.spacing * lines.spacing
        count = 1 + build_envelope(line.tolist(), length, curvature, vertices, heights, starts)
        return np.repeat(vertices[:count], np.diff([*starts[:count], length]))
    return sources[
        positions, (line[sources] + distances_of(positions[:, None] - sources, lines)).argmin(axis=1)
    ]


def envelope_lines(lines: Lines, room: int) -> None:
    outer, length, inner = lines.shape
    squares, indices = lines.squares.reshape(lines.shape), lines.indices.reshape(-1, *lines.shape)
    for row, column in np.ndindex(outer, inner):
        line, planes = squares[row, :, column], indices[: lines.plane + 1, row, :, column]
        if line.min() == math.inf:
            planes[...] = -1
            continue
        nearest = _best_sources(line, lines)
        line[...] = line[nearest] + distances_of(np.arange(length) - nearest, lines)
        planes[:-1] = planes[:-1, nearest]
        planes[-1:] = nearest
    _finish(lines)


def envelope_seconds(lines: Lines, room: int) -> float:
    return lines.squares.size * ENVELOPE_SECONDS + lines.total * _LINE_SECONDS


def _suits_scipy(passes: Sequence[Lines]) -> bool:
    """Only sums that are exact have the same bits whichever of two nearest zeros is taken."""
    size, budget = passes[0].squares.size, current().max_memory
    has_no_batch = math.prod(lines.shape[1] for lines in passes) == size
    is_exact = all(lines.has_exact_spacing for lines in passes)
    has_room = size * _SCIPY_ENTRY_BYTES * len(passes) < (budget or free_memory() // 2)
    return size >= _LEAST_FOR_SCIPY and has_no_batch and is_exact and not passes[0].indices.size and has_room


def seconds(image: Array, passes: Sequence[Lines], room: int) -> float:
    if _suits_scipy(passes):
        return image.size * len(passes) * _SCIPY_SECONDS
    return image.size * (_SCAN_SECONDS + (len(passes) - 1) * ENVELOPE_SECONDS)


def measure_distances(image: Array, passes: Sequence[Lines], room: int) -> None:
    if len(passes) > 1 and _suits_scipy(passes) and not image.all():
        from scipy.ndimage import distance_transform_edt

        shape, squares = [lines.shape[1] for lines in passes], passes[0].squares
        sampling = [lines.spacing for lines in passes]
        distance_transform_edt(image.reshape(shape) != 0, sampling, distances=squares.reshape(shape))
        squares *= passes[-1].scale
        return
    scan_lines(image, passes[0])
    for lines in passes[1:]:
        envelope_lines(lines, room)
