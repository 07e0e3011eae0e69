"""The pruned search's kernel: each tile of outputs walks down the weights' pyramid. See ../pyramid.py.

A node is entered only if both of its bounds leave room for a gain somewhere in the tile.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.direct_tiles import keep_better
from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import (
    at,
    count_bits,
    divide,
    highest_bit,
    larger,
    lowest_bit,
    smaller,
)
from gpumaxconv._backends.cpu.llvm.tiles import (
    LANES,
    SLOTS,
    combine,
    greatest,
    least,
    load,
    maximum,
    spread,
    store,
    to_bits,
    to_mask,
    where,
)
from gpumaxconv._backends.cpu.search_bounds import (
    CENTRE,
    GREATEST,
    NOTHING,
    REACH,
    ROW_SEED,
    SEED,
    STATE_ROWS,
    TILE,
    WALK_ROWS,
    Grid,
    Rules,
    child_planes,
    entry_planes,
    fit_floor,
    raised_by_tolerance,
    side_of,
)
from gpumaxconv._backends.pyramid import (
    EXTENT,
    FAN,
    FIRST,
    KEY,
    LEVEL_FIELDS,
    OFFSET,
    PLACE,
    STRIDE,
    USED,
    WIDTH,
    Tables,
)
from gpumaxconv._backends.tiling import COUNT, FIELDS, OUT_STRIDE, SIGNAL, START, WEIGHT_KEY, WEIGHTS
from gpumaxconv._encoding import INT_MAX, INT_MIN
from gpumaxconv._types import Array

# Work is counted in steps of the direct kernel: one weight against one tile.
_ENTRY_STEPS, _LEAF_STEPS, _NODE_STEPS, _FLOOR_STEPS = 2, 16, 30, 45
_STALE_STEPS = 300  # Work between two fits of the floor. Fitting more often measured slower.
_CENTRAL_SLOT = 27


class Geometry(NamedTuple):
    axes: Array
    levels: Array
    slots: Array
    bases: Array
    out_offsets: Array  # Of a tile's slots.
    places: Array  # The same slots' positions, as floats.
    tilt: Array


@helper
def _locate(grid: Grid, level: int, position: Any, walk: Any) -> tuple[int, int, int]:
    """Where the children of this node and their windows start, and the key of its corner."""
    rank = grid.rank
    bases = at(grid.bases, 2 * (level - 1))
    weight_at, signal_at, key = bases[0], bases[1], 0
    for axis in range(rank):
        own = at(grid.levels, (level * rank + axis) * LEVEL_FIELDS)
        below = at(own, -rank * LEVEL_FIELDS)
        child = position[axis] * own[FAN]
        weight_at += child * below[STRIDE]
        signal_at += (child + (walk[TILE * rank + axis] >> lowest_bit(below[WIDTH]))) * below[STRIDE + 1]
        key -= child * below[WIDTH] * at(grid.axes, axis * FIELDS)[WEIGHT_KEY]
    return weight_at, signal_at, key


@helper
def _may_gain(weights: Any, signal: Any, starts: Any, slots: Any, plus: bool, bar: Any, keys: Any) -> int:
    """The children whose greatest pair beats the tile's worst value, or ties it with a lower key."""
    partners = load(signal, starts[1], at(slots, (OFFSET + 1) * SLOTS))
    tops = combine(plus, load(weights, starts[0], at(slots, OFFSET * SLOTS)), partners)
    gains = tops > bar[0]
    if keys is not None:
        gains = gains | ((tops == bar[0]) & (load(slots, KEY * SLOTS, LANES) + starts[2] < bar[1]))
    return to_bits(gains & (load(slots, USED * SLOTS, LANES) > 0))


@helper
def _read_tile(out: Any, offsets: Any, valid: int, spill: Any) -> Any:
    if valid == -1:
        return load(out, 0, offsets)
    while valid:
        slot = lowest_bit(valid)
        valid ^= 1 << slot
        spill[slot] = out[offsets[slot]]
    return load(spill, 0, LANES)


@helper
def _write_tile(out: Any, offsets: Any, valid: int, spill: Any, tile: Any) -> None:
    if valid == -1:
        store(out, 0, offsets, tile)
        return
    store(spill, 0, LANES, tile)
    while valid:
        slot = lowest_bit(valid)
        valid ^= 1 << slot
        out[offsets[slot]] = spill[slot]


