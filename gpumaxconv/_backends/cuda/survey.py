"""Scores, their magnitude, a survey of them, and their slope, on the GPU. See ../tables/probes.py."""

import math

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance
from gpumaxconv._backends.tables.probes import AXIS_SUMS, SUMS_PER_AXIS, Probes, findings_length
from gpumaxconv._backends.tables.pyramid import Store, Tables
from gpumaxconv._core.types import Array

_THREADS = 128
_ENTRIES_PER_THREAD = 8


def score_entries(launch: Launcher, tables: Tables, plus: bool) -> Array:
    (items, length), name = tables.top.shape, instance("score_entries", tables.top.dtype, plus)
    sizes, blocks = launch.xp.zeros(items, "float64"), -(-length // (_THREADS * _ENTRIES_PER_THREAD))
    launch(name, (blocks, items), (_THREADS,), tables.top, tables.height, length, sizes)
    return sizes


def survey(launch: Launcher, sides: tuple[Tables, Tables], probes: Probes, magnitudes: Array) -> Array:
    items, rank = len(magnitudes), probes.positions.shape[1]
    findings = launch.xp.empty((items, findings_length(rank)), "float32")
    places, positions = launch.upload(probes.places, probes.positions.view(np.int64))
    heights = [argument for side in sides for argument in (side.height, side.height.shape[1])]
    launch(
        "survey",
        (items,),
        (WARP,),
        *heights,
        places,
        positions.view("float64"),
        np.int32(rank),
        magnitudes,
        findings,
    )
    return findings


def subtract_planes(launch: Launcher, tables: Tables, store: Store, planes: Array) -> tuple[Array, Array]:
    (items, length), rank = tables.height.shape, len(store.shape)
    parts = min(-(-math.prod(store.shape) // (WARP * _ENTRIES_PER_THREAD)), launch.device.resident_warps)
    sums = launch.xp.empty((items, parts, AXIS_SUMS + SUMS_PER_AXIS * rank), "float64")
    sizes = launch.xp.zeros(items, "float64")
    grid, planes = launch.upload(store.grid, planes.view(np.int64))
    launch(
        "subtract_planes",
        (parts, items),
        (WARP,),
        tables.height,
        length,
        grid,
        np.int32(rank),
        planes.view("float64"),
        sums,
        sizes,
    )
    return sums, sizes
