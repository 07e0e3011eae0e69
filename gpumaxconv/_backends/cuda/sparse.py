"""Convolution with sparse factors on the GPU, a launch each. See ../tables/shifts.py."""

import itertools
import math

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance
from gpumaxconv._backends.tables.shifts import Entries
from gpumaxconv._core.types import Array


def fold_sparse(launch: Launcher, source: Array, states: Array, entries: Entries, plus: bool) -> None:
    shape, own = states.shape[1:], slice(entries.starts[0], entries.starts[-1])
    *shapes, shifts = launch.upload(
        np.array(source.shape + shape), np.array(shape + shape), entries.shifts[own]
    )
    weights, threads = launch.xp.asarray(entries.weights[own]), 128 if shape[-1] > 64 else 32
    name, grid = (
        instance("fold_sparse", source.dtype, plus),
        (math.prod(shape[:-1]) * -(-shape[-1] // threads),),
    )
    for factor, span in enumerate(itertools.pairwise((entries.starts - own.start).tolist())):
        target = states[factor % len(states)]
        launch(
            name,
            grid,
            (threads,),
            source,
            target,
            shapes[factor > 0],
            np.int32(len(shape)),
            shifts,
            weights,
            *span,
        )
        source = target
