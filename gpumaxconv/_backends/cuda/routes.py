"""Gather and scatter along a route on the GPU. The order of a sum varies. See ../tables/routes.py."""

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.tables.routes import MANY_TERMS, Route
from gpumaxconv._core.types import Array

_THREADS = 256
_BLOCKS_PER_PROCESSOR = 8
_MOST_SHARED_SUMS = 4096


def _upload(launch: Launcher, route: Route) -> list[Array]:
    return launch.upload(route.axes.view(np.int64), route.edges)


def _struct(tables: list[Array], route: Route, winners: Array) -> Array:
    return struct(*tables, len(route.axes), len(winners), winners, winners.itemsize)


def gather_along(launch: Launcher, route: Route, winners: Array, operand: Array) -> Array:
    out, tables = launch.xp.empty(len(winners), operand.dtype), _upload(launch, route)
    launch.over(instance("gather_along", out.dtype), len(out), _struct(tables, route, winners), operand, out)
    return out


def scatter_along(launch: Launcher, route: Route, winners: Array, terms: Array, size: int) -> Array:
    has_many_terms = MANY_TERMS * size < len(winners)
    sums, tables = launch.xp.zeros(size, "float64" if has_many_terms else terms.dtype), _upload(launch, route)
    shared_size = size if has_many_terms and size <= _MOST_SHARED_SUMS else 0
    blocks = min(-(-len(winners) // _THREADS), _BLOCKS_PER_PROCESSOR * launch.device.processors)
    name = instance("scatter_along", terms.dtype, "double" if sums.itemsize == 8 else "float")
    arguments = _struct(tables, route, winners), terms, sums, np.int32(shared_size)
    launch(name, (blocks,), (_THREADS,), *arguments, shared_bytes=8 * shared_size)
    return sums.astype(terms.dtype, copy=False)