@helper
def _place_tile(number: int, box: Any, grid: Grid, walk: Any, state: Any) -> Any:
    """The tile's offset, its number in the whole grid, its real slots, and how many weights meet it."""
    rank = grid.rank
    out_at, overall, grid_stride, reaching = 0, 0, 1, 1.0
    valid = load(grid.slots, (PLACE + rank + USED) * SLOTS, LANES) > 0
    for axis in range(rank - 1, -1, -1):
        row, width = at(grid.axes, axis * FIELDS), at(grid.levels, (rank + axis) * LEVEL_FIELDS)[WIDTH]
        number, place = divide(number, at(box, 2 * axis)[1])
        place += at(box, 2 * axis)[0]
        corner = place * width
        extent = smaller(width, row[COUNT] - corner)
        walk[TILE * rank + axis] = corner
        state[REACH * rank + axis] = (extent - 1) / 2
        state[CENTRE * rank + axis] = corner + (extent - 1) / 2
        valid = valid & (load(grid.places, axis * SLOTS, LANES) < extent)
        out_at += corner * row[OUT_STRIDE]
        overall += place * grid_stride
        grid_stride *= divide(row[COUNT] + width - 1, width)[0]
        position = row[START] + corner
        reaching *= smaller(row[WEIGHTS], position + extent) - larger(0, position - row[SIGNAL] + 1)
    return out_at, overall, to_bits(valid), reaching


@helper
def _find_leaf(grid: Grid, leaf: Any, walk: Any) -> tuple[int, int]:
    """A leaf's place in its table and its window's in the other, or -1 if it cannot meet the tile."""
    rank = grid.rank
    node, window = grid.bases[2], grid.bases[3]
    for axis in range(rank):
        own = at(grid.levels, (rank + axis) * LEVEL_FIELDS)
        place = leaf[axis] + (walk[TILE * rank + axis] >> lowest_bit(own[WIDTH]))
        if not (0 <= leaf[axis] < own[EXTENT] and 0 <= place - own[FIRST + 1] < own[EXTENT + 1]):
            return -1, -1
        node += leaf[axis] * own[STRIDE]
        window += place * own[STRIDE + 1]
    return node, window


@helper
def _choose_child(grid: Grid, level: int, position: Any, slots: Any, priorities: Any, pending: int) -> int:
    """The pending slot with the highest plane, and then the lowest key. Its position goes a level down."""
    promise = where(to_mask(pending), load(priorities, level * SLOTS, LANES), -np.inf)
    leaders = to_bits(promise == greatest(promise)) & pending
    leaders = leaders if leaders else pending
    slot = lowest_bit(leaders) if grid.axes[WEIGHT_KEY] < 0 else highest_bit(leaders)
    for axis in range(grid.rank):
        fan = at(grid.levels, (level * grid.rank + axis) * LEVEL_FIELDS)[FAN]
        position[axis - grid.rank] = position[axis] * fan + slots[(PLACE + axis) * SLOTS + slot]
    return slot


@helper
def _absorb_entries(
    best: Any,
    keys: Any,
    entries: int,
    weights: Any,
    signal: Any,
    starts: Any,
    slots: Any,
    plus: bool,
    out_keys: Any,
) -> tuple[Any, Any]:
    weight_rows, signal_rows = at(slots, OFFSET * SLOTS), at(slots, (OFFSET + 1) * SLOTS)
    while entries:
        slot = lowest_bit(entries)
        entries ^= 1 << slot
        partners = load(signal, starts[1] + signal_rows[slot], signal_rows)
        pairs = combine(plus, weights[starts[0] + weight_rows[slot]], partners)
        if out_keys is None:
            best = maximum(best, pairs)
        else:
            best, keys = keep_better(best, keys, pairs, starts[2] + slots[KEY * SLOTS + slot])
    return best, keys


