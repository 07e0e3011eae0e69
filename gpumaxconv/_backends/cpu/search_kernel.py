"""The pruned search's kernel: each tile of outputs walks down the weights' pyramid. See ../pyramid.py.

A node is entered only if both of its bounds leave room for a gain somewhere in the tile.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.direct_tiles import keep_better
from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, count_bits, lowest_bit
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
    Bar,
    child_planes,
    entry_planes,
    fit_floor,
    planes_fall_short,
    raised_by_tolerance,
    tops_beat,
)
from gpumaxconv._backends.cpu.search_state import (
    SEEDS,
    Geometry,
    Rules,
    Scratch,
    Side,
    Walk,
    side_of,
    walk_of,
)
from gpumaxconv._backends.cpu.search_walk import (
    children_of,
    enter_best_child,
    enter_seed,
    find_leaf,
    forget_winners,
    note_winner,
    place_tile,
)
from gpumaxconv._backends.pyramid import (
    ENTRY_STEPS,
    FLOOR_STEPS,
    LEAF_STEPS,
    NODE_STEPS,
    STEPS,
    TESTS,
    Tables,
)
from gpumaxconv._core.encoding import INT_MAX, INT_MIN
from gpumaxconv._core.types import Array

# Work between two fits of a tile's floor, or half of it once the seeds are in. More fits measured slower.
_STALE_STEPS = 1000


class Tiles(NamedTuple):
    numbers: Array  # These three are `Groups`.
    ends: Array
    allowances: Array
    ceilings: Array
    tally: Array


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
def _raise_bar(
    best: Any, keys: Any, targets: Any, valid: int, floor: float, rules: Rules, out_keys: Any
) -> Bar:
    worst = least(where(to_mask(valid), targets, rules.greatest))
    worst_key = top_key = np.int64(INT_MIN)
    if out_keys is not None:
        top_key = greatest(where(to_mask(valid), keys, INT_MIN))
        if worst > rules.nothing:
            worst_key = greatest(where(to_mask(valid) & (best == worst), keys, INT_MIN))
    return Bar(worst, worst_key, top_key, floor)


@helper
def _test_children(
    weights: Side, signal: Side, level: int, walk: Walk, rules: Rules, bar: Bar, out_keys: Any
) -> None:
    children = children_of(level, walk)
    walk.pending[level] &= tops_beat(weights.top, signal.top, children, walk, rules.plus, bar, out_keys)
    if walk.pending[level]:
        planes = child_planes(weights, signal, children, level, walk)
        walk.pending[level] &= ~planes_fall_short(planes, children, walk, rules.quantum, bar, out_keys)
        store(walk.priorities, level * SLOTS, LANES, planes)


@helper
def _visit_leaf(
    best: Any, keys: Any, sides: Any, window: int, walk: Walk, rules: Rules, bar: Bar, out_keys: Any
) -> tuple[Any, Any, int]:
    """Evaluate those of the current leaf's entries that pass both tests, and count them."""
    weights, signal, maxima = sides
    children = children_of(np.int64(1), walk)
    weight_rows, signal_rows = at(walk.weight_offsets, SLOTS), at(walk.signal_offsets, SLOTS)
    entries = tops_beat(weights.top, maxima, children, walk, rules.plus, bar, out_keys)
    if count_bits(entries) > 2:
        planes = entry_planes(load(weights.height, children.weight_at, weight_rows), signal, window, walk)
        entries &= ~planes_fall_short(planes, children, walk, rules.quantum, bar, out_keys)
    count = count_bits(entries)
    while entries:
        slot = lowest_bit(entries)
        entries ^= 1 << slot
        partners = load(signal.top, children.signal_at + signal_rows[slot], signal_rows)
        pairs = combine(rules.plus, weights.top[children.weight_at + weight_rows[slot]], partners)
        if out_keys is None:
            best = maximum(best, pairs)
        else:
            best, keys = keep_better(best, keys, pairs, children.key + walk.keys[SLOTS + slot])
    return best, keys, count


