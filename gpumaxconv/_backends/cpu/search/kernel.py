"""The pruned search's kernel: each tile of outputs walks down the weights' pyramid.

A node is entered only if both of its bounds leave room for a gain somewhere in the tile.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.primitives import at, count_bits, divide
from gpumaxconv._backends.cpu.search.bounds import (
    Bar,
    clears_ceiling,
    fit_floor,
    promising_entries,
    raise_bar,
    test_children,
)
from gpumaxconv._backends.cpu.search.state import (
    SEEDS,
    Batch,
    Geometry,
    Item,
    Rules,
    Scratch,
    Walk,
    enter_item,
    walk_of,
)
from gpumaxconv._backends.cpu.search.tile import evaluate, read_keys, read_tile, write_keys, write_tile
from gpumaxconv._backends.cpu.search.walk import (
    children_of,
    enter_best_child,
    enter_seed,
    find_leaf,
    forget_winners,
    note_winner,
    place_tile,
    was_seeded,
)
from gpumaxconv._backends.tables.pyramid import (
    ENTRY_STEPS,
    FLOOR_STEPS,
    LEAF_STEPS,
    NODE_STEPS,
    SLOTS,
    STEPS,
    TESTS,
)
from gpumaxconv._core.types import Array

# Work between two fits of a tile's floor, or half of it once the seeds are in. More fits measured slower.
_STALE_STEPS = 1000
_PARENT_OF_LEAVES = 2


class Tiles(NamedTuple):
    numbers: Array  # These three are `Groups`.
    ends: Array
    allowances: Array
    per_item: int
    ceilings: Array
    tally: Array


class _Tile(NamedTuple):
    outputs: int
    ceiling: float
    allowance: float  # The tally's steps at which its group is given up.


@helper
def _search_tile(tile: _Tile, root: int, item: Item, walk: Walk, rules: Rules, tally: Any, keys: Any) -> bool:
    """Returns whether it has changed. The seeds come first, so that the bar is high before the descent."""
    quantum = item.quantum if keys is None else 0.0
    steps, tests = tally[STEPS], tally[TESTS]
    level = root
    fits, seeds = 0, np.int64(0)  # Of the floor so far, and tried so far.
    walk.pending[root], walk.tested[root] = -1, -1
    bar = Bar(rules.nothing, 0.0, 0.0, -np.inf)
    fitted_at = steps - _STALE_STEPS
    has_changed, is_stale, has_ever_changed = True, False, False
    while level <= root and steps <= tile.allowance:
        if has_changed:
            bar = raise_bar(bar.floor, walk, rules, keys)
            if clears_ceiling(bar, tile.ceiling, item, rules):
                tests += SLOTS
                break
            has_changed = False
            # No floor can lie under an output that has no pair yet.
            is_stale = bar.worst > rules.nothing or tile.ceiling == -np.inf
        if is_stale and (steps - fitted_at >= _STALE_STEPS or bar.floor == -np.inf):
            floor, least_score = fit_floor(quantum, tile.outputs, item, walk, rules)
            bar = Bar(bar.worst, bar.worst_key, bar.top_key, floor)
            steps, tests = steps + FLOOR_STEPS, tests + SLOTS
            is_stale = False
            fitted_at = steps
            fits += 1
            if least_score >= tile.ceiling:
                break
        if seeds < SEEDS:
            enter_seed(seeds, walk)
        elif walk.pending[level] == 0:
            level += 1
            continue
        elif walk.tested[level] != fits:
            test_children(children_of(level, walk), level, item, walk, rules, bar, keys)
            walk.tested[level] = fits
            steps, tests = steps + NODE_STEPS, tests + SLOTS
            continue
        else:
            enter_best_child(level, walk)
            if level > _PARENT_OF_LEAVES:
                level -= 1
                continue

        leaf, window = find_leaf(walk)
        is_new = leaf >= 0 and not was_seeded(leaf, seeds, walk)
        if seeds < SEEDS:
            walk.seed_nodes[seeds] = leaf
            seeds += 1
            if seeds == SEEDS:
                fitted_at -= _STALE_STEPS // 2
        if is_new:
            children = children_of(np.int64(1), walk)
            entries = promising_entries(children, window, item, walk, rules, bar, keys)
            steps += LEAF_STEPS + ENTRY_STEPS * count_bits(entries)
            tests += SLOTS * (1 + count_bits(entries))
            if entries:
                gains, changes = evaluate(entries, children, item, walk, rules, keys)
                has_changed = changes != 0
                has_ever_changed |= has_changed
                note_winner(gains, walk)
    tally[STEPS], tally[TESTS] = steps, tests
    return has_ever_changed


@kernel
def search_groups(
    batch: Batch,
    geometry: Geometry,
    rules: Rules,
    tiles: Tiles,
    out: Array,
    keys: Array | None,
    scratch: Scratch,
    share: tuple[int, int],
    stop: Array,
) -> None:
    """Improve `out` over the groups from share[0] on, in steps of share[1]."""
    walk, root = walk_of(geometry, scratch), len(geometry.bases) - 1
    numbers, ends = at(tiles.numbers, 0), at(tiles.ends, 0)
    for group in range(share[0], len(tiles.ends), share[1]):
        first = ends[group - 1] if group else 0
        item_number = divide(numbers[first], tiles.per_item)[0]
        item, tally = enter_item(batch, item_number, walk), at(tiles.tally, 2 * group)
        allowance = at(tiles.allowances, group)[0]
        forget_winners(walk)
        for turn in range(first, ends[group]):
            if stop[0] or tally[STEPS] > allowance:
                break
            out_at, valid = place_tile(numbers[turn] - item_number * tiles.per_item, walk)
            out_at += item_number * out.shape[1]
            read_tile(at(out, out_at), valid, walk, rules)
            if keys is not None:
                read_keys(at(keys, out_at), valid, walk)
            ceiling = at(tiles.ceilings, numbers[turn])[0] if len(tiles.ceilings) else np.inf
            tile = _Tile(count_bits(valid), ceiling, allowance)
            if _search_tile(tile, root, item, walk, rules, tally, keys):
                write_tile(at(out, out_at), valid, walk)
                if keys is not None:
                    write_keys(at(keys, out_at), valid, walk)
