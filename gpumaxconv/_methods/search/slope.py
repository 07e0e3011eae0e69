"""Take a slope that both operands share out of their scores. All pairs of an output gain alike from it."""

import numpy as np

from gpumaxconv._backends.protocol import SearchKernels
from gpumaxconv._backends.tables.probes import AXIS_SUMS, COUNT, SUM, SUMS_PER_AXIS
from gpumaxconv._backends.tables.pyramid import Layout, Tables
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.types import Array


def fit_slope(
    sides: tuple[Tables, Tables], layout: Layout, is_sloped: Array, backend: SearchKernels
) -> tuple[Array, Array]:
    """[item, axis] slopes and [side, item] offsets, for smooth scores.

    What is left may be a millionth of the slope's range, so only a fit to every entry will do.
    """
    no_planes = np.zeros((len(is_sloped), len(layout.axes) + 1))
    shapes = np.array([store.shape for store in layout.stores])[:, None]
    parts = [backend.subtract_planes(*side, no_planes)[0] for side in zip(sides, layout.stores, strict=True)]
    sums = np.array([to_host(side_sums.sum(axis=1)) for side_sums in parts])  # [side, item, sum]
    counts = np.maximum(sums[..., COUNT, None], 1)
    totals = sums[..., SUM, None]
    sum_x, sum_xx, sum_xs = (sums[..., AXIS_SUMS + k :: SUMS_PER_AXIS] for k in range(SUMS_PER_AXIS))
    covariance = (sum_xs - sum_x * totals / counts).sum(axis=0)
    scatter = (sum_xx - sum_x * sum_x / counts).sum(axis=0)
    slopes = np.where(is_sloped[:, None], covariance / np.maximum(scatter, 1), 0.0)
    centres = sum_x / counts + shapes / 2
    rise_to_centre = (slopes * centres).sum(axis=2, keepdims=True)
    return slopes, np.where(is_sloped[:, None], totals / counts - rise_to_centre, 0.0)[..., 0]


def remove_slope(
    sides: tuple[Tables, Tables], layout: Layout, slopes: Array, offsets: Array, backend: SearchKernels
) -> tuple[Array, Array, Array]:
    """In place. Returns each item's plane, the most that it amounts to, and the magnitude that is left."""
    shapes, offsets = np.array([store.shape for store in layout.stores])[:, None], offsets[..., None]

    weights_left, signal_left = (
        backend.subtract_planes(tables, store, np.hstack([slopes, offset]))[1]
        for tables, store, offset in zip(sides, layout.stores, offsets, strict=True)
    )
    removed = abs(offsets).sum(axis=(0, 2)) + (abs(slopes) * shapes).sum(axis=(0, 2))
    tilt = np.hstack([slopes, offsets.sum(axis=0)])
    return backend.take(tilt), backend.take(removed), weights_left + signal_left