@helper
def _search_tile(
    best: Any, keys: Any, tile: Any, sides: Any, walk: Walk, rules: Rules, tally: Any, out_keys: Any
) -> tuple[Any, Any]:
    """The seeds come first, so that the bar is high before the descent begins."""
    valid, ceiling, root, allowance = tile
    quantum = rules.quantum if out_keys is None else 0.0
    steps, tests, level, fits = tally[STEPS], tally[TESTS], root, 0
    walk.pending[root], walk.tested[root] = -1, -1
    bar, targets = Bar(rules.nothing, np.int64(0), np.int64(0), -np.inf), best
    changed, stale, seeds, fitted_at = True, False, np.int64(0), steps - _STALE_STEPS
    while level <= root and steps <= allowance:
        if changed:
            targets = raised_by_tolerance(best, rules)
            bar = _raise_bar(best, keys, targets, valid, bar.floor, rules, out_keys)
            # No floor can lie under an output that has no pair yet.
            changed, stale = False, bar.worst > rules.nothing or ceiling == -np.inf
        if stale and (steps - fitted_at >= _STALE_STEPS or bar.floor == -np.inf):
            floor, least_score = fit_floor(best, targets, quantum, valid, walk, rules)
            bar, steps = Bar(bar.worst, bar.worst_key, bar.top_key, floor), steps + FLOOR_STEPS
            stale, fitted_at, fits, tests = False, steps, fits + 1, tests + SLOTS
            if least_score >= ceiling:
                break
        if seeds < SEEDS:
            enter_seed(seeds, walk)
        elif walk.pending[level] == 0:
            level += 1
            continue
        elif walk.tested[level] != fits:
            _test_children(sides[0], sides[1], level, walk, rules, bar, out_keys)
            walk.tested[level], steps, tests = fits, steps + NODE_STEPS, tests + SLOTS
            continue
        else:
            enter_best_child(level, walk)
            if level > 2:
                level -= 1
                continue

        node, window = find_leaf(walk)
        seen = node < 0
        for earlier in range(seeds):
            seen |= node == walk.seed_nodes[earlier]
        if seeds < SEEDS:
            walk.seed_nodes[seeds], seeds = node, seeds + 1
            fitted_at -= _STALE_STEPS // 2 * (seeds == SEEDS)
        if seen:
            continue
        before = best
        best, keys, count = _visit_leaf(best, keys, sides, window, walk, rules, bar, out_keys)
        steps, tests = steps + LEAF_STEPS + ENTRY_STEPS * count, tests + SLOTS * (1 + count)
        if count:
            gains = to_bits(best > before) & valid
            changed = gains != 0 or out_keys is not None
            note_winner(gains, walk)
    tally[STEPS], tally[TESTS] = steps, tests
    return best, keys


@kernel
def search_groups(
    weights: Tables,
    signal: Tables,
    maxima: Array,
    geometry: Geometry,
    rules: Rules,
    tiles: Tiles,
    share: tuple[int, int],
    out: Array,
    out_keys: Array | None,
    scratch: Scratch,
    stop: Array,
) -> None:
    """Improve `out` over the groups from share[0] on, in steps of share[1]."""
    walk, root, offsets = walk_of(geometry, scratch), len(geometry.bases) - 1, at(geometry.out_offsets, 0)
    sides = side_of(weights), side_of(signal), at(maxima, -signal.slopes.shape[1])
    numbers, ends, spill, key_spill = (
        at(tiles.numbers, 0),
        at(tiles.ends, 0),
        at(scratch.spill, 0),
        at(scratch.key_spill, 0),
    )
    group = share[0]
    while group < len(tiles.ends):
        tally, allowance = at(tiles.tally, 2 * group), at(tiles.allowances, group)[0]
        forget_winners(walk)
        for turn in range(ends[group - 1] if group else 0, ends[group]):
            if stop[0] or tally[STEPS] > allowance:
                break
            out_at, valid = place_tile(numbers[turn], walk)
            best, keys = _read_tile(at(out, out_at), offsets, valid, spill), spread(INT_MAX)
            if out_keys is not None:
                keys = _read_tile(at(out_keys, out_at), offsets, valid, key_spill)
            tile = (
                valid,
                at(tiles.ceilings, numbers[turn])[0] if len(tiles.ceilings) else np.inf,
                root,
                allowance,
            )
            best, keys = _search_tile(best, keys, tile, sides, walk, rules, tally, out_keys)
            _write_tile(at(out, out_at), offsets, valid, spill, best)
            if out_keys is not None:
                _write_tile(at(out_keys, out_at), offsets, valid, key_spill, keys)
        group += share[1]
