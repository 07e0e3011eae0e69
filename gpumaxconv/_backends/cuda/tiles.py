"""How a filter's outputs are cut into tiles for the GPU. See tiles.cuh and ../tables/shifts.py."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP
from gpumaxconv._backends.tables.shifts import FlatFilter, Program, choose_tile, make_program, table_shape
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Shape

THREADS = 128
SEGMENT = 1024  # The most entries of a row that a warp takes at once.
_AXIS_BYTES = 72


class Tiling(NamedTuple):
    tile: Shape
    table: Shape
    counts: Shape  # Of tiles, along each axis.

    @property
    def tiles(self) -> int:
        return math.prod(self.counts)

    @property
    def entries(self) -> int:
        return math.prod(self.table)

    @property
    def axes_bytes(self) -> int:
        return _AXIS_BYTES * len(self.tile)


@lru_cache(maxsize=64)
def tiling_of(shape: Shape, span: Shape, entries: int) -> Tiling:
    """With tables of at most so many entries, unless they would be mostly halo."""
    tile = choose_tile(shape, span, entries, WARP)
    counts = tuple(-(-length // side) for length, side in zip(shape, tile, strict=True))
    return Tiling(tile, table_shape(tile, span), counts)


def tiled_program(job: FlatFilter, tiling: Tiling, place_strides: Shape = ()) -> Program:
    program = make_program(job, tiling.tile, contiguous_strides(tiling.table))
    more = tiling.counts, place_strides or (0,) * len(tiling.tile)
    return program._replace(axes=np.column_stack([program.axes, *more]))