@kernel
def search_box(
    weight_tables: Tables,
    signal_tables: Tables,
    maxima: Array,
    geometry: Geometry,
    rules: Rules,
    constants: Array,
    span: Array,
    ceilings: Array,
    out: Array,
    out_keys: Array | None,
    scratch: tuple[Array, Array, Array, Array],
    stop: Array,
) -> bool:
    """Improve `out` over a box of tiles: a (first, count) per axis. False if the search gave way."""
    rank, root = len(geometry.tilt), len(geometry.levels) - 1
    axes, levels, all_slots, bases, offsets, places, tilt = geometry
    grid = Grid(at(axes, 0), at(levels, 0), at(all_slots, 0), at(bases, 0), at(places, 0), at(tilt, 0), rank)
    weights, signal = side_of(weight_tables), side_of(signal_tables)
    numbers, box = at(constants, 0), at(span, 0)
    spill, key_spill, state, walk = at(scratch[0], 0), at(scratch[1], 0), at(scratch[2], 0), at(scratch[3], 0)
    priorities = at(state, STATE_ROWS * rank)
    positions = at(walk, WALK_ROWS * rank)
    pending = at(positions, (root + 1) * rank)
    tested = at(pending, root + 1)
    seed, row_seed, leaf = at(walk, SEED * rank), at(walk, ROW_SEED * rank), at(positions, rank)
    level_slots = (PLACE + rank) * SLOTS
    leaf_slots, out_offsets = at(grid.slots, level_slots), at(offsets, 0)
    tile_maxima = at(maxima, -signal.upper)
    tiles = 1
    for axis in range(rank):
        tiles *= box[2 * axis + 1]
        seed[axis] = row_seed[axis] = -1
    work, direct_work = 0, 0.0

    for number in range(tiles):
        if stop[0] or (direct_work > rules.patience and work > direct_work):
            return False
        out_at, overall, valid, reaching = _place_tile(number, box, grid, walk, state)
        direct_work += reaching * rules.direct_rate
        starts_row = divide(number, box[2 * rank - 1])[1] == 0
        for axis in range(rank if starts_row else 0):
            seed[axis] = row_seed[axis]
        best = _read_tile(at(out, out_at), out_offsets, valid, spill)
        keys = spread(INT_MAX)
        if out_keys is not None:
            keys = _read_tile(at(out_keys, out_at), out_offsets, valid, key_spill)
        centre = 1 << (_CENTRAL_SLOT if valid == -1 else lowest_bit(valid))
        ceiling = ceilings[overall] if len(ceilings) else np.inf

        level, version, fitted_at = root, 0, work - _STALE_STEPS
        pending[root], tested[root] = -1, -1
        floor, worst, worst_key, targets = -np.inf, numbers[NOTHING], INT_MIN, best
        changed, stale, seeds, first_seed, second_seed = True, False, 2, -1, -1
        while level <= root:
            if changed:
                targets = raised_by_tolerance(best, numbers, rules)
                worst = least(where(to_mask(valid), targets, numbers[GREATEST]))
                if out_keys is not None and worst > numbers[NOTHING]:
                    worst_key = greatest(where(to_mask(valid) & (best == worst), keys, INT_MIN))
                changed, stale = False, True
            bar = worst, worst_key
            if stale and (work - fitted_at >= _STALE_STEPS or floor == -np.inf):
                floor, least_score = fit_floor(best, targets, valid, state, grid, rules)
                work += _FLOOR_STEPS
                stale, fitted_at, version = False, work, version + 1
                if least_score >= ceiling:
                    break

            # Choose a leaf. The last tile's winner comes first, then the one that meets the same signal.
            if seeds:
                for axis in range(rank):
                    leaf[axis] = seed[axis] if seeds == 2 else leaf[axis]
                leaf[rank - 1] -= 2 - seeds
                seeds -= 1
                node, window = _find_leaf(grid, leaf, walk)
                first_seed, second_seed = node, first_seed
                if node < 0:
                    continue
            else:
                if pending[level] == 0:
                    level += 1
                    continue
                position, slots = at(positions, level * rank), at(grid.slots, level * level_slots)
                if tested[level] != version:
                    starts = _locate(grid, level, position, walk)
                    pending[level] &= _may_gain(
                        weights.top, signal.top, starts, slots, rules.plus, bar, out_keys
                    )
                    tested[level] = version
                    work += _NODE_STEPS
                    if pending[level]:
                        planes = child_planes(weights, signal, grid, level, starts, walk, state)
                        pending[level] &= ~to_bits(planes < floor)
                        store(priorities, level * SLOTS, LANES, planes)
                    continue
                pending[level] ^= 1 << _choose_child(grid, level, position, slots, priorities, pending[level])
                if level > 2:
                    level -= 1
                    pending[level], tested[level] = -1, -1
                    continue
                node, window = _find_leaf(grid, leaf, walk)
                if (node < 0) | (node == first_seed) | (node == second_seed):
                    continue

            # Evaluate those of its entries that pass both tests.
            starts = _locate(grid, np.int64(1), leaf, walk)
            entries = _may_gain(weights.top, tile_maxima, starts, leaf_slots, rules.plus, bar, out_keys)
            work += _LEAF_STEPS
            if count_bits(entries) > 2:
                heights = load(weights.height, starts[0], at(leaf_slots, OFFSET * SLOTS))
                entries &= ~to_bits(entry_planes(heights, signal, window, grid, state) < floor)
            if entries == 0:
                continue
            work += _ENTRY_STEPS * count_bits(entries)
            before = best
            best, keys = _absorb_entries(
                best, keys, entries, weights.top, signal.top, starts, leaf_slots, rules.plus, out_keys
            )
            gains = to_bits(best > before) & valid
            changed = gains != 0 or out_keys is not None
            for axis in range(rank if gains & centre else 0):
                seed[axis] = leaf[axis]

        _write_tile(at(out, out_at), out_offsets, valid, spill, best)
        if out_keys is not None:
            _write_tile(at(out_keys, out_at), out_offsets, valid, key_spill, keys)
        for axis in range(rank if starts_row else 0):
            row_seed[axis] = seed[axis]
    return True
