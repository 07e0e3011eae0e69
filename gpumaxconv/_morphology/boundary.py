"""How an image goes on beyond its edges."""

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from gpumaxconv._backends.shifts import Margin
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.types import Array, Box

MODES = "reflect", "constant", "nearest", "mirror", "wrap", "grid-mirror", "grid-constant", "grid-wrap"
_Runs: TypeAlias = tuple[list[slice], list[tuple[slice, int, Any]]]


def _sources(positions: Array, length: int, mode: str) -> Array:
    if mode.endswith("constant"):
        return np.full(len(positions), -1)
    if mode.endswith("wrap"):
        return positions % length
    if mode == "nearest" or length == 1:
        return np.clip(positions, 0, length - 1)
    # "mirror" turns at the centre of the last pixel, and the others at its edge.
    period = 2 * (length - (mode == "mirror"))
    folded = positions % period
    return np.minimum(folded, period - (mode != "mirror") - folded)


@lru_cache(maxsize=32)
def make_margin(length: int, first: int, span: int, mode: str) -> Margin:
    """For windows of this span, of which the first starts at `first`."""
    outside = np.arange(first, 0), np.arange(length, length + first + span - 1)
    return Margin(first, *(_sources(positions, length, mode) for positions in outside))


def _find_runs(sources: Array) -> _Runs:
    """The needed ranges of the image, and for each stretch of positions, its range and place in it."""
    needed = np.unique(sources[sources >= 0])
    ranges = [
        slice(int(run[0]), int(run[-1]) + 1)
        for run in np.split(needed, np.flatnonzero(np.diff(needed) > 1) + 1)
        if len(run)
    ]
    owners = np.where(sources < 0, -1, np.searchsorted([own.start for own in ranges], sources, "right") - 1)
    # The longest stretch that counts up is copied as a slice. What lies on either side of it is gathered.
    breaks = np.concatenate([[0], np.flatnonzero(np.diff(sources) != 1) + 1, [len(sources)]])
    longest = int(np.diff(breaks).argmax())
    cuts = sorted(
        {
            0,
            len(sources),
            *breaks[longest : longest + 2].tolist(),
            *(np.flatnonzero(np.diff(owners)) + 1).tolist(),
        }
    )
    stretches = []
    for first, stop in itertools.pairwise(cuts):
        if (owner := int(owners[first])) >= 0:
            places = sources[first:stop] - ranges[owner].start
            counts_up = (np.diff(places) == 1).all()
            stretches.append(
                (slice(first, stop), owner, slice(places[0], places[-1] + 1) if counts_up else places)
            )
    return ranges, stretches


@lru_cache(maxsize=16)
def _short_runs(sources: bytes) -> _Runs:
    return _find_runs(np.frombuffer(sources, np.int64))


def _runs(sources: Array) -> _Runs:
    """On a small image, finding them takes a tenth of the time."""
    return _short_runs(sources.astype(np.int64).tobytes()) if len(sources) <= 2048 else _find_runs(sources)


def extended(read: Callable[[Box], Array], sources: list[Array], fill: Any, xp: Any) -> Array:
    """A new array of the image's entries at these positions along each axis, with `fill` at -1."""
    block, shape, is_filled = None, [len(own) for own in sources], any((own < 0).any() for own in sources)
    ranges, stretches = zip(*map(_runs, sources), strict=True)
    for owners in itertools.product(*(range(len(own)) for own in ranges)):
        part = read(tuple(own[owner] for own, owner in zip(ranges, owners, strict=True)))
        if block is None:
            block = xp.empty(shape, np.result_type(part.dtype, fill.dtype) if is_filled else part.dtype)
        elif block.dtype != part.dtype:  # A stage widens each box as far as its own numbers need.
            block = block.astype(np.result_type(block.dtype, part.dtype), copy=False)
        chosen = [
            [stretch for stretch in own if stretch[1] == owner]
            for own, owner in zip(stretches, owners, strict=True)
        ]
        for combination in itertools.product(*chosen):
            piece = part[
                tuple(places if isinstance(places, slice) else slice(None) for _, _, places in combination)
            ]
            for axis, (_, _, places) in enumerate(combination):
                if not isinstance(places, slice):
                    piece = piece[(slice(None),) * axis + (namespace(piece).asarray(places),)]
            block[tuple(target for target, _, _ in combination)] = piece
    assert block is not None  # Every window's box holds its own pixel.
    for axis, own in enumerate(sources if is_filled else ()):
        block[(slice(None),) * axis + (xp.asarray(np.flatnonzero(own < 0)),)] = fill
    return block
