"""Gather and scatter along a route in plain NumPy. See ../tables/routes.py."""

import numpy as np

from gpumaxconv._backends.tables.routes import Route
from gpumaxconv._core.types import Array


def _follow(route: Route, winners: Array) -> tuple[Array, Array]:
    """The flat outputs that lead anywhere, and where."""
    outputs = np.flatnonzero(winners >= 0)
    coordinates = np.unravel_index(outputs, route.axes["count"])
    digits = np.unravel_index(winners[outputs], route.axes["span"])
    places, is_real = np.zeros(len(outputs), np.int64), np.ones(len(outputs), bool)
    for axis, own, digit in zip(route.axes, coordinates, digits, strict=True):
        positions = axis["step"] * own + axis["start"] + axis["sign"] * digit
        is_before, is_after = positions < 0, positions >= axis["length"]
        positions[is_before] = route.edges[axis["edges_at"] + positions[is_before]]
        positions[is_after] = route.edges[axis["edges_at"] + positions[is_after] - axis["length"]]
        is_real &= positions >= 0
        places += positions * axis["stride"]
    return outputs[is_real], places[is_real]


def gather_along(route: Route, winners: Array, operand: Array) -> Array:
    outputs, places = _follow(route, winners)
    out = np.zeros(len(winners), operand.dtype)
    out[outputs] = operand[places]
    return out


def scatter_along(route: Route, winners: Array, terms: Array, size: int) -> Array:
    outputs, places = _follow(route, winners)
    return np.bincount(places, terms[outputs], size).astype(terms.dtype)
