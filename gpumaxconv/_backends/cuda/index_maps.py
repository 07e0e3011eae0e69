"""Gather and scatter along an index map on the GPU, in no fixed order. See ../tables/index_maps.py."""

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.tables.index_maps import MANY_TERMS, IndexMap
from gpumaxconv._core.types import Array

_THREADS = 256
_BLOCKS_PER_PROCESSOR = 8
_MOST_SHARED_SUMS = 4096


def _upload(launch: Launcher, index_map: IndexMap) -> list[Array]:
    return launch.upload(index_map.axes.view(np.int64), index_map.edges)


def _struct(tables: list[Array], index_map: IndexMap, winners: Array) -> Array:
    return struct(*tables, len(index_map.axes), len(winners), winners, winners.itemsize)


def gather_along(launch: Launcher, index_map: IndexMap, winners: Array, operand: Array) -> Array:
    out, tables = launch.xp.empty(len(winners), operand.dtype), _upload(launch, index_map)
    launch.over(
        instance("gather_along", out.dtype), len(out), _struct(tables, index_map, winners), operand, out
    )
    return out


def scatter_along(launch: Launcher, index_map: IndexMap, winners: Array, terms: Array, size: int) -> Array:
    has_many_terms = MANY_TERMS * size < len(winners)
    sums, tables = (
        launch.xp.zeros(size, "float64" if has_many_terms else terms.dtype),
        _upload(launch, index_map),
    )
    shared_size = size if has_many_terms and size <= _MOST_SHARED_SUMS else 0
    blocks = min(-(-len(winners) // _THREADS), _BLOCKS_PER_PROCESSOR * launch.device.processors)
    name = instance("scatter_along", terms.dtype, "double" if sums.itemsize == 8 else "float")
    arguments = _struct(tables, index_map, winners), terms, sums, np.int32(shared_size)
    launch(name, (blocks,), (_THREADS,), *arguments, shared_bytes=8 * shared_size)
    return sums.astype(terms.dtype, copy=False)
