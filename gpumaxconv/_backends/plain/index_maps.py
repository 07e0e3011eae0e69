"""Gather and scatter along an index map in plain NumPy. See ../tables/index_maps.py."""

import numpy as np

from gpumaxconv._backends.tables.index_maps import IndexMap
from gpumaxconv._core.types import Array


def _follow(index_map: IndexMap, winners: Array) -> tuple[Array, Array]:
    """The flat outputs that lead anywhere, and where."""
    outputs = np.flatnonzero(winners >= 0)
    coordinates = np.unravel_index(outputs, index_map.axes["count"])
    digits = np.unravel_index(winners[outputs], index_map.axes["span"])
    places, is_present = np.zeros(len(outputs), np.int64), np.ones(len(outputs), bool)
    for axis, coordinate, digit in zip(index_map.axes, coordinates, digits, strict=True):
        positions = axis["step"] * coordinate + axis["start"] + axis["sign"] * digit
        is_before, is_after = positions < 0, positions >= axis["length"]
        positions[is_before] = index_map.edges[axis["edges_at"] + positions[is_before]]
        positions[is_after] = index_map.edges[axis["edges_at"] + positions[is_after] - axis["length"]]
        is_present &= positions >= 0
        places += positions * axis["stride"]
    return outputs[is_present], places[is_present]


def gather_along(index_map: IndexMap, winners: Array, operand: Array) -> Array:
    outputs, places = _follow(index_map, winners)
    out = np.zeros(len(winners), operand.dtype)
    out[outputs] = operand[places]
    return out


def scatter_along(index_map: IndexMap, winners: Array, terms: Array, size: int) -> Array:
    outputs, places = _follow(index_map, winners)
    return np.bincount(places, terms[outputs], size).astype(terms.dtype)
