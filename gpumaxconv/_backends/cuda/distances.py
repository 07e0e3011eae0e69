"""The passes of a distance transform on the GPU. See ../tables/distances.py."""

from collections.abc import Sequence

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.tables.distances import SCRATCH_BYTES, Lines
from gpumaxconv._core.types import Array

_MOST_LINES = 1 << 17  # At once. More than a device has threads would only take more scratch.


def _struct(lines: Lines) -> Array:
    return struct(
        lines.squares,
        lines.indices,
        *lines.shape,
        lines.plane,
        lines.spacing,
        lines.scale,
        lines.form,
        lines.weight,
    )


def scan_lines(launch: Launcher, image: Array, lines: Lines) -> None:
    launch.over(instance("scan_lines", image.dtype), lines.total, image, _struct(lines))


def envelope_lines(launch: Launcher, lines: Lines, room: int) -> None:
    length = lines.shape[1]
    group = max(1, min(lines.total, _MOST_LINES, room // (SCRATCH_BYTES * length)))
    heights, positions = (
        launch.xp.empty(length * group, "float64"),
        launch.xp.empty(2 * length * group, "int32"),
    )
    for first in range(0, lines.total, group):
        count = min(group, lines.total - first)
        launch.over("envelope_lines", count, _struct(lines), heights, positions, first, count)


def measure_distances(launch: Launcher, image: Array, passes: Sequence[Lines], room: int) -> None:
    scan_lines(launch, image, passes[0])
    for lines in passes[1:]:
        envelope_lines(launch, lines, room)
