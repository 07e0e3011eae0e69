"""The passes of a distance transform on the GPU. See ../tables/distances.py and envelopes.cu."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.plain import distances as plain
from gpumaxconv._backends.tables.distances import SCRATCH_BYTES, Lines
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.types import Array

FILLED = 32  # Entries, by each thread.
LEAST_BAND, LONGEST_BAND = 32, 256  # Tests lower them.
LONGEST_WHOLE_LINE = 1 << 16  # One thread would hold the device too long, and is no quicker than the host.
_LONGEST_EXACT_LINE, _MOST_UNITS = (1 << 16) - 2, (1 << 32) - 2  # What the fields of `Exact` hold.
_MOST_ENTRIES = 1 << 24  # In a launch, unless one line has more.
_ZEROS_BYTES, _TREE_BYTES = 8, 8  # For each band.


class _Bands(NamedTuple):
    number: int
    length: int


class _Group(NamedTuple):
    """The lines of one launch."""

    first: int
    size: int
    argument: Array


def _group_size(lines: Lines, line_bytes: int, room: int) -> int:
    most = max(1, min(room // line_bytes, _MOST_ENTRIES // lines.shape[1]))
    return -(-lines.total // -(-lines.total // most))


def _groups(lines: Lines, size: int, bands: _Bands) -> Iterator[_Group]:
    numbers = lines.plane, lines.spacing, lines.scale, lines.form, lines.weight
    for first in range(0, lines.total, size):
        count = min(size, lines.total - first)
        argument = struct(lines.squares, lines.indices, *lines.shape, *numbers, first, count, *bands)
        yield _Group(first, count, argument)


def scan_lines(launch: Launcher, image: Array, lines: Lines, room: int) -> None:
    """A thread walks along its band, and then across the others, so both are about the length's root."""
    length = lines.shape[1]
    band = LEAST_BAND * max(2, math.isqrt(length) // LEAST_BAND)
    if lines.total >= launch.device.resident_threads:
        band = max(band, min(length, LONGEST_BAND))
    bands = _Bands(-(-length // band), band)
    size = lines.total if bands.number == 1 else _group_size(lines, _ZEROS_BYTES * bands.number, room)
    size = min(size, _MOST_ENTRIES)
    zeros = launch.xp.empty(size * bands.number if bands.number > 1 else 0, "int64")
    for group in _groups(lines, size, bands):
        for kernel in ("find_zeros", "scan_bands") if bands.number > 1 else ("scan_bands",):
            launch.over(
                instance(kernel, image.dtype), group.size * bands.number, image, group.argument, zeros
            )


def _envelope_bands(launch: Launcher, length: int, lines: int) -> _Bands:
    """A power of two of them, which is enough to fill the device."""
    count = 1
    while length >= 2 * count * LEAST_BAND and (
        count * lines < launch.device.resident_threads or length > count * LONGEST_BAND
    ):
        count *= 2
    return _Bands(count, -(-length // count))


def _on_the_host(lines: Lines, number: int) -> None:
    row, column = divmod(number, lines.shape[2])
    squares = lines.squares.reshape(lines.shape)[row, :, column]
    nearest = lines.indices.reshape(-1, *lines.shape)[lines.plane : lines.plane + 1, row, :, column]
    alone = lines._replace(
        squares=squares.get(), indices=np.empty(nearest.shape, np.int32), shape=(1, len(squares), 1), plane=0
    )
    plain.envelope_lines(alone, 0)
    xp = namespace(squares)
    squares[...], nearest[...] = xp.asarray(alone.squares), xp.asarray(alone.indices)


def _settle_doubts(launch: Launcher, lines: Lines, group: _Group, sources: Array, trees: Array) -> None:
    if lines.shape[1] <= LONGEST_WHOLE_LINE:
        launch.over("whole_lines", group.size, group.argument, sources, trees)
        return
    flags = trees.reshape(group.size, -1)[:, 0] if lines.shape[2] == 1 else trees[: group.size]
    for line in np.flatnonzero(flags.get()).tolist():
        _on_the_host(lines, group.first + line)


def envelope_lines(launch: Launcher, lines: Lines, room: int, unit: float = 0) -> None:
    """With a `unit`, every square is a small whole multiple of the unit's own."""
    xp, length = launch.xp, lines.shape[1]
    most_tree_bytes = _TREE_BYTES * max(1, length // LEAST_BAND)
    size = _group_size(lines, SCRATCH_BYTES * length + most_tree_bytes, room)
    bands = _envelope_bands(launch, length, size)
    sources, all_trees = xp.empty(2 * length * size, "float64"), xp.empty(2 * bands.number * size, "int32")
    kind, exact = "Rounded", (0, 0.0, 0.0)
    if unit:
        factor = unit * lines.scale if lines.scale else unit**2
        kind, exact = "Exact", (round(lines.spacing / unit) ** 2, unit**-2, factor)
    for group in _groups(lines, size, bands):
        trees, entries = all_trees[: 2 * bands.number * group.size], group.size * length
        trees.fill(0)
        arguments = group.argument, struct(sources, trees, *exact)
        launch.over(f"stack_bands<{kind}>", group.size * bands.number, *arguments)
        for nodes in (bands.number >> level for level in range(1, bands.number.bit_length())):
            launch.over(f"join_bands<{kind}>", group.size * nodes, *arguments, np.int32(nodes))
        launch.over(f"fill_lines<{kind}>", group.size * -(-length // FILLED), *arguments)
        if not unit:
            _settle_doubts(launch, lines, group, sources, trees)
        for plane in range(lines.plane if lines.indices.size else 0):
            for is_back in False, True:
                launch.over(
                    "follow_sources", entries, group.argument, sources.view("int32"), np.int32(plane), is_back
                )


def _exact_unit(passes: Sequence[Lines]) -> float:
    """The power of two of which all spacings are multiples, or 0 if the kernels cannot count in it."""
    if not all(lines.has_exact_spacing and lines.shape[1] <= _LONGEST_EXACT_LINE for lines in passes):
        return 0
    unit = 1 / max(lines.spacing.as_integer_ratio()[1] for lines in passes)
    greatest = sum((lines.spacing * lines.shape[1] / unit) ** 2 for lines in passes)
    return unit if greatest <= _MOST_UNITS else 0


def measure_distances(launch: Launcher, image: Array, passes: Sequence[Lines], room: int) -> None:
    scan_lines(launch, image, passes[0], room)
    for lines in passes[1:]:
        envelope_lines(launch, lines, room, _exact_unit(passes))
