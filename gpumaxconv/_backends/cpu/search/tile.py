"""The current tile: read it, evaluate a leaf's entries against it, and write it back."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    PART,
    SLOTS,
    at,
    combine,
    filled_like,
    load_part,
    load_row,
    lowest_bit,
    maximum,
    minimum,
    store,
    to_bits,
    where,
)
from gpumaxconv._backends.cpu.search.bounds import Children
from gpumaxconv._backends.cpu.search.state import Item, Rules, Walk

_ALL_SLOTS = -1
_NO_KEY = 2.0**62  # Above every key, and still an int64.


@helper
def read_tile(out: Any, valid: int, walk: Walk, rules: Rules) -> None:
    if valid == _ALL_SLOTS:
        for first in range(0, SLOTS, PART):
            store(walk.best, first, LANES, load_part(out, 0, at(walk.out_offsets, first)))
            store(walk.inside, first, LANES, filled_like(load_part(walk.inside, first, LANES), 1.0))
        return
    for slot in range(SLOTS):
        is_valid = valid >> slot & 1
        walk.best[slot] = out[walk.out_offsets[slot]] if is_valid else rules.greatest
        walk.inside[slot] = is_valid


@helper
def read_keys(keys: Any, valid: int, walk: Walk) -> None:
    for slot in range(SLOTS):
        walk.best_keys[slot] = np.float64(keys[walk.out_offsets[slot]]) if valid >> slot & 1 else -np.inf


@helper
def write_tile(out: Any, valid: int, walk: Walk) -> None:
    if valid == _ALL_SLOTS:
        for first in range(0, SLOTS, PART):
            store(out, 0, at(walk.out_offsets, first), load_part(walk.best, first, LANES))
        return
    for slot in range(SLOTS):
        if valid >> slot & 1:
            out[walk.out_offsets[slot]] = walk.best[slot]


@helper
def write_keys(keys: Any, valid: int, walk: Walk) -> None:
    for slot in range(SLOTS):
        if valid >> slot & 1 and walk.best_keys[slot] < _NO_KEY:
            keys[walk.out_offsets[slot]] = np.int64(walk.best_keys[slot])


@helper
def _best_pairs(
    start: Any, entries: int, weights: Any, signal: Any, first: int, walk: Walk, plus: bool
) -> Any:
    """For one part of the tile, which stays in registers if `plus` is a constant."""
    best, rows = start, at(walk.signal_offsets, SLOTS)
    while entries:
        slot = lowest_bit(entries)
        entries &= entries - 1
        partners = load_part(signal, rows[slot], at(rows, first))
        best = maximum(best, combine(plus, weights[walk.weight_offsets[SLOTS + slot]], partners))
    return best


@helper
def _merge_row(
    entries: int, weights: Any, signal: Any, first: int, leaf_key: float, walk: Walk, plus: bool
) -> None:
    """Find the keys of the leaf's best pairs in one row of the tile, and keep the better."""
    found, old_keys = load_row(walk.leaf_best, first, LANES), load_row(walk.best_keys, first, LANES)
    rows, keys = at(walk.signal_offsets, SLOTS), filled_like(old_keys, np.inf)
    while entries:
        slot = lowest_bit(entries)
        entries &= entries - 1
        pairs = combine(
            plus, weights[walk.weight_offsets[SLOTS + slot]], load_row(signal, rows[slot], at(rows, first))
        )
        keys = minimum(keys, where(pairs == found, filled_like(keys, walk.keys[SLOTS + slot]), np.inf))
    old, keys = load_row(walk.best, first, LANES), keys + leaf_key
    store(
        walk.best_keys,
        first,
        LANES,
        where(found > old, keys, where(found == old, minimum(keys, old_keys), old_keys)),
    )
    store(walk.best, first, LANES, maximum(old, found))


@helper
def evaluate(
    entries: int, children: Children, item: Item, walk: Walk, rules: Rules, keys: Any
) -> tuple[Any, Any]:
    """Returns the slots whose value has risen, and those whose value or key may have changed.

    Keys are found in a second pass, and only for the rows that this leaf wins or ties somewhere.
    """
    weights, signal = at(item.weights.top, children.weight_at), at(item.signal.top, children.signal_at)
    gains = touched = np.int64(0)
    for first in range(0, SLOTS, PART):
        found = load_part(walk.best, first, LANES)
        if keys is not None:
            found = filled_like(found, rules.nothing)
        if rules.plus:
            found = _best_pairs(found, entries, weights, signal, first, walk, True)
        else:
            found = _best_pairs(found, entries, weights, signal, first, walk, False)
        old = load_part(walk.best, first, LANES)
        gains |= to_bits(found > old) << first
        if keys is None:
            store(walk.best, first, LANES, found)
        else:
            store(walk.leaf_best, first, LANES, found)
            touched |= to_bits((found >= old) & (found > rules.nothing)) << first
    if keys is not None:
        for first in range(0, SLOTS, LANES):
            if touched >> first & (1 << LANES) - 1:
                _merge_row(entries, weights, signal, first, children.key, walk, rules.plus)
    return gains, gains | touched
